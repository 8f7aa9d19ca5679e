//! Running scripts.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use knapdb::{Database, Script, ScriptStatement};

use crate::output::{self, Format};
use crate::tell;

pub(crate) struct Session {
    pub(crate) db: Database,
    pub(crate) format: Format,
    pub(crate) timer: bool,
    /// The `table` format counts the rows past this many, and does not print them.
    pub(crate) max_table_rows: usize,
}

pub(crate) fn warn(warning: &str) {
    tell(format_args!("warning: {warning}"));
}

pub(crate) fn milliseconds(time: Duration) -> String {
    format!("{:.3} ms", time.as_secs_f64() * 1e3)
}

impl Session {
    pub(crate) fn run_file(&self, path: &Path) -> Result<()> {
        let file = File::open(path).with_context(|| format!("cannot read {path:?}"))?;
        self.run_script(BufReader::new(file), Some(path))
    }

    /// Runs each statement as soon as it has been read, and stops at the first that fails.
    pub(crate) fn run_script(&self, mut input: impl BufRead, path: Option<&Path>) -> Result<()> {
        let (mut script, mut line) = (Script::default(), String::new());
        for number in 1.. {
            line.clear();
            let name = || path.map_or("standard input".to_owned(), |path| format!("{path:?}"));
            if input.read_line(&mut line).with_context(|| format!("cannot read {}, line {number}", name()))?
                == 0
            {
                break;
            }
            script.push(line.strip_prefix('\u{feff}').filter(|_| number == 1).unwrap_or(&line));
            while let Some(statement) = script.next_statement() {
                self.run(&statement, path)?;
            }
        }
        script.finish().map_or(Ok(()), |statement| self.run(&statement, path))
    }

    pub(crate) fn run(&self, statement: &ScriptStatement, path: Option<&Path>) -> Result<()> {
        let began = Instant::now();
        let printed = self
            .db
            .query(&statement.sql)
            .map_err(Into::into)
            .inspect(|rows| rows.warnings().iter().for_each(|warning| warn(warning)))
            .and_then(|rows| output::print(rows, self.format, self.max_table_rows));
        printed.map_err(|error| match error.downcast() {
            Ok(error) => locate(&error, statement, path),
            Err(other) => other,
        })?;
        if self.timer {
            tell(format_args!("Time: {}", milliseconds(began.elapsed())));
        }
        Ok(())
    }
}

/// Says where in the script the error is, and not where in the statement.
fn locate(error: &knapdb::Error, statement: &ScriptStatement, path: Option<&Path>) -> anyhow::Error {
    let place = match error.position() {
        Some((1, column)) => format!("line {}, column {}: ", statement.line, statement.column + column - 1),
        Some((line, column)) => format!("line {}, column {column}: ", statement.line + line - 1),
        None if path.is_some() || statement.line > 1 => format!("line {}: ", statement.line),
        None => String::new(),
    };
    anyhow!(
        "{}{place}{}",
        path.map(|path| format!("{}, ", path.display())).unwrap_or_default(),
        error.message()
    )
}
