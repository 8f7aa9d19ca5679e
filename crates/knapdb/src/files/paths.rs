//! From a path, a folder or a glob to its files and its table's name.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use glob::MatchOptions;

const WILDCARDS: [char; 3] = ['*', '?', '['];
/// In a folder, files with other endings are passed over.
const DATA_ENDINGS: [&str; 8] = ["parquet", "pq", "csv", "tsv", "arrow", "arrows", "feather", "ipc"];

/// The files at a path, in order of name, as they were at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    given: PathBuf,
    absolute: PathBuf,
    files: Vec<(PathBuf, u64, Option<SystemTime>)>,
}

impl Stamp {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let describe = |file: PathBuf| match file.metadata()? {
            facts if facts.is_file() => Ok((file, facts.len(), facts.modified().ok())),
            _ => Err(io::Error::other("it is not a regular file")),
        };
        let files = list(path)?.into_iter().map(describe).collect::<io::Result<_>>()?;
        Ok(Self { given: path.to_owned(), absolute: std::path::absolute(path)?, files })
    }

    /// The path, made absolute.
    pub(crate) fn path(&self) -> &Path {
        &self.absolute
    }

    /// Each file and its size.
    pub(crate) fn files(&self) -> impl Iterator<Item = (&Path, u64)> {
        self.files.iter().map(|(path, bytes, _)| (&**path, *bytes))
    }

    pub(crate) fn is_current(&self) -> bool {
        Self::of(&self.given).is_ok_and(|now| now == *self)
    }
}

fn is_pattern(path: &Path) -> bool {
    path.to_string_lossy().contains(WILDCARDS)
}

fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    let matches = |pattern: &str| {
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
        let found = glob::glob_with(pattern, options).map_err(io::Error::other)?;
        let mut found = found.collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?;
        found.retain(|path| !path.is_dir());
        Ok::<_, io::Error>(found)
    };
    let (files, problem) = if path.is_dir() {
        let mut files = matches(&format!("{}/**/*", glob::Pattern::escape(&path.to_string_lossy())))?;
        files.retain(|file| {
            file.extension()
                .is_some_and(|ending| DATA_ENDINGS.iter().any(|data| ending.eq_ignore_ascii_case(data)))
        });
        (files, "the folder holds no Parquet, CSV or Arrow files")
    } else if is_pattern(path) && !path.exists() {
        (matches(&path.to_string_lossy())?, "no file matches the pattern")
    } else {
        return Ok(vec![path.to_owned()]);
    };
    if files.is_empty() { Err(io::Error::new(io::ErrorKind::NotFound, problem)) } else { Ok(files) }
}

/// A glob is named by what stands before its first wildcard: `sales/*.csv` and `sales-*.csv` are `sales`.
pub(super) fn table_name(path: &Path) -> String {
    let text = path.to_string_lossy();
    let fixed = match text.split_once(WILDCARDS).filter(|_| !path.exists()) {
        Some((before, _)) => Path::new(before.trim_end_matches(['-', '_', ' '])),
        None => path,
    };
    let here = || Path::new(".").join(fixed).canonicalize().ok()?.file_name().map(ToOwned::to_owned);
    let stem = if fixed.is_dir() { fixed.file_name() } else { fixed.file_stem() };
    let stem = stem.map(ToOwned::to_owned).or_else(here).unwrap_or_else(|| "data".into());
    stem.to_string_lossy().to_lowercase().replace(|character: char| !character.is_alphanumeric(), "_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_named_by_its_stem() {
        let paths = ["x/flights-3m.parquet", "My Sales.v2.CSV", "Zoë.csv", "sales/*.csv", "x/sales-*.csv"];
        assert_eq!(
            paths.map(|path| table_name(Path::new(path))),
            ["flights_3m", "my_sales_v2", "zoë", "sales", "sales"]
        );
    }
}
