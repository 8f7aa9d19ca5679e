//! What every measurement shares: its flags, its memory and its clock.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use knapdb_index::Workers;
use knapdb_kernels::{CrackKernel, HugeBuffer, Key, KeyRange, MAX_SEGMENTS, RowId, SEGMENT_ROWS, Simd};
use knapdb_lab::Pattern;
use sysinfo::System;

use crate::plot::Plot;

const PAGE_BYTES: usize = 4096;

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Setup {
    /// Rows in the column
    #[arg(long, default_value = "100000000", value_parser = parse_rows)]
    pub(crate) rows: usize,
    /// The width of a key
    #[arg(long, value_enum, default_value = "32")]
    pub(crate) key_bits: KeyBits,
    /// Threads to use [default: all cores]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(crate) threads: Option<u16>,
    /// Tie each thread to a core
    #[arg(long)]
    pub(crate) pin: bool,
    /// The seed of the data and the queries
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,
    /// Print a JSON object on each line instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

/// A sequence of random ranges, and a plot of their times.
#[derive(clap::Args)]
pub(crate) struct Sequence {
    /// How many queries
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) queries: u32,
    /// The share of the domain in each range
    #[arg(long, default_value = "0.01", value_parser = parse_share, allow_negative_numbers = true)]
    selectivity: f64,
    /// Draw the time of each query, and the total time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

impl Sequence {
    pub(crate) fn ranges<K: Key>(&self, seed: u64) -> Vec<KeyRange<K>> {
        Pattern::Random.ranges(self.queries as usize, self.selectivity, seed)
    }

    pub(crate) fn plot(&self) -> Result<Option<Plot>> {
        self.plot.as_deref().map(Plot::create).transpose()
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum KeyBits {
    #[value(name = "32")]
    Narrow,
    #[value(name = "64")]
    Wide,
}

/// Calls a function that is generic over the key, with the width that `bits` names.
macro_rules! with_key {
    ($bits:expr, $function:ident($($argument:expr),*)) => {
        match $bits {
            $crate::bench::KeyBits::Narrow => $function::<u32>($($argument),*),
            $crate::bench::KeyBits::Wide => $function::<u64>($($argument),*),
        }
    };
}
pub(crate) use with_key;

pub(crate) fn parse_share(text: &str) -> Result<f64> {
    let share = text.parse()?;
    ensure!((0.0..=1.0).contains(&share), "it must be from 0 to 1");
    Ok(share)
}

pub(crate) fn parse_multiple(text: &str) -> Result<f64> {
    let multiple = text.parse()?;
    ensure!((1.0..f64::INFINITY).contains(&multiple), "it must be 1 or more");
    Ok(multiple)
}

/// The one of `all` that `text` names.
pub(crate) fn named<T: Copy>(text: &str, all: &[T], name: impl Fn(T) -> &'static str) -> Result<T> {
    let names = || all.iter().map(|&item| name(item)).collect::<Vec<_>>().join(", ");
    all.iter()
        .copied()
        .find(|&item| name(item).eq_ignore_ascii_case(text))
        .ok_or_else(|| anyhow!("the names are {}", names()))
}

/// Those of `all` that `text` names, with commas between them, or all for `all`.
pub(crate) fn chosen<T: Copy>(text: &str, all: &[T], name: impl Fn(T) -> &'static str) -> Result<Chosen<T>> {
    if text == "all" {
        return Ok(Chosen(all.to_vec()));
    }
    let find =
        |word| named(word, all, &name).map_err(|error| anyhow!("{word:?} is unknown; {error}, or all"));
    text.split(',').map(find).collect::<Result<_>>().map(Chosen)
}

/// The items that one flag names: at least one.
#[derive(Clone)]
pub(crate) struct Chosen<T>(pub(crate) Vec<T>);

pub(crate) fn parse_kernel(text: &str) -> Result<CrackKernel> {
    named(text, &CrackKernel::ALL, CrackKernel::name)
}

pub(crate) fn parse_rows(text: &str) -> Result<usize> {
    let (rows, most): (u64, _) = (text.parse()?, MAX_SEGMENTS as u64 * SEGMENT_ROWS as u64 - 1);
    ensure!((1..=most).contains(&rows), "a column has from 1 to {most} rows");
    Ok(rows.try_into()?)
}

impl Setup {
    pub(crate) fn workers(&self) -> Result<Workers> {
        let asked = self.threads.and_then(|threads| NonZeroUsize::new(threads.into()));
        let threads =
            asked.or_else(|| std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
        let start = if self.pin { Workers::pinned } else { Workers::new };
        Ok(start(Simd::detect()?, threads)?)
    }
}

/// Refuses a run that needs more memory than is free.
pub(crate) fn ensure_memory(bytes: usize) -> Result<()> {
    let mut system = System::new();
    system.refresh_memory();
    let limit =
        system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory.saturating_sub(limits.rss));
    let (needed, free) = (bytes as u64, system.available_memory().min(limit));
    ensure!(
        needed <= free,
        "this run needs {} of memory, but {} is free",
        HumanBytes(needed),
        HumanBytes(free)
    );
    Ok(())
}

/// Touches and frees memory. On a virtual machine, the first touch of a page that has long been
/// free is far slower than a later one, and would be charged to whichever contender ran first.
pub(crate) fn warm_memory(bytes: usize) -> Result<()> {
    let mut memory = HugeBuffer::<u8>::zeroed(bytes)?;
    memory.iter_mut().step_by(PAGE_BYTES).for_each(|byte| *byte = 1);
    std::hint::black_box(&memory);
    Ok(())
}

/// The result of `work`, and the seconds it took.
pub(crate) fn timed<R>(work: impl FnOnce() -> R) -> (R, f64) {
    let began = Instant::now();
    let result = work();
    (result, began.elapsed().as_secs_f64())
}

/// The median of what `measure` returns for each of `repeats` runs.
pub(crate) fn median_of(repeats: usize, measure: impl FnMut(usize) -> Result<f64>) -> Result<f64> {
    let mut times = (0..repeats).map(measure).collect::<Result<Vec<_>>>()?;
    times.sort_by(f64::total_cmp);
    Ok(times[times.len() / 2])
}

/// A bar on standard error, drawn only on a terminal.
pub(crate) fn progress(label: impl ToString, steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}");
    let bar = ProgressBar::new(steps as u64).with_message(label.to_string());
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// The row ids of a column of `rows`, in order.
pub(crate) fn row_ids(rows: usize) -> Result<HugeBuffer<RowId>> {
    let mut ids = HugeBuffer::zeroed(rows)?;
    ids.iter_mut().zip(0..).for_each(|(id, position)| *id = RowId(position));
    Ok(ids)
}

/// A digest of (key, row) pairs that does not depend on their order.
pub(crate) fn digest_pairs<K: Key>(pairs: impl Iterator<Item = (K, u64)>) -> u64 {
    pairs.map(|(key, row)| (key.widen() ^ 0x9E37_79B9).wrapping_mul(row * 2 + 1)).fold(0, u64::wrapping_add)
}

/// As [`digest_pairs`], of keys and their rows.
pub(crate) fn digest<K: Key>(keys: &[K], rows: &[RowId]) -> u64 {
    digest_pairs(keys.iter().zip(rows).map(|(&key, row)| (key, row.0.into())))
}
