//! `knapdb-lab holistic`: queries on many columns. Either each query has all threads, or it has one
//! and the others refine indexes meanwhile (Petraki, Idreos and Manegold, SIGMOD 2015).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use knapdb_index::{
    Budget, Keys, Options, PlainKeys, Query, RangeIndex, Strategy, Usage, Wanted, Weight, Workers,
};
use knapdb_kernels::{CrackKernel, Key, KeyRange, OutOfMemory};
use knapdb_lab::{Answer, Data, expected_answers};
use serde_json::{Value, json};

use crate::bench::{Sequence, Setup, ensure_memory, parse_kernel, progress, timed, warm_memory, with_key};
use crate::plot::Plot;

const BUDGET: Budget = Budget::scans(1.2);
const BYTES_PER_QUERY: usize = 512;

#[derive(clap::Parser)]
#[command(mut_arg("rows", |rows| rows.default_value("20000000")))]
pub(crate) struct Args {
    /// How many columns the queries choose from
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    columns: u8,
    #[command(flatten)]
    sequence: Sequence,
    /// Idle time before each query, which is not counted
    #[arg(long, value_name = "MS", default_value_t = 0)]
    pause: u16,
    /// The loop that cracks: branching, predicated, vectorized or simd
    #[arg(long, default_value = "simd", value_parser = parse_kernel)]
    crack_kernel: CrackKernel,
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    with_key!(args.setup.key_bits, measure(args))
}

struct Tuned<K> {
    index: Box<dyn RangeIndex<K>>,
    queries: AtomicU64,
    exact_hits: AtomicU64,
}

/// A column, a range, and the right answer.
type Question<K> = (usize, KeyRange<K>, Answer);

fn measure<K: Key>(args: &Args) -> Result<Vec<Value>> {
    let (Setup { rows, seed, .. }, width, queries) =
        (args.setup, usize::from(args.columns), args.sequence.queries as usize);
    let index_bytes = width * Strategy::Auto.peak_bytes::<K>(rows);
    ensure_memory(width * rows * size_of::<K>() + index_bytes + queries * BYTES_PER_QUERY)?;
    let (workers, mut plot) = (args.setup.workers()?, args.sequence.plot()?);
    let (ranges, mut rng) = (args.sequence.ranges::<K>(seed), Rng::with_seed(seed));
    let mut questions: Vec<Question<K>> =
        ranges.iter().map(|&range| (rng.usize(..width), range, Answer::default())).collect();
    let mut columns: Vec<Arc<dyn Keys<K>>> = Vec::new();
    for column in 0..width {
        let keys = Data::Uniform.generate::<K>(rows, seed.wrapping_add(column as u64), &workers)?;
        let answers = questions.iter_mut().zip(expected_answers(&keys, &ranges, &workers));
        answers
            .filter(|(question, _)| question.0 == column)
            .for_each(|(question, answer)| question.2 = answer);
        columns.push(Arc::new(PlainKeys::new(workers.simd(), keys)));
    }

    let plain = [Strategy::Crack, Strategy::RefinedMergeCrack, Strategy::ChunkedCrack, Strategy::Auto]
        .map(|strategy| (strategy, None));
    let mut results = Vec::new();
    for (strategy, weight) in
        plain.into_iter().chain(Weight::ALL.map(|weight| (Strategy::LatchedCrack, Some(weight))))
    {
        let name = weight.map_or(strategy.to_string(), |weight| format!("holistic-{}", weight.name()));
        let options = Options { kernel: args.crack_kernel, waits_for_steps: true, ..Options::default() };
        let open = |keys: &Arc<_>| Tuned {
            index: strategy.open(Arc::clone(keys), options),
            queries: 0.into(),
            exact_hits: 0.into(),
        };
        let (indexes, is_over, alone) = (
            columns.iter().map(open).collect::<Vec<_>>(),
            AtomicBool::new(false),
            Workers::single(workers.simd()),
        );
        warm_memory(index_bytes)?;
        let times = std::thread::scope(|scope| {
            let spawn = |(weight, seed)| {
                let (indexes, is_over, alone) = (&indexes, &is_over, &alone);
                scope.spawn(move || refine(indexes, rows, (weight, Rng::with_seed(seed)), alone, is_over))
            };
            let helpers: Vec<_> =
                weight.into_iter().cycle().zip(1..workers.threads() as u64).map(spawn).collect();
            let times =
                ask_all(&name, &indexes, &questions, if weight.is_some() { &alone } else { &workers }, args);
            is_over.store(true, Ordering::Relaxed);
            helpers.into_iter().try_for_each(|helper| {
                helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })?;
            times
        })?;
        results.push(json!({
            "strategy": name,
            "total_s": times.iter().sum::<f64>(),
            "max_s": times.iter().copied().fold(0.0, f64::max),
            "pieces": indexes.iter().map(|tuned| tuned.index.status().pieces).sum::<usize>(),
        }));
        if let Some(plot) = &mut plot {
            plot.title = format!("{queries} queries over {width} columns of {rows} rows");
            plot.add(&name, &times);
        }
    }
    plot.map(Plot::save).transpose()?;
    Ok(results)
}

fn ask_all<K: Key>(
    name: &str,
    indexes: &[Tuned<K>],
    questions: &[Question<K>],
    workers: &Workers,
    args: &Args,
) -> Result<Vec<f64>> {
    let bar = progress(name, questions.len());
    let ask = |&(column, range, expected): &Question<K>| {
        std::thread::sleep(Duration::from_millis(args.pause.into()));
        let Tuned { index, queries, exact_hits } = &indexes[column];
        let pieces = index.status().pieces;
        queries.fetch_add(1, Ordering::Relaxed);
        let (answer, seconds) =
            timed(|| index.aggregate(&[range], Wanted::KEYS, &mut Query::new(workers, BUDGET)));
        ensure!(Answer::from(answer.keys) == expected, "{name} is wrong on {range:?}");
        exact_hits.fetch_add((index.status().pieces == pieces).into(), Ordering::Relaxed);
        Ok(seconds)
    };
    let times = bar.wrap_iter(questions.iter()).map(ask).collect();
    bar.finish_and_clear();
    times
}

/// A holistic worker. It ends when every index is optimal, or the queries are over.
fn refine<K: Key>(
    indexes: &[Tuned<K>],
    rows: usize,
    (weight, mut rng): (Weight, Rng),
    workers: &Workers,
    is_over: &AtomicBool,
) -> Result<(), OutOfMemory> {
    while !is_over.load(Ordering::Relaxed) {
        let open: Vec<_> = indexes.iter().filter(|tuned| !tuned.index.is_settled()).collect();
        let usage = |tuned: &&Tuned<K>| {
            let [queries, exact_hits] =
                [&tuned.queries, &tuned.exact_hits].map(|count| count.load(Ordering::Relaxed));
            Usage { rows, pieces: tuned.index.status().pieces, queries, exact_hits }
        };
        let Some(chosen) = weight.choose(&open.iter().map(usage).collect::<Vec<_>>(), &mut rng) else {
            break;
        };
        (0..Weight::CRACKS).try_for_each(|_| open[chosen].index.advance(workers, Instant::now()))?;
    }
    Ok(())
}
