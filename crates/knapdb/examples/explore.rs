//! Asks range questions of a table, and watches its column index itself.
//!
//! Run with `cargo run --release --example explore`.

use std::time::Instant;

use knapdb::Database;
use knapdb::arrow::util::pretty::print_batches;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::new()?;
    // For a file: db.load("trips.parquet")?;
    db.query("CREATE TABLE trips AS SELECT value * 7919 % 1000003 AS metres, value % 50 AS fare FROM range(10000000)")?;

    for query in 0..200 {
        let (from, began) = (query * 4999, Instant::now());
        let sql = "SELECT count(*) AS trips, avg(fare) AS fare FROM trips WHERE metres BETWEEN ? AND ?";
        let batches =
            db.query_with(sql, &[from.into(), (from + 10_000).into()])?.collect::<Result<Vec<_>, _>>()?;
        if query % 50 == 0 {
            println!("query {query} took {:?}", began.elapsed());
            print_batches(&batches)?;
        }
    }
    print_batches(&db.query("SELECT * FROM knapdb_indexes")?.collect::<Result<Vec<_>, _>>()?)?;
    Ok(())
}
