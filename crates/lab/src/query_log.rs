//! Queries from a file: one a line, its last field a number that says where the range starts.

use std::path::{Path, PathBuf};

use knapdb_kernels::{Key, KeyRange};

use crate::pattern::key_range;

/// Why a query log cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum QueryLogError {
    /// The file is missing or not text.
    #[error("cannot read the query log {0:?}: {1}")]
    Unreadable(PathBuf, std::io::Error),
    /// A line, counted from 1, does not end in a finite number.
    #[error("{0:?}, line {1}: expected a number as the last field, found {2:?}")]
    Malformed(PathBuf, usize, String),
    /// It has blank lines only.
    #[error("the query log {0:?} holds no queries")]
    Empty(PathBuf),
}

/// The log's queries, `width` of the domain wide, with their starts scaled to span the domain.
pub fn read_query_log<K: Key>(path: &Path, width: f64) -> Result<Vec<KeyRange<K>>, QueryLogError> {
    let text =
        std::fs::read_to_string(path).map_err(|error| QueryLogError::Unreadable(path.into(), error))?;
    let mut starts = Vec::new();
    for (index, line) in text.trim_start_matches('\u{feff}').lines().enumerate() {
        if let Some(field) = line.split_whitespace().next_back() {
            let malformed =
                || QueryLogError::Malformed(path.into(), index + 1, field.chars().take(40).collect());
            starts.push(field.parse().ok().filter(|start: &f64| start.is_finite()).ok_or_else(malformed)?);
        }
    }
    let least = starts.iter().copied().reduce(f64::min).ok_or_else(|| QueryLogError::Empty(path.into()))?;
    let spread = (starts.iter().copied().fold(least, f64::max) - least).max(f64::MIN_POSITIVE);
    Ok(starts.iter().map(|start| key_range((start - least) / spread * (1.0 - width), width)).collect())
}
