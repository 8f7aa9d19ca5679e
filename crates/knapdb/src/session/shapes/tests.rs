//! Which statements the cache serves. That it serves them rightly is tested against the uncached
//! path, in the crate's integration tests.

use super::*;
use crate::Database;

fn database() -> Database {
    let db = Database::new().unwrap();
    db.query("CREATE TABLE t (a INT, \"B\" DOUBLE, d DATE, s VARCHAR)").unwrap();
    db.query("INSERT INTO t VALUES (1, 2, '2001-02-03', 'x')").unwrap();
    db
}

/// Whether `last` is served by a plan that was cached for `first`.
fn is_served(first: &str, last: &str, parameters: [&[ScalarValue]; 2]) -> bool {
    let db = database();
    for _ in 0..2 {
        db.query_with(first, parameters[0]).unwrap();
    }
    db.engine.shapes.run(&db.engine, &db.task(), last, parameters[1]).is_some()
}

#[test]
fn other_filter_values_reuse_the_plan() {
    for shape in [
        "SELECT sum(b), avg(a) + 1 FROM t WHERE a BETWEEN -# AND #",
        "SELECT * FROM t AS x WHERE (x.a < #.5 OR x.a IN (#, 7, NULL)) AND NOT b >= #e2 AND a + b > 0 LIMIT 3",
        "SELECT s, count(*) FROM t WHERE d >= DATE '200#-01-01' AND d < '201#-01-01' GROUP BY s ORDER BY 2",
        "SELECT DISTINCT s FROM t WHERE s LIKE 'x#%' ORDER BY s DESC LIMIT 5",
        "SELECT count(*) FROM t",
        "WITH w AS (SELECT s, b + 1 AS c FROM t WHERE a > #) SELECT s, sum(c) FROM w WHERE c < # GROUP BY s",
        "SELECT count(*) FROM (SELECT s FROM t WHERE floor(b / 5.0) IN (#, 7)) WHERE s LIKE '%x%' GROUP BY s",
        "SELECT * FROM (SELECT s, count(*) AS n FROM t WHERE a < # + 5 GROUP BY s) WHERE n > 0",
        "SELECT max(a) FROM t WHERE d < DATE '200#-01-01' + INTERVAL '1 day' AND a + b > #",
        "SELECT u.s, sum(t.b) FROM t JOIN t AS u ON t.a = u.a WHERE t.b > # AND u.s <> '#' GROUP BY 1",
        "WITH w AS (SELECT a FROM t) SELECT rank() OVER (ORDER BY d) FROM t LEFT JOIN w USING (a) WHERE b < #",
    ] {
        assert!(is_served(&shape.replace('#', "1"), &shape.replace('#', "2"), [&[], &[]]), "{shape}");
    }
    let sql = "SELECT min(b) FROM t WHERE a > ? AND s = ?";
    assert!(is_served(sql, sql, [&[1.into(), "x".into()], &[2.into(), "y".into()]]));
    assert!(!is_served(sql, sql, [&[1.into(), "x".into()], &[2.5.into(), "y".into()]]));
}

#[test]
fn what_the_plan_depends_on_is_planned_again() {
    for shape in [
        "SELECT a FROM t WHERE a > 0 LIMIT #",
        "SELECT a + # FROM t WHERE a > 0",
        "SELECT a FROM t WHERE a + b > #",
        "SELECT 0 FROM t LEFT JOIN t AS u ON t.a = u.a WHERE u.b > #",
        "SELECT 0 FROM t, t AS u WHERE t.a = u.a AND t.a > #",
        "SELECT now() FROM t WHERE a > #",
        "SELECT a FROM t WHERE a > # AND random() < 0.5",
        "SELECT a FROM t WHERE a > # AND a IN (SELECT a FROM t)",
    ] {
        assert!(!is_served(&shape.replace('#', "1"), &shape.replace('#', "2"), [&[], &[]]), "{shape}");
    }
}

#[test]
fn far_more_rows_get_a_plan_of_their_own() {
    let db = Database::new().unwrap();
    db.query("CREATE TABLE t AS SELECT value AS a FROM range(200000)").unwrap();
    let is_served = |rows| {
        db.engine
            .shapes
            .run(&db.engine, &db.task(), &format!("SELECT a FROM t WHERE a < {rows}"), &[])
            .is_some()
    };
    assert_eq!(
        [1, 2, 3000, 150_000, 160_000, 4, 170_000].map(is_served),
        [false, true, true, false, true, true, true]
    );
}

#[test]
fn the_cache_is_bounded() {
    let db = database();
    db.set("cached_shapes", 3).unwrap();
    for round in 0..60 {
        db.query(&format!("SELECT a AS c{} FROM t", round / 2)).unwrap();
        db.query(&format!("SELECT a FROM t LIMIT {}", 1 + round / 3)).unwrap();
    }
    let cache = db.engine.shapes.cache.lock();
    assert_eq!(cache.shapes.len(), 3);
    assert_eq!(
        cache.shapes.iter().map(|(_, shape)| shape.templates.len()).max(),
        Some(MAX_TEMPLATES_A_SHAPE)
    );
}
