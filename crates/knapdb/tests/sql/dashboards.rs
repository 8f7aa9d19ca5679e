//! What is learned from drags, and what users can see of it. `oracle/drags` checks many more answers.

use std::time::{Duration, Instant};

use knapdb::{Database, ErrorKind};

use crate::{ask, cells, database, refusal};

const ROWS: i64 = 20_000;
const KINDS: &str = "SELECT DISTINCT kind FROM knapdb_learned ORDER BY 1";

fn x(row: i64) -> f64 {
    (row * 7919 % ROWS) as f64 / 8.0
}

/// `x` has many values, `n` few, and `s` is a digit wherever `n` is odd.
fn table(settings: &[(&str, &str)]) -> Database {
    let db = database(&[&[("min_index_rows", "1000"), ("budget", "10s")], settings].concat());
    let columns = "value AS id, value * 7919 % 20000 / 8.0 AS x, value % 50 AS n, \
        CASE WHEN value % 2 = 1 THEN CAST(value % 10 AS VARCHAR) ELSE 'none' END AS s";
    ask(&db, &format!("CREATE TABLE t AS SELECT {columns} FROM range({ROWS})"));
    db
}

fn chart(low: f64) -> String {
    format!(
        "SELECT n / 10 AS bin, count(*), sum(id) FROM t WHERE x >= {low:?} AND x < {:?} AND s LIKE '%o%' GROUP BY 1 ORDER BY 1",
        low + 700.0
    )
}

fn expected(low: f64, is_there: impl Fn(i64) -> bool) -> String {
    let of_bin = |bin: i64| {
        let passes =
            |&row: &i64| row % 50 / 10 == bin && row % 2 == 0 && (low..low + 700.0).contains(&x(row));
        let rows: Vec<_> = (0..ROWS).filter(|&row| is_there(row)).filter(passes).collect();
        format!("{bin} {} {}", rows.len(), rows.iter().sum::<i64>())
    };
    (0..5).map(of_bin).collect::<Vec<_>>().join(", ")
}

fn drag(db: &Database, is_there: impl Fn(i64) -> bool) {
    for low in (0..20).map(|step| f64::from(step) * 61.125) {
        assert_eq!(ask(db, &chart(low)), expected(low, &is_there), "{low}");
    }
}

fn plan(db: &Database, sql: &str) -> String {
    ask(db, &format!("EXPLAIN ANALYZE {sql}"))
}

#[test]
fn a_drag_is_served_by_a_summary_that_follows_changes() {
    let db = table(&[]);
    assert!(plan(&db, &chart(0.5)).contains("no summary: no single term has moved"));
    drag(&db, |_| true);
    assert!(
        plan(&db, &chart(3.5)).contains("served by [derived column, kept filter, axis, grouped summary]")
    );
    let summaries =
        "SELECT table_name, definition, bytes > 0, uses FROM knapdb_learned WHERE kind = 'grouped summary'";
    assert_eq!(ask(&db, summaries), "t count(*), sum(id) by n / 10 along x where s LIKE '%o%' true 21");
    assert_eq!(ask(&db, "SELECT count(*) FROM knapdb_indexes"), "0");
    ask(&db, "DELETE FROM t WHERE id % 3 = 0");
    drag(&db, |row| row % 3 > 0);
}

#[test]
fn drags_that_end_too_soon_to_pay_get_an_index() {
    let db = table(&[]);
    for step in 0..40 {
        let (low, most) = (step / 2 * 100, step + 5);
        ask(
            &db,
            &format!(
                "SELECT s, count(*) FROM t WHERE x BETWEEN {low} AND {low} + 9 AND n < {most} GROUP BY s"
            ),
        );
    }
    assert_eq!(ask(&db, "SELECT column_name FROM knapdb_indexes"), "x");
}

#[test]
fn a_view_that_has_not_changed_is_looked_up() {
    let (db, sql) = (table(&[]), "SELECT s, count(*) FROM t WHERE n < 2 GROUP BY s ORDER BY s");
    assert_eq!(ask(&db, sql), "1 400, none 400");
    assert!(plan(&db, sql).contains("served by [answer]"));
    ask(&db, "INSERT INTO t VALUES (-1, 0, 0, 'new')");
    assert_eq!(ask(&db, sql), "1 400, new 1, none 400");
}

#[test]
fn what_is_learned_stays_within_its_budgets() {
    for (setting, reason) in [
        (("index_memory", "0"), "index_memory has no room"),
        (("budget", "1"), "the budget leaves no time"),
        (("strategy", "scan"), "only the strategy auto"),
    ] {
        let db = table(&[setting]);
        drag(&db, |_| true);
        assert_eq!(ask(&db, KINDS), "");
        assert!(plan(&db, &chart(3.5)).contains(reason), "{reason}");
    }
    let db = table(&[]);
    drag(&db, |_| true);
    ask(&db, "SET knapdb.index_memory = 30000");
    drag(&db, |_| true);
    assert_eq!(ask(&db, "SELECT sum(bytes) <= 30000 FROM knapdb_learned"), "true");
}

