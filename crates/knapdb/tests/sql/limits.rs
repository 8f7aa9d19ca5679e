//! Statements at the limits and past them, from a thread with a small stack.

use knapdb::{Database, ErrorKind};

use crate::{ask, cells, database, refusal};

fn on_a_small_stack(test: impl FnOnce(Database) + Send + 'static) {
    let db = database(&[("min_index_rows", "0")]);
    ask(&db, "CREATE TABLE t AS SELECT value AS a, value % 7 AS b FROM range(100)");
    std::thread::Builder::new().stack_size(256 << 10).spawn(|| test(db)).unwrap().join().unwrap();
}

fn listed(count: usize, between: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(between)
}

#[test]
fn large_statements_within_the_limits_are_answered() {
    on_a_small_stack(|db| {
        let count = |filter: String| format!("SELECT count(*) FROM t WHERE {filter}");
        for (sql, expected) in [
            (format!("SELECT max(a{}) FROM t", " + b".repeat(400)), "2497"),
            (count(listed(900, " OR ", |n| format!("a = {}", 2 * n))), "50"),
            (count(format!("a IN ({})", listed(20_000, ",", |n| (5 * n).to_string()))), "20"),
            (count(format!("{}a < 3{}", "(".repeat(150), ")".repeat(150))), "3"),
            (
                format!(
                    "SELECT sum(a) FROM ({})",
                    listed(200, " UNION ALL ", |n| format!("SELECT {n} AS a"))
                ),
                "19900",
            ),
        ] {
            (0..3).for_each(|_| assert_eq!(ask(&db, &sql), expected));
        }
        ask(&db, &format!("CREATE VIEW deep AS SELECT a{} AS c FROM t", " + b".repeat(400)));
        assert_eq!(ask(&db, "SELECT max(c) FROM deep"), "2497");
    });
}

#[test]
fn past_a_limit_the_refusal_names_it() {
    on_a_small_stack(|db| {
        let doubling =
            listed(40, ", ", |n| format!("w{} AS (SELECT a FROM w{n} UNION ALL SELECT a FROM w{n})", n + 1));
        for (sql, cause) in [
            (format!("SELECT '{}'", "x".repeat(16 << 20)), "16777216 bytes"),
            (format!("SELECT 1{}", "+1".repeat(1_000_000)), "2000000 words"),
            (format!("SELECT 1{}", "+1".repeat(100_000)), "1000 levels in an expression"),
            (format!("SELECT {}1{}", "(".repeat(5000), ")".repeat(5000)), "nested too deeply"),
            (format!("{}SELECT 1", "EXPLAIN ".repeat(100_000)), "200 levels of nesting"),
            (format!("SELECT NULL::INT{}", "[]".repeat(100_000)), "200 levels of nesting"),
            (format!("SELECT 1{}", " UNION SELECT 1".repeat(30_000)), "1000 set operations"),
            (format!("SELECT 1 IN (0{})", ",0".repeat(250_000)), "250000 values in one IN"),
            (format!("SELECT {}a * 0.5{} FROM t", "round(".repeat(40), ", 1)".repeat(40)), "uses twice"),
            (format!("SELECT {}a * 0.5{} FROM t", "nullif(".repeat(40), ", 1)".repeat(40)), "uses twice"),
            (
                format!("SELECT {}a{} FROM t", "(".repeat(40), " BETWEEN 0 AND 1)::INT".repeat(40)),
                "uses twice",
            ),
            (format!("SELECT 1{}", ",1".repeat(16_384)), "16384 columns"),
            (format!("SELECT 1 FROM t{}", ", t".repeat(128)), "128 tables in one FROM"),
            (
                format!("WITH w0 AS (SELECT a FROM t), {doubling} SELECT a FROM w40"),
                "10000 steps in its plan",
            ),
        ] {
            let message = refusal(&db, &sql);
            assert!(message.contains(cause), "{cause}: {message}");
        }
        assert_eq!(ask(&db, "SELECT count(*) FROM t"), "100");
    });
}

#[test]
fn large_sorts_and_aggregates_spill_and_what_cannot_is_refused() {
    let db = database(&[("threads", "2"), ("query_memory", "12MB")]);
    ask(&db, "SET datafusion.execution.sort_spill_reservation_bytes = 1000000");
    ask(&db, "CREATE TABLE t AS SELECT value * 7919 % 600000 * 1000003 AS a, value AS b FROM range(600000)");
    for (sql, expected) in [
        ("SELECT a / 1000003, b FROM t ORDER BY a, b OFFSET 599999", "599999 "),
        ("SELECT count(*), max(n) FROM (SELECT count(*) AS n, min(b) FROM t GROUP BY a)", "600000 1"),
    ] {
        assert!(ask(&db, sql).starts_with(expected), "{sql}");
        let plan = ask(&db, &format!("EXPLAIN ANALYZE {sql}"));
        assert!(plan.split("spill_count=").skip(1).any(|rest| !rest.starts_with('0')), "{plan}");
    }
    let error = cells(db.query("SELECT count(*) FROM t JOIN t AS u ON t.a = u.a AND t.b = u.b")).unwrap_err();
    assert!(error.kind() == ErrorKind::Resources && error.message().contains("query_memory"), "{error}");
}
