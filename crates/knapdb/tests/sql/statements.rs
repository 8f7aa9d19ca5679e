//! Statements other than queries, errors, cancelling, and use from other code.

use knapdb::datafusion::prelude::SessionContext;
use knapdb::{Database, ErrorKind};

use crate::{ask, batch_cells, cells, database, refusal};

fn trips() -> Database {
    let db = database(&[("min_index_rows", "0")]);
    ask(&db, "CREATE TABLE trips (distance INT NOT NULL, fare INT DEFAULT 3)");
    assert_eq!(db.query("INSERT INTO trips (distance) VALUES (10), (20)").unwrap().affected(), Some(2));
    db
}

#[test]
fn errors_are_one_line_that_names_the_cause() {
    let db = trips();
    for (sql, expected) in [
        (
            "SELECT distanse FROM trips",
            "line 1, column 8: unknown column \"distanse\"; did you mean \"distance\"?",
        ),
        ("SELECT x FROM trips", "line 1, column 8: unknown column \"x\"; the columns are distance, fare"),
        ("SELECT 1\nFROM trip", "line 2, column 6: unknown table \"trip\"; did you mean \"trips\"?"),
        ("SELECT * FROM 'no.csv'", "there is no table or file called \"no.csv\""),
        ("SELECT (1 FROM trips", "line 1, column 11: syntax error: Expected: ), found: FROM"),
        ("SELECT 'a", "line 1, column 8: syntax error: Unterminated string literal"),
        ("SELECT 1; SELECT 2", "expected one statement, but found 2"),
        ("SELECT ?", "the statement takes 1 parameter(s), but was given 0"),
        ("CREATE TABLE trips (a INT)", "there is already a table called \"trips\""),
        (
            "SELECT CAST('\u{1b}[0m' AS INT)",
            "Cast error: Cannot cast string '\\u{1b}[0m' to value of Int32 type",
        ),
        (
            "CREATE OR REPLACE TABLE IF NOT EXISTS trips (a INT)",
            "OR REPLACE and IF NOT EXISTS cannot go together",
        ),
        ("SET knapdb.background = 7", "background cannot be \"7\"; it takes true or false"),
    ] {
        assert_eq!(refusal(&db, sql), expected);
    }
    assert!(
        refusal(&db, "SET knapdb.budgt = 2")
            .starts_with("unknown setting \"budgt\"; the settings are strategy, budget")
    );
    assert!(refusal(&db, "SET knapdb.strategy = 'best'").contains("one of auto, scan"));
}

#[test]
fn settings_are_set_shown_and_reset() {
    let db = trips();
    for (value, shown) in [("'4GB'", "4GB"), ("10%", "10 %"), ("5000", "5000")] {
        ask(&db, &format!("SET knapdb.index_memory = {value}"));
        assert_eq!(ask(&db, "SHOW knapdb.index_memory"), format!("knapdb.index_memory {shown}"));
    }
    ask(&db, "RESET knapdb.index_memory");
    assert_eq!(db.setting("index_memory").unwrap(), "25%");
    assert!(ask(&db, "SHOW knapdb").starts_with("knapdb.strategy auto, knapdb.budget 1.2"));
}

#[test]
fn a_failed_change_changes_nothing() {
    let db = trips();
    assert_eq!(
        refusal(&db, "INSERT INTO trips VALUES (1, 1), (NULL, 1)"),
        "column \"distance\" is NOT NULL, but a new row has NULL in it"
    );
    refusal(&db, "INSERT INTO trips SELECT 100 / (20000 - value), 1 FROM range(20001)");
    refusal(&db, "CREATE OR REPLACE TABLE trips AS SELECT 1 / (distance - 20) FROM trips");
    refusal(&db, "DELETE FROM trips WHERE 1 / (distance - 20) = 0");
    assert_eq!(ask(&db, "SELECT * FROM trips WHERE distance > 0"), "10 3, 20 3");
}

#[test]
fn cancelling_stops_what_runs_and_nothing_later() {
    let db = trips();
    let rows = db.query("SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 1");
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| cells(rows));
        std::thread::sleep(std::time::Duration::from_millis(20));
        db.cancel();
        assert_eq!(reader.join().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
    });
    assert_eq!(ask(&db, "SELECT count(*) FROM trips"), "2");
}

#[test]
fn a_query_keeps_the_snapshot_that_it_began_with() {
    let db = trips();
    let rows = db.query("SELECT distance FROM trips WHERE distance > 0");
    ask(&db, "DELETE FROM trips");
    assert_eq!(cells(rows).unwrap(), [["10"], ["20"]]);
}

#[tokio::test]
async fn a_table_works_in_another_context_and_inside_its_runtime() {
    let (db, context) = (trips(), SessionContext::new());
    knapdb::optimizer_rules().into_iter().for_each(|rule| context.add_optimizer_rule(rule));
    context.register_table("theirs", db.table("trips").unwrap()).unwrap();
    ask(&db, "INSERT INTO trips VALUES (30, 4)");
    let run = async |sql| batch_cells(&context.sql(sql).await.unwrap().collect().await.unwrap());
    assert_eq!(run("SELECT sum(fare) FROM theirs WHERE distance > 15").await, [["7"]]);
    assert!(
        run("EXPLAIN SELECT sum(fare) FROM theirs WHERE distance > 15").await[1][1].contains("KnapTotals")
    );
    assert_eq!(ask(&db, "SELECT column_name, queries FROM knapdb_indexes"), "distance 1");
}

