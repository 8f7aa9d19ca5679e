//! The shell's help while a statement is typed: completing names, and knowing when it has ended.

use std::collections::BTreeSet;

use knapdb::Database;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result};

use crate::shell::is_complete;

const COMMANDS: [&str; 6] = ["format", "help", "quit", "schema", "tables", "timer"];

pub(crate) struct SqlHelper(pub(crate) Database);

fn is_plain(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// `name` as it must be written in SQL.
pub(crate) fn quoted(name: &str) -> String {
    match name.chars().all(is_plain) && name.starts_with(|first: char| !first.is_numeric()) {
        true => name.to_owned(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

impl SqlHelper {
    /// Where the word at the end of `typed` starts, and the names that it may become.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let before = typed.trim_end_matches(is_plain);
        let word = typed[before.len()..].to_lowercase();
        let mut names = BTreeSet::new();
        if before == "." {
            names.extend(COMMANDS.map(String::from));
        } else {
            names.extend(["knapdb_indexes", "knapdb_learned"].map(String::from));
            for table in self.0.table_names() {
                names.extend(
                    self.0
                        .table(&table)
                        .iter()
                        .flat_map(|table| table.schema().fields().to_vec())
                        .map(|field| field.name().clone()),
                );
                names.insert(table);
            }
        }
        names.retain(|name| name.to_lowercase().starts_with(&word) && !name.contains(char::is_control));
        (before.len(), names.iter().map(|name| quoted(name)).collect())
    }
}

impl Completer for SqlHelper {
    type Candidate = String;

    fn complete(&self, line: &str, position: usize, _context: &Context) -> Result<(usize, Vec<String>)> {
        Ok(self.candidates(&line[..position]))
    }
}

impl Validator for SqlHelper {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        Ok(if is_complete(context.input()) {
            ValidationResult::Valid(None)
        } else {
            ValidationResult::Incomplete
        })
    }
}

impl Hinter for SqlHelper {
    type Hint = String;
}

impl Highlighter for SqlHelper {}

impl Helper for SqlHelper {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_columns_and_commands_are_completed() {
        let helper = SqlHelper(Database::new().unwrap());
        helper.0.query("CREATE TABLE trips (\"Trip Length\" INT, tip INT, fare INT)").unwrap();
        assert_eq!(helper.candidates("SELECT t.TR"), (9, vec!["\"Trip Length\"".into(), "trips".into()]));
        assert_eq!(helper.candidates(".t"), (1, vec!["tables".into(), "timer".into()]));
    }

    #[test]
    fn an_entry_ends_at_a_semicolon_outside_quotes() {
        assert_eq!(["SELECT 1;", "", ".tables", "SELECT 1; -- done"].map(is_complete), [true; 4]);
        assert_eq!(["SELECT 1", "SELECT ';", "SELECT 1; SELECT"].map(is_complete), [false; 3]);
    }
}
