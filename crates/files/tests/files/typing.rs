//! The types of columns of text.

use crate::{Settings, check_text};

/// `cells` are a column's, with `|` between them.
#[track_caller]
fn check_column(cells: &str, settings: Settings, expected: &str, warnings: &[&str]) {
    let rows: String = cells.split('|').map(|cell| format!("\"{cell}\"\n")).collect();
    check_text("t.csv", format!("c\n{rows}"), settings, &format!("c {expected}"), warnings);
}

#[test]
fn numbers_are_read_however_they_are_spelled() {
    for (cells, expected) in [
        ("1|-2||N/A|NULL|0", "Int64: 1, -2, NULL, NULL, NULL, 0"),
        ("9223372036854775807|-9223372036854775808", "Int64: 9223372036854775807, -9223372036854775808"),
        ("1|.5|5.|1e3|-1.5E-2|NaN|-inf", "Float64: 1.0, 0.5, 5.0, 1000.0, -0.015, NaN, -inf"),
        ("1.234|2.500", "Float64: 1.234, 2.5"),
        ("1.234|0,5|1.000.000", "Float64: 1234.0, 0.5, 1000000.0"),
        ("1,234|1,234,567", "Int64: 1234, 1234567"),
        ("1,234|1\u{a0}234,5|1 000", "Float64: 1.234, 1234.5, 1000.0"),
        ("(1.5)|2-|\u{2212}3|1'000", "Float64: -1.5, -2.0, -3.0, 1000.0"),
        ("TRUE|false|NA", "Boolean: true, false, NULL"),
    ] {
        check_column(cells, &[], expected, &[]);
    }
}

#[test]
fn what_a_type_would_change_stays_text() {
    for cells in [
        "10115|00501",
        "NA|DE",
        "NA|NA",
        "+4930123|+4930124",
        "1|12345678901234567890",
        "1|true",
        "1|12e999",
        "1|.",
        "192.168.100.200",
        "1.2.10|1.3.11",
        "(1)|(2)",
        "2024-02-30",
        "12:30:00",
        "9999-01-01 00:00:00|2024-01-01 00:00:00.123456789",
    ] {
        check_column(cells, &[], &format!("Utf8View: {}", cells.replace('|', ", ")), &[]);
    }
    check_column("1234567890123456789|0.5", &[], "Utf8View: 1234567890123456789, 0.5", &["would round"]);
    check_column("1|2|?", &[], "Utf8View: 1, 2, ?", &["because of \"?\""]);
    check_column("$1.50|$2", &[], "Utf8View: $1.50, $2", &["the unit in \"$1.50\""]);
}

#[test]
fn dates_are_read_however_they_are_spelled() {
    for cells in [
        "2024-02-01|2024-01-31",
        "2024/2/1|2024.01.31",
        "01/02/2024|31/01/2024",
        "2/1/2024|1/31/2024",
        "01.02.2024|31.01.2024",
        "1 Feb 2024|31-JAN-2024",
        "February 1, 2024|Jan. 31 2024",
    ] {
        check_column(cells, &[], "Date32: 2024-02-01, 2024-01-31", &[]);
    }
    for (cells, expected) in [
        ("1969-12-31|2024-01-01 10:30", "(s): 1969-12-31T00:00:00, 2024-01-01T10:30:00"),
        ("1/31/2024 12:05 AM|1/2/2024 1:00:09 pm", "(s): 2024-01-31T00:05:00, 2024-01-02T13:00:09"),
        (
            "2024-01-01T10:00:00+05:30|2024-01-01T10:00:00.5Z",
            "(ms): 2024-01-01T04:30:00, 2024-01-01T10:00:00.500",
        ),
        ("1969-12-31 23:59:59.1234 -01", "(µs): 1970-01-01T00:59:59.123400"),
        (
            "2024-01-01|2024-01-01 00:00:00.1234567 UTC",
            "(ns): 2024-01-01T00:00:00, 2024-01-01T00:00:00.123456700",
        ),
    ] {
        check_column(cells, &[], &format!("Timestamp{expected}"), &[]);
    }
    check_column("31/01/68|1-Feb-69", &[], "Date32: 2068-01-31, 1969-02-01", &["1969 to 2068"]);
}

#[test]
fn a_doubt_is_told_with_the_option_that_settles_it() {
    let doubt = "\"c\" was read as text, since nothing tells whether \"01/02/2024\" has the day or the month first; \
                 set the option date_order to dmy or mdy";
    check_column("03/03/2024|01/02/2024", &[], "Utf8View: 03/03/2024, 01/02/2024", &[doubt]);
    check_column("01/02/2024", &[("date_order", "dmy")], "Date32: 2024-02-01", &[]);
    check_column("01/02/2024", &[("date_order", "mdy")], "Date32: 2024-01-02", &[]);
    check_column("24/02/01", &[("date_order", "ymd")], "Date32: 2024-02-01", &["two-digit years"]);
    check_column(
        "7|1,234",
        &[],
        "Utf8View: 7, 1,234",
        &["\"1,234\" has a fraction or thousands; set the option decimal"],
    );
    check_column("1,234", &[("decimal", ".")], "Int64: 1234", &[]);
    check_column("1,234", &[("decimal", "comma")], "Float64: 1.234", &[]);
    check_text("t.csv", "a;b\n1.234;x\n", &[], "a Utf8View, b Utf8View: 1.234|x", &["option decimal"]);
}

#[test]
fn other_columns_show_the_decimal_mark() {
    check_text("t.csv", "a;b\n1.234;0,5\n", &[], "a Int64, b Float64: 1234|0.5", &[]);
    check_text("t.csv", "a;b\n1.234;0.5\n", &[], "a Float64, b Float64: 1.234|0.5", &[]);
}

#[test]
fn options_name_nulls_and_text() {
    check_column("1|-999|?", &[("nulls", "-999, ?")], "Int64: 1, NULL, NULL", &[]);
    check_column("x|?|NA", &[("nulls", "?")], "Utf8View: x, NULL, NA", &[]);
    check_column("1|NA", &[("nulls", "")], "Utf8View: 1, NA", &[]);
    check_column("1.50|NA|", &[("text", "C")], "Utf8View: 1.50, NA, NULL", &[]);
}
