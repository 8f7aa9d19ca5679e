//! A session's time zone.

use chrono::{DateTime, LocalResult, NaiveDateTime, Offset, TimeZone};
use knapdb::arrow::array::timezone::Tz;

/// `chrono`'s calendar ends not far beyond so many seconds from 1970. No zone's rules change out there.
const FARTHEST_S: i64 = 8_000_000_000_000;
const DAY_S: i64 = 86_400;

#[derive(Clone)]
pub(crate) struct Zone {
    /// As the client is told it.
    pub(crate) name: String,
    rules: Tz,
}

impl Zone {
    /// A zone's name in any case, a number of hours or `+HH:MM` east of Greenwich, or POSIX's
    /// `UTC+3`, which is west of it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if let Some(known) =
            chrono_tz::TZ_VARIANTS.iter().find(|known| known.name().eq_ignore_ascii_case(text))
        {
            return Some(Self { name: known.name().into(), rules: known.name().parse().ok()? });
        }
        if text.len() > "+HH".len()
            && let Ok(rules) = text.parse()
        {
            return Some(Self { name: text.into(), rules });
        }
        if let Ok(hours) = text.parse::<f64>() {
            return Self::east((hours * 60.0).fract().eq(&0.0).then_some((hours * 60.0) as i32)?);
        }
        let offset = match text.strip_prefix('<') {
            Some(rest) => rest.split_once('>')?.1,
            None => {
                Some(text.trim_start_matches(char::is_alphabetic)).filter(|rest| rest.len() < text.len())?
            }
        };
        Some(Self { name: text.to_uppercase(), ..Self::east(-minutes(offset)?)? })
    }

    /// Of `SET TIME ZONE INTERVAL '-08:00'`.
    pub(crate) fn of_interval(text: &str) -> Option<Self> {
        Self::east(minutes(text)?)
    }

    fn east(minutes: i32) -> Option<Self> {
        let (east, west) = if minutes < 0 { ('-', '+') } else { ('+', '-') };
        let full = format!("{:02}:{:02}", minutes.unsigned_abs() / 60, minutes.unsigned_abs() % 60);
        let short = full.strip_suffix(":00").unwrap_or(&full);
        Some(Self {
            name: format!("<{east}{short}>{west}{short}"),
            rules: format!("{east}{full}").parse().ok()?,
        })
    }

    /// One that the engine has been given.
    pub(crate) fn of_arrow(name: &str) -> Option<Self> {
        Some(Self { name: name.into(), rules: name.parse().ok()? })
    }

    pub(crate) fn in_arrow(&self) -> String {
        self.rules.to_string()
    }

    /// The seconds by which its clocks are ahead, so many seconds after 1970.
    pub(crate) fn offset_at(&self, instant_s: i64) -> i32 {
        self.rules.offset_from_utc_datetime(&naive(instant_s)).fix().local_minus_utc()
    }

    /// As in PostgreSQL, a time that the clocks show twice is the later one, and one that they skip
    /// has the offset from before.
    pub(crate) fn offset_of_local(&self, local_s: i64) -> i32 {
        match self.rules.offset_from_local_datetime(&naive(local_s)) {
            LocalResult::Single(offset) | LocalResult::Ambiguous(_, offset) => offset.fix().local_minus_utc(),
            LocalResult::None => self.offset_at(local_s - DAY_S),
        }
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self::of_arrow("UTC").expect("Arrow knows UTC")
    }
}

fn naive(seconds: i64) -> NaiveDateTime {
    DateTime::from_timestamp(seconds.clamp(-FARTHEST_S, FARTHEST_S), 0).unwrap_or_default().naive_utc()
}

/// Of `H` or `H:MM`, with perhaps a sign.
fn minutes(text: &str) -> Option<i32> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (hours, minutes) = unsigned.split_once(':').unwrap_or((unsigned, "0"));
    let (hours, minutes) =
        (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok().filter(|&count| count < 60)?);
    Some((i32::from(hours) * 60 + i32::from(minutes)) * if text.starts_with('-') { -1 } else { 1 })
}
