//! The settings that a client asks for as it connects. Reading them touches nothing, because the
//! client has not logged in yet.

use std::collections::BTreeMap;
use std::time::Duration;

use datafusion_postgres::pgwire::error::PgWireResult;

use crate::errors::{self, fatal};
use crate::variables::{DEFAULT_READ_ONLY, TIMEOUT, Variables, ZONE};

/// The first message's fields that are no settings. The client is told that its encoding is UTF-8.
const NO_SETTINGS: [&str; 5] = ["client_encoding", "database", "options", "replication", "user"];

pub(crate) struct Startup {
    pub(crate) variables: Variables,
    /// The names and values that only the engine may know.
    pub(crate) settings: Vec<(String, String)>,
    pub(crate) warnings: Vec<String>,
}

impl Startup {
    /// Tools ask for much that only PostgreSQL has, so most of what cannot be honoured gets a warning.
    pub(crate) fn new(
        fields: &BTreeMap<String, String>,
        longest_timeout: Option<Duration>,
    ) -> PgWireResult<Self> {
        let mut startup =
            Self { variables: Variables::new(longest_timeout), settings: Vec::new(), warnings: Vec::new() };
        let (mut arguments, mut asked) =
            (split(fields.get("options").map_or("", String::as_str)).into_iter(), Vec::new());
        while let Some(argument) = arguments.next() {
            let assignment = match &*argument {
                "-c" => arguments.next(),
                _ => argument.strip_prefix("-c").or(argument.strip_prefix("--")).map(str::to_owned),
            };
            match assignment.as_ref().and_then(|assignment| assignment.split_once('=')) {
                Some((name, value)) => asked.push((name.replace('-', "_"), value.to_owned())),
                None => {
                    let option = assignment.unwrap_or(argument);
                    startup.warnings.push(format!("the option {option:?} is ignored: write -c name=value"));
                }
            }
        }
        for (name, value) in asked.into_iter().chain(fields.clone()) {
            let name = name.to_lowercase();
            if NO_SETTINGS.contains(&&*name) {
                continue;
            }
            if !Variables::knows(&name) {
                startup.settings.push((name, value));
            } else if let Err(message) = startup.variables.set(&name, &value) {
                if [TIMEOUT, ZONE, DEFAULT_READ_ONLY].contains(&&*name) {
                    return Err(fatal(errors::BAD_VALUE, message));
                }
                startup.warnings.push(message);
            }
        }
        Ok(startup)
    }
}

/// At spaces. A backslash takes the next character as it is.
fn split(options: &str) -> Vec<String> {
    let (mut characters, mut arguments, mut last) = (options.chars(), Vec::new(), String::new());
    while let Some(character) = characters.next() {
        match character {
            '\\' => last.extend(characters.next()),
            _ if character.is_ascii_whitespace() => arguments.push(std::mem::take(&mut last)),
            _ => last.push(character),
        }
    }
    arguments.into_iter().chain([last]).filter(|argument| !argument.is_empty()).collect()
}
