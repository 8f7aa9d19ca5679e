//! What every measurement shares: its flags, its memory and its clock.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use knapdb_index::Workers;
use knapdb_kernels::{HugeBuffer, MAX_SEGMENTS, SEGMENT_ROWS, Simd};
use sysinfo::System;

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
    /// The seed of the data and the queries
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,
    /// Print a JSON object on each line instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum KeyBits {
    #[value(name = "32")]
    Narrow,
    #[value(name = "64")]
    Wide,
}

fn parse_rows(text: &str) -> Result<usize> {
    let (rows, most): (u64, _) = (text.parse()?, MAX_SEGMENTS as u64 * SEGMENT_ROWS as u64 - 1);
    ensure!((1..=most).contains(&rows), "a column has from 1 to {most} rows");
    Ok(rows.try_into()?)
}

impl Setup {
    pub(crate) fn workers(&self) -> Result<Workers> {
        let asked = self.threads.and_then(|threads| NonZeroUsize::new(threads.into()));
        let threads =
            asked.or_else(|| std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
        Ok(Workers::new(Simd::detect()?, threads)?)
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
