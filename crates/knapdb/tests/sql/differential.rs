//! Random queries on KnapDB and on stock DataFusion.

use std::sync::Arc;

use fastrand::Rng;
use knapdb::arrow::array::RecordBatchIterator;
use knapdb::datafusion::catalog::MemTable;
use knapdb::datafusion::execution::SessionStateBuilder;
use knapdb::datafusion::prelude::{SessionConfig, SessionContext};

use crate::{ask, batch_cells, cells, database, generate};

/// Set this to run that many times as many seeds.
const ROUNDS: &str = "KNAPDB_TEST_ROUNDS";
/// Lets a long run go on where another ended.
const SKIPPED_ROUNDS: &str = "KNAPDB_TEST_SKIP";

/// One partition keeps table order, and with no optimizer rules each filter is run as written.
pub(crate) fn stock() -> SessionContext {
    let builder = SessionStateBuilder::new_with_default_features()
        .with_config(SessionConfig::new().with_target_partitions(1));
    SessionContext::new_with_state(builder.with_optimizer_rules(Vec::new()).build())
}

fn compare(seed: u64, settings: &[(&str, &str)], rows: usize, queries: usize) {
    let (mut rng, mut columns) = (Rng::with_seed(seed), generate::columns());
    rng.shuffle(&mut columns);
    columns.truncate(4);
    let (batches, db, stock) = (generate::batches(&mut rng, &columns, rows), database(settings), stock());
    let schema = batches[0].schema();
    db.register("t", RecordBatchIterator::new(batches.iter().cloned().map(Ok), schema.clone())).unwrap();
    let mut all = batches.clone();
    // Rows that are added later make shards of their own.
    for divisor in [3, 10] {
        let extra = batches[batches.len() - 1].slice(0, batches[batches.len() - 1].num_rows() / divisor);
        let first = all.iter().map(|batch| batch.num_rows() as i64).sum::<i64>();
        let ids = knapdb::arrow::array::Int64Array::from_iter_values(first..first + extra.num_rows() as i64);
        let extra = knapdb::arrow::array::RecordBatch::try_new(
            schema.clone(),
            [&[Arc::new(ids) as _], &extra.columns()[1..]].concat(),
        );
        all.push(extra.unwrap());
        db.register("extra", RecordBatchIterator::new(all.last().cloned().map(Ok), schema.clone())).unwrap();
        db.query("INSERT INTO t SELECT * FROM extra").unwrap();
    }
    stock.register_table("t", Arc::new(MemTable::try_new(schema, vec![all]).unwrap())).unwrap();

    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut answered = 0;
    for _ in 0..queries {
        let sql = generate::query(&mut rng, &columns);
        // DataFusion refuses some mixes of types, and some casts that KnapDB never has to make.
        let Ok(expected) = runtime.block_on(async { stock.sql(&sql).await?.collect().await }) else {
            continue;
        };
        let expected = batch_cells(&expected);
        for path in ["planned", "cached"] {
            let answer =
                cells(db.query(&sql)).unwrap_or_else(|error| panic!("seed {seed}, {path}: {sql}: {error}"));
            let difference = answer.iter().zip(&expected).find(|(ours, theirs)| ours != theirs);
            assert!(
                answer == expected,
                "seed {seed}, {path}: {sql:?}: {} rows, not {}; {difference:?}",
                answer.len(),
                expected.len()
            );
        }
        answered += 1;
    }
    assert!(answered > queries / 2, "seed {seed}: DataFusion answered only {answered} queries");
}

pub(crate) fn seeds(first: u64, count: u64) -> impl Iterator<Item = u64> {
    let number = |name, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    (first + count * number(SKIPPED_ROUNDS, 0)..).take((count * number(ROUNDS, 1)) as usize)
}

#[test]
fn small_tables_agree_while_their_indexes_are_built() {
    for seed in seeds(0, 24) {
        compare(
            seed,
            &[("min_index_rows", "0"), ("budget", "1ns")],
            [0, 1, 40, 400, 400, 2000][seed as usize % 6],
            60,
        );
    }
}

#[test]
fn small_tables_agree_when_scanned() {
    seeds(1 << 20, 8).for_each(|seed| compare(seed, &[("strategy", "scan")], 300, 50));
}

#[test]
fn tables_of_several_segments_agree_with_the_tuner_on() {
    for seed in seeds(2 << 20, 4) {
        compare(
            seed,
            &[("min_index_rows", ["0", "1000"][seed as usize % 2]), ("background", "true"), ("threads", "3")],
            40_000,
            40,
        );
    }
}

#[test]
fn every_strategy_agrees_on_every_key_type() {
    let columns = generate::columns();
    let batches = generate::batches(&mut Rng::with_seed(1), &columns, 300);
    let open = |strategy: &str| {
        let db = database(&[("strategy", strategy), ("min_index_rows", "0"), ("budget", "1ns")]);
        db.register("t", RecordBatchIterator::new(batches.iter().cloned().map(Ok), batches[0].schema()))
            .unwrap();
        db
    };
    let (scan, mut rng, mut cases) = (open("scan"), Rng::with_seed(2), Vec::new());
    for column in columns.chunks(1) {
        let queries = std::iter::repeat_with(|| generate::query(&mut rng, column));
        cases.extend(queries.filter_map(|sql| Some((cells(scan.query(&sql)).ok()?, sql))).take(6));
    }
    for strategy in
        knapdb_index::Strategy::ALL.map(|strategy| strategy.name()).into_iter().filter(|&name| name != "scan")
    {
        let db = open(strategy);
        for (expected, sql) in cases.iter().cycle().take(3 * cases.len()) {
            assert!(cells(db.query(sql)).unwrap() == *expected, "{strategy}: {sql}");
        }
        let indexed = ask(&db, &format!("SELECT count(*) FROM knapdb_indexes WHERE strategy = '{strategy}'"));
        let keyed = batches[0].schema_ref().fields()[1..]
            .iter()
            .filter(|field| knapdb_store::is_indexable(field.data_type()));
        assert!(indexed.parse::<usize>().unwrap() >= keyed.count(), "{strategy}: {indexed} indexes");
    }
}
