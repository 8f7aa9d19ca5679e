//! `knapdb-lab index`: one sequence of range sums, on each strategy in turn.

mod baselines;
mod contender;
#[cfg(feature = "parquet")]
mod own_column;
mod record;
mod workload;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use knapdb_index::{Options, Pacing, PlainKeys, Workers};
use knapdb_kernels::{CrackKernel, HugeBuffer, Key, KeyRange};
use knapdb_lab::{Data, Pattern, read_query_log};
use serde_json::{Value, json};

use self::contender::Contender;
use self::workload::Workload;
use crate::bench::{
    Chosen, Setup, chosen, ensure_memory, parse_kernel, parse_multiple, parse_share, warm_memory, with_key,
};
use crate::plot::Plot;

const DEFAULT_QUERIES: usize = 10_000;
/// What a run keeps for each query: its range, answers and time, and its share of the oracle.
const BYTES_PER_QUERY: usize = 512;

/// The name of a pattern, and its queries.
type Queries<K> = (&'static str, Vec<KeyRange<K>>);

#[derive(clap::Parser)]
pub(crate) struct Args {
    /// The strategies to run, with commas between them, or `all` (see `knapdb-lab list`). The lab
    /// also has textbook-crack, textbook-stochastic, avl and art
    #[arg(long, value_name = "NAME", value_parser = Contender::parse)]
    strategy: Chosen<Contender>,
    /// How many queries [default: 10000, or all of a query log]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    queries: Option<u32>,
    #[arg(long, default_value = "random", help = choices("Where successive queries fall", &Pattern::ALL.map(Pattern::name)))]
    #[arg(value_parser = |text: &str| chosen(text, &Pattern::ALL, Pattern::name))]
    pattern: Chosen<Pattern>,
    #[arg(long, default_value = "uniform", help = choices("How the keys are spread", &Data::ALL.map(Data::name)))]
    #[arg(value_parser = |text: &str| chosen(text, &Data::ALL, Data::name))]
    data: Chosen<Data>,
    /// The share of the domain in each range; 0 asks for single keys
    #[arg(long, default_value = "0.01", value_parser = parse_share, allow_negative_numbers = true)]
    selectivity: f64,
    /// Take the ranges' starts from the last field of each line of a file
    #[arg(long, value_name = "FILE", conflicts_with = "pattern")]
    query_log: Option<PathBuf>,
    /// Take the keys from a Parquet file. Patterns and selectivity are then in shares of its rows
    #[cfg(feature = "parquet")]
    #[arg(long, value_name = "FILE", requires = "column", conflicts_with_all = ["data", "rows", "key_bits"])]
    parquet: Option<PathBuf>,
    /// The column of the Parquet file
    #[cfg(feature = "parquet")]
    #[arg(long, value_name = "NAME", requires = "parquet")]
    column: Option<String>,
    /// The most that a query may take while it indexes, in scans
    #[arg(long, default_value = "1.2", value_parser = parse_multiple)]
    budget: f64,
    #[arg(long, default_value = "greedy", help = format!("How much a progressive strategy does with each query: {}", Pacing::FORMS))]
    pacing: Pacing,
    /// The loop that cracks: branching, predicated, vectorized or simd
    #[arg(long, default_value = "simd", value_parser = parse_kernel)]
    crack_kernel: CrackKernel,
    /// Pieces of at most this many rows are filtered, and not cracked
    #[arg(long, value_name = "ROWS", default_value_t = Options::MIN_PIECE_ROWS)]
    crack_threshold: usize,
    /// Deal the queries to this many threads that ask at once, each on its own
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    clients: u16,
    /// Stop a strategy when it has taken this many times the least total so far
    #[arg(long, value_name = "TIMES", value_parser = parse_multiple)]
    give_up: Option<f64>,
    /// Draw the time of each query, and the total time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) setup: Setup,
}

fn choices(what: &str, names: &[&str]) -> String {
    format!("{what}: {}; several with commas, or all", names.join(", "))
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    ensure!(args.plot.is_none() || !args.is_matrix(), "a plot shows one pattern on one data shape");
    let (workers, mut plot) = (args.setup.workers()?, args.plot.as_deref().map(Plot::create).transpose()?);
    let rows = args.measure(&workers, &mut plot)?;
    plot.map(Plot::save).transpose()?;
    Ok(rows)
}

impl Args {
    fn is_matrix(&self) -> bool {
        self.pattern.0.len() * self.data.0.len() > 1
    }

    fn measure(&self, workers: &Workers, plot: &mut Option<Plot>) -> Result<Vec<Value>> {
        #[cfg(feature = "parquet")]
        if let Some((path, column)) = self.parquet.as_ref().zip(self.column.as_ref()) {
            return own_column::compare(self, path, column, workers, plot);
        }
        with_key!(self.setup.key_bits, compare_generated(self, workers, plot))
    }

    fn ensure_memory<K: Key>(&self, rows: usize) -> Result<()> {
        let index_bytes = self.strategy.0.iter().map(|contender| contender.peak_bytes::<K>(rows)).max();
        let query_bytes = self.queries.unwrap_or(0) as usize * BYTES_PER_QUERY;
        ensure_memory(rows * size_of::<K>() + index_bytes.unwrap_or(0) + query_bytes)
    }

    fn ranges<K: Key>(&self) -> Result<Vec<Queries<K>>> {
        let queries = self.queries.map(|queries| queries as usize);
        let Some(path) = &self.query_log else {
            let ranges = |pattern: &Pattern| {
                pattern.ranges(queries.unwrap_or(DEFAULT_QUERIES), self.selectivity, self.setup.seed)
            };
            return Ok(self.pattern.0.iter().map(|pattern| (pattern.name(), ranges(pattern))).collect());
        };
        let mut ranges = read_query_log(path, self.selectivity)?;
        ranges.truncate(queries.unwrap_or(usize::MAX));
        Ok(vec![("logged", ranges)])
    }

    /// Runs every contender with every pattern on one column.
    fn compare<K: Key>(
        &self,
        (data, keys): (&str, HugeBuffer<K>),
        patterns: &[Queries<K>],
        workers: &Workers,
        plot: &mut Option<Plot>,
    ) -> Result<Vec<Value>> {
        let (rows, keys, mut results) =
            (keys.len(), Arc::new(PlainKeys::new(workers.simd(), keys)), Vec::new());
        for (pattern, ranges) in patterns {
            let (workload, mut least_s) = (Workload::new(&keys, ranges, workers, self), f64::INFINITY);
            for &contender in &self.strategy.0 {
                let scan_s = workload.plain_scan_s()?;
                warm_memory(contender.peak_bytes::<K>(rows))?;
                let record = workload.run(contender, least_s * self.give_up.unwrap_or(f64::INFINITY))?;
                least_s = least_s.min(record.total_s);
                if let Some(plot) = plot {
                    plot.title = format!("{} {pattern} queries on {rows} rows ({data})", ranges.len());
                    plot.add(contender.name(), &record.times);
                }
                let mut result =
                    if self.is_matrix() { json!({"data": data, "pattern": pattern}) } else { json!({}) };
                record.describe(scan_s, self.give_up.is_some(), &mut result);
                results.push(result);
            }
        }
        Ok(results)
    }
}

fn compare_generated<K: Key>(args: &Args, workers: &Workers, plot: &mut Option<Plot>) -> Result<Vec<Value>> {
    let Setup { rows, seed, .. } = args.setup;
    args.ensure_memory::<K>(rows)?;
    let (patterns, mut results) = (args.ranges::<K>()?, Vec::new());
    for data in &args.data.0 {
        results.extend(args.compare(
            (data.name(), data.generate(rows, seed, workers)?),
            &patterns,
            workers,
            plot,
        )?);
    }
    Ok(results)
}
