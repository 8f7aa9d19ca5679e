//! Intervals as text.

use std::fmt;

use super::calendar::{DAY_NS, HOUR_NS, Hours, MICROSECOND_NS, MINUTE_NS, SECOND_NS, take_hours};
use super::fault::Fault;

/// For the fraction of a month.
const MONTH_DAYS: i128 = 30;
/// A number is read in so many parts of one.
const PARTS: i128 = 1_000_000_000_000;
const PART_DIGITS: usize = 12;

#[derive(Clone, Copy)]
enum Unit {
    Years(i128),
    Month,
    Days(i128),
    Nanos(i128),
}

/// Each with its names, which may also end in `s`.
const UNITS: [(&[&str], Unit); 13] = [
    (&["millennium", "millennia", "mil"], Unit::Years(1000)),
    (&["century", "centuries", "cent", "c"], Unit::Years(100)),
    (&["decade", "dec"], Unit::Years(10)),
    (&["year", "yr", "y"], Unit::Years(1)),
    (&["month", "mon"], Unit::Month),
    (&["week", "w"], Unit::Days(7)),
    (&["day", "d"], Unit::Days(1)),
    (&["hour", "hr", "h"], Unit::Nanos(HOUR_NS)),
    (&["minute", "min", "m"], Unit::Nanos(MINUTE_NS)),
    (&["second", "sec", "s"], Unit::Nanos(SECOND_NS)),
    (&["millisecond", "msecond", "msec", "ms"], Unit::Nanos(1000 * MICROSECOND_NS)),
    (&["microsecond", "usecond", "usec", "us"], Unit::Nanos(MICROSECOND_NS)),
    (&["nanosecond", "nsecond", "nsec", "ns"], Unit::Nanos(1)),
];

/// Its parts are wider than either side's, which checks them as it takes them.
#[derive(Clone, Copy, Default)]
pub(super) struct Interval {
    pub(super) months: i128,
    pub(super) days: i128,
    pub(super) nanos: i128,
}

impl fmt::Display for Interval {
    /// PostgreSQL's style `postgres`, where a part that follows a negative one shows its sign.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut gap, mut plus) = ("", "");
        for (count, unit) in [(self.months / 12, "year"), (self.months % 12, "mon"), (self.days, "day")] {
            if count != 0 {
                let (sign, plural) = (if count > 0 { plus } else { "" }, if count == 1 { "" } else { "s" });
                write!(out, "{gap}{sign}{count} {unit}{plural}")?;
                (gap, plus) = (" ", if count < 0 { "+" } else { "" });
            }
        }
        if self.nanos == 0 && !gap.is_empty() {
            return Ok(());
        }
        write!(out, "{gap}{}{}", if self.nanos < 0 { "-" } else { plus }, Hours(self.nanos.abs()))
    }
}

impl Interval {
    /// Takes numbers with units, `H:MM:SS` and `ago`, or ISO 8601's `P1Y2M3DT4H5M6S`.
    pub(super) fn parse(text: &str) -> Result<Self, Fault> {
        let text = text.to_ascii_lowercase();
        let is_iso = text.starts_with('p');
        let (mut rest, sign) = text.strip_suffix("ago").map_or((&*text, 1), |rest| (rest, -1));
        rest = rest.strip_prefix(['p', '@']).unwrap_or(rest).trim();
        if rest.is_empty() {
            return Err(Fault::Syntax);
        }
        let (mut sum, mut is_iso_date) = (Self::default(), is_iso);
        while !rest.is_empty() {
            if is_iso_date && let Some(time) = rest.strip_prefix('t') {
                (rest, is_iso_date) = (time, false);
            }
            let sign = if rest.starts_with('-') { -sign } else { sign };
            rest = rest.strip_prefix(['-', '+']).unwrap_or(rest).trim_start();
            if starts_with_hours(rest) {
                sum.nanos += sign * take_hours(&mut rest)?;
            } else {
                let parts = sign * take_number(&mut rest)?;
                let letters = rest.bytes().take_while(u8::is_ascii_alphabetic).count();
                let name;
                (name, rest) = rest.split_at(if is_iso { letters.min(1) } else { letters });
                let unit = match name {
                    "" if rest.is_empty() => Unit::Nanos(SECOND_NS),
                    "" if starts_with_hours(rest) => Unit::Days(1),
                    "m" if is_iso_date => Unit::Month,
                    _ => unit(name).or_else(|| unit(name.strip_suffix('s')?)).ok_or(Fault::Syntax)?,
                };
                sum.add(parts, unit).ok_or(Fault::Range)?;
            }
            rest = rest.trim_start_matches([' ', ',']);
        }
        Ok(sum)
    }

    /// A fraction goes to the next smaller part, but that of a year no further than to months.
    fn add(&mut self, parts: i128, unit: Unit) -> Option<()> {
        let rounded = |parts: i128| (parts + parts.signum() * PARTS / 2) / PARTS;
        match unit {
            Unit::Years(years) => self.months += rounded(parts * years * 12),
            Unit::Month => {
                self.months += parts / PARTS;
                self.add(parts % PARTS, Unit::Days(MONTH_DAYS))?;
            }
            Unit::Days(days) => {
                self.days += parts * days / PARTS;
                self.add(parts * days % PARTS, Unit::Nanos(DAY_NS))?;
            }
            Unit::Nanos(nanos) => {
                let nanos = (parts / PARTS).checked_mul(nanos)? + rounded(parts % PARTS * nanos);
                self.nanos = self.nanos.checked_add(nanos).filter(|sum| sum.abs() < i128::MAX / 2)?;
            }
        }
        Some(())
    }
}

fn unit(name: &str) -> Option<Unit> {
    UNITS.iter().find(|(names, _)| names.contains(&name)).map(|&(_, unit)| unit)
}

fn starts_with_hours(text: &str) -> bool {
    text.trim_start_matches(|next: char| next.is_ascii_digit()).starts_with(':')
}

/// An unsigned number in [`PARTS`], and the spaces after it.
fn take_number(rest: &mut &str) -> Result<i128, Fault> {
    let (number, after) =
        rest.split_at(rest.bytes().take_while(|&byte| byte.is_ascii_digit() || byte == b'.').count());
    *rest = after.trim_start();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return Err(Fault::Syntax);
    }
    let [whole, fraction] = [format!("0{whole}"), format!("{fraction:0<PART_DIGITS$.PART_DIGITS$}")]
        .map(|digits| digits.parse::<i64>().map(i128::from).map_err(|_| Fault::Range));
    Ok(whole? * PARTS + fraction?)
}
