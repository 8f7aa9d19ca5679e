//! A column from the user's Parquet file, as the keys that KnapDB would index it by.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use arrow::array::RecordBatchReader;
use knapdb_index::Workers;
use knapdb_kernels::{HugeBuffer, Key, KeyRange, SEGMENT_ROWS};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::Value;

use super::Args;
use crate::bench::ensure_memory;
use crate::plot::Plot;

/// Keys that are drawn to turn a share of the rows into a key.
const QUANTILES: usize = 1 << 20;
/// A value as it is read, and its wide key.
const READING_BYTES_PER_ROW: usize = 32;

pub(super) fn compare(
    args: &Args,
    path: &Path,
    column: &str,
    workers: &Workers,
    plot: &mut Option<Plot>,
) -> Result<Vec<Value>> {
    let keys = read(path, column, workers).with_context(|| format!("cannot use {column:?} of {path:?}"))?;
    match keys.iter().all(|&key| key <= u32::MAX.into()) {
        true => compare_as::<u32>(args, column, keys, workers, plot),
        false => compare_as::<u64>(args, column, keys, workers, plot),
    }
}

fn read(path: &Path, column: &str, workers: &Workers) -> Result<Vec<u64>> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(File::open(path)?)?;
    let names: Vec<_> = builder.schema().fields().iter().map(|field| field.name()).collect();
    let position = names.iter().position(|name| *name == column);
    let position = position.or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(column)));
    let position = position.ok_or_else(|| anyhow!("the columns are {names:?}"))?;
    let rows = usize::try_from(builder.metadata().file_metadata().num_rows())?;
    ensure_memory(rows.saturating_mul(READING_BYTES_PER_ROW))?;
    let mask = ProjectionMask::roots(builder.parquet_schema(), [position]);
    let reader = builder.with_projection(mask).with_batch_size(SEGMENT_ROWS).build()?;
    let keys = knapdb_store::keys_of(&reader.schema(), &reader.collect::<Result<Vec<_>, _>>()?, workers)?;
    ensure!(!keys.is_empty(), "it has no values");
    Ok(keys)
}

fn compare_as<K: Key>(
    args: &Args,
    column: &str,
    wide: Vec<u64>,
    workers: &Workers,
    plot: &mut Option<Plot>,
) -> Result<Vec<Value>> {
    args.ensure_memory::<K>(wide.len())?;
    let mut keys = HugeBuffer::zeroed(wide.len())?;
    keys.iter_mut().zip(wide).for_each(|(key, wide)| *key = K::truncate(wide));
    let mut sample: Vec<_> = keys.iter().copied().step_by(keys.len().div_ceil(QUANTILES)).collect();
    sample.sort_unstable();
    let quantile =
        |share: K| sample[((u128::from(share.widen()) * sample.len() as u128) >> K::BITS) as usize];
    let mut patterns = args.ranges::<K>()?;
    for range in patterns.iter_mut().flat_map(|(_, ranges)| ranges) {
        *range = KeyRange::new(quantile(range.low), quantile(range.high));
    }
    args.compare((column, keys), &patterns, workers, plot)
}
