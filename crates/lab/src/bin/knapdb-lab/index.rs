//! `knapdb-lab index`: one sequence of range sums, on each strategy in turn.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use knapdb_index::{Budget, Keys, Options, PlainKeys, Query, RangeIndex, Strategy, Wanted, Workers};
use knapdb_kernels::{Key, KeyRange};
use knapdb_lab::{Answer, Data, Pattern, checksum, expected_answers, read_query_log};
use serde_json::{Value, json};

use crate::bench::{KeyBits, Setup, ensure_memory, median_of, progress, timed, warm_memory};
use crate::report;

const DEFAULT_QUERIES: usize = 10_000;
const BASELINE_SCANS: usize = 21;
const VARIANCE_QUERIES: usize = 100;
/// What a run keeps for each query: its range, answers and time, and its share of the oracle.
const BYTES_PER_QUERY: usize = 512;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The strategies to run, with commas between them (see `knapdb-lab list`)
    #[arg(long, required = true, value_delimiter = ',', value_name = "NAME")]
    strategy: Vec<Strategy>,
    /// How many queries [default: 10000, or all of a query log]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    queries: Option<u32>,
    /// Where successive queries fall
    #[arg(long, value_enum, default_value = "random")]
    pattern: Pattern,
    /// How the keys are spread
    #[arg(long, value_enum, default_value = "uniform")]
    data: Data,
    /// The share of the domain in each range; 0 asks for single keys
    #[arg(long, default_value = "0.01", value_parser = parse_share, allow_negative_numbers = true)]
    selectivity: f64,
    /// Take the ranges' starts from the last field of each line of a file
    #[arg(long, value_name = "FILE", conflicts_with = "pattern")]
    query_log: Option<PathBuf>,
    /// The most that a query may take while it indexes, in scans
    #[arg(long, default_value = "1.2", value_parser = parse_scans)]
    budget: Budget,
    #[command(flatten)]
    setup: Setup,
}

fn parse_share(text: &str) -> Result<f64> {
    let share = text.parse()?;
    ensure!((0.0..=1.0).contains(&share), "it must be from 0 to 1");
    Ok(share)
}

fn parse_scans(text: &str) -> Result<Budget> {
    let multiple = text.parse()?;
    ensure!((1.0..f64::INFINITY).contains(&multiple), "it must be 1 or more");
    Ok(Budget::scans(multiple))
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let rows = match args.setup.key_bits {
        KeyBits::Narrow => compare::<u32>(args),
        KeyBits::Wide => compare::<u64>(args),
    };
    Ok(report::print(&rows?, args.setup.json)?)
}

/// A column, the queries to ask of it, and their right answers.
struct Workload<K> {
    keys: Arc<dyn Keys<K>>,
    ranges: Vec<KeyRange<K>>,
    expected: Vec<Answer>,
    workers: Workers,
    budget: Budget,
}

fn compare<K: Key>(args: &Args) -> Result<Vec<Value>> {
    let (Setup { rows, seed, .. }, workers) = (args.setup, args.setup.workers()?);
    let queries = args.queries.map(|queries| queries as usize);
    let index_bytes = args.strategy.iter().map(|strategy| strategy.peak_bytes::<K>(rows)).max().unwrap_or(0);
    ensure_memory(rows * size_of::<K>() + index_bytes + queries.unwrap_or(0) * BYTES_PER_QUERY)?;
    let mut ranges = match &args.query_log {
        Some(path) => read_query_log(path, args.selectivity)?,
        None => args.pattern.ranges(queries.unwrap_or(DEFAULT_QUERIES), args.selectivity, seed),
    };
    ranges.truncate(queries.unwrap_or(usize::MAX));
    let keys = Arc::new(PlainKeys::new(workers.simd(), args.data.generate::<K>(rows, seed, &workers)?));
    let expected = expected_answers(keys.as_slice(), &ranges, &workers);
    let workload = Workload { keys, ranges, expected, workers, budget: args.budget };

    let measure = |&strategy: &Strategy| {
        let scan_s = workload.plain_scan_s()?;
        warm_memory(strategy.peak_bytes::<K>(rows))?;
        Ok(workload.run(strategy)?.summary(scan_s))
    };
    args.strategy.iter().map(measure).collect()
}

impl<K: Key> Workload<K> {
    /// Asks query `number`, checks its answer, and returns that with the seconds it took.
    fn ask(&self, index: &dyn RangeIndex<K>, strategy: Strategy, number: usize) -> Result<(Answer, f64)> {
        let (range, expected) = (self.ranges[number], self.expected[number]);
        let ask = || index.aggregate(&[range], Wanted::KEYS, &mut Query::new(&self.workers, self.budget));
        let (answer, seconds) = timed(ask);
        let answer = Answer::from(answer.keys);
        ensure!(
            answer == expected,
            "{strategy} is wrong on query {}, {range:?}: {answer:?}, not {expected:?}",
            number + 1
        );
        Ok((answer, seconds))
    }

    fn plain_scan_s(&self) -> Result<f64> {
        let scan = Strategy::Scan.open(Arc::clone(&self.keys), Options::default());
        median_of(BASELINE_SCANS, |repeat| {
            Ok(self.ask(&*scan, Strategy::Scan, repeat % self.ranges.len())?.1)
        })
    }

    fn run(&self, strategy: Strategy) -> Result<Run> {
        let bar = progress(strategy, self.ranges.len());
        let (index, opening_s) = timed(|| strategy.open(Arc::clone(&self.keys), Options::default()));
        let mut run =
            Run { strategy, times: Vec::new(), answers: Vec::new(), converged_at: None, peak_bytes: 0 };
        for number in 0..self.ranges.len() {
            let (answer, seconds) = self.ask(&*index, strategy, number)?;
            run.answers.push(answer);
            run.times.push(seconds);
            if run.converged_at.is_none() && strategy != Strategy::Scan {
                run.peak_bytes = run.peak_bytes.max(index.status().bytes);
                run.converged_at = index.is_settled().then_some(number + 1);
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        run.times[0] += opening_s;
        Ok(run)
    }
}

/// What one strategy did with a workload.
struct Run {
    strategy: Strategy,
    times: Vec<f64>,
    answers: Vec<Answer>,
    converged_at: Option<usize>,
    peak_bytes: usize,
}

impl Run {
    fn summary(&self, scan_s: f64) -> Value {
        let early = &self.times[..self.times.len().min(VARIANCE_QUERIES)];
        let mean = early.iter().sum::<f64>() / early.len() as f64;
        let mut saved_s = 0.0;
        let payoff = self.times.iter().position(|seconds| {
            saved_s += scan_s - seconds;
            saved_s > 0.0
        });
        let total_s: f64 = self.times.iter().sum();
        json!({
            "strategy": self.strategy.name(),
            "scan_s": scan_s,
            "first_s": self.times[0],
            "max_s": self.times.iter().copied().fold(0.0, f64::max),
            "total_s": total_s,
            "total_scans": total_s / scan_s,
            "converged_at": self.converged_at,
            "payoff_at": payoff.filter(|_| self.strategy != Strategy::Scan).map(|index| index + 1),
            "variance_100": early.iter().map(|seconds| (seconds - mean).powi(2)).sum::<f64>() / early.len() as f64,
            "index_bytes": self.peak_bytes,
            "checksum": checksum(&self.answers),
        })
    }
}
