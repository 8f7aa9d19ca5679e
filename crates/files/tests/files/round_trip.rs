//! Random tables, written in random ways and read in tiny chunks.

use chrono::NaiveDate;
use fastrand::Rng;

use crate::{cells, gzip, read, utf16};

const SEEDS: u64 = 300;
const PIECES: [&str; 14] = ["a", "é", "€", " ", ",", ";", "|", "\t", "\"", "\"", "\n", "\r\n", "}", "\\"];

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

/// Never a number.
fn words(rng: &mut Rng) -> String {
    (0..rng.usize(1..8)).map(|_| pick(rng, &PIECES)).collect()
}

/// A cell as it is written and as it is shown. The last row settles every column.
fn cell(rng: &mut Rng, kind: u8, is_last: bool, has_commas: bool) -> (String, String) {
    let twice = |text: String| (text.clone(), text);
    match kind {
        0..3 if !is_last && rng.u8(..6) == 0 => (pick(rng, &["", "N/A", "NULL"]).into(), "NULL".into()),
        0 => twice((rng.i64(..) >> rng.u32(..64)).to_string()),
        1 => {
            let value = match (is_last, rng.u8(..3)) {
                (true, _) => 0.5,
                (_, 0) => f64::from(rng.i16(..)),
                (_, 1) => f64::from(rng.i32(..)) / 10_f64.powi(rng.i32(0..5)),
                _ => 1.0 + rng.f64() * 1e6,
            };
            (value.to_string().replace('.', if has_commas { "," } else { "." }), format!("{value:?}"))
        }
        2 => {
            let day = if is_last { 28 } else { rng.u32(1..15) };
            let date = NaiveDate::from_ymd_opt(rng.i32(1900..2100), rng.u32(1..13), day).unwrap();
            (date.format(if has_commas { "%d.%m.%Y" } else { "%m/%d/%Y" }).to_string(), date.to_string())
        }
        3 if !is_last => twice(pick(rng, &["1.50", "7", "NA"]).into()),
        3 => twice(words(rng) + "a"),
        _ => twice(words(rng)),
    }
}

fn encoded(rng: &mut Rng, text: &str) -> Vec<u8> {
    let bytes = match rng.u8(..5) {
        0 => format!("\u{feff}{text}").into_bytes(),
        1 => utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        2 => encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
        _ => text.into(),
    };
    match rng.u8(..4) {
        0 => gzip(bytes),
        1 => zstd::encode_all(&bytes[..], 1).unwrap(),
        _ => bytes,
    }
}

#[test]
fn a_table_survives_any_dialect_of_csv() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (delimiter, ending) = (pick(rng, &[",", ";", "|", "\t"]), pick(rng, &["\n", "\r\n", "\r"]));
        let (has_commas, quotes_all, rows) = (rng.bool(), rng.bool(), rng.usize(1..40));
        let kinds: Vec<_> = [4].into_iter().chain((0..rng.u8(1..5)).map(|_| rng.u8(..5))).collect();
        let padding = pick(rng, &["", "", " "]);
        let quoted = |cell: String| {
            let is_plain =
                !cell.contains(['\n', '\r']) && !cell.contains(delimiter) && !cell.starts_with(['"', ' ']);
            let cell = if is_plain && !cell.ends_with(' ') && !quotes_all {
                cell
            } else {
                format!("\"{}\"", cell.replace('"', "\"\""))
            };
            format!("{padding}{cell}{padding}")
        };
        let mut text =
            (0..kinds.len()).map(|column| quoted(format!("c{column}"))).collect::<Vec<_>>().join(delimiter);
        let mut expected = Vec::new();
        for row in 1..=rows {
            let (written, shown): (Vec<_>, Vec<_>) =
                kinds.iter().map(|&kind| cell(rng, kind, row == rows, has_commas)).unzip();
            text += &ending.repeat(pick(rng, &[1, 1, 1, 2]));
            text += &written.into_iter().map(quoted).collect::<Vec<_>>().join(delimiter);
            expected.push(shown);
        }
        text += &ending.repeat(rng.usize(..3));
        let table = read("t.csv", encoded(rng, &text), &[("chunk_bytes", &rng.usize(1..200).to_string())]);
        assert_eq!(
            table.as_ref().map(cells).ok(),
            Some(expected),
            "seed {seed}: {text:?} {:?}",
            table.as_ref().err()
        );
    }
}

#[test]
fn a_table_survives_any_layout_of_json() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (mut rows, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..rng.usize(1..30) {
            let (number, text, items) = (rng.i64(..), words(rng), [words(rng), words(rng)]);
            let row = serde_json::json!({"n": number, "s": text, "l": [{"w": items}]});
            rows.push(if rng.bool() { format!("{row:#}") } else { row.to_string() });
            expected.push(vec![number.to_string(), text, format!("[{{w: [{}]}}]", items.join(", "))]);
        }
        let text = if rng.bool() {
            format!("[{}]", rows.join(","))
        } else {
            rows.join(pick(rng, &["\n", "\r\n", ""]))
        };
        let table = read("t.json", encoded(rng, &text), &[("chunk_bytes", &rng.usize(1..200).to_string())]);
        assert_eq!(
            table.as_ref().map(cells).ok(),
            Some(expected),
            "seed {seed}: {text:?} {:?}",
            table.as_ref().err()
        );
    }
}
