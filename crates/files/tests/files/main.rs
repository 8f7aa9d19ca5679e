//! Files in, tables out.

mod code_pages;
mod columnar;
mod damage;
mod delimited;
mod folders;
mod irregular;
mod json;
mod round_trip;
mod sheets;
mod typing;

use std::fs;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::LazyLock;

use arrow::util::display::{ArrayFormatter, FormatOptions};
use knapdb_files::{Error, Loaded, Options};
use knapdb_index::Workers;
use knapdb_kernels::Simd;
use tempfile::{TempDir, tempdir};

type Settings<'a> = &'a [(&'a str, &'a str)];

static WORKERS: LazyLock<Workers> =
    LazyLock::new(|| Workers::new(Simd::detect().unwrap(), NonZeroUsize::new(3).unwrap()).unwrap());

fn folder<B: AsRef<[u8]>>(files: &[(&str, B)]) -> TempDir {
    let folder = tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

fn load(path: &Path, settings: Settings) -> Result<Loaded, Error> {
    let mut options = Options::default();
    settings.iter().for_each(|(name, value)| options.set(name, value).unwrap());
    knapdb_files::load(path, &options, &WORKERS, &|_| true)
}

fn read(name: &str, bytes: impl AsRef<[u8]>, settings: Settings) -> Result<Loaded, Error> {
    load(&folder(&[(name, bytes)]).path().join(name), settings)
}

fn cells(table: &Loaded) -> Vec<Vec<String>> {
    let (options, mut rows) = (FormatOptions::new().with_null("NULL"), Vec::new());
    for batch in &table.batches {
        assert_eq!(batch.schema(), table.schema);
        let columns: Vec<_> =
            batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options).unwrap()).collect();
        rows.extend(
            (0..batch.num_rows())
                .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect()),
        );
    }
    rows
}

/// A table on one line, as `a Int64, b Utf8View: 1|x, 2|y`.
fn shown(table: &Loaded) -> String {
    assert!(table.schema.fields().iter().all(|field| field.is_nullable()));
    let fields: Vec<_> =
        table.schema.fields().iter().map(|field| format!("{} {}", field.name(), field.data_type())).collect();
    let rows: Vec<_> = cells(table).iter().map(|row| row.join("|")).collect();
    format!("{}: {}", fields.join(", "), rows.join(", "))
}

/// Checks a table, and that it has just one warning with each of `warnings` in it.
#[track_caller]
fn check(table: Result<Loaded, Error>, expected: &str, warnings: &[&str]) {
    let table = table.unwrap();
    assert_eq!(shown(&table), expected);
    let are_alike = table.warnings.iter().zip(warnings).all(|(warning, part)| warning.contains(part));
    assert!(are_alike && table.warnings.len() == warnings.len(), "{expected}: {:?}", table.warnings);
}

/// Checks a file of text as one chunk, and with a chunk for each row.
#[track_caller]
fn check_text(name: &str, bytes: impl AsRef<[u8]>, settings: Settings, expected: &str, warnings: &[&str]) {
    check(read(name, &bytes, settings), expected, warnings);
    check(read(name, &bytes, &[settings, &[("chunk_bytes", "1")]].concat()), expected, warnings);
}

#[track_caller]
fn refused(table: Result<Loaded, Error>, name: &str, cause: &str) {
    let message = table.unwrap_err().to_string();
    assert!(message.starts_with("cannot read \"") && message.contains(&format!("{name}\": ")), "{message}");
    assert!(message.contains(cause), "{message}");
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}
