//! The cache of query shapes, against the same statements with no cache.

use knapdb::{Database, ScalarValue};

use crate::{ask, cells, database};

const TABLE: &str =
    "CREATE OR REPLACE TABLE t AS SELECT CAST(value - 50 AS INT) AS a, value / 4.0 AS b, 'k' || value AS s,
    CAST(CAST(value AS INT) AS DATE) AS d, nullif(value % 5, 0) AS n FROM range(200)";

struct Pair {
    cached: Database,
    uncached: Database,
}

impl Pair {
    fn new() -> Self {
        let [cached, uncached] =
            ["256", "0"].map(|shapes| database(&[("min_index_rows", "0"), ("cached_shapes", shapes)]));
        let pair = Self { cached, uncached };
        pair.check(TABLE, &[]);
        pair
    }

    /// Both give the same columns and rows, or the same error.
    fn check(&self, sql: &str, parameters: &[ScalarValue]) {
        let [cached, uncached] = [&self.cached, &self.uncached].map(|db| {
            let rows = db.query_with(sql, parameters).map_err(|error| error.to_string())?;
            Ok::<_, String>((rows.schema().clone(), cells(Ok(rows)).map_err(|error| error.to_string())?))
        });
        assert_eq!(cached, uncached, "{sql} with {parameters:?}");
    }

    /// Often enough for the plan to be made and then used.
    fn check_repeatedly(&self, sql: &str, parameters: &[ScalarValue]) {
        (0..3).for_each(|_| self.check(sql, parameters));
    }
}

const SHAPES: [&str; 14] = [
    "SELECT count(*), sum(b), min(a) FROM t WHERE a > #",
    "SELECT count(*) FROM t WHERE a BETWEEN -# AND 20 OR a = 3",
    "SELECT a FROM t WHERE # <= b AND n NOT IN (1, #) LIMIT 4",
    "SELECT n, count(*) FROM t WHERE s >= # GROUP BY n ORDER BY n",
    "SELECT max(a) FROM t WHERE s LIKE #",
    "SELECT a FROM t WHERE d < # ORDER BY n DESC LIMIT 3",
    "SELECT a FROM t WHERE a > 0 LIMIT #",
    "SELECT #, sum(a) FROM t WHERE a < #",
    "SELECT count(*) FROM t AS u (b, a, s, d, n) WHERE a < #",
    "SELECT count(*), sum(t.a), sum(u.b) FROM t JOIN t AS u ON t.n = u.a WHERE t.b > # AND u.b < 13.5",
    "SELECT count(*), count(u.a) FROM t LEFT JOIN t AS u ON t.n = u.a + 52 WHERE t.b > #",
    "SELECT count(*), count(u.a) FROM t LEFT JOIN t AS u ON t.n = u.a WHERE u.b < 14 AND u.n > #",
    "SELECT count(*), count(t.a) FROM t RIGHT JOIN t AS u USING (a) WHERE u.n <> #",
    "SELECT a, sum(b) OVER (ORDER BY a) FROM t WHERE b < # ORDER BY a LIMIT 5",
];

#[test]
fn literals_of_any_type_or_range_give_the_uncached_answer() {
    let pair = Pair::new();
    let literals = [
        "2",
        "7",
        "2.5",
        "1e1",
        "3000000000",
        "9223372036854775808",
        "99999999999999999999",
        "0x10",
        "NULL",
        "'3'",
    ];
    for shape in SHAPES {
        for literal in literals.into_iter().chain([
            "'k1%'",
            "'k_1'",
            "'it''s'",
            "'1970-02-01'",
            "DATE '1970-02-01'",
            "DATE 'no'",
            "5",
        ]) {
            pair.check_repeatedly(&shape.replace('#', literal), &[]);
        }
    }
}

#[test]
fn parameters_of_any_type_give_the_uncached_answer() {
    use ScalarValue::*;
    let pair = Pair::new();
    let numbers = [
        2.into(),
        7.into(),
        Int32(None),
        Null,
        2.5.into(),
        f64::NAN.into(),
        u64::MAX.into(),
        Decimal128(Some(25), 3, 1),
    ];
    for shape in SHAPES {
        for value in numbers.iter().cloned().chain([
            "k1%".into(),
            "k2".into(),
            Utf8(None),
            Date32(Some(30)),
            true.into(),
        ]) {
            pair.check_repeatedly(&shape.replace('#', "$1"), std::slice::from_ref(&value));
            pair.check(&shape.replace('#', "$1"), &[value.clone(), value]);
        }
    }
    assert_eq!(
        cells(pair.cached.query_with("SELECT count(*) FROM t WHERE a > ? AND a < ?", &[1.into(), 5.into()]))
            .unwrap(),
        [["3"]]
    );
}

#[test]
fn a_cached_plan_sees_changed_tables_and_settings() {
    let pair = Pair::new();
    for change in [
        "INSERT INTO t VALUES (1000, 1, 'z', NULL, NULL)",
        "DELETE FROM t WHERE a > 100",
        "SET knapdb.strategy = scan",
        "SET knapdb.join = radix",
        "INSERT INTO t VALUES (7, 1, 'z', NULL, 2)",
        "SET knapdb.threads = 5",
        "SET datafusion.sql_parser.default_null_ordering = 'nulls_min'",
        "SET datafusion.sql_parser.parse_float_as_decimal = true",
        "RESET datafusion.sql_parser.parse_float_as_decimal",
        "CREATE OR REPLACE TABLE t AS SELECT 'x' AS n, 7 AS b, 1.5 AS a",
        "DROP TABLE t",
        "CREATE VIEW t AS SELECT 1 AS n, 2 AS b, 3 AS a",
    ] {
        let queries = [
            "SELECT count(*), sum(b) FROM t WHERE a > 1",
            "SELECT count(*) FROM t JOIN t AS u ON t.n = u.n WHERE u.a > 1",
            "SELECT n, 0.5 FROM t WHERE a > 1.5 ORDER BY n LIMIT 2",
        ];
        queries.iter().for_each(|sql| pair.check_repeatedly(sql, &[]));
        [&pair.cached, &pair.uncached].into_iter().for_each(|db| drop(db.query(change).unwrap()));
        queries.iter().for_each(|sql| pair.check_repeatedly(sql, &[]));
    }
}

#[test]
fn the_clock_and_random_numbers_move_on() {
    let db = Pair::new().cached;
    for sql in ["SELECT now(), count(*) FROM t WHERE a > 1", "SELECT random() FROM t WHERE a = 1"] {
        let answers: std::collections::HashSet<_> = (0..6).map(|_| ask(&db, sql)).collect();
        assert_eq!(answers.len(), 6, "{sql}");
    }
}
