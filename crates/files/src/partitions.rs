//! Columns from folders named `key=value`.

use std::path::{Component, Path};
use std::sync::Arc;

use arrow::array::{StringViewArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::Field;
use percent_encoding::percent_decode_str;

use crate::Error;
use crate::combine::Contents;
use crate::error::guarded;
use crate::job::Job;
use crate::types::{self, Evidence, Habits};

/// What Hive and Spark, and what DuckDB, call the folder of the rows without a value.
const NULL_FOLDERS: [&str; 2] = ["__HIVE_DEFAULT_PARTITION__", "NULL"];

/// Gives each part a column for each key in its path, unless the file has that column itself.
pub(crate) fn add(parts: &mut [Contents], job: &Job) -> Result<(), Error> {
    let pairs: Vec<_> = parts.iter().map(|part| pairs(part.path, job)).collect();
    let mut keys = Vec::new();
    for (key, _) in pairs.iter().flatten() {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    for key in keys {
        let values = pairs
            .iter()
            .map(|pairs| pairs.iter().rfind(|(own, _)| own == key).map(|(_, value)| value.as_deref()));
        let cells = values.clone().map(|value| value.flatten().unwrap_or_default());
        let (evidence, _) = Evidence::of(cells.clone(), types::ruled_out(key, job.options), job.options);
        let verdict = types::decide(key, &[(&evidence, Habits::default())], job);
        guarded(job.path, || {
            // Unlike a cell, a folder tells empty text from NULL.
            let texts = values.clone().map(|value| value.flatten().filter(|text| !job.options.is_null(text)));
            let array = match verdict.is_text() {
                true => Arc::new(texts.collect::<StringViewArray>()),
                false => verdict.read(0, cells, job.options)?,
            };
            for (at, (part, value)) in parts.iter_mut().zip(values).enumerate() {
                if value.is_some() && !part.fields.iter().any(|field| field.name().eq_ignore_ascii_case(key))
                {
                    part.fields.push(Field::new(key, verdict.data_type.clone(), true));
                    let most_rows = part.batches.iter().map(|batch| batch.rows).max().unwrap_or(0);
                    let repeated = take(&array, &UInt32Array::from_value(at as u32, most_rows), None)?;
                    part.batches
                        .iter_mut()
                        .for_each(|batch| batch.arrays.push(repeated.slice(0, batch.rows)));
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The keys and values above `file`. Folders that the user wrote out count only on request.
fn pairs(file: &Path, job: &Job) -> Vec<(String, Option<String>)> {
    fn names(path: &Path) -> impl Iterator<Item = &Path> {
        path.components()
            .filter(|part| matches!(part, Component::Normal(_)))
            .map(|part| part.as_os_str().as_ref())
    }
    let written_out = match job.options.partitions {
        Some(false) => return Vec::new(),
        Some(true) => 0,
        None => names(job.path).zip(names(file)).take_while(|(given, found)| given == found).count(),
    };
    let decoded =
        |text| percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), String::from);
    let folders = names(file.parent().unwrap_or(file)).skip(written_out);
    folders
        .filter_map(|folder| folder.to_str()?.split_once('='))
        .filter(|(key, _)| !key.is_empty())
        .map(|(key, value)| (decoded(key), (!NULL_FOLDERS.contains(&value)).then(|| decoded(value))))
        .collect()
}