#[test]
fn an_expression_fails_only_on_rows_that_the_query_comes_to() {
    let db = table(&[]);
    for high in (1..12).map(|step| f64::from(step) * 200.5) {
        let odd = || (0..ROWS).filter(|&row| row % 2 == 1 && x(row) < high);
        let sql = format!("SELECT sum(CAST(s AS INT)) FROM t WHERE n % 2 = 1 AND x < {high:?}");
        assert_eq!(ask(&db, &sql), odd().map(|row| row % 10).sum::<i64>().to_string());
        let sql = format!("SELECT count(*) FROM t WHERE CAST(s AS INT) > 1 AND n % 2 = 1 AND x < {high:?}");
        assert_eq!(ask(&db, &sql), odd().filter(|row| row % 10 > 1).count().to_string());
        let sql =
            format!("SELECT count(*) FROM (SELECT 1 FROM t WHERE n > 0 AND x < {high:?} GROUP BY 60 / n)");
        assert_eq!(ask(&db, &sql), "14");
        assert!(
            refusal(&db, &format!("SELECT count(*) FROM t WHERE x < {high:?} GROUP BY 60 / n"))
                .contains("zero")
        );
    }
}

#[test]
fn a_slot_means_what_its_literal_would() {
    let db = database(&[]);
    ask(&db, "CREATE TABLE t AS SELECT DATE '2020-02-29' AS d, '0.5' AS s");
    for days in 1..5 {
        let between =
            format!("d BETWEEN '2020-02-29 12:00:00' AND DATE '2020-03-01' + INTERVAL 1 DAY * {days}");
        assert_eq!(ask(&db, &format!("SELECT count(*) FROM t WHERE {between}")), "1");
    }
    let numbers = ["0.6", "0.5", "0.4", "0.50000000000000000001"];
    let counts = numbers
        .map(|number| ask(&db, &format!("SELECT count(*) FROM t WHERE s::DECIMAL(38, 20) = {number}")));
    assert_eq!(counts, ["0", "1", "0", "0"]);
}

#[test]
fn the_steps_of_a_rising_or_falling_expression_are_exact() {
    let db = table(&[]);
    for (key, of) in [
        ("floor(x / 0.7 / 100)", (|x| (x / 0.7 / 100.0).floor()) as fn(f64) -> f64),
        ("ceil(3 - x * 0.01)", |x| (3.0 - x * 0.01).ceil()),
        ("round((x - 1000) / 250)", |x| ((x - 1000.0) / 250.0).round()),
    ] {
        let mut keys: Vec<_> = (0..ROWS).map(|row| of(x(row)) as i64).collect();
        keys.sort_unstable();
        let groups: Vec<_> =
            keys.chunk_by(|a, b| a == b).map(|run| format!("{} {}", run[0], run.len())).collect();
        let sql =
            format!("SELECT k::INT, n FROM (SELECT {key} AS k, count(*) AS n FROM t GROUP BY k) ORDER BY 1");
        assert_eq!(ask(&db, &sql), groups.join(", "), "{key}");
    }
    let stored =
        format!("SELECT count(*), max(bytes) < {ROWS} FROM knapdb_learned WHERE kind = 'derived column'");
    assert_eq!(ask(&db, &stored), "3 true");
}

#[test]
fn idle_time_prepares_the_next_drag() {
    let (db, began) = (table(&[("background", "true")]), Instant::now());
    let by_text = |filter: String| format!("SELECT s, count(*) FROM t WHERE {filter} GROUP BY s");
    for step in 1..20 {
        ask(&db, &by_text(format!("x < {step}.5")));
        ask(&db, &format!("SELECT n / 10, count(*) FROM t WHERE x < {step}.5 GROUP BY 1"));
    }
    let prepared =
        "SELECT uses FROM knapdb_learned WHERE definition LIKE 'count(*) by s along n where x in %'";
    while ask(&db, prepared).is_empty() {
        assert!(began.elapsed() < Duration::from_secs(120), "the tuner is stuck");
        std::thread::sleep(Duration::from_millis(300));
    }
    assert!(plan(&db, &by_text("x < 19.5 AND n > 7".into())).contains("served by [grouped summary]"));
    assert_eq!(ask(&db, prepared), "1");
}

#[test]
fn a_long_pass_can_be_cancelled() {
    let db = database(&[]);
    ask(&db, "CREATE TABLE t AS SELECT value AS a FROM range(3000000)");
    let slow = "SELECT count(*) FROM t WHERE sha512(sha512(sha512(a::VARCHAR))) = 'x'::BYTEA";
    let error = cells(db.with_interrupt(|| true).query(slow)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
}
