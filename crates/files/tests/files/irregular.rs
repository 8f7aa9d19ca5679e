//! Delimited text that is not quite CSV: backslashes, notes, uneven rows, row names and spaces.

use fastrand::Rng;

use crate::{cells, check_text, gzip, read, refused};

const BACKSLASH: &str = "a backslash was taken to escape";

#[test]
fn a_backslash_escapes_where_doubled_quotes_cannot_be_read() {
    let text = r#"n,s
1,"say \"hi\", ok"
2,"C:\new\\"
3,"a ""b"""
"#;
    let expected = r#"n Int64, s Utf8View: 1|say "hi", ok, 2|C:\new\, 3|a "b""#;
    check_text("t.csv", text, &[], expected, &[BACKSLASH]);
    check_text("t.csv", text, &[("escape", "backslash")], expected, &[]);
    refused(read("t.csv", text, &[("escape", "double")]), "t.csv", "the quote that opens on line 2");
    check_text(
        "t.csv",
        "\"a\\\"\";b\n\"x\\\"; y\";1\n",
        &[],
        "a\" Utf8View, b Int64: x\"; y|1",
        &[BACKSLASH],
    );

    let paths = "n,s\n1,\"C:\\\\dir\\\"\n";
    check_text("t.csv", paths, &[], r"n Int64, s Utf8View: 1|C:\\dir\", &[]);
    refused(read("t.csv", format!("{paths}2\n"), &[]), "t.csv", "line 3 has 1 field");
    refused(read("t.csv", format!("{text}4,x,y\n"), &[]), "t.csv", "line 5 has 3 fields");
}

#[test]
fn a_late_backslash_is_found() {
    let text = "n,s\n".to_owned() + &"1,\"a\\\\\"\n".repeat(100_000) + "2,\"\\\"b\\\"\"\n";
    let table = read("t.csv", gzip(text), &[]).unwrap();
    let rows = cells(&table);
    assert!(rows[..100_000].iter().all(|row| row == &["1", "a\\"]));
    assert_eq!(rows[100_000..], [["2", "\"b\""]]);
    assert!(table.warnings.len() == 1 && table.warnings[0].contains("line 100002"));
}

#[test]
fn any_table_survives_backslashes_and_gaps() {
    let pieces = ["a", "é", " ", "\t", ",", "\"", "\\", "\n", "\r\n"];
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let (has_gaps, width) = (rng.bool(), rng.usize(2..5));
        let word = |rng: &mut Rng| -> String {
            (0..rng.usize(1..6)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
        };
        let rows: Vec<Vec<_>> =
            (0..rng.usize(1..20)).map(|_| (0..width).map(|_| word(rng)).collect()).collect();
        let mut text = String::new();
        for row in &rows {
            for (column, cell) in row.iter().enumerate() {
                let gap = ["", " ", " \t "][rng.usize(usize::from(column > 0)..3)];
                text += if has_gaps { gap } else { &","[..column.min(1)] };
                let escaped = cell.replace('\\', "\\\\").replace('"', "\\\"");
                let is_plain = !cell.contains([' ', '\t', ',', '\n']) && rng.bool();
                text += &if is_plain { escaped } else { format!("\"{escaped}\"") };
            }
            text += ["\n", "\r\n", " \n", "\n\n"][rng.usize(..4)];
        }
        let (delimiter, chunk) = (if has_gaps { "spaces" } else { "," }, rng.usize(1..60).to_string());
        let settings =
            [("delimiter", delimiter), ("escape", "\\"), ("header", "false"), ("chunk_bytes", &chunk)];
        assert_eq!(
            read("t.csv", &text, &settings).as_ref().map(cells).ok(),
            Some(rows),
            "seed {seed}: {text:?}"
        );
    }
}

#[test]
fn notes_below_a_table_are_skipped_aloud() {
    let (table, expected) =
        ("item,n,kg\nnail,1,2\nbig bolt,3,4\n", "item Utf8View, n Int64, kg Int64: nail|1|2, big bolt|3|4");
    for (notes, line) in [
        ("Source: stock office", 4),
        ("\r\nSource: stock office, 2024\r\n* estimated\r\n\r\n", 5),
        ("# written by a, b, c, d\n", 4),
        ("(2 rows)\n", 4),
    ] {
        check_text(
            "t.csv",
            format!("{table}{notes}"),
            &[],
            expected,
            &[&format!("the lines from {line} on")],
        );
    }
    check_text("t.csv", "n;m\n1;2\nEnd\n", &[], "n Int64, m Int64: 1|2", &["\"End\", were taken for notes"]);
    let kept = format!("{expected}, Source: x|NULL|NULL");
    check_text("t.csv", format!("{table}Source: x,,\n"), &[], &kept, &["looks like a note"]);

    // A row that is cut short is no note, and nor is a line with rows after it.
    for rest in ["big nu", "nut,5", "Source: stock office\nnut,5,6\n"] {
        refused(read("t.csv", format!("{table}{rest}"), &[]), "t.csv", "line 4 has");
    }
}

#[test]
fn the_option_that_an_uneven_row_names_reads_it() {
    let short = "a,b,c\n1,2,3\n4,5\n6\n7,8,9,,\n";
    refused(
        read("t.csv", short, &[]),
        "t.csv",
        "line 3 has 2 fields, but the table has 3; set the option uneven_rows to pad or skip",
    );
    let (names, pad, skip) =
        ("a Int64, b Int64, c Int64: 1|2|3", [("uneven_rows", "pad")], [("uneven_rows", "skip")]);
    check_text("t.csv", short, &pad, &format!("{names}, 4|5|NULL, 6|NULL|NULL, 7|8|9"), &[]);
    check_text("t.csv", short, &skip, names, &["3 rows were skipped"]);

    let long = "a,b,c\n4,5,6,7,8\n1,2,3\n";
    refused(
        read("t.csv", long, &pad),
        "t.csv",
        "line 2 has 5 fields, but the table has 3; set the option uneven_rows to skip",
    );
    check_text("t.csv", long, &skip, names, &["1 row was skipped"]);
}

#[test]
fn the_names_that_r_gives_to_rows_are_a_column() {
    let expected = "column_1 Utf8View, mpg Float64, cyl Int64: Fiat|32.4|4, Volvo|21.4|NULL";
    let warning = "the header on line 1 is one name short";
    let quoted = "\"mpg\",\"cyl\"\n\"Fiat\",32.4,4\n\"Volvo\",21.4,NA\n";
    let plain = quoted.replace('"', "");
    for text in [quoted.into(), quoted.replace(',', ";"), plain.replace(',', "\t")] {
        check_text("t.txt", text, &[], expected, &[warning]);
    }
    check_text("t.txt", quoted.replace(',', " "), &[], expected, &[warning, "split at spaces"]);
    refused(read("t.csv", &plain, &[]), "t.csv", "row_names to true");
    check_text("t.csv", &plain, &[("row_names", "true")], expected, &[]);
    refused(read("t.csv", quoted, &[("row_names", "false")]), "t.csv", "line 2 has 3 fields");
}

#[test]
fn spaces_part_columns_that_plainly_are_such() {
    let expected = "name Utf8View, n Int64, kg Float64: nail|1|2.5, bolt|30|4.0";
    for text in
        ["name n kg\nnail 1 2.5\nbolt 30 4\n", "  name   n   kg \r\n  nail   1  2.5\r\n\r\n  bolt  30    4"]
    {
        check_text("t.txt", text, &[], expected, &["split at spaces"]);
        check_text("t.txt", text, &[("delimiter", "spaces")], expected, &[]);
    }
}

#[test]
fn one_column_that_may_be_several_is_pointed_out() {
    for (text, option) in [
        ("full name\nAnn Lee\nBo Ek", "spaces"),
        ("city      n\nNew York  1\nLa Paz    2", "spaces"),
        ("street address\n12 Main St\n14 High Rd", "spaces"),
        ("user:id\nann:1\nbo:2", "\":\""),
    ] {
        let (name, rows) = text.split_once('\n').unwrap();
        let expected = format!("{name} Utf8View: {}", rows.replace('\n', ", "));
        check_text("t.txt", text, &[], &expected, &[&format!("set the option delimiter to {option}")]);
        check_text("t.txt", text, &[("delimiter", ",")], &expected, &[]);
    }
    check_text("t.csv", "name\nAnn Lee\nBo Ek\n", &[], "name Utf8View: Ann Lee, Bo Ek", &[]);
    check_text("t.csv", "date of birth\n1 Feb 2024\n", &[], "date of birth Date32: 2024-02-01", &[]);
}
