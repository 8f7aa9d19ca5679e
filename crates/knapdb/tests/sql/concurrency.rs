//! Readers, writers, the tuner and cancellation, all at once.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use fastrand::Rng;
use knapdb::{Database, ErrorKind};

use crate::{ask, cells, database};

const ROWS: i64 = 24_000;

/// Rows come in pairs with one `a`, whose `b` cancel. Every change keeps that so.
fn change(rng: &mut Rng) -> String {
    let (low, b) = (rng.i64(0..ROWS), rng.i64(1..1000));
    match rng.u32(..8) {
        0..2 => format!("INSERT INTO t VALUES ({low}, {b}, 1), ({low}, -{b}, 1)"),
        2..4 => format!("DELETE FROM t WHERE a BETWEEN {low} AND {low} + 20"),
        4 => format!("UPDATE t SET b = -b WHERE a > {low}"),
        _ => format!(
            "UPDATE t SET a = a * 7 % {ROWS}, b = b + b / abs(b) WHERE a BETWEEN {low} AND {low} + 200"
        ),
    }
}

/// A query whose every cell is 0 in any state that a commit made, and not if two of its subqueries are confused.
fn probe(rng: &mut Rng) -> String {
    let low = rng.i64(0..ROWS);
    let filter = format!("a BETWEEN {low} AND {}", low + rng.choice([150, 9000]).unwrap());
    match rng.u32(..4) {
        0 => format!("SELECT sum(b) FROM t WHERE {filter} AND c > 0 GROUP BY c"),
        1 => format!(
            "SELECT coalesce((SELECT sum(b) FROM t WHERE {filter} AND b > 0) + (SELECT sum(b) FROM t WHERE {filter} AND b < 0), 0)"
        ),
        _ => format!(
            "SELECT count(*) % 2, coalesce(sum(b), 0), coalesce(min(b) + max(b), 0) FROM t WHERE {filter}"
        ),
    }
}

fn run(db: &Database, sql: &str) -> Option<Vec<String>> {
    let outcome = cells(db.query(sql));
    assert!(
        outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Cancelled),
        "{sql}: {outcome:?}"
    );
    Some(outcome.ok()?.concat())
}

fn stress(strategy: &str, cancels: bool) {
    let db = database(&[("strategy", strategy), ("background", "true"), ("min_index_rows", "0")]);
    let pairs = format!(
        "SELECT value / 2 * 7919 % {ROWS} AS a, (value / 2 + 1) * (value % 2 * 2 - 1) AS b, value / 2 % 5 AS c"
    );
    ask(&db, &format!("CREATE TABLE t AS {pairs} FROM range({ROWS})"));
    let (db, answered) = (&db, &AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let client = |seed| {
            let mut rng = Rng::with_seed(seed);
            for _ in 0..50 {
                let sql = if seed < 3 { change(&mut rng) } else { probe(&mut rng) };
                if let Some(cells) = run(db, &sql) {
                    assert!(cells.iter().all(|cell| cell == "0"), "{strategy}: {sql}: {cells:?}");
                    answered.fetch_add(1, Ordering::Relaxed);
                }
                // Now and then all are quiet for long enough that the tuner starts.
                std::thread::sleep(Duration::from_millis(rng.u64(..40)));
            }
        };
        let threads: Vec<_> = (0..8).map(|seed| scope.spawn(move || client(seed))).collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            std::thread::sleep(Duration::from_millis(60));
            if cancels {
                db.cancel();
            }
        }
    });
    assert!(cancels || answered.load(Ordering::Relaxed) == 400);
    let (indexed, sql) = (
        ask(db, "SELECT count(*), sum(a) FROM t WHERE a >= 0"),
        "SELECT count(*), sum(a) FROM t WHERE a + b - b >= 0",
    );
    assert_eq!((indexed, ask(db, "SELECT sum(b) FROM t WHERE a >= 0")), (ask(db, sql), "0".into()));
}

#[test]
fn every_reader_sees_a_state_that_some_commit_made() {
    ["auto", "crack", "latched-coarse", "progressive-msd"]
        .into_iter()
        .for_each(|strategy| stress(strategy, false));
}

#[test]
fn cancelling_at_any_moment_loses_nothing() {
    stress("auto", true);
}

#[test]
fn a_statement_sees_two_tables_at_one_moment() {
    let db = database(&[]);
    for table in ["first", "second"] {
        ask(&db, &format!("CREATE TABLE {table} (a INT)"));
    }
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            ["first", "second"]
                .repeat(100)
                .iter()
                .for_each(|table| _ = ask(&db, &format!("INSERT INTO {table} VALUES (1)")))
        });
        while !writer.is_finished() {
            let lead = ask(&db, "SELECT (SELECT count(*) FROM first) - (SELECT count(*) FROM second)");
            assert!(lead == "0" || lead == "1", "{lead}");
        }
    });
}