#[test]
fn a_change_converts_its_parameters_to_their_columns() {
    let db = database(&[]);
    ask(&db, "CREATE TABLE t (a INT, d DECIMAL(6, 2), s TEXT)");
    let values = [2i64.into(), 1.5.into(), "x".into()];
    for sql in [
        "INSERT INTO t VALUES (?, ?, ?)",
        "INSERT INTO t VALUES (? + 1, -?, upper(?))",
        "UPDATE t SET a = a * ?, d = ?, s = ? WHERE a = 2",
        "INSERT INTO t SELECT a + ?, ?, ? FROM t WHERE a = 3",
    ] {
        assert_eq!(db.query_with(sql, &values).unwrap().affected(), Some(1), "{sql}");
    }
    assert_eq!(ask(&db, "SELECT * FROM t"), "3 -1.50 X, 4 1.50 x, 5 1.50 x");
    assert!(db.query_with("UPDATE t SET a = ?", &[i64::MAX.into()]).unwrap_err().message().contains("\"a\""));
}

#[tokio::test]
async fn in_another_context_totals_stay_apart_and_a_view_is_current() {
    let (db, context) = (trips(), SessionContext::new());
    knapdb::optimizer_rules().into_iter().for_each(|rule| context.add_optimizer_rule(rule));
    ask(&db, "CREATE VIEW far AS SELECT distance FROM trips WHERE distance > 15");
    ask(&db, "CREATE OR REPLACE TABLE trips AS SELECT value * 10 AS distance FROM range(5)");
    for name in ["trips", "far"] {
        context.register_table(name, db.table(name).unwrap()).unwrap();
    }
    let sql = "SELECT (SELECT count(*) FROM trips WHERE distance < 15) AS a,
        (SELECT count(*) FROM trips WHERE distance > 35) AS b, (SELECT count(*) FROM far) AS c";
    assert_eq!(batch_cells(&context.sql(sql).await.unwrap().collect().await.unwrap()), [["2", "1", "3"]]);
}

#[test]
fn a_key_that_is_not_enforced_is_a_warning() {
    let db = database(&[]);
    let warnings = |sql| db.query(sql).unwrap().warnings().to_vec();
    assert!(warnings("CREATE TABLE a (id INT PRIMARY KEY)")[0].contains("enforce_keys"));
    assert!(warnings("CREATE TABLE b (id INT NOT NULL)").is_empty());
    db.set("enforce_keys", true).unwrap();
    assert!(warnings("CREATE TABLE c (id INT PRIMARY KEY)").is_empty());
}

#[test]
fn keys_are_checked_through_their_index_and_for_appended_rows() {
    let db = database(&[("enforce_keys", "true"), ("min_index_rows", "0")]);
    ask(&db, "CREATE TABLE t (id BIGINT PRIMARY KEY) AS SELECT value * 7919 % 10007 FROM range(10000)");
    ask(&db, "INSERT INTO t VALUES (20000)");
    assert_eq!(ask(&db, "SELECT column_name FROM knapdb_indexes WHERE queries > 0"), "id");
    let rows = db.query("SELECT 20000 AS id").unwrap();
    let schema = rows.schema().clone();
    let batches: Vec<_> = rows.map(|batch| Ok(batch.unwrap())).collect();
    let error = db.append("t", knapdb::arrow::array::RecordBatchIterator::new(batches, schema)).unwrap_err();
    assert!(error.kind() == ErrorKind::Data && error.message().starts_with("duplicate key"), "{error}");
    assert_eq!(ask(&db, "SELECT count(*) FROM t"), "10001");
}

#[test]
fn a_prepared_statement_sees_the_tables_of_its_run() {
    let db = trips();
    ask(&db, "PREPARE far (INT) AS SELECT count(*) FROM trips WHERE distance > $1");
    assert_eq!(ask(&db, "EXECUTE far (15)"), "1");
    ask(&db, "CREATE OR REPLACE TABLE trips AS SELECT value AS distance FROM range(20)");
    assert_eq!(ask(&db, "EXECUTE far (15)"), "4");
    assert!(refusal(&db, "EXECUTE far").contains("takes 1 parameter(s)"));
}

#[test]
fn what_is_known_of_a_filtered_scan_holds_once_its_parts_are_joined() {
    let db = database(&[("threads", "2")]);
    ask(&db, "CREATE TABLE t AS SELECT value % 10 AS k FROM range(300000)");
    assert_eq!(
        ask(&db, "SELECT count(*) OVER (PARTITION BY k % 2) FROM (SELECT * FROM t WHERE k % 2 = 1 LIMIT 2)"),
        "2, 2"
    );
}
