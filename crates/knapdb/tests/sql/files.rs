//! Reading and writing files.

use std::fs;
use std::path::Path;

use knapdb::{Database, ErrorKind, Source};
use tempfile::tempdir;

use crate::{ask, database};

const ROWS: &str = "SELECT value AS id, nullif('name ' || (value % 7), 'name 3') AS name, value / 2.0 AS half FROM range(70000)";
const DIGEST: &str = "count(*), sum(id), count(name), max(name), sum(half)";

fn write(db: &Database, query: &str, path: &Path) {
    assert!(db.query(&format!("COPY ({query}) TO '{}'", path.display())).unwrap().affected() > Some(0));
}

#[test]
fn what_is_copied_out_loads_again_in_order() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    ask(&db, &format!("CREATE TABLE original AS {ROWS} ORDER BY id"));
    for ending in ["parquet", "csv", "tsv", "json", "jsonl", "arrow", "tsv.gz", "JSONL.zst"] {
        let path = folder.path().join(format!("My Data.{ending}"));
        write(&db, "SELECT * FROM original WHERE id % 1 = 0", &path);
        assert_eq!(db.load(&path).unwrap(), "my_data");
        assert_eq!(
            ask(&db, &format!("SELECT {DIGEST} FROM my_data")),
            ask(&db, &format!("SELECT {DIGEST} FROM original"))
        );
        assert_eq!(ask(&db, "SELECT id FROM my_data LIMIT 2 OFFSET 69000"), "69000, 69001", "{ending}");
    }
}

#[test]
fn folders_and_globs_are_read_in_order_of_name() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    for (name, text) in [("b.csv", "x\n2\n"), ("a.csv", "x\n1\n"), ("notes.md", "hello")] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    for path in [folder.path().to_owned(), folder.path().join("*.csv")] {
        db.load(Source::new(path).named("t")).unwrap();
        assert_eq!(ask(&db, "SELECT x FROM t"), "1, 2");
    }
    fs::write(folder.path().join("c.csv"), "y,x\n3,4\n").unwrap();
    db.load(Source::new(folder.path()).named("t")).unwrap();
    assert_eq!(ask(&db, "SELECT x, y FROM t"), "1 NULL, 2 NULL, 4 3");
}

#[test]
fn a_path_in_from_is_loaded_once_and_again_when_it_changes() {
    let (db, folder) = (database(&[("min_index_rows", "0")]), tempdir().unwrap());
    let path = folder.path().join("Data.csv");
    let sql = format!("SELECT sum(price) FROM '{}' WHERE price > 0", path.display());
    for (text, sum) in [("Price\n1\n2\n", "3"), ("Price\n10\n20\n", "30")] {
        fs::write(&path, text).unwrap();
        (0..4).for_each(|_| assert_eq!(ask(&db, &sql), sum));
        assert_eq!(ask(&db, "SELECT column_name, queries FROM knapdb_indexes"), "Price 4");
    }
}

#[test]
fn a_bad_file_is_named_with_its_fault_and_leaves_the_old_table() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    ask(&db, "CREATE TABLE t AS VALUES (1)");
    let half_of = |name: &str| {
        write(&db, ROWS, &folder.path().join(name));
        let bytes = fs::read(folder.path().join(name)).unwrap();
        bytes[..bytes.len() / 2].to_vec()
    };
    for (name, bytes, fault) in [
        ("missing.csv", None, "No such file"),
        ("none-*.csv", None, "no file matches"),
        ("empty.parquet", Some(Vec::new()), "the file is empty"),
        ("blank.csv", Some(b"\n\n".to_vec()), "the file is empty"),
        ("cut.parquet", Some(half_of("cut.parquet")), "cut short"),
        ("cut.arrow", Some(half_of("cut.arrow")), "cut short"),
        ("cut.arrows", Some(vec![0xFF; 20]), "cut short"),
        ("cut.csv", Some(b"a,b\n1,2\n3".to_vec()), "line 3"),
        (
            "quote.csv",
            Some(b"a,b\n1,2\n3,\"x\n5,6\n".to_vec()),
            "the quote that opens on line 3 is never closed",
        ),
    ] {
        let path = folder.path().join(name);
        bytes.into_iter().for_each(|bytes| fs::write(&path, bytes).unwrap());
        let error = db.load(Source::new(&path).named("t")).unwrap_err();
        assert!(
            error.kind() == ErrorKind::File
                && error.message().contains(name)
                && error.message().contains(fault),
            "{error}"
        );
        assert_eq!(ask(&db, "SELECT * FROM t"), "1");
    }
}

