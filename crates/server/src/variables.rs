//! The variables of PostgreSQL that drivers set and show unasked.

use std::collections::HashMap;
use std::time::Duration;

use datafusion_postgres::pgwire::api::auth::DefaultServerParameterProvider;

use crate::zone::Zone;

/// Each with its default, and how a value must start if only some can be honoured.
const KNOWN: [(&str, &str, &[&str]); 15] = [
    ("application_name", "", &[""]),
    ("bytea_output", "hex", &["hex"]),
    ("client_encoding", "UTF8", &["utf8", "utf-8", "unicode"]),
    ("client_min_messages", "notice", &[""]),
    ("datestyle", "ISO, YMD", &["iso"]),
    ("default_transaction_isolation", "read committed", &["read committed"]),
    ("extra_float_digits", "1", &[""]),
    ("integer_datetimes", "on", &[]),
    ("intervalstyle", "postgres", &["postgres"]),
    ("jit", "off", &["off"]),
    ("max_identifier_length", "63", &[]),
    ("search_path", "public", &["public", "$user", "\"$user\"", "pg_catalog"]),
    ("server_encoding", "UTF8", &[]),
    ("standard_conforming_strings", "on", &["on"]),
    ("transaction_isolation", "read committed", &["read committed"]),
];
pub(crate) const TIMEOUT: &str = "statement_timeout";
pub(crate) const ZONE: &str = "timezone";
pub(crate) const READ_ONLY: &str = "transaction_read_only";
pub(crate) const DEFAULT_READ_ONLY: &str = "default_transaction_read_only";
const MILLISECONDS: [(&str, u64); 5] = [("", 1), ("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)];

#[derive(Clone)]
pub(crate) struct Variables {
    changed: HashMap<&'static str, String>,
    pub(crate) zone: Zone,
    /// If not, the engine has its own default.
    pub(crate) has_set_zone: bool,
    pub(crate) timeout: Option<Duration>,
    /// The server's, which a client can only shorten.
    longest_timeout: Option<Duration>,
    is_read_only_by_default: bool,
    /// Within `BEGIN`.
    pub(crate) transaction: Option<Transaction>,
}

#[derive(Clone, Copy)]
pub(crate) struct Transaction {
    pub(crate) is_read_only: bool,
    pub(crate) has_changed: bool,
}

/// The variable that `words` start with, and the words after it.
pub(crate) fn named<'a>(words: &'a [&'a str]) -> (String, &'a [&'a str]) {
    let lower: Vec<_> = words.iter().take(3).map(|word| word.trim_matches('"').to_lowercase()).collect();
    match &lower.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["session", _, ..] => named(&words[1..]),
        ["time", "zone", ..] => (ZONE.into(), &words[2..]),
        ["transaction", "isolation", "level"] => ("transaction_isolation".into(), &words[3..]),
        ["names", ..] => ("client_encoding".into(), &words[1..]),
        [first, ..] => ((*first).into(), &words[1..]),
        [] => (String::new(), words),
    }
}

impl Variables {
    pub(crate) fn new(longest_timeout: Option<Duration>) -> Self {
        Self {
            changed: HashMap::new(),
            zone: Zone::default(),
            has_set_zone: false,
            timeout: longest_timeout,
            longest_timeout,
            is_read_only_by_default: false,
            transaction: None,
        }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.transaction.map_or(self.is_read_only_by_default, |transaction| transaction.is_read_only)
    }

    pub(crate) fn knows(name: &str) -> bool {
        [TIMEOUT, ZONE, READ_ONLY, DEFAULT_READ_ONLY].contains(&name)
            || KNOWN.iter().any(|known| known.0 == name)
    }

    /// Fails with a message if the value cannot be honoured.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        self.try_set(name, value).ok_or_else(|| format!("{name} cannot be {value:?} here"))
    }

    fn try_set(&mut self, name: &str, value: &str) -> Option<()> {
        match name {
            TIMEOUT => {
                let asked = Some(duration(value)?).filter(|asked| !asked.is_zero());
                self.timeout = asked.into_iter().chain(self.longest_timeout).min();
            }
            ZONE => (self.zone, self.has_set_zone) = (Zone::parse(value)?, true),
            DEFAULT_READ_ONLY => self.is_read_only_by_default = boolean(value)?,
            READ_ONLY => {
                let is_read_only = boolean(value)?;
                self.transaction.iter_mut().for_each(|transaction| transaction.is_read_only = is_read_only);
            }
            _ => {
                let &(name, _, starts) = KNOWN.iter().find(|known| known.0 == name)?;
                starts.iter().find(|&start| value.to_lowercase().starts_with(start))?;
                self.changed.insert(name, value.into());
            }
        }
        Some(())
    }

    /// Gives a variable the value that it has in `first`.
    pub(crate) fn reset(&mut self, name: &str, first: &Self) {
        match name {
            TIMEOUT => self.timeout = first.timeout,
            ZONE => (self.zone, self.has_set_zone) = (first.zone.clone(), first.has_set_zone),
            DEFAULT_READ_ONLY => self.is_read_only_by_default = first.is_read_only_by_default,
            READ_ONLY => _ = self.try_set(name, on_or_off(self.is_read_only_by_default)),
            _ => {
                self.changed.remove(name);
                self.changed
                    .extend(first.changed.get_key_value(name).map(|(name, value)| (*name, value.clone())));
            }
        }
    }

    /// Takes the words after `SHOW`.
    pub(crate) fn show(&self, words: &[&str]) -> Option<(String, String)> {
        let (name, []) = named(words) else { return None };
        let value = match &*name {
            TIMEOUT => self.timeout.map_or("0".into(), |timeout| format!("{}ms", timeout.as_millis())),
            ZONE => self.zone.name.clone(),
            READ_ONLY => on_or_off(self.is_read_only()).into(),
            DEFAULT_READ_ONLY => on_or_off(self.is_read_only_by_default).into(),
            "server_version" => DefaultServerParameterProvider::default().server_version,
            _ => {
                let default = KNOWN.iter().find(|known| known.0 == name)?.1;
                self.changed.get(&*name).map_or(default, String::as_str).into()
            }
        };
        Some((name, value))
    }

    /// Those that can change, and that a client is told without asking.
    pub(crate) fn reported(&self) -> Vec<(&'static str, String)> {
        vec![
            ("TimeZone", self.zone.name.clone()),
            ("application_name", self.changed.get("application_name").cloned().unwrap_or_default()),
            (DEFAULT_READ_ONLY, on_or_off(self.is_read_only_by_default).into()),
        ]
    }
}

fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

fn boolean(text: &str) -> Option<bool> {
    match &*text.to_lowercase() {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

fn duration(text: &str) -> Option<Duration> {
    let unit = text.trim_start_matches(|character: char| character.is_ascii_digit());
    let (_, factor) = MILLISECONDS.iter().find(|(name, _)| *name == unit.trim())?;
    text[..text.len() - unit.len()].parse::<u64>().ok()?.checked_mul(*factor).map(Duration::from_millis)
}
