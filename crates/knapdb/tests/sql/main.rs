//! KnapDB through its public interface. One binary, because linking is slow.

mod cases;
mod changes;
mod concurrency;
mod dashboards;
mod differential;
mod files;
mod fuzz;
mod generate;
mod indexes;
mod joins;
mod layers;
mod limits;
mod memory;
mod shapes;
mod statements;

use knapdb::arrow::array::RecordBatch;
use knapdb::arrow::util::display::{ArrayFormatter, FormatOptions};
use knapdb::{Database, Result, Rows};

type Cells = Vec<Vec<String>>;

/// A database in which queries alone build indexes, so that tests control how far they get.
fn database(settings: &[(&str, &str)]) -> Database {
    let db = Database::new().unwrap();
    for (name, value) in [("background", "false")].iter().chain(settings) {
        db.set(name, value).unwrap();
    }
    db
}

fn batch_cells(batches: &[RecordBatch]) -> Cells {
    let options = FormatOptions::new().with_null("NULL");
    let of_batch = |batch: &RecordBatch| {
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        (0..batch.num_rows())
            .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect())
            .collect::<Cells>()
    };
    batches.iter().flat_map(of_batch).collect()
}

fn cells(rows: Result<Rows>) -> Result<Cells> {
    Ok(batch_cells(&rows?.collect::<Result<Vec<_>>>()?))
}

/// The result with spaces between cells and commas between rows.
#[track_caller]
fn ask(db: &Database, sql: &str) -> String {
    let rows = cells(db.query(sql)).unwrap_or_else(|error| panic!("{sql}: {error}"));
    rows.iter().map(|row| row.join(" ")).collect::<Vec<_>>().join(", ")
}

#[track_caller]
fn refusal(db: &Database, sql: &str) -> String {
    cells(db.query(sql)).expect_err(sql).to_string()
}