#[test]
fn read_file_takes_options_and_each_reading_is_its_own_table() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    let path = folder.path().join("it's.csv");
    fs::write(&path, "Day;Price\n01/02/2024;1,5\n").unwrap();
    let call =
        |options: &str| format!("READ_FILE('{}'{options})", path.display().to_string().replace('\'', "''"));
    let warnings = db.query(&format!("SELECT * FROM {}", call(""))).unwrap().warnings().concat();
    assert!(warnings.contains("date_order"), "{warnings}");
    for (order, day) in [("dmy", "2024-02-01"), ("mdy", "2024-01-02")].repeat(3) {
        let sql = format!(
            "SELECT t.day, price FROM {} t WHERE price > 1",
            call(&format!(", Date_Order => '{order}', header = true"))
        );
        assert_eq!(ask(&db, &sql), format!("{day} 1.5"));
    }
    for (options, cause) in
        [(", sep => ';'", "delimiter"), (", 'x'", "option => 'value'"), (", header =>", "syntax error")]
    {
        let error = db.query(&format!("SELECT * FROM {}", call(options))).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn a_copy_that_fails_leaves_the_old_file_and_nothing_else() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    for name in ["a.csv", "a.json", "a.parquet", "new/a.csv"] {
        let path = folder.path().join(name);
        let old = fs::write(&path, "old").ok().map(|()| b"old".to_vec());
        let sql = format!("COPY (SELECT 1 / (value - 50000) FROM range(60000)) TO '{}'", path.display());
        assert!(db.query(&sql).unwrap_err().message().contains("zero"));
        assert_eq!(fs::read(&path).ok(), old);
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn an_ending_says_how_a_copy_is_written() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    let copy = |name: &str| {
        let path = folder.path().join(name);
        db.query(&format!("COPY (SELECT 1 AS a) TO '{}'", path.display())).map(|_| fs::read(path).unwrap())
    };
    assert!(copy("a.csv.gz").unwrap().starts_with(&[0x1f, 0x8b]));
    assert!(copy("a.json.zst").unwrap().starts_with(&[0x28, 0xb5]));
    assert!(copy("a.xlsx").unwrap_err().message().contains("end it with .parquet, .csv"));
    assert!(copy("a.parquet.gz").unwrap_err().message().contains("only CSV and JSON"));
}

#[test]
fn an_external_table_takes_inserts_as_files() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    ask(
        &db,
        &format!("CREATE EXTERNAL TABLE e (a INT) STORED AS PARQUET LOCATION '{}/'", folder.path().display()),
    );
    assert_eq!(db.query("INSERT INTO e VALUES (1), (2)").unwrap().affected(), Some(2));
    db.load(Source::new(folder.path()).named("t")).unwrap();
    assert_eq!(ask(&db, "SELECT sum(a) FROM t"), "3");
}

#[test]
fn a_partitioned_copy_loads_again() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    let path = folder.path().join("new [1]/parts");
    let rows = "SELECT value AS v, 'k ' || (value % 2) AS k FROM range(5)";
    ask(&db, &format!("COPY ({rows}) TO '{}/' STORED AS PARQUET PARTITIONED BY (k)", path.display()));
    db.load(&path).unwrap();
    assert_eq!(ask(&db, "SELECT k, sum(v) FROM parts GROUP BY k ORDER BY k"), "k 0 6, k 1 4");
}

#[test]
fn writing_takes_the_options_of_reading() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    let path = folder.path().join("a.csv");
    ask(&db, &format!("COPY (SELECT 1, 2) TO '{}' OPTIONS (header false, delimiter ';')", path.display()));
    assert_eq!(fs::read_to_string(path).unwrap(), "1;2\n");
}

#[test]
fn formulas_can_be_kept_as_text() {
    let (db, folder) = (database(&[]), tempdir().unwrap());
    let path = folder.path().join("a.csv");
    let rows = "SELECT * FROM (VALUES (-1, '=1+1'), (-3, 'a=b'), (-2, '@x')) AS t(n, \"=s\") ORDER BY n";
    ask(&db, &format!("COPY ({rows}) TO '{}' OPTIONS (escape_formulas true)", path.display()));
    assert_eq!(fs::read_to_string(path).unwrap(), "n,'=s\n-3,a=b\n-2,'@x\n-1,'=1+1\n");
}
