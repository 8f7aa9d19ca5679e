//! Which columns get an index, and what users can see of it.

use std::time::{Duration, Instant};

use knapdb::Database;

use crate::{ask, database, refusal};

const STATES: &str = "SELECT column_name, state FROM knapdb_indexes";

/// `id` is in order, `a` and `b` are not.
pub(crate) fn table(settings: &[(&str, &str)]) -> Database {
    let db = database(settings);
    ask(
        &db,
        "CREATE TABLE t AS SELECT value AS id, value * 7919 % 200000 AS a, value * 104729 % 200000 AS b FROM range(200000)",
    );
    db
}

#[test]
fn queries_alone_take_an_index_through_every_state() {
    let db = table(&[("budget", "1ns")]);
    let mut states = vec![ask(&db, STATES)];
    for from in 0..100 {
        assert_eq!(
            ask(&db, &format!("SELECT count(*) FROM t WHERE a BETWEEN {from} AND {}", from + 999)),
            "1000"
        );
        states.push(ask(&db, STATES));
    }
    states.dedup();
    assert_eq!(states, ["", "a building", "a refining", "a ready"]);
    let sql = "SELECT table_name, strategy, progress, pieces > 100, bytes BETWEEN 1600000 AND 2500000, queries FROM knapdb_indexes";
    assert_eq!(ask(&db, sql), "t auto 1.0 true true 100");
}

#[test]
fn sorted_columns_small_tables_and_wide_filters_are_scanned() {
    let db = table(&[("budget", "1s")]);
    ask(&db, "CREATE TABLE small AS SELECT a FROM t LIMIT 1000");
    assert_eq!(ask(&db, "SELECT sum(id) FROM t WHERE id BETWEEN 10 AND 12"), "33");
    assert_eq!(ask(&db, "SELECT count(*) FROM small WHERE a = 0"), "1");
    assert_eq!(ask(&db, "SELECT count(DISTINCT id) FROM t WHERE a < 100000"), "100000");
    assert_eq!(ask(&db, STATES), "");
}

#[test]
fn the_most_selective_filter_leads() {
    let db = table(&[("budget", "10s")]);
    assert_eq!(ask(&db, "SELECT id FROM t WHERE a < 9000 AND b = 104729"), "1");
    assert_eq!(ask(&db, STATES), "b ready");
}

#[test]
fn create_index_finishes_at_once_and_survives_inserts() {
    let db = table(&[("budget", "1")]);
    ask(&db, "CREATE INDEX ON t (a)");
    ask(&db, "INSERT INTO t VALUES (-1, 7919, 0)");
    assert_eq!(ask(&db, "SELECT id FROM t WHERE a = 7919"), "1, -1");
    assert_eq!(ask(&db, STATES), "a ready");
    assert!(refusal(&db, "CREATE INDEX ON t ((a + 1))").starts_with("only a column can be indexed"));
}

#[test]
fn explain_analyze_shows_the_index_and_its_work() {
    let db = table(&[]);
    ask(&db, "CREATE INDEX ON t (a)");
    for (query, operator) in [
        (
            "SELECT sum(b), avg(b), count(*) FROM t WHERE a < 5000",
            "KnapTotals: table=t, filtered=[a], index=a (auto)",
        ),
        (
            "SELECT * FROM t WHERE a IN (1, 5) OR a > 199990",
            "KnapScan: table=t, filtered=[a], index=a (auto)",
        ),
        (
            "SELECT * FROM t ORDER BY a DESC LIMIT 3",
            "KnapScan: table=t, filtered=[], index=a (auto), top=3 by a",
        ),
        ("SELECT * FROM t WHERE id = 5", "KnapScan: table=t, filtered=[id], index=none"),
    ] {
        let plan = ask(&db, &format!("EXPLAIN ANALYZE {query}"));
        assert!([operator, "rows_read=", "indexing_time="].iter().all(|part| plan.contains(part)), "{plan}");
    }
}

#[test]
fn idle_time_finishes_what_a_query_began() {
    let db = table(&[("budget", "1"), ("background", "true")]);
    ask(&db, "SELECT sum(b) FROM t WHERE a < 5000");
    wait_for(&db, "a ready");
}

fn wait_for(db: &Database, states: &str) {
    let began = Instant::now();
    while ask(db, STATES) != states {
        assert!(began.elapsed() < Duration::from_secs(120), "the tuner is stuck");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn idle_time_cracks_and_indexes_the_other_filtered_columns() {
    for (strategy, states) in [("auto", "a ready, b ready"), ("crack", "a ready")] {
        let db = table(&[("budget", "1"), ("background", "true"), ("strategy", strategy)]);
        ask(&db, "SELECT id FROM t WHERE a < 50 AND b > 50 AND id > 50");
        wait_for(&db, states);
    }
}

#[test]
fn columns_that_are_often_used_with_a_key_are_copied_in_its_order() {
    let (db, scan) = (table(&[("budget", "10s")]), table(&[("strategy", "scan")]));
    let is_covered = |sql: &str| ask(&db, &format!("EXPLAIN ANALYZE {sql}")).contains("rows_covered");
    let grouped = |low| {
        format!(
            "SELECT id % 3, sum(b) FROM t WHERE a BETWEEN {low} AND {low} + 2000 AND b > 999 GROUP BY 1 ORDER BY 1"
        )
    };
    assert!(!is_covered(&grouped(0)));
    (0..10)
        .for_each(|step| assert_eq!(ask(&db, &grouped(step * 19_000)), ask(&scan, &grouped(step * 19_000))));
    for change in ["SELECT 1", "DELETE FROM t WHERE id % 7 = 0"] {
        assert_eq!(ask(&db, change), ask(&scan, change));
        for sql in [
            &grouped(777),
            "SELECT max(id), sum(b) FROM t WHERE a < 40000 AND b < 150000",
            "SELECT id FROM t WHERE a < 300 AND b < 90000",
        ] {
            assert!(is_covered(sql) && ask(&db, sql) == ask(&scan, sql), "{sql}");
        }
    }
    assert!(!is_covered("SELECT first_value(id) FROM t WHERE a < 2000 GROUP BY b % 2"));
}

#[test]
fn rows_come_in_table_order_through_any_filter() {
    let db = table(&[("threads", "4")]);
    let expected = (0..200_000).step_by(997).map(|id| id.to_string()).collect::<Vec<_>>();
    for filter in ["id % 997 = 0", "id % 997 = 0 AND a >= 0", "id % 997 = (SELECT min(a) FROM t)"] {
        assert_eq!(ask(&db, &format!("SELECT id FROM t WHERE {filter}")), expected.join(", "), "{filter}");
        assert_eq!(
            ask(&db, &format!("SELECT id + 0 FROM t WHERE {filter} LIMIT 90 OFFSET 3")),
            expected[3..93].join(", ")
        );
    }
}

#[test]
fn a_published_strategy_takes_its_options_and_starts_again_when_they_change() {
    let db = table(&[("strategy", "progressive-msd"), ("pacing", "fixed:1"), ("budget", "1")]);
    assert_eq!(ask(&db, "SELECT count(*) FROM t WHERE a < 10"), "10");
    assert_eq!(ask(&db, STATES), "a refining");
    ask(&db, "SET knapdb.crack_kernel = 'predicated'");
    assert_eq!(ask(&db, STATES), "");
    assert!(refusal(&db, "SET knapdb.crack_kernel = 'quick'").contains("branching, predicated"));
    assert!(refusal(&db, "SET knapdb.pacing = 'fixed:7'").contains("fixed:SHARE"));
}
