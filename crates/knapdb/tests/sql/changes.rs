//! Random changes and queries, against a list of rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use knapdb::Database;
use knapdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchIterator, StringArray};

use crate::{ask, database};

/// The columns `a`, `b` and `c`. Only `b` may be NULL. A column `f` is `c` as a float.
type Row = (i64, Option<i64>, i64);

fn random_rows(rng: &mut Rng, rows: usize) -> Vec<Row> {
    (0..rows)
        .map(|_| (rng.i64(0..5000), (rng.u32(..9) > 0).then(|| rng.i64(-500..500)), rng.i64(0..6)))
        .collect()
}

fn append(db: &Database, rows: &[Row]) {
    let column =
        |value: fn(&Row) -> Option<i64>| Arc::new(rows.iter().map(value).collect::<Int64Array>()) as ArrayRef;
    let c = column(|row| Some(row.2));
    let batch = RecordBatch::try_from_iter([
        ("C", c.clone()),
        ("f", c),
        ("a", column(|row| Some(row.0))),
        ("b", column(|row| row.1)),
    ])
    .unwrap();
    assert_eq!(
        db.append("t", RecordBatchIterator::new([Ok(batch.clone())], batch.schema())).unwrap(),
        rows.len() as u64
    );
}

fn shown(value: Option<i64>) -> String {
    value.map_or("NULL".into(), |value| value.to_string())
}

fn check(db: &Database, rng: &mut Rng, filter: &str, rows: &[Row]) {
    let (bs, cs) = (|| rows.iter().filter_map(|row| row.1), || rows.iter().map(|row| row.2));
    let sum = |a, b| a + b;
    let (sql, expected) = match rng.u32(..4) {
        0 => {
            let totals = [
                Some(bs().count() as i64),
                bs().reduce(sum),
                bs().min(),
                rows.iter().map(|row| row.0).max(),
                cs().reduce(sum),
            ];
            (
                format!("SELECT count(b), sum(b), min(b), max(a), sum(f)::BIGINT FROM t WHERE {filter}"),
                vec![totals.map(shown).join(" ")],
            )
        }
        1 => (
            format!("SELECT a, b FROM t WHERE {filter} LIMIT 300"),
            rows.iter().take(300).map(|row| format!("{} {}", row.0, shown(row.1))).collect(),
        ),
        2 => {
            let mut groups = BTreeMap::<_, (usize, i64)>::new();
            rows.iter().for_each(|row| {
                _ = groups
                    .entry(row.2)
                    .and_modify(|group| *group = (group.0 + 1, group.1 + row.0))
                    .or_insert((1, row.0))
            });
            let lines = groups.iter().map(|(c, (count, sum))| format!("{c} {count} {sum}")).collect();
            (format!("SELECT c, count(*), sum(a) FROM t WHERE {filter} GROUP BY c ORDER BY c"), lines)
        }
        _ => {
            let mut keys: Vec<_> = rows.iter().map(|row| row.0).collect();
            keys.sort_unstable();
            (
                format!("SELECT a FROM t WHERE {filter} ORDER BY a DESC LIMIT 4"),
                keys.iter().rev().take(4).map(i64::to_string).collect(),
            )
        }
    };
    assert_eq!(ask(db, &sql), expected.join(", "), "{sql}");
}

