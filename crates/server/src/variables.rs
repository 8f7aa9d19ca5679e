//! The variables of PostgreSQL that drivers set and show unasked.

use std::collections::HashMap;
use std::time::Duration;

use datafusion_postgres::pgwire::api::auth::DefaultServerParameterProvider;
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::Database;

use crate::errors::{self, error, of_engine};

/// Each with its default, and how a value must start if only some can be honoured.
const KNOWN: [(&str, &str, &[&str]); 14] = [
    ("application_name", "", &[""]),
    ("bytea_output", "hex", &["hex"]),
    ("client_encoding", "UTF8", &["utf8", "utf-8", "unicode"]),
    ("client_min_messages", "notice", &[""]),
    ("datestyle", "ISO, YMD", &["iso"]),
    ("default_transaction_isolation", "read committed", &["read committed"]),
    ("extra_float_digits", "1", &[""]),
    ("intervalstyle", "postgres", &["postgres"]),
    ("max_identifier_length", "63", &[]),
    ("search_path", "public", &["public", "$user", "pg_catalog"]),
    ("server_encoding", "UTF8", &[]),
    ("standard_conforming_strings", "on", &["on"]),
    ("timezone", "UTC", &[""]),
    ("transaction_isolation", "read committed", &["read committed"]),
];
const TIMEOUT: &str = "statement_timeout";
const MILLISECONDS: [(&str, u64); 5] = [("", 1), ("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)];

pub(crate) struct Variables {
    changed: HashMap<&'static str, String>,
    pub(crate) timeout: Option<Duration>,
    /// The server's, which a client can only shorten.
    longest_timeout: Option<Duration>,
}

/// The variable that `words` start with, and the words after it.
fn named<'a>(words: &'a [&'a str]) -> (String, &'a [&'a str]) {
    let lower: Vec<_> = words.iter().take(3).map(|word| word.trim_matches('"').to_lowercase()).collect();
    match &lower.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["session", _, ..] => named(&words[1..]),
        ["time", "zone", ..] => ("timezone".into(), &words[2..]),
        ["transaction", "isolation", "level"] => ("transaction_isolation".into(), &words[3..]),
        ["names", ..] => ("client_encoding".into(), &words[1..]),
        [first, ..] => ((*first).into(), &words[1..]),
        [] => (String::new(), words),
    }
}

impl Variables {
    pub(crate) fn new(longest_timeout: Option<Duration>) -> Self {
        Self { changed: HashMap::new(), timeout: longest_timeout, longest_timeout }
    }

    /// Takes the words after `SET` or `RESET`. False if they are about something else.
    pub(crate) fn set(&mut self, db: &Database, is_reset: bool, words: &[&str]) -> PgWireResult<bool> {
        let (name, words) = named(words);
        let is_sign = |word: &&&str| **word == "=" || word.eq_ignore_ascii_case("to");
        let value: Vec<_> =
            words.iter().skip_while(is_sign).map(|word| word.trim_matches(['\'', '"'])).collect();
        let value = Some(value.join(" ")).filter(|value| !is_reset && !value.eq_ignore_ascii_case("default"));
        let wrong = || {
            error(
                errors::BAD_VALUE,
                format_args!("{name} cannot be {:?} here", value.as_deref().unwrap_or_default()),
            )
        };
        if name == TIMEOUT {
            let asked = duration(value.as_deref().unwrap_or("0")).ok_or_else(wrong)?;
            self.timeout =
                Some(asked).filter(|asked| !asked.is_zero()).into_iter().chain(self.longest_timeout).min();
            return Ok(true);
        }
        let Some(&(name, default, starts)) = KNOWN.iter().find(|known| known.0 == name) else {
            let is_committed =
                words.last().is_some_and(|last| ["committed", "write"].contains(&&*last.to_lowercase()));
            return Ok(matches!(&*name, "characteristics" | "transaction") && is_committed);
        };
        if value
            .as_ref()
            .is_some_and(|value| !starts.iter().any(|start| value.to_lowercase().starts_with(start)))
        {
            return Err(wrong());
        }
        let value = value.clone().unwrap_or_else(|| default.into());
        if name == "timezone" {
            value.parse::<knapdb::arrow::array::timezone::Tz>().map_err(|_| wrong())?;
            db.query(&format!("SET datafusion.execution.time_zone = '{value}'")).map_err(of_engine)?;
        }
        self.changed.insert(name, value);
        Ok(true)
    }

    /// Takes the words after `SHOW`.
    pub(crate) fn show(&self, words: &[&str]) -> Option<(String, String)> {
        let (name, []) = named(words) else { return None };
        let value = match &*name {
            TIMEOUT => self.timeout.map_or("0".into(), |timeout| format!("{}ms", timeout.as_millis())),
            _ => self.changed.get(&*name).cloned().or_else(|| default_of(&name))?,
        };
        Some((name, value))
    }
}

fn default_of(name: &str) -> Option<String> {
    match name {
        "server_version" => Some(DefaultServerParameterProvider::default().server_version),
        _ => KNOWN.iter().find(|known| known.0 == name).map(|known| known.1.into()),
    }
}

fn duration(text: &str) -> Option<Duration> {
    let unit = text.trim_start_matches(|character: char| character.is_ascii_digit());
    let (_, factor) = MILLISECONDS.iter().find(|(name, _)| *name == unit.trim())?;
    text[..text.len() - unit.len()].parse::<u64>().ok()?.checked_mul(*factor).map(Duration::from_millis)
}
