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
    for (kernel, baseline) in [
        ("scan sum", "read bandwidth"),
        ("crack", "branching crack"),
        ("rewrite in place", "branching crack"),
    ] {
        assert!(rows.iter().any(|row| row["kernel"] == kernel && row["baseline"] == baseline));
    }
}

#[test]
fn bad_input_names_what_would_be_right() {
    for (args, hint) in [
        ("--strategy best", "auto, scan"),
        ("--strategy auto --pattern zigzag", "sequential-zoom-in"),
        ("--strategy crack --crack-kernel quick", "branching, predicated"),
        ("--strategy progressive-msd --pacing slow", "fixed:SHARE"),
        ("--strategy auto --data all --plot never.svg", "one pattern on one data shape"),
        ("--strategy auto --plot no/such/folder.svg", "cannot write"),
        ("--strategy auto --rows 0", "from 1 to"),
        ("--strategy auto --selectivity -0.1", "from 0 to 1"),
        ("--strategy auto --queries 4000000000", "of memory"),
    ] {
        assert!(run(&format!("index {args}")).unwrap_err().contains(hint), "{args}");
    }
}

#[test]
fn every_contender_has_one_checksum_alone_and_under_clients() {
    let names = run("list").unwrap().lines().collect::<Vec<_>>().join(",");
    let args = format!(
        "index --strategy {names},textbook-crack,textbook-stochastic,avl,art --rows 70000 --queries 60"
    );
    let all = [
        rows(&args),
        rows(&format!("{args} --clients 4 --pin --crack-kernel vectorized --pacing fixed:0.2")),
    ]
    .concat();
    assert!(
        all.len() == 62
            && all.iter().all(|row| row["checksum"].is_u64() && row["checksum"] == all[0]["checksum"])
    );
    assert_eq!(
        rows("index --strategy all --data zipf,sorted --pattern all --rows 99 --queries 9 --key-bits 64")
            .len(),
        27 * 24
    );
}

#[test]
fn one_command_reruns_every_comparison_and_draws_it() {
    let folder = tempfile::tempdir().unwrap();
    let claims = rows(&format!("published --rows 50000 --queries 100 --plots {}", folder.path().display()));
    assert!(claims.len() > 30 && claims.iter().all(|claim| !claim["here"].as_str().unwrap().contains("NaN")));
    let plot = std::fs::read_to_string(folder.path().join("sequential.svg")).unwrap();
    assert!(["<polyline", "stochastic", "Total time"].iter().all(|part| plot.contains(part)));
}

#[cfg(feature = "parquet")]
#[test]
fn a_column_of_a_parquet_file_is_measured_and_its_name_stays_text() {
    use arrow::array::{ArrayRef, RecordBatch, StringArray};

    let folder = tempfile::tempdir().unwrap();
    let (file, plot) = (folder.path().join("own.parquet"), folder.path().join("own.svg"));
    let words: StringArray =
        (0..5000).map(|row| (row % 9 > 0).then(|| format!("w{}", row * 37 % 1000))).collect();
    let batch = RecordBatch::try_from_iter([("<b>", std::sync::Arc::new(words) as ArrayRef)]).unwrap();
    let mut writer =
        parquet::arrow::ArrowWriter::try_new(std::fs::File::create(&file).unwrap(), batch.schema(), None)
            .unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();

    let args = format!(
        "index --strategy radix-sort,scan --queries 50 --plot {} --parquet {}",
        plot.display(),
        file.display()
    );
    let rows = rows(&format!("{args} --column <b>"));
    assert!(rows[0]["index_bytes"] == 4444 * 8 && rows[0]["checksum"] == rows[1]["checksum"]);
    assert!(std::fs::read_to_string(plot).unwrap().contains("4444 rows (&lt;b&gt;)"));
    assert!(run(&format!("{args} --column price")).unwrap_err().contains("the columns are"));
}

#[test]
fn updates_are_rippled_or_scanned() {
    let rows = rows("updates --strategy all --rows 70000 --queries 100 --key-bits 64");
    let inserts = |name| &rows.iter().find(|row| row["strategy"] == name).unwrap()["inserts"];
    assert_eq!(["crack", "auto"].map(inserts), ["rippled", "scanned"]);
}

#[test]
fn every_join_has_one_checksum_for_each_input() {
    for flags in ["--workload A --sparse --zipf 1.75", "--workload b --zipf 1 --threads 1,3"] {
        let rows = rows(&format!("join --build-rows 50000 --probe-rows 300000 {flags}"));
        assert!(rows.iter().all(|row| row["matches"] == 300_000
            && row["checksum"] == rows[0]["checksum"]
            && row["tuples_per_s"].is_u64()));
    }
    assert!(run("join --algorithm merge").unwrap_err().contains("auto, no-partition, radix"));
}