fn agrees(seed: u64, settings: &[(&str, &str)], rows: usize) {
    println!("seed {seed}, {settings:?}");
    let (db, mut rng) = (database(settings), Rng::with_seed(seed));
    ask(&db, "CREATE TABLE t (a INT NOT NULL, b BIGINT, c SMALLINT, f DOUBLE)");
    let mut model = random_rows(&mut rng, rows);
    append(&db, &model);
    for _ in 0..220 {
        let (step, low, least_b) =
            (rng.u32(..24), rng.i64(-20..5000), (rng.u32(..3) == 0).then(|| rng.i64(-600..400)));
        let widest = if step < 5 && rng.u32(..5) > 0 { 40 } else { 3500 };
        let high = low + rng.choice([0, 12, 100, widest]).unwrap();
        let filter = format!(
            "a BETWEEN {low} AND {high}{}",
            least_b.map_or(String::new(), |b| format!(" AND b > {b}"))
        );
        let (chosen, others): (Vec<Row>, Vec<Row>) = model
            .iter()
            .partition(|row| (low..=high).contains(&row.0) && (least_b.is_none() || row.1 > least_b));
        let touches =
            |sql: &str| assert_eq!(db.query(sql).unwrap().affected(), Some(chosen.len() as u64), "{sql}");
        match step {
            0..3 => {
                touches(&format!("DELETE FROM t WHERE {filter}"));
                model = others;
            }
            3..5 => {
                touches(&format!("UPDATE t SET a = (a * 7) % 5000, b = b + c WHERE {filter}"));
                model = others
                    .into_iter()
                    .chain(chosen.iter().map(|&(a, b, c)| (a * 7 % 5000, b.map(|b| b + c), c)))
                    .collect();
            }
            5 => {
                let row = random_rows(&mut rng, 1)[0];
                ask(&db, &format!("INSERT INTO t VALUES ({}, {}, {2}, {2})", row.0, shown(row.1), row.2));
                model.push(row);
            }
            6 => {
                let added = rng.usize(..rows / 5);
                model.extend(random_rows(&mut rng, added));
                append(&db, &model[model.len() - added..]);
            }
            _ => check(&db, &mut rng, &filter, &chosen),
        }
    }
}

#[test]
fn random_changes_agree_with_a_list_of_rows() {
    for (seed, strategy) in (0..).zip(["auto", "crack", "progressive-quicksort", "progressive-msd", "scan"]) {
        agrees(seed, &[("strategy", strategy), ("min_index_rows", "0"), ("budget", "1ns")], 1500);
    }
    agrees(10, &[("min_index_rows", "0"), ("budget", "10s")], 6000);
}

#[test]
fn random_changes_agree_on_a_larger_table_with_the_tuner_on() {
    agrees(20, &[("min_index_rows", "1000"), ("background", "true"), ("budget", "10s")], 90_000);
    agrees(21, &[("min_index_rows", "1000"), ("background", "true"), ("strategy", "crack")], 70_000);
}

#[test]
fn a_change_uses_the_index_and_keeps_it() {
    let db = crate::indexes::table(&[("budget", "1")]);
    ask(&db, "CREATE INDEX ON t (a)");
    for change in
        ["DELETE FROM t WHERE a < 10", "UPDATE t SET b = 0 WHERE a = 99", "INSERT INTO t VALUES (1, 2, 3)"]
    {
        ask(&db, change);
    }
    assert_eq!(ask(&db, "SELECT count(*), min(a) FROM t WHERE a < 100000"), "99991 2");
    assert_eq!(ask(&db, "SELECT column_name, state, queries FROM knapdb_indexes"), "a ready 3");
}

#[test]
fn an_append_that_fails_on_its_last_row_adds_nothing() {
    let db = database(&[]);
    ask(&db, "CREATE TABLE t (a SMALLINT NOT NULL)");
    for (name, last, cause) in [
        ("a", Some("x"), "column \"a\": Cast"),
        ("a", Some("99999"), "99999"),
        ("a", None, "NOT NULL"),
        ("z", Some("1"), "no column \"a\""),
    ] {
        let batch = |text| {
            RecordBatch::try_from_iter_with_nullable([(
                name,
                Arc::new(StringArray::from(vec![text])) as ArrayRef,
                true,
            )])
        };
        let error = db
            .append(
                "t",
                RecordBatchIterator::new([Some("1"), last].map(batch), batch(None).unwrap().schema()),
            )
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(ask(&db, "SELECT count(*) FROM t"), "0");
}
