//! `knapdb-lab updates`: range sums, with rows inserted and deleted between them.
//!
//! A strategy that ripples takes the inserts itself. For any other they are a tail that is scanned.

use std::sync::Arc;

use anyhow::{Result, ensure};
use fastrand::Rng;
use knapdb_index::{Budget, Deleted, Keys, Options, PlainKeys, Query, Strategy, Wanted, Workers};
use knapdb_kernels::{Key, KeyRange, RowId, Run};
use knapdb_lab::{Answer, Data, expected_answers};
use serde_json::{Value, json};

use crate::bench::{Chosen, Sequence, Setup, chosen, ensure_memory, progress, timed, warm_memory, with_key};
use crate::plot::Plot;

const BUDGET: Budget = Budget::scans(1.2);
/// What a run keeps for each query, and for each changed row.
const BYTES_PER_ITEM: usize = 256;

#[derive(clap::Parser)]
#[command(mut_arg("rows", |rows| rows.default_value("20000000")))]
#[command(mut_arg("queries", |queries| queries.default_value("2000")))]
pub(crate) struct Args {
    /// The strategies to run, with commas between them, or `all`
    #[arg(long, default_value = "auto,crack,stochastic,coarse,progressive-msd")]
    #[arg(value_parser = |text: &str| chosen(text, &Strategy::ALL, Strategy::name))]
    strategy: Chosen<Strategy>,
    #[command(flatten)]
    sequence: Sequence,
    /// A batch of changes comes before every so many queries
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    every: u32,
    /// The rows that a batch inserts, and about as many that it deletes
    #[arg(long, default_value_t = 100)]
    batch: u16,
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    with_key!(args.setup.key_bits, measure(args))
}

/// A query, the changes before it, and its right answers with and without changes.
struct Step<K> {
    inserted: Vec<K>,
    deleted: Vec<RowId>,
    range: KeyRange<K>,
    expected: [Answer; 2],
}

fn script<K: Key>(args: &Args, keys: &[K], workers: &Workers) -> Vec<Step<K>> {
    let ranges = args.sequence.ranges::<K>(args.setup.seed);
    let (mut rng, mut gone, mut added) =
        (Rng::with_seed(args.setup.seed), std::collections::BTreeSet::new(), Vec::new());
    let steps = (0u32..).zip(&ranges).zip(expected_answers(keys, &ranges, workers)).map(
        |((number, &range), unchanged)| {
            let batch = if number.is_multiple_of(args.every) { args.batch } else { 0 };
            let inserted: Vec<_> = (0..batch).map(|_| K::truncate(rng.u64(..))).collect();
            let picked = (0..batch).map(|_| RowId(rng.usize(..keys.len()) as u32));
            let deleted = picked.filter(|&row| gone.insert((keys[row.0 as usize], row))).collect();
            added.extend(&inserted);
            let more = Answer::of(added.iter().copied().filter(|&key| range.contains(key)));
            let less = Answer::of(
                gone.range((range.low, RowId(0))..=(range.high, RowId(u32::MAX))).map(|pair| pair.0),
            );
            let changed = Answer {
                count: unchanged.count + more.count - less.count,
                sum: unchanged.sum + more.sum - less.sum,
            };
            Step { inserted, deleted, range, expected: [unchanged, changed] }
        },
    );
    steps.collect()
}

fn measure<K: Key>(args: &Args) -> Result<Vec<Value>> {
    let (Setup { rows, seed, .. }, queries) = (args.setup, args.sequence.queries as usize);
    let changes = queries.div_ceil(args.every as usize) * usize::from(args.batch);
    let index_bytes =
        args.strategy.0.iter().map(|strategy| strategy.peak_bytes::<K>(rows)).max().unwrap_or(0);
    ensure_memory(rows * size_of::<K>() + index_bytes + (queries + changes) * BYTES_PER_ITEM)?;
    ensure!(
        u32::try_from(rows + changes).is_ok(),
        "the rows and the inserts together must be fewer than 2^32"
    );
    let (workers, mut plot) = (args.setup.workers()?, args.sequence.plot()?);
    let keys = Data::Uniform.generate::<K>(rows, seed, &workers)?;
    let steps = script(args, &keys, &workers);
    let keys: Arc<dyn Keys<K>> = Arc::new(PlainKeys::new(workers.simd(), keys));

    let mut results = Vec::new();
    for &strategy in &args.strategy.0 {
        warm_memory(index_bytes)?;
        let ((unchanged, _), (times, ripples)) =
            (play(strategy, &keys, &steps, false, &workers)?, play(strategy, &keys, &steps, true, &workers)?);
        let late = |times: &[f64]| {
            times.iter().rev().take(queries.div_ceil(10)).sum::<f64>() / queries.div_ceil(10) as f64
        };
        results.push(json!({
            "strategy": strategy.name(),
            "inserts": if ripples { "rippled" } else { "scanned" },
            "total_s": times.iter().sum::<f64>(),
            "total_unchanged_s": unchanged.iter().sum::<f64>(),
            "late_query_s": late(&times),
            "late_unchanged_s": late(&unchanged),
        }));
        if let Some(plot) = &mut plot {
            plot.title =
                format!("{queries} queries on {rows} rows, with {changes} inserts and as many deletes");
            plot.add(strategy.name(), &times);
        }
    }
    plot.map(Plot::save).transpose()?;
    Ok(results)
}

/// The time of each step, and whether the index took the inserts.
fn play<K: Key>(
    strategy: Strategy,
    keys: &Arc<dyn Keys<K>>,
    steps: &[Step<K>],
    changes: bool,
    workers: &Workers,
) -> Result<(Vec<f64>, bool)> {
    let (index, bar) = (strategy.open(Arc::clone(keys), Options::default()), progress(strategy, steps.len()));
    let (mut deleted, mut tail, mut times) = (None::<Arc<Deleted>>, Vec::new(), Vec::new());
    let (mut ids, mut ripples) = ((keys.rows() as u32..).map(RowId), false);
    for step in bar.wrap_iter(steps.iter()) {
        let (totals, seconds) = timed(|| {
            if changes && !step.inserted.is_empty() {
                let rows: Vec<_> = ids.by_ref().take(step.inserted.len()).collect();
                ripples = index.insert(Run { keys: &step.inserted, rows: &rows }, workers);
                tail.extend(step.inserted.iter().filter(|_| !ripples));
                deleted =
                    Some(Arc::new(deleted.take().unwrap_or_default().and(step.deleted.iter().copied())));
            }
            let mut query = Query::new(workers, BUDGET);
            query.deleted.clone_from(&deleted);
            let mut totals = index.aggregate(&[step.range], Wanted::KEYS, &mut query).keys;
            totals.merge(workers.simd().totals(&tail, step.range));
            totals
        });
        ensure!(
            Answer::from(totals) == step.expected[usize::from(changes)],
            "{strategy} is wrong on {:?}",
            step.range
        );
        times.push(seconds);
    }
    bar.finish_and_clear();
    Ok((times, ripples))
}
