//! Joins, against stock DataFusion.

use std::sync::Arc;

use fastrand::Rng;
use knapdb::arrow::array::{AsArray, RecordBatch, RecordBatchIterator};
use knapdb::arrow::datatypes::Int64Type;
use knapdb::datafusion::catalog::MemTable;
use knapdb::datafusion::prelude::SessionContext;
use knapdb::{Database, ErrorKind, Result};

use crate::differential::seeds;
use crate::{ask, batch_cells, cells, database, generate, refusal};

const ALGORITHMS: [&str; 5] = ["auto", "no-partition", "radix", "radix-two-pass", "radix-histogram"];

fn query(rng: &mut Rng, names: &[&str]) -> String {
    let [key, second, shown] = [(); 3].map(|()| rng.choice(names).unwrap());
    let mut on =
        format!("(l.{key} {} r.{key})", rng.choice(["=", "=", "=", "IS NOT DISTINCT FROM"]).unwrap());
    match rng.u32(..6) {
        0 => on += &format!(" AND l.{second} = r.{second}"),
        1 => on += &format!(" AND l.id % 7 < r.id % 5 AND (l.{second} <> r.{second} OR l.id = 3)"),
        2 => on = "l.id % 50 = r.id % 70".into(),
        _ => {}
    }
    let [l, r] = [(); 2].map(|()| {
        rng.choice([
            "t",
            "u",
            "t",
            "u",
            "(SELECT * FROM u WHERE id % 9 = 1)",
            "(SELECT * FROM t WHERE id < 3)",
        ])
        .unwrap()
    });
    match rng
        .choice([
            "INNER",
            "INNER",
            "LEFT",
            "RIGHT",
            "FULL",
            "LEFT SEMI",
            "LEFT ANTI",
            "RIGHT SEMI",
            "RIGHT ANTI",
            "NOT IN",
        ])
        .unwrap()
    {
        "NOT IN" => format!("SELECT id FROM {l} l WHERE {key} NOT IN (SELECT {key} FROM {r} r)"),
        kind @ ("LEFT SEMI" | "LEFT ANTI") => {
            format!("SELECT l.id, l.{shown} FROM {l} l {kind} JOIN {r} r ON {on}")
        }
        kind @ ("RIGHT SEMI" | "RIGHT ANTI") => {
            format!("SELECT r.{shown}, r.id FROM {l} l {kind} JOIN {r} r ON {on}")
        }
        kind if rng.bool() => format!(
            "SELECT count(*), sum(l.id * 3 + r.id), count(r.{shown}) FROM {l} l {kind} JOIN {r} r ON {on}"
        ),
        kind => format!("SELECT r.id, l.{shown}, l.id, r.{second} FROM {l} l {kind} JOIN {r} r ON {on}"),
    }
}

fn compare(seed: u64) {
    let (mut rng, mut columns) = (Rng::with_seed(seed), generate::columns());
    columns.retain(|column| column.name != "wild");
    rng.shuffle(&mut columns);
    columns.truncate(4);
    let algorithm = ALGORITHMS[1 + seed as usize % 4];
    let db =
        database(&[("join", algorithm), ("min_index_rows", "0"), ("threads", ["1", "3"][rng.usize(..2)])]);
    for (name, rows) in [("t", 800), ("u", rng.choice([0, 2, 60, 60, 200]).unwrap())] {
        let batches = generate::batches(&mut rng, &columns, rows);
        db.register(name, RecordBatchIterator::new(batches.iter().cloned().map(Ok), batches[0].schema()))
            .unwrap();
    }
    let (stock, runtime) =
        (SessionContext::new(), tokio::runtime::Builder::new_current_thread().build().unwrap());
    let queries: Vec<_> = (0..12)
        .map(|_| query(&mut rng, &columns.iter().map(|column| column.name).collect::<Vec<_>>()))
        .collect();
    for change in ["SELECT 1", "UPDATE u SET id = id + 1 WHERE id % 3 = 0"] {
        ask(&db, change);
        for name in ["t", "u"] {
            let rows = db.query(&format!("SELECT * FROM {name}")).unwrap();
            let table = MemTable::try_new(
                Arc::clone(rows.schema()),
                vec![rows.collect::<Result<Vec<RecordBatch>>>().unwrap()],
            );
            stock.deregister_table(name).and_then(|_| stock.register_table(name, Arc::new(table?))).unwrap();
        }
        for sql in &queries {
            let mut expected =
                batch_cells(&runtime.block_on(async { stock.sql(sql).await?.collect().await }).unwrap());
            let mut answer =
                cells(db.query(sql)).unwrap_or_else(|error| panic!("seed {seed}: {sql}: {error}"));
            expected.sort();
            answer.sort();
            assert!(
                answer == expected,
                "seed {seed}, {algorithm}: {sql}: {} rows, not {}",
                answer.len(),
                expected.len()
            );
        }
    }
}

