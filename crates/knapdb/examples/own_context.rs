//! Uses a self-indexing table in your own DataFusion context, beside your other tables.
//!
//! Run with `cargo run --release --example own_context`.

use knapdb::Database;
use knapdb::datafusion::prelude::SessionContext;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::new()?;
    db.query("CREATE TABLE trips AS SELECT value * 7919 % 1000003 AS metres, value % 3 AS zone FROM range(2000000)")?;

    let context = SessionContext::new();
    knapdb::optimizer_rules().into_iter().for_each(|rule| context.add_optimizer_rule(rule));
    context.register_table("trips", db.table("trips")?)?;
    context
        .sql("CREATE TABLE zones (id BIGINT, name VARCHAR) AS VALUES (0, 'north'), (1, 'south'), (2, 'east')")
        .await?;

    let joined = "SELECT name, count(*) FROM trips JOIN zones ON zone = id WHERE metres < 1000 GROUP BY name";
    context.sql(joined).await?.show().await?;
    context.sql("EXPLAIN ANALYZE SELECT max(zone) FROM trips WHERE metres < 1000").await?.show().await?;
    Ok(())
}
