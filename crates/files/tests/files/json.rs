//! JSON arrays and JSON lines.

use crate::{check, check_text, folder, gzip, load, read, refused, utf16};

#[test]
fn arrays_and_lines_give_one_table() {
    let rows = [
        r#"{"id": 9007199254740993, "tags": [], "at": {"x": 1}, "day": "2024-01-31"}"#,
        r#"{"at": {"y": "},\"\u00e9", "x": 0.5}, "tags": [[1], null], "id": "N/A", "zip": "501"}"#,
        r#"{"at": null, "day": null, "zip": ""}"#,
    ];
    let expected = "id Int64, tags List(List(Int64)), at Struct(\"x\": Float64, \"y\": Utf8View), day Date32, zip Utf8View: \
                    9007199254740993|[]|{x: 1.0, y: NULL}|2024-01-31|NULL, NULL|[[1], NULL]|{x: 0.5, y: },\"é}|NULL|501, \
                    NULL|NULL|NULL|NULL|";
    let array = format!(" [\n{}\n]\n", rows.join(",\n"));
    check_text("t.json", &array, &[], expected, &[]);
    check_text("t.json", utf16(&format!("\u{feff}{array}"), u16::to_le_bytes), &[], expected, &[]);
    check_text("t.jsonl.gz", gzip(rows.join("\r\n\r\n")), &[], expected, &[]);
    check_text("t.log", rows.concat().replace(", ", ",\n"), &[], expected, &[]);
}

#[test]
fn values_of_no_one_type_are_kept_as_written() {
    let text =
        "{\"a\": 1.50, \"b\": [1], \"c\": 18446744073709551616}\n{\"a\": \"x\", \"b\": {\"k\": 2}, \"c\": 1}";
    let expected = "a Utf8View, b Utf8View, c Utf8View: 1.50|[1]|18446744073709551616, x|{\"k\": 2}|1";
    check_text("t.json", text, &[], expected, &["\"b\" mixes kinds of values"]);
    check_text("t.json", "{\"a\": {\"b\": 1}}", &[("text", "a")], "a Utf8View: {\"b\": 1}", &[]);
    check_text("t.json", "[1, null, NaN,]", &[], "value Float64: 1.0, NULL, NaN", &[]);
}

#[test]
fn the_files_of_a_folder_share_a_shape() {
    let folder = folder(&[
        ("1.json", "[{\"a\": {\"x\": 1}}]"),
        ("2.json", "[]"),
        ("3.jsonl", "{\"a\": {\"y\": true}}"),
    ]);
    let expected = "a Struct(\"x\": Int64, \"y\": Boolean): {x: 1, y: NULL}, {x: NULL, y: true}";
    check(load(folder.path(), &[]), expected, &[]);
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (text, cause) in [
        ("[{\"a\": 1},\n{\"a\": 2},\n", "cut short: line 2"),
        ("{\"a\": 1}\n{\"a\":", "cut short: line 2"),
        ("{\"a\": 1}\n{\"a\": \"x}\n{\"a\": 3}\n", "the quote that opens on line 2 is never closed"),
        ("[{\"a\": 1}\n{\"a\": 2}]", "line 2 is not JSON"),
        ("[{\"a\": 1}]\n[{\"a\": 2}]", "line 2 is not JSON"),
        ("{\"a\": 1}\n{\"a\": 1x}", "line 2 is not JSON"),
        ("{\"a\": 1}\n7\n", "line 2 has a row that is not an object"),
        ("{\"a\": 1}\n{\"a\": 1, \"a\": 2}", "line 2 has the key \"a\" twice"),
        (&"[".repeat(10_000), "more than 64 deep"),
        ("[]", "no columns"),
    ] {
        for settings in [&[][..], &[("chunk_bytes", "1")]] {
            refused(read("t.json", text, settings), "t.json", cause);
        }
    }
}
