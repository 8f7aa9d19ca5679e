//! The `knapdb-lab` program, run as a user runs it.

use std::process::Command;

use serde_json::Value;

fn run(args: &str) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_knapdb-lab")).args(args.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn rows(args: &str) -> Vec<Value> {
    run(&format!("{args} --json")).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn index_prints_every_promised_field_and_one_checksum() {
    for data in ["uniform", "skewed", "zipf", "duplicates", "sorted", "clustered"] {
        let rows = rows(&format!(
            "index --strategy auto,scan --rows 300000 --queries 200 --data {data} --key-bits 64"
        ));
        let fields =
            "strategy scan_s first_s max_s total_s converged_at payoff_at variance_100 index_bytes checksum";
        assert!(fields.split(' ').all(|field| rows[0].get(field).is_some()));
        assert_eq!(rows[0]["checksum"], rows[1]["checksum"]);
        assert!(rows[0]["converged_at"].is_u64() && rows[1]["converged_at"].is_null());
    }
}

#[test]
fn a_query_log_drives_a_run_and_a_bad_line_is_named() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let args = format!("index --strategy auto --rows 1000 --query-log {}", log.path().display());
    std::fs::write(&log, "  1\t0.4\n  2\t359.9\n\n").unwrap();
    assert_eq!(rows(&args).len(), 1);
    std::fs::write(&log, "1 0.4\n2 north\n").unwrap();
    assert!(run(&args).unwrap_err().contains("line 2: expected a number"));
}

#[test]
fn kernels_are_compared_with_their_baselines() {
    let rows = rows("kernels --rows 100003");
    for (kernel, baseline) in [("scan sum", "read bandwidth"), ("crack", "branching crack")] {
        assert!(rows.iter().any(|row| row["kernel"] == kernel && row["baseline"] == baseline));
    }
}

#[test]
fn bad_input_names_what_would_be_right() {
    for (args, hint) in [
        ("--strategy best", "auto, scan"),
        ("--strategy auto --pattern zigzag", "sequential-zoom-in"),
        ("--strategy auto --rows 0", "from 1 to"),
        ("--strategy auto --selectivity -0.1", "from 0 to 1"),
        ("--strategy auto --queries 4000000000", "of memory"),
    ] {
        assert!(run(&format!("index {args}")).unwrap_err().contains(hint), "{args}");
    }
}
