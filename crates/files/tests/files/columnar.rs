//! Parquet and Arrow files.

use std::sync::Arc;

use arrow::array::{ArrayRef, DictionaryArray, Int32Array, LargeStringArray, RecordBatch};
use arrow::datatypes::Int8Type;
use arrow::ipc::writer::{FileWriter, StreamWriter};
use parquet::arrow::ArrowWriter;
use parquet::data_type::{Int96, Int96Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::{check, gzip, read, refused};

pub(crate) fn parquet(batch: &RecordBatch, group_rows: usize) -> Vec<u8> {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// One table in each layout.
pub(crate) fn samples() -> [(&'static str, Vec<u8>); 5] {
    let columns: [(_, ArrayRef); 3] = [
        ("n", Arc::new(Int32Array::from(vec![1, 2, 3, 4]))),
        ("s", Arc::new(LargeStringArray::from(vec![Some("a"), None, Some("c"), Some("d")]))),
        ("s", Arc::new(["x", "y", "x", "x"].into_iter().collect::<DictionaryArray<Int8Type>>())),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    for row in 0..batch.num_rows() {
        file.write(&batch.slice(row, 1)).unwrap();
        stream.write(&batch.slice(row, 1)).unwrap();
    }
    [
        ("one.parquet", parquet(&batch, 4)),
        ("two.parquet", parquet(&batch, 2)),
        ("four.parquet", parquet(&batch, 1)),
        ("t.arrow", file.into_inner().unwrap()),
        ("t.arrows", stream.into_inner().unwrap()),
    ]
}

#[test]
fn each_layout_gives_the_same_table() {
    let expected = "n Int32, s Utf8View, s_2 Utf8View: 1|a|x, 2|NULL|y, 3|c|x, 4|d|x";
    for (name, bytes) in samples() {
        check(read(name, &bytes, &[]), expected, &[]);
        check(read("unnamed", gzip(&bytes), &[]), expected, &[]);
        for kept in [bytes.len() / 2, bytes.len() - 8] {
            refused(read(name, &bytes[..kept], &[]), name, "cut short");
        }
    }
    refused(read("t.arrows", [0xFF; 20], &[]), "t.arrows", "cut short");
    refused(read("t.arrows", samples()[4].1.repeat(2), &[]), "t.arrows", "goes on after its end marker");
}

#[test]
fn int96_dates_do_not_wrap() {
    const DAY_OF_1970: u32 = 2_440_588;
    let schema = "message m { required int96 near; required group g { required int96 far; } }";
    let mut writer =
        SerializedFileWriter::new(Vec::new(), Arc::new(parse_message_type(schema).unwrap()), Arc::default())
            .unwrap();
    let mut group = writer.next_row_group().unwrap();
    for times in [[(1, DAY_OF_1970), (0, DAY_OF_1970 - 1)], [(1001, 5_373_484), (0, 1_721_426)]] {
        let mut column = group.next_column().unwrap().unwrap();
        let values = times.map(|(nanos, day)| Int96::from(vec![nanos, 0, day]));
        column.typed::<Int96Type>().write_batch(&values, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    let expected = "near Timestamp(ns), g Struct(\"far\": non-null Timestamp(µs)): \
                    1970-01-01T00:00:00.000000001|{far: 9999-12-31T00:00:00.000001}, \
                    1969-12-31T00:00:00|{far: 0001-01-01T00:00:00}";
    check(
        read("t.parquet", writer.into_inner().unwrap(), &[]),
        expected,
        &["\"g.far\" has dates outside 1677 to 2262"],
    );
}
