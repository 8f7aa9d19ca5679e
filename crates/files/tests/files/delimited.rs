//! Delimiters, encodings, headers and faults of CSV.

use std::sync::Mutex;

use knapdb_files::Options;
use knapdb_kernels::SEGMENT_ROWS;

use crate::{WORKERS, cells, check_text, folder, gzip, read, refused, utf16};

const CLEAN: &str = "name Utf8View, n Float64: Zoë|1.5, Bo|2.0";

#[test]
fn an_ordinary_file_gives_the_table_of_a_clean_one() {
    for text in [
        "name,n\nZoë,1.5\nBo,2",
        "\u{feff}name;n\r\nZoë;1,5\r\nBo;2\r\n",
        "name\tn\rZoë\t1.5\rBo\t2\r",
        "\n\n name |n \n\nZoë| 1.5\r\n  \nBo|2 \n\n",
        "\"name\", \"n\"\n\"Zoë\" , \"1,5\"\n\"Bo\",\"2\"\n",
        "sep=:\r\nname:n\nZoë:1.5\nBo:2\n",
        "name,n,\nZoë,1.5,\nBo,2,\n",
        "name,n\nZoë,1.5,\nBo,2,\n",
        "name,n,\nZoë,1.5\nBo,2\n",
    ] {
        check_text("t.csv", text, &[], CLEAN, &[]);
    }
    let text = "name,n\nZoë,1.5\nBo,2\n";
    let (first, second) = text.split_at(12);
    for bytes in [
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        [gzip(first), gzip(second)].concat(),
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
    ] {
        check_text("t.txt", bytes, &[], CLEAN, &[]);
    }
}

#[test]
fn a_code_page_is_guessed_aloud() {
    let legacy = b"name,n\nZo\xEB,1.5\nBo,2\n";
    check_text("t.csv", legacy, &[], CLEAN, &["line 2 is not UTF-8, so the file was read as Windows-1252"]);
    check_text("t.csv", legacy, &[("encoding", "cp1251")], &CLEAN.replace('ë', "л"), &[]);
    refused(read("t.csv", legacy, &[("encoding", "utf-8")]), "t.csv", "line 2 is not UTF-8");
    refused(read("t.csv", b"a\n\xC3\xA9\n\xE9\n", &[]), "t.csv", "line 3 is not UTF-8");

    let late =
        read("t.csv", ["a\n", &"x\n".repeat(50_000)].concat().bytes().chain([0x80]).collect::<Vec<_>>(), &[])
            .unwrap();
    assert!(cells(&late)[50_000] == ["€"] && late.warnings[0].contains("line 50002"));
}

#[test]
fn titles_are_skipped_aloud() {
    for (title, line) in [("Report\n", 2), ("Sales, 2024\n\n", 3), ("Report;\n;\n", 3), ("# one\n# two\n", 3)]
    {
        let warning = format!("the header was found on line {line}");
        check_text("t.csv", format!("{title}name;n\nZoë;1,5\nBo;2\n"), &[], CLEAN, &[&warning]);
    }
    check_text("t.csv", "\"Odd\r\nx,y\r\nname,n\r\nZoë,1.5\r\nBo,2", &[("skip", "2")], CLEAN, &[]);
}

#[test]
fn a_header_is_not_taken_for_a_title() {
    check_text("t.csv", "tags\na|b\nc|d\n", &[], "tags Utf8View: a|b, c|d", &[]);
    check_text("t.csv", ",a\n0,x\n1,y\n", &[], "column_1 Int64, a Utf8View: 0|x, 1|y", &[]);
    check_text("t.csv", "# of items\n1\n2\n", &[], "# of items Int64: 1, 2", &[]);
    check_text("t.csv", ",v\nx,y\nz,1\n", &[], "column_1 Utf8View, v Utf8View: x|y, z|1", &[]);
    check_text("t.csv", "# id,a\n1,2\n", &[], "# id Int64, a Int64: 1|2", &[]);
    check_text("t.csv", "land,2020\nx,1\n", &[], "land Utf8View, 2020 Int64: x|1", &[]);
    refused(read("t.csv", "a,b\nx,y,z\nu,v,w\n", &[]), "t.csv", "line 2 has 3 fields");
}

#[test]
fn a_delimiter_within_values_is_not_taken() {
    check_text(
        "t.csv",
        "my id,b\nx,a|b|c\ny,d|e|f\n",
        &[],
        "my id Utf8View, b Utf8View: x|a|b|c, y|d|e|f",
        &[],
    );
    check_text(
        "t.csv",
        "a,r|g|b\nx,1|2|3\n",
        &[],
        "a Utf8View, r|g|b Utf8View: x|1|2|3",
        &["\"|\" fits as well"],
    );
    check_text(
        "t.csv",
        "a, kg;b;c\n1,5;2;3\n",
        &[],
        "a, kg Float64, b Int64, c Int64: 1.5|2|3",
        &["\",\" fits as well"],
    );
}

#[test]
fn data_without_a_header_is_pointed_out() {
    check_text("t.csv", "x,1\ny,2\n", &[], "x Utf8View, 1 Int64: y|2", &["set the option header to false"]);
    check_text(
        "t.csv",
        "x,1\ny,2\n",
        &[("header", "false")],
        "column_1 Utf8View, column_2 Int64: x|1, y|2",
        &[],
    );
}

