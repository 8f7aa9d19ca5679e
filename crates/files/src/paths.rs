//! From a path, a folder or a glob to its files and its table's name.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use glob::MatchOptions;

use crate::Error;
use crate::input::Format;

/// The characters that make a path a glob.
pub const WILDCARDS: [char; 3] = ['*', '?', '['];
const COMPRESSED_ENDINGS: [&str; 4] = ["gz", "gzip", "zst", "zstd"];
/// Beside CSV, Parquet or Arrow files, these tend to describe them or to repeat them.
const COMPANION_ENDINGS: [&str; 3] = ["json", "xlsx", "xlsm"];
/// Excel keeps a file whose name starts so beside each open workbook.
const LOCK_PREFIX: &str = "~$";

/// The files at a path, in order of name, as they were at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    given: PathBuf,
    files: Vec<(PathBuf, u64, Option<SystemTime>)>,
}

impl Stamp {
    /// Looks at a file, a folder or a glob.
    pub fn of(path: &Path) -> Result<Self, Error> {
        let describe = |file: PathBuf| match file.metadata() {
            Ok(facts) if facts.is_file() => Ok((file, facts.len(), facts.modified().ok())),
            Ok(_) => Err(Error::of_file(&file, "it is not a regular file")),
            Err(cause) => Err(Error::of_file(&file, cause)),
        };
        let unreadable = |cause| Error::of_file(path, cause);
        let files = list(path).map_err(unreadable)?.into_iter().map(describe).collect::<Result<_, _>>()?;
        Ok(Self { given: path.to_owned(), files })
    }

    /// Each file to read with its size, and a warning if others are passed over.
    pub(crate) fn data_files(&self) -> (Vec<(&Path, u64)>, Option<String>) {
        let files = self.files.iter().map(|(path, bytes, _)| (&**path, *bytes)).collect();
        if self.given.is_dir() { without_companions(files, |(path, _)| path) } else { (files, None) }
    }
}

/// The files that a load of `path` reads, and a warning if others are passed over.
pub fn data_files(path: &Path) -> Result<(Vec<PathBuf>, Option<String>), Error> {
    let stamp = Stamp::of(path)?;
    let (files, warning) = stamp.data_files();
    Ok((files.into_iter().map(|(file, _)| file.to_owned()).collect(), warning))
}

/// A folder's data files without those that only describe or repeat the others, and a warning if
/// there were any.
pub fn without_companions<T>(mut files: Vec<T>, path: impl Fn(&T) -> &Path) -> (Vec<T>, Option<String>) {
    let is_companion = |file: &T| COMPANION_ENDINGS.contains(&&*ending(path(file)));
    let is_json = |file: &T| Format::of_ending(&ending(path(file))) == Some(Format::Json);
    let has_others = files.iter().any(|file| !is_companion(file) && !is_json(file));
    let warning = files.iter().find(|file| has_others && is_companion(file)).map(|first| {
        format!(
            "its .json and .xlsx files, such as {:?}, were not read, since it holds other data files; to \
             read them too, name the files with a pattern",
            path(first)
        )
    });
    files.retain(|file| !(has_others && is_companion(file)));
    (files, warning)
}

/// Whether a file in a folder is taken for data, by its ending.
pub fn is_data_file(file: &Path) -> bool {
    Format::of_ending(&ending(file)).is_some()
}

/// Whether it is Excel's mark of an open workbook.
pub fn is_lock(file: &Path) -> bool {
    file.file_name().is_some_and(|name| name.to_string_lossy().starts_with(LOCK_PREFIX))
}

/// `path` without an ending that stands for compression.
fn unpacked(path: &Path) -> PathBuf {
    let ending = path.extension().unwrap_or_default();
    let is_compressed = COMPRESSED_ENDINGS.iter().any(|compressed| ending.eq_ignore_ascii_case(compressed));
    if is_compressed { path.with_extension("") } else { path.to_owned() }
}

/// The ending that tells a file's format, in lower case: `csv` for `sales.CSV.gz`.
pub(crate) fn ending(path: &Path) -> String {
    unpacked(path).extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn is_pattern(path: &Path) -> bool {
    path.to_string_lossy().contains(WILDCARDS)
}

fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    let matches = |pattern: &str| {
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
        let found = glob::glob_with(pattern, options).map_err(io::Error::other)?;
        let mut found = found.collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?;
        found.retain(|path| !path.is_dir() && !is_lock(path));
        Ok::<_, io::Error>(found)
    };
    let (files, problem) = if path.is_dir() {
        let mut files = matches(&format!("{}/**/*", glob::Pattern::escape(&path.to_string_lossy())))?;
        files.retain(|file| is_data_file(file));
        (files, "the folder holds no Parquet, CSV, JSON, Arrow or .xlsx files")
    } else if is_pattern(path) && !path.exists() {
        (matches(&path.to_string_lossy())?, "no file matches the pattern")
    } else {
        return Ok(vec![path.to_owned()]);
    };
    if files.is_empty() { Err(io::Error::new(io::ErrorKind::NotFound, problem)) } else { Ok(files) }
}

/// The name of the table at `path`: the file's stem in lower case, with `_` for all but letters and
/// digits. `flights-3m.csv.gz` is `flights_3m`.
///
/// A glob is named by what stands before its first wildcard: `sales/*.csv` and `sales-*.csv` are `sales`.
pub fn table_name(path: &Path) -> String {
    let text = path.to_string_lossy();
    let fixed = match text.split_once(WILDCARDS).filter(|_| !path.exists()) {
        Some((before, _)) => Path::new(before.trim_end_matches(['-', '_', ' '])),
        None => path,
    };
    let here = || Path::new(".").join(fixed).canonicalize().ok()?.file_name().map(ToOwned::to_owned);
    let file = unpacked(fixed);
    let stem = if fixed.is_dir() { fixed.file_name() } else { file.file_stem() };
    let stem = stem.map(ToOwned::to_owned).or_else(here).unwrap_or_else(|| "data".into());
    stem.to_string_lossy().to_lowercase().replace(|character: char| !character.is_alphanumeric(), "_")
}