#[test]
fn random_joins_agree_with_datafusion() {
    seeds(0, 24).for_each(compare);
}

/// `big` has each `k` of 0 to 299,999 once, and `few` has 100 of them as BIGINT.
fn tables(settings: &[(&str, &str)]) -> Database {
    let db = database(settings);
    ask(
        &db,
        "CREATE TABLE big AS SELECT (value * 7919 % 300000)::INT AS k, value AS v, 'n' || (value % 3) AS name FROM range(300000)",
    );
    ask(&db, "CREATE TABLE few AS SELECT value * 3001 - 10 AS k FROM range(100)");
    db
}

#[test]
fn large_joins_agree_under_every_setting_and_say_what_they_chose() {
    let (db, sql) = (
        tables(&[("join", "datafusion")]),
        "SELECT count(*), sum(a.v - b.v), count(a.name) FROM big a FULL JOIN big b ON a.k = b.v + 5",
    );
    let expected = ask(&db, sql);
    assert!(ask(&db, &format!("EXPLAIN {sql}")).contains("HashJoinExec"));
    for (algorithm, shown) in
        ALGORITHMS.into_iter().zip(["array", "no-partition", "radix (", "radix (", "radix-histogram ("])
    {
        db.set("join", algorithm).unwrap();
        assert_eq!(ask(&db, sql), expected, "{algorithm}");
        assert!(
            ask(&db, &format!("EXPLAIN ANALYZE {sql}")).contains(&format!("algorithm={shown}")),
            "{algorithm}"
        );
    }
    db.set("join", "auto").unwrap();
    assert!(ask(&db, "EXPLAIN SELECT * FROM few a JOIN few b USING (k)").contains("HashJoinExec"));
}

#[test]
fn a_build_side_is_kept_until_its_table_changes_or_memory_is_short() {
    let (db, sql) = (tables(&[]), "SELECT sum(a.v) FROM big a JOIN big b ON a.k = b.k");
    let is_reused = || ask(&db, &format!("EXPLAIN ANALYZE {sql}")).contains("reused");
    assert_eq!([is_reused(), is_reused()], [false, true]);
    ask(&db, "DELETE FROM big WHERE v > 99999");
    assert_eq!((is_reused(), ask(&db, sql)), (false, "4999950000".into()));
    db.set("index_memory", 0).unwrap();
    assert_eq!([is_reused(), is_reused()], [false, false]);
}

#[test]
fn a_few_keys_are_looked_up_in_the_index_of_the_other_side() {
    let (db, stock) =
        (tables(&[("budget", "10s"), ("join", "no-partition")]), tables(&[("join", "datafusion")]));
    for kind in ["INNER", "LEFT", "RIGHT"] {
        let sql = format!(
            "SELECT count(*), sum(v) FROM few {kind} JOIN (SELECT * FROM big WHERE v % 5 > 0 AND k > 9000) big ON few.k = big.k"
        );
        assert_eq!(ask(&db, &sql), ask(&stock, &sql));
        assert_eq!(ask(&db, &format!("EXPLAIN ANALYZE {sql}")).contains("looked up"), kind != "RIGHT");
    }
    assert_eq!(ask(&db, "SELECT column_name, state, queries FROM knapdb_indexes"), "k ready 4");
}

