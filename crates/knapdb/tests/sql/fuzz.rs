//! Random schemas, data, settings, changes and queries, against `strategy=scan` and stock DataFusion.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use knapdb::Database;
use knapdb::arrow::array::{RecordBatch, RecordBatchIterator};
use knapdb::arrow::datatypes::SchemaRef;
use knapdb::datafusion::catalog::MemTable;
use knapdb::datafusion::prelude::SessionContext;
use knapdb_index::Strategy;

use crate::differential::{seeds, stock};
use crate::generate::{self, Column};
use crate::{batch_cells, cells, database};

const STEPS: usize = 70;
/// How often a query is asked with other values in its filters, which a cached plan then serves.
const VARIANTS: usize = 3;

struct Trial {
    seed: u64,
    rng: Rng,
    columns: Vec<Column>,
    schema: SchemaRef,
    db: Database,
    scan: Database,
    stock: SessionContext,
    runtime: tokio::runtime::Runtime,
    /// Greater than any `id` so far.
    next_id: usize,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (mut rng, mut columns) = (Rng::with_seed(seed), generate::columns());
        rng.shuffle(&mut columns);
        columns.truncate(rng.usize(1..=4));
        let rows = rng.choice([0, 1, 30, 200, 200, 900, 900, 3000]).unwrap();
        let batches = generate::batches(&mut rng, &columns, rows);
        let (schema, stock) = (batches[0].schema(), stock());
        let [db, scan] =
            [&[("min_index_rows", "0"), ("budget", "1ns")], &[("strategy", "scan"), ("cached_shapes", "0")]]
                .map(|settings| database(settings));
        for db in [&db, &scan] {
            db.register("t", RecordBatchIterator::new(batches.iter().cloned().map(Ok), schema.clone()))
                .unwrap();
        }
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let trial = Self { seed, rng, columns, schema, db, scan, stock, runtime, next_id: rows };
        trial.keep_in_stock(batches);
        trial
    }

    fn keep_in_stock(&self, batches: Vec<RecordBatch>) {
        let table = MemTable::try_new(self.schema.clone(), vec![batches]).unwrap();
        self.stock.deregister_table("t").unwrap();
        self.stock.register_table("t", Arc::new(table)).unwrap();
    }

    /// `None` for the mixes of types, and the casts, that DataFusion refuses.
    fn ask_stock(&self, sql: &str) -> Option<Vec<RecordBatch>> {
        self.runtime.block_on(async { self.stock.sql(sql).await?.collect().await }).ok()
    }

    fn change_a_setting(&mut self) {
        let rng = &mut self.rng;
        let (name, value) = match rng.u32(..8) {
            0 => ("strategy", rng.choice(Strategy::ALL).unwrap().name()),
            1 => ("strategy", "auto"),
            2 => ("budget", rng.choice(["1", "1ns", "1.2", "10s"]).unwrap()),
            3 => ("background", rng.choice(["true", "false"]).unwrap()),
            4 => ("index_memory", rng.choice(["0", "3MB", "25%", "25%"]).unwrap()),
            5 => ("threads", rng.choice(["1", "2", "3"]).unwrap()),
            6 => ("min_index_rows", rng.choice(["0", "0", "100"]).unwrap()),
            _ => ("crack_kernel", rng.choice(["branching", "predicated", "vectorized", "simd"]).unwrap()),
        };
        self.db.set(name, value).unwrap();
    }

    /// Stock DataFusion gets the table that the change should leave, from plain queries.
    fn change_rows(&mut self) {
        let [key, other] = [(); 2].map(|()| &self.columns[self.rng.usize(..self.columns.len())]);
        let filter = format!("{} AND id % {} = 0", key.test(&mut self.rng, 1), self.rng.u32(1..9));
        let kept = format!("SELECT * FROM t WHERE ({filter}) IS NOT TRUE");
        let with =
            |name: &str, value: &str| format!("SELECT * REPLACE ({value} AS {name}) FROM t WHERE {filter}");
        let (change, parts) = match self.rng.u32(..3) {
            0 => (format!("DELETE FROM t WHERE {filter}"), vec![kept]),
            1 if self.next_id < 1 << 30 => {
                let added = with("id", &format!("id + {}", self.next_id));
                self.next_id *= 2;
                (format!("INSERT INTO t {added}"), vec!["SELECT * FROM t".into(), added])
            }
            _ => {
                let data_type = self.schema.field_with_name(other.name).unwrap().data_type();
                let value = format!("arrow_cast({}, '{data_type}')", other.constant(&mut self.rng));
                (
                    format!("UPDATE t SET {} = {value} WHERE {filter}", other.name),
                    vec![kept, with(other.name, &value)],
                )
            }
        };
        let parts: Option<Vec<_>> = parts.iter().map(|sql| self.ask_stock(sql)).collect();
        let Some(parts) = parts else { return };
        // A constant that does not fit is refused, even where DataFusion never came to work it out.
        let [ours, scanned] =
            [&self.db, &self.scan].map(|db| db.query(&change).map(|rows| rows.affected()).ok());
        assert_eq!(ours, scanned, "seed {}: {change:?}", self.seed);
        assert!(ours.is_some() || change.starts_with("UPDATE"), "seed {}: {change:?}", self.seed);
        if ours.is_some() {
            let retyped =
                |batch: &RecordBatch| RecordBatch::try_new(self.schema.clone(), batch.columns().into());
            self.keep_in_stock(parts.iter().flatten().map(|batch| retyped(batch).unwrap()).collect());
        }
    }

    /// Whether DataFusion answered, and so all three were compared.
    fn compare(&self, sql: &str) -> bool {
        let Some(expected) = self.ask_stock(sql).as_deref().map(batch_cells) else { return false };
        for (name, db) in [("scan", &self.scan), ("indexed", &self.db)] {
            let place = || format!("seed {}, {name}: {sql:?}", self.seed);
            let answer = cells(db.query(sql)).unwrap_or_else(|error| panic!("{}: {error}", place()));
            let difference = answer.iter().zip(&expected).find(|(ours, theirs)| ours != theirs);
            let rows = (answer.len(), expected.len());
            assert!(answer == expected, "{}: rows {rows:?}; {difference:?}", place());
        }
        true
    }

    /// Returns how many queries were compared.
    fn run(mut self) -> usize {
        let mut compared = 0;
        for _ in 0..STEPS {
            match self.rng.u32(..10) {
                0 => self.change_a_setting(),
                1 => self.change_rows(),
                _ => {
                    let mut sql = generate::query(&mut self.rng, &self.columns);
                    for _ in 0..VARIANTS {
                        compared += usize::from(self.compare(&sql));
                        vary(&mut self.rng, &mut sql);
                    }
                }
            }
        }
        compared
    }
}