#[test]
fn names_are_made_unique() {
    let expected = "a Int64, column_2 Int64, a_3 Int64, a_2 Int64: 1|2|3|4";
    check_text("t.csv", "a,, a,a_2\n1,2,3,4\n", &[], expected, &[]);
}

#[test]
fn what_is_left_out_is_told_and_can_be_kept() {
    let text = "a,b\n x ,\" y \"\n,\n";
    check_text(
        "t.csv",
        text,
        &[],
        "a Utf8View, b Utf8View: x| y ",
        &["1 empty row", "in [\"a\"] were dropped"],
    );
    let kept = "a Utf8View, b Utf8View:  x | y , NULL|NULL";
    check_text("t.csv", text, &[("trim", "false"), ("empty_rows", "keep")], kept, &[]);
    check_text("t.csv", "a\r\n1\r\n\r\n\"\"\r\n", &[("empty_rows", "keep")], "a Int64: 1, NULL, NULL", &[]);
    check_text(
        "t.csv",
        "a,b\nx,1\nTotal,1\n",
        &[],
        "a Utf8View, b Int64: x|1, Total|1",
        &["looks like a total"],
    );
}

#[test]
fn quotes_count_only_at_the_start_of_a_field() {
    check_text(
        "t.csv",
        "a,b\n5\" nail,\"x\n\"\"\"\n6\",z\n",
        &[],
        "a Utf8View, b Utf8View: 5\" nail|x\n\", 6\"|z",
        &[],
    );
    check_text("t.tsv", "a\n\"Hi\" she said\n", &[("quote", "none")], "a Utf8View: \"Hi\" she said", &[]);
    check_text(
        "t.csv",
        "a b\n'x y' 1\n",
        &[("quote", "'"), ("delimiter", " ")],
        "a Utf8View, b Int64: x y|1",
        &[],
    );
}

#[test]
fn the_first_fault_is_named_with_its_line() {
    let rows = "a,b\n".to_owned() + &"1,2\n".repeat(40_000);
    let packed = gzip(&rows);
    let cases: [(&[u8], &str); 11] = [
        (b"", "the file is empty"),
        (b"\n\n", "the file is empty"),
        (b"a,b\n1,2\n3", "line 3 has 1 field, but the table has 2"),
        (b"a;b\r\n\"1\r\n\";2\r\n\r\n3;4;5\r\n6\r\n7;8", "line 5 has 3 fields"),
        (b"a,b\r1,2\r3,4,\r", "line 3 has 3 fields"),
        (b"a,b\n1,2\n3,\"x\n5,6\n", "the quote that opens on line 3 is never closed"),
        (b"a,b\n1,\"x\n2,\"y\"\n", "the quote that opens on line 2"),
        (b"\xFF\xFEa\0\n\0b\0\n\0\x00\xD8c\0", "line 3, it is not UTF-16LE"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "it is not text"),
        (&packed[..packed.len() - 4], "line 40002, it is cut short or damaged"),
        (&gzip(rows.clone() + "3\n"), "line 40002 has 1 field"),
    ];
    for (bytes, cause) in cases {
        let small = (1 + bytes.len() / 100 * 1000).to_string();
        for settings in [&[][..], &[("chunk_bytes", &*small)]] {
            refused(read("t.csv", bytes, settings), "t.csv", cause);
        }
    }
}

#[test]
fn late_text_widens_a_column_and_keeps_its_spelling() {
    let text = "n,m\n".to_owned() + &"1.50,7\nNA,8\n".repeat(100_000) + "late,9.5\n";
    for bytes in [text.clone().into_bytes(), gzip(&text)] {
        let table = read("t.csv", bytes, &[]).unwrap();
        let rows = cells(&table);
        assert!(rows[..200_000].chunks(2).all(|pair| pair == [["1.50", "7.0"], ["NA", "8.0"]]));
        assert_eq!(rows[200_000..], [["late", "9.5"]]);
        assert!(
            table.batches.len() == 4 && table.batches.iter().all(|batch| batch.num_rows() <= SEGMENT_ROWS)
        );
    }
}

#[test]
fn progress_ends_at_one_and_can_cancel() {
    let folder = folder(&[("t.csv", "a\n".repeat(200_000))]);
    let shares = Mutex::new(Vec::new());
    let watch = |share| shares.lock().map(|mut shares| shares.push(share)).is_ok();
    knapdb_files::load(folder.path(), &Options::default(), &WORKERS, &watch).unwrap();
    let shares = shares.into_inner().unwrap();
    assert!(shares.last() == Some(&1.0) && shares.iter().any(|share| (0.2..0.8).contains(share)));
    let cancelled = knapdb_files::load(folder.path(), &Options::default(), &WORKERS, &|share| share < 0.2);
    refused(cancelled, "", "cancelled");
}

#[test]
fn a_wrong_option_lists_the_right_ones() {
    for (name, value, right) in
        [("sep", ";", "delimiter, quote"), ("date_order", "x", "dmy, mdy or ymd, not \"x\"")]
    {
        assert!(Options::default().set(name, value).unwrap_err().to_string().contains(right));
    }
    refused(read("t.csv", "a\n1\n", &[("text", "b")]), "t.csv", "names \"b\", but the columns are [\"a\"]");
}
