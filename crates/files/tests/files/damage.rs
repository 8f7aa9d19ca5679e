//! Random and damaged files.

use fastrand::Rng;
use knapdb_files::{Error, Loaded};

use crate::{columnar, read, sheets, shown};

/// The table, or the cause without the path.
fn outcome(table: Result<Loaded, Error>) -> Result<String, String> {
    table.as_ref().map(shown).map_err(|error| error.to_string().split_once("\": ").unwrap().1.to_owned())
}

#[test]
fn any_text_gives_one_outcome_however_it_is_cut() {
    let csv: &[&[u8]] =
        &[b"\"", b"\"", b",", b";", b"\n", b"\n", b"\r", b" ", b"1", b"0", b".", b"-", b"a", b"NA", b"1/2/"];
    let json: &[&[u8]] =
        &[b"{\"a\":", b"{\"b\":1}", b"}", b"[", b"]", b",", b"\n", b"1", b"\"", b"\\", b"null", b"\xC3\xA9"];
    for seed in 0..1500 {
        let rng = &mut Rng::with_seed(seed);
        let (name, pieces) = if seed % 3 == 0 { ("t.json", json) } else { ("t.csv", csv) };
        let bytes: Vec<_> =
            (0..rng.usize(..30)).flat_map(|_| pieces[rng.usize(..pieces.len())]).copied().collect();
        let whole = outcome(read(name, &bytes, &[]));
        let cut = outcome(read(name, &bytes, &[("chunk_bytes", &rng.usize(1..9).to_string())]));
        let context = format!("seed {seed}: {:?}", String::from_utf8_lossy(&bytes));
        assert!(
            ![&whole, &cut]
                .iter()
                .any(|outcome| outcome.as_ref().is_err_and(|cause| cause.contains("gave up"))),
            "{context}"
        );
        // Of two faults in one chunk of JSON, bad syntax is found first.
        if name == "t.csv" || whole.is_ok() || cut.is_ok() {
            assert_eq!(whole, cut, "{context}");
        }
    }
}

#[test]
fn random_bytes_make_no_reader_of_text_panic() {
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let start: &[u8] = [&b""[..], b"\xFF\xFE", b"\x1F\x8B", b"a,b\n", b"{\"a\":\""][rng.usize(..5)];
        let bytes: Vec<_> = start.iter().copied().chain((0..rng.usize(..60)).map(|_| rng.u8(..))).collect();
        assert!(!outcome(read("t", bytes, &[])).is_err_and(|cause| cause.contains("gave up")), "seed {seed}");
    }
}

#[test]
fn a_damaged_file_gives_a_table_or_an_error_with_its_name() {
    for (name, whole) in columnar::samples().into_iter().chain([("t.xlsx", sheets::workbook().unwrap())]) {
        let mut errors = 0;
        for seed in 0..150 {
            let (rng, mut bytes) = (&mut Rng::with_seed(seed), whole.clone());
            (0..rng.usize(1..4)).for_each(|_| bytes[rng.usize(..whole.len())] = rng.u8(..));
            if let Err(error) = read(name, bytes, &[]) {
                assert!(error.to_string().contains(name), "seed {seed}: {error}");
                errors += 1;
            }
        }
        assert!(errors > 0, "{name}");
    }
}