/// Changes the last digit of one number in the query's filter, but not a name's or a decimal's scale.
/// No digit above 5 is used, so the largest integers stay integers.
fn vary(rng: &mut Rng, sql: &mut String) {
    let start = sql.find(" WHERE ").unwrap();
    let end =
        [" GROUP BY", " ORDER BY", " LIMIT"].iter().find_map(|word| sql.find(word)).unwrap_or(sql.len());
    let is_last_digit = |&at: &usize| {
        let before = sql[..=at].trim_end_matches(|digit: char| digit.is_ascii_digit());
        let is_last = !sql.as_bytes().get(at + 1).is_some_and(u8::is_ascii_digit);
        before.len() <= at && is_last && !before.ends_with(|last: char| last.is_alphabetic() || last == ',')
    };
    let places: Vec<_> =
        (start..end).filter(|&at| sql.as_bytes()[at].is_ascii_digit()).filter(is_last_digit).collect();
    if let Some(at) = rng.choice(places) {
        sql.replace_range(at..=at, &rng.u32(1..=5).to_string());
    }
}

#[test]
fn all_three_agree_whatever_is_set_and_changed() {
    let (seeds, compared) = (seeds(3 << 30, 8).collect::<Vec<_>>(), AtomicUsize::new(0));
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for share in seeds.chunks(seeds.len().div_ceil(threads)) {
            let run = |&seed| _ = compared.fetch_add(Trial::new(seed).run(), Ordering::Relaxed);
            scope.spawn(move || share.iter().for_each(run));
        }
    });
    let compared = compared.into_inner();
    println!("{compared} queries agree, over {} tables", seeds.len());
    assert!(compared > seeds.len() * STEPS);
}
