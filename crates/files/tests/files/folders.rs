//! Folders and globs.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, Date32Array, Float32Array, Int8Array, Int64Array, ListArray, RecordBatch, StringArray,
    StructArray, TimestampMicrosecondArray, TimestampNanosecondArray, UInt64Array,
};
use arrow::datatypes::{Int32Type, Int64Type};
use knapdb_files::{Stamp, table_name};

use crate::{cells, check, folder, gzip, load, refused};

fn parquet(array: ArrayRef) -> Vec<u8> {
    crate::columnar::parquet(&RecordBatch::try_from_iter([("c", array)]).unwrap(), 10)
}

#[test]
fn columns_are_matched_by_name_and_typed_across_files() {
    let folder = folder(&[
        ("b.csv.gz", gzip("Zip;day;n\n00501;01/02/2024;2,5\n")),
        ("a.csv", "n,zip,day,only\n1.234,10115,31/01/2024,x\n".into()),
        ("notes.md", "hello".into()),
    ]);
    let expected = "n Float64, zip Utf8View, day Date32, only Utf8View: 1.234|10115|2024-01-31|x, 2.5|00501|2024-02-01|NULL";
    check(load(folder.path(), &[]), expected, &[]);
    check(load(&folder.path().join("*.csv*"), &[]), expected, &[]);
    fs::write(folder.path().join("about.json"), "{\"n\": 1}").unwrap();
    check(load(folder.path(), &[]), expected, &["about.json"]);
}

#[test]
fn the_file_at_fault_is_named() {
    let folder = folder(&[("a.csv", "x\n1\n"), ("b.csv", "y\n1\n"), ("c.tsv", "x\ty\n1\t2\n3\n")]);
    refused(load(folder.path(), &[]), "c.tsv", "line 3");
    refused(load(&folder.path().join("*.csv"), &[]), "b.csv", "its columns differ");
    refused(load(&folder.path().join("*.pq"), &[]), "*.pq", "no file matches");
    refused(load(&folder.path().join("d.csv"), &[]), "d.csv", "No such file");
}

#[test]
fn many_files_keep_their_order() {
    let names: Vec<_> =
        (0..200).map(|number| format!("{number:03}.{}", ["csv", "jsonl"][number % 2])).collect();
    let text = |number: usize| [format!("n\n{number}"), format!("{{\"n\": {number}}}")][number % 2].clone();
    let files: Vec<_> = names.iter().enumerate().map(|(number, name)| (&**name, text(number))).collect();
    let table = load(folder(&files).path(), &[]).unwrap();
    assert!(cells(&table).concat().into_iter().eq((0..200).map(|number| number.to_string())));
}

#[test]
fn types_widen_without_rounding() {
    let int = |value: i64| Arc::new(Int64Array::from(vec![value])) as ArrayRef;
    let half: ArrayRef = Arc::new(Float32Array::from(vec![0.5]));
    let nanos = |value: i64| Arc::new(TimestampNanosecondArray::from(vec![value])) as ArrayRef;
    let far: ArrayRef = Arc::new(TimestampMicrosecondArray::from(vec![253_402_214_400_000_000]));
    let record = |name| Arc::new(StructArray::try_from(vec![(name, int(1))]).unwrap()) as ArrayRef;
    let short_list: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)])]));
    let long_list = Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(1 << 40)])]));
    let cases: [(ArrayRef, ArrayRef, &str); 10] = [
        (int(1), Arc::new(Int8Array::from(vec![2])), "Int64: 1, 2"),
        (int(1), Arc::clone(&half), "Float64: 1.0, 0.5"),
        (int((1 << 53) + 1), half, "Utf8View: 9007199254740993, 0.5"),
        (int(-1), Arc::new(UInt64Array::from(vec![u64::MAX])), "Decimal128(20, 0): -1, 18446744073709551615"),
        (int(1), Arc::new(StringArray::from(vec![None::<&str>])), "Int64: 1, NULL"),
        (
            nanos(0),
            Arc::new(Date32Array::from(vec![1])),
            "Timestamp(ns): 1970-01-01T00:00:00, 1970-01-02T00:00:00",
        ),
        (nanos(0), Arc::clone(&far), "Timestamp(µs): 1970-01-01T00:00:00, 9999-12-31T00:00:00"),
        (nanos(1), far, "Utf8View: 1970-01-01T00:00:00.000000001, 9999-12-31T00:00:00"),
        (record("x"), record("y"), "Struct(\"x\": Int64, \"y\": Int64): {x: 1, y: NULL}, {x: NULL, y: 1}"),
        (Arc::clone(&short_list), long_list, "List(Int64): [1], [1099511627776]"),
    ];
    for (a, b, expected) in cases {
        let warnings: &[_] = if expected.starts_with("Utf8View") { &["so it was read as text"] } else { &[] };
        let folder = folder(&[("a.parquet", parquet(a)), ("b.parquet", parquet(b))]);
        check(load(folder.path(), &[]), &format!("c {expected}"), warnings);
    }
    let clash = folder(&[("a.parquet", parquet(int(1))), ("b.parquet", parquet(short_list))]);
    refused(load(clash.path(), &[]), "b.parquet", "the column \"c\" is List(Int32) here but Int64 in");
    check(load(clash.path(), &[("text", "c")]), "c Utf8View: 1, [1]", &[]);
    let mixed = folder(&[
        ("a.csv", "c\n1.50\n".into()),
        ("b.parquet", parquet(Arc::new(StringArray::from(vec!["x"])))),
    ]);
    check(load(mixed.path(), &[]), "c Utf8View: 1.50, x", &[]);
}

#[test]
fn folders_named_by_key_and_value_are_columns() {
    let folder = folder(&[
        ("t/year=2023/city=S%C3%A3o%20Paulo/0.csv", "n\n1\n2\n"),
        ("t/year=2024/city=NA/0.csv", "n\n3\n"),
        ("t/year=__HIVE_DEFAULT_PARTITION__/city=x/0.csv", "n,city\n4,own\n"),
    ]);
    let at = |path, settings| load(&folder.path().join(path), settings);
    let expected =
        "n Int64, year Int64, city Utf8View: 1|2023|São Paulo, 2|2023|São Paulo, 3|2024|NA, 4|NULL|own";
    check(at("t", &[]), expected, &[]);
    check(at("t/year=*/*/*.csv", &[]), expected, &[]);
    check(at("t/year=2024", &[]), "n Int64, city Utf8View: 3|NA", &[]);
    check(at("t/year=2024", &[("partitions", "true")]), "n Int64, year Int64, city Utf8View: 3|2024|NA", &[]);
    check(at("t/year=2024", &[("partitions", "false")]), "n Int64: 3", &[]);
}

#[test]
fn a_stamp_sees_a_new_file() {
    let folder = folder(&[("a.csv", "x\n1\n")]);
    let stamp = Stamp::of(folder.path()).unwrap();
    assert!(Stamp::of(folder.path()).unwrap() == stamp);
    fs::write(folder.path().join("b.csv.zst"), "").unwrap();
    assert!(Stamp::of(folder.path()).unwrap() != stamp);
}

#[test]
fn a_table_is_named_by_its_stem() {
    let paths = [
        "x/flights-3m.parquet",
        "My Sales.v2.CSV",
        "Zoë.csv",
        "sales/*.csv",
        "x/sales-*.csv",
        "sales.csv.gz",
    ];
    assert_eq!(
        paths.map(|path| table_name(Path::new(path))),
        ["flights_3m", "my_sales_v2", "zoë", "sales", "sales", "sales"]
    );
}
