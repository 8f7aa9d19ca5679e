//! Each `.slt` file under `tests/cases`, in each state of indexing, each with another way to join.

use knapdb::{Database, Error};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

use crate::{cells, database};

/// Enough single steps to finish the indexes of the cases' tiny tables.
const STEPS: usize = 24;
const TABLES: &str = "SELECT table_name FROM information_schema.tables WHERE table_type = 'BASE TABLE'";

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Off,
    Cold,
    /// Every query is asked again after each step, and must keep its answer.
    HalfBuilt,
    Finished,
}

struct Case(Database, State);

impl DB for Case {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let Self(db, state) = self;
        let rows = db.query(sql)?;
        if rows.returns_rows() {
            let (types, answer) =
                (vec![DefaultColumnType::Any; rows.schema().fields().len()], cells(Ok(rows))?);
            for _ in 0..if *state == State::HalfBuilt { STEPS } else { 2 } {
                assert_eq!(cells(db.query(sql))?, answer, "{sql}");
            }
            return Ok(DBOutput::Rows { types, rows: answer });
        }
        let tables = match *state {
            State::Finished => cells(db.query(TABLES))?.concat(),
            _ => Vec::new(),
        };
        for table in tables.iter().filter(|table| db.table_names().contains(table)) {
            let stored = db.table(table)?;
            for field in
                stored.schema().fields().iter().filter(|field| knapdb_store::is_indexable(field.data_type()))
            {
                db.query(&format!("CREATE INDEX ON \"{table}\" (\"{}\")", field.name()))?;
            }
        }
        Ok(DBOutput::StatementComplete(rows.affected().unwrap_or(0)))
    }
}

fn run_all(state: State) {
    let setting = match state {
        State::Off => ("strategy", "scan"),
        State::Cold => ("budget", "1"),
        State::HalfBuilt => ("budget", "1ns"),
        State::Finished => ("budget", "10s"),
    };
    let join = ("join", ["datafusion", "no-partition", "radix", "auto"][state as usize]);
    let files: Vec<_> =
        glob::glob(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases/*.slt")).unwrap().collect();
    assert!(!files.is_empty());
    for file in files {
        let mut runner =
            Runner::new(|| async { Ok(Case(database(&[("min_index_rows", "0"), setting, join]), state)) });
        runner.run_file(file.unwrap()).unwrap_or_else(|error| panic!("{state:?}: {error}"));
    }
}

#[test]
fn with_indexing_off() {
    run_all(State::Off);
}

#[test]
fn with_cold_indexes() {
    run_all(State::Cold);
}

#[test]
fn with_half_built_indexes() {
    run_all(State::HalfBuilt);
}

#[test]
fn with_finished_indexes() {
    run_all(State::Finished);
}