#[test]
fn a_join_that_keeps_many_rows_probes_the_next_table() {
    let db = tables(&[]);
    ask(&db, "CREATE TABLE facts AS SELECT value % 100 AS kind, value % 70001 AS place FROM range(300000)");
    ask(&db, "CREATE TABLE kinds AS SELECT value AS kind FROM range(100)");
    ask(&db, "CREATE TABLE places AS SELECT value AS place FROM range(70001)");
    let sql = "SELECT count(*) FROM facts JOIN kinds USING (kind) JOIN places USING (place)";
    assert_eq!(ask(&db, sql), "300000");
    let plan = ask(&db, &format!("EXPLAIN {sql}"));
    let places = ["places", "kinds", "facts"].map(|name| plan.find(&format!("table={name}")).unwrap());
    assert!(places.is_sorted(), "a join shows the side that it builds first: {plan}");
}

#[test]
fn a_huge_result_streams_and_can_be_cancelled() {
    for algorithm in ALGORITHMS {
        let (db, from) =
            (tables(&[("join", algorithm)]), "FROM big a JOIN big b ON a.v / 1000000 = b.v / 1000000");
        assert_eq!(cells(db.query(&format!("SELECT a.v, b.v {from} LIMIT 20000"))).unwrap().len(), 20_000);
        let rows = db.query(&format!("SELECT count(*) {from} AND a.v + b.v < 0"));
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| cells(rows));
            std::thread::sleep(std::time::Duration::from_millis(300));
            db.cancel();
            assert_eq!(reader.join().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
        });
    }
}

#[test]
fn short_of_memory_a_join_takes_smaller_rounds_or_is_refused() {
    let (db, sql) = (
        tables(&[("join", "radix"), ("index_memory", "0")]),
        "SELECT count(*), sum(b.v) FROM few a JOIN big b ON a.k = b.v + 0 * b.k",
    );
    let expected = ask(&db, sql);
    ask(&db, "SET knapdb.query_memory = '1MiB'");
    assert_eq!(ask(&db, sql), expected);
    assert!(refusal(&db, "SELECT sum(a.v) FROM big a JOIN big b ON a.k = b.k").starts_with("a join needs "));
    assert_eq!(ask(&db, sql), expected);
}

#[test]
fn text_that_passes_through_several_joins_keeps_few_buffers() {
    let db = database(&[("join", "radix")]);
    ask(&db, "SET datafusion.optimizer.join_reordering = false");
    ask(
        &db,
        "CREATE TABLE t AS SELECT value AS k, ('a longer text ' || value)::TEXT AS s FROM range(150000)",
    );
    let rows = db.query("SELECT t.k, t.s FROM t JOIN t AS u USING (k) JOIN t AS v USING (k)").unwrap();
    for batch in rows.map(Result::unwrap) {
        let (keys, texts) = (batch.column(0).as_primitive::<Int64Type>(), batch.column(1).as_string_view());
        assert_eq!(texts.value(0), format!("a longer text {}", keys.value(0)));
        assert!(texts.data_buffers().len() <= 16);
    }
}

#[test]
fn narrow_dictionaries_that_differ_between_batches_pass_through() {
    let db = tables(&[("join", "radix")]);
    ask(&db, "SET datafusion.execution.batch_size = 100");
    let coded =
        "SELECT value AS k, arrow_cast(value::TEXT, 'Dictionary(Int8, Utf8)') AS code FROM range(30000)";
    assert_eq!(ask(&db, &format!("SELECT count(code) FROM few JOIN ({coded}) coded USING (k)")), "9");
}
