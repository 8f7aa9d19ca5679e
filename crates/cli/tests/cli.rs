//! The `knapdb` program, run as a user runs it.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

/// A folder with one file, `my-trips.csv`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("my-trips.csv", "City,Fare,Day\nZürich,2.5,2001-02-03\n\"a,\"\"b\",,2001-02-04\n");
        folder
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.0.path().join(name), text).unwrap();
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_knapdb"));
        command
            .args(args)
            .current_dir(self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    /// The exit status, standard output and standard error.
    fn run(&self, args: &[&str], input: &str) -> (i32, String, String) {
        let mut child = self.command(args).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }

    fn print(&self, format: &str, sql: &str) -> String {
        let (status, out, err) = self.run(&["my-trips.csv", "--format", format, "-c", sql], "");
        assert_eq!((status, &*err), (0, ""));
        out
    }
}

#[test]
fn each_format_prints_rows_and_only_table_prints_anything_else() {
    let (folder, sql) = (
        Folder::new(),
        "SET knapdb.threads = 1; SELECT * FROM my_trips; SELECT fare FROM my_trips WHERE fare > 9",
    );
    assert_eq!(
        folder.print("csv", sql),
        "City,Fare,Day\nZürich,2.5,2001-02-03\n\"a,\"\"b\",,2001-02-04\nFare\n"
    );
    let rows = [
        json!({"City": "Zürich", "Fare": 2.5, "Day": "2001-02-03"}),
        json!({"City": "a,\"b", "Fare": null, "Day": "2001-02-04"}),
    ];
    let parse =
        |out: String| out.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    assert_eq!(parse(folder.print("json", sql)), [json!(rows), json!([])]);
    assert_eq!(parse(folder.print("jsonl", sql)), rows);
    assert_eq!(
        parse(folder.print("json", "SELECT * FROM range(20000)"))[0].as_array().unwrap().len(),
        20_000
    );
    let table = "OK\n┌────────┬──────┐\n│ City   │ Fare │\n├────────┼──────┤\n│ Zürich │  2.5 │\n│ a,\"b   │ NULL │\n└────────┴──────┘\n2 rows\n";
    assert_eq!(folder.print("table", "SET knapdb.threads = 1; SELECT city, fare FROM my_trips"), table);
}

#[test]
fn text_stays_text() {
    let (folder, sql) = (Folder::new(), "SELECT '<b>|*' || chr(27) || '[2J' AS a_b, 1 AS n");
    assert_eq!(
        folder.print("markdown", sql),
        "| a_b | n |\n|---|---:|\n| &lt;b\\>\\|\\*\\\\u{1b}\\[2J | 1 |\n\n"
    );
    assert!(folder.print("table", sql).contains("<b>|*\\u{1b}[2J"));
}

#[test]
fn statements_come_from_flags_in_order_or_from_standard_input() {
    let folder = Folder::new();
    folder.write("two.sql", "-- a comment\nSELECT 2 AS n");
    let args = [
        "--format",
        "csv",
        "-c",
        "SELECT 1 AS n",
        "-f",
        "two.sql",
        "-c",
        "SELECT count(*) AS n FROM t",
        "t=my-trips.csv",
    ];
    assert_eq!(folder.run(&args, "").1, "n\n1\nn\n2\nn\n2\n");
    let (status, out, err) =
        folder.run(&["--format", "csv", "--timer", "--set", "threads=3"], "SHOW\nknapdb.threads;");
    assert_eq!((status, &*out, err.starts_with("Time: ")), (0, "name,value\nknapdb.threads,3\n", true));
}

#[test]
fn a_script_stops_at_its_first_error_and_says_where() {
    let folder = Folder::new();
    folder.write("bad.sql", "SELECT 1 AS n;\n\nSELECT city,\n  fair FROM my_trips;\nSELECT 3;");
    let error = "error: bad.sql, line 4, column 3: unknown column \"fair\"; did you mean \"Fare\"?\n";
    assert_eq!(
        folder.run(&["my-trips.csv", "--format", "csv", "-f", "bad.sql"], ""),
        (1, "n\n1\n".into(), error.into())
    );
}

#[test]
fn bad_input_gets_one_line_and_bad_usage_status_two() {
    let folder = Folder::new();
    let cases: [(&[&str], &str); 5] = [
        (&["gone.parquet"], "gone.parquet"),
        (&["-f", "gone.sql"], "gone.sql"),
        (&["--set", "budget=0.5"], "budget cannot be"),
        (&["my-trips.csv", "my_trips=x.csv"], "would both be the table my_trips"),
        (&["--format", "json", "-c", "SELECT 1 / (value - 3) FROM range(9)"], "Divide by zero"),
    ];
    for (args, cause) in cases {
        let (status, out, err) = folder.run(args, "");
        assert!(
            status == 1 && out.is_empty() && err.lines().count() == 1 && err.contains(cause),
            "{args:?}: {err}"
        );
    }
    for args in [["--format", "xml"], ["--set", "threads"], ["demo", "--rows=0"]] {
        assert_eq!(folder.run(&args, "").0, 2);
    }
    let forced = folder.command(&[]).env("KNAPDB_SIMD", "mmx").output().unwrap();
    assert!(
        forced.status.code() == Some(1)
            && String::from_utf8_lossy(&forced.stderr).contains("portable, avx2 or avx512")
    );
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let folder = Folder::new();
    for format in ["table", "csv", "json", "jsonl", "markdown"] {
        let mut child = folder
            .command(&["--format", format, "-c", "SELECT * FROM range(1000000000000)"])
            .spawn()
            .unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{format}");
    }
}

#[test]
fn the_demo_checks_its_answers_and_ends_with_an_index() {
    let (status, out, _) = Folder::new().run(&["demo", "--rows", "200000"], "");
    assert!(status == 0 && out.contains("All 300 answers agree") && out.contains("ready"), "{out}");
    assert!(out.contains("All 90 answers agree") && out.contains("derived column"), "{out}");
}
