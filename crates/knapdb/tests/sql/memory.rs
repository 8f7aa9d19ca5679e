//! The memory budget, and who gets a share of it.

use fastrand::Rng;
use knapdb::Database;

use crate::{ask, database, refusal};

const ROOM_FOR_THREE: usize = 10_000_000;
const INDEXED: &str = "SELECT column_name FROM knapdb_indexes";

fn ten_columns() -> Database {
    let db = database(&[("budget", "10s"), ("index_memory", &ROOM_FOR_THREE.to_string())]);
    let columns = (0..10).map(|column| format!("(value + {column}) * 7919 % 200000 AS c{column}"));
    ask(
        &db,
        &format!("CREATE TABLE t AS SELECT {} FROM range(200000)", columns.collect::<Vec<_>>().join(", ")),
    );
    db
}

fn filter(db: &Database, column: usize) {
    assert_eq!(ask(db, &format!("SELECT count(*) FROM t WHERE c{column} < 10")), "10");
}

fn bytes(db: &Database) -> usize {
    ask(db, "SELECT coalesce(sum(bytes), 0) FROM knapdb_indexes").parse().unwrap()
}

#[test]
fn equally_hot_columns_do_not_take_turns_but_a_hotter_one_gets_its_place() {
    let (db, mut rng) = (ten_columns(), Rng::with_seed(1));
    (0..10).for_each(|column| filter(&db, column));
    (0..600).for_each(|_| filter(&db, rng.usize(..10)));
    assert_eq!(ask(&db, INDEXED), "c0, c1, c2");
    (0..100).for_each(|query| filter(&db, [0, 9, 2][query % 3]));
    assert!(ask(&db, INDEXED) == "c0, c2, c9" && bytes(&db) <= ROOM_FOR_THREE);
}

#[test]
fn create_index_takes_room_and_a_lower_setting_frees_it() {
    let db = ten_columns();
    [0, 1, 1, 2, 2].into_iter().for_each(|column| filter(&db, column));
    ask(&db, "CREATE INDEX ON t (c5)");
    assert_eq!(ask(&db, INDEXED), "c1, c2, c5");
    ask(&db, "SET knapdb.index_memory = '3MB'");
    assert_eq!(ask(&db, INDEXED), "c5");
    assert!(refusal(&db, "CREATE INDEX ON t (c6)").contains("index_memory leaves"));
    ask(&db, "SET knapdb.index_memory = 0");
    filter(&db, 5);
    assert_eq!(bytes(&db), 0);
}

#[test]
fn covers_summaries_and_deletions_count_too() {
    let (db, mut rng) = (ten_columns(), Rng::with_seed(2));
    let mut most = 0;
    for round in 0..150 {
        let ([a, b], low) = ([rng.usize(..2), rng.usize(2..5)], rng.u32(..190_000));
        ask(
            &db,
            &match round % 3 {
                0 => format!(
                    "SELECT count(*) FROM t WHERE c{a} BETWEEN {low} AND {low} + 4000 GROUP BY c{b} % 2"
                ),
                1 => format!("SELECT sum(c{b}), max(c{b}) FROM t WHERE c{a} > {low}"),
                _ => format!("DELETE FROM t WHERE c{a} BETWEEN {low} AND {low} + 900"),
            },
        );
        most = most.max(bytes(&db));
    }
    assert!((4_000_000..=ROOM_FOR_THREE).contains(&most), "{most}");
}
