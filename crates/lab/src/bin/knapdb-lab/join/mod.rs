//! `knapdb-lab join`: R joined with S on a foreign key, by each algorithm.

mod relations;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use knapdb_index::Workers;
use knapdb_join::{
    Algorithm, Caches, Chunk, Crew, Matches, PROBE_ROWS, Partitioned, Plan, Probe, Sizes, Table, Values,
    dense_range, hot_share,
};
use knapdb_kernels::{Key, Simd, ask_for};
use serde_json::{Value, json};

use self::relations::{Relation, Shape, mix};
use crate::bench::{Chosen, chosen, ensure_memory, parse_rows, progress, timed, warm_memory};
use crate::plot::Plot;

/// A partition of S with more rows is split into tasks.
const TASK_ROWS: usize = 1 << 18;
const READ_AHEAD_ROWS: usize = 32;
const PHASES: [&str; 3] = ["partition", "build", "probe"];

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    /// 16 · 2^20 and 256 · 2^20 rows of 8-byte keys and payloads
    #[value(name = "A")]
    A,
    /// 128 million rows on each side, of 4-byte keys and payloads
    #[value(name = "B")]
    B,
}

#[derive(clap::Parser)]
pub(crate) struct Args {
    #[arg(long, default_value = "all", value_name = "NAME", help = format!("With commas between them: {}", Algorithm::ALL.map(Algorithm::name).join(", ")))]
    #[arg(value_parser = |text: &str| chosen(text, &Algorithm::ALL, Algorithm::name))]
    algorithm: Chosen<Algorithm>,
    /// The sizes and widths
    #[arg(long, value_enum, ignore_case = true, default_value = "B")]
    workload: Workload,
    /// The skew of S's keys, with commas between runs; 0 is uniform
    #[arg(long, default_value = "0", value_delimiter = ',', value_parser = parse_zipf, allow_negative_numbers = true)]
    zipf: Vec<f64>,
    /// Spread the keys over their whole type
    #[arg(long)]
    sparse: bool,
    /// The rows of R, in place of the workload's
    #[arg(long, value_parser = parse_rows)]
    build_rows: Option<usize>,
    /// The rows of S, in place of the workload's
    #[arg(long, value_parser = parse_rows)]
    probe_rows: Option<usize>,
    /// Threads to use, with commas between runs [default: all cores]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// Run the algorithms in turn this many times, and report the fastest run of each
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// The seed of the data
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Draw the time of each phase
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print a JSON object on each line instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

fn parse_zipf(text: &str) -> Result<f64> {
    let zipf = text.parse()?;
    ensure!((0.0..=10.0).contains(&zipf), "it must be from 0 to 10");
    Ok(zipf)
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    match args.workload {
        Workload::A => measure::<u64>(args, [16 << 20, 256 << 20]),
        Workload::B => measure::<u32>(args, [128_000_000; 2]),
    }
}

fn measure<K: Key>(args: &Args, [build_rows, probe_rows]: [usize; 2]) -> Result<Vec<Value>> {
    let rows = [args.build_rows.unwrap_or(build_rows), args.probe_rows.unwrap_or(probe_rows)];
    let pair_bytes = (rows[0] + rows[1]) * 2 * size_of::<K>();
    let passes = if args.algorithm.0.contains(&Algorithm::RadixTwoPass) { 2 } else { 1 };
    let work_bytes = passes * pair_bytes + Table::<K>::bytes_for(Plan::Shared, rows[0]);
    ensure_memory(pair_bytes + work_bytes)?;
    let (all_cores, plot) =
        (std::thread::available_parallelism()?, args.plot.as_deref().map(Plot::create).transpose()?);
    let asked = args.threads.iter().filter_map(|&threads| NonZeroUsize::new(threads.into()));
    let crews = asked
        .chain(args.threads.is_empty().then_some(all_cores))
        .map(|threads| Ok(Workers::new(Simd::detect()?, threads)?));
    let (crews, mut results, mut bars) = (crews.collect::<Result<Vec<_>>>()?, Vec::new(), Vec::new());
    let bar =
        progress("join", args.zipf.len() * crews.len() * args.algorithm.0.len() * usize::from(args.repeats));
    for &zipf in &args.zipf {
        let (r, s, expected) = Shape { rows, zipf, is_sparse: args.sparse, seed: args.seed }
            .generate::<K>(&crews[crews.len() - 1])?;
        let runs: Vec<_> = crews
            .iter()
            .flat_map(|workers| args.algorithm.0.iter().map(move |&each| (workers, each)))
            .collect();
        let mut outcomes = vec![Vec::new(); runs.len()];
        for _ in 0..args.repeats {
            for (&(workers, algorithm), outcomes) in runs.iter().zip(&mut outcomes) {
                warm_memory(work_bytes)?;
                let outcome = join(algorithm, &r, &s, workers)?;
                ensure!(outcome.2 == (rows[1], expected), "{} gave a wrong answer", algorithm.name());
                outcomes.push(outcome);
                bar.inc(1);
            }
        }
        let seconds = |outcome: &Outcome<K>| outcome.1.iter().sum::<f64>();
        let fastest = outcomes
            .into_iter()
            .filter_map(|all| all.into_iter().min_by(|a, b| seconds(a).total_cmp(&seconds(b))));
        for (&(workers, algorithm), (plan, phases, (matches, checksum))) in runs.iter().zip(fastest) {
            let total_s: f64 = phases.iter().sum();
            results.push(json!({
                "algorithm": algorithm.name(),
                "plan": plan.describe(),
                "zipf": zipf,
                "threads": workers.threads(),
                "partition_s": phases[0],
                "build_s": phases[1],
                "probe_s": phases[2],
                "total_s": total_s,
                "tuples_per_s": ((rows[0] + rows[1]) as f64 / total_s) as u64,
                "matches": matches,
                "checksum": checksum >> (u64::BITS - f64::MANTISSA_DIGITS),
            }));
            bars.push((
                format!("{}, Zipf {zipf}, {} threads", algorithm.name(), workers.threads()),
                phases.to_vec(),
            ));
        }
    }
    bar.finish_and_clear();
    if let Some(mut plot) = plot {
        plot.title = format!("{} rows joined with {}, {}-byte keys", rows[0], rows[1], size_of::<K>());
        plot.save_bars(&PHASES, &bars)?;
    }
    Ok(results)
}

/// The plan, the seconds of each phase, and the number and checksum of the matches.
type Outcome<K> = (Plan<K>, [f64; 3], (usize, u64));

fn join<K: Key>(
    algorithm: Algorithm,
    r: &Relation<K>,
    s: &Relation<K>,
    workers: &Workers,
) -> Result<Outcome<K>> {
    let crew = Crew { workers, is_cancelled: &|| false };
    let (partitioned, partition_s) = timed(|| {
        let (build_rows, is_auto) = (r.keys.len(), algorithm == Algorithm::Auto);
        let dense = is_auto.then(|| dense_range([&r.keys[..]].into_iter(), build_rows)).flatten();
        let sizes = Sizes {
            build_rows,
            probe_rows: s.keys.len(),
            dense,
            hot_share: if is_auto { hot_share(&s.keys) } else { 0.0 },
        };
        let plan = Plan::new(algorithm, sizes, Caches::detect());
        let partition = |side: &Relation<K>| {
            Partitioned::new(
                &[Chunk { keys: &side.keys, carried: vec![Values::of(&side.payloads)] }],
                plan.fanout(),
                crew,
            )
        };
        anyhow::Ok((plan, partition(r)?, (plan.fanout().bits() > 0).then(|| partition(s)).transpose()?))
    });
    let (plan, mut built, probing) = partitioned?;
    let (table, build_s) = timed(|| Table::new(plan, &mut built, crew));
    let (keys, payloads, partitions) = match &probing {
        Some(side) => (side.columns[0].values(), side.columns[1].values(), side.partitions().collect()),
        None => (&s.keys[..], &s.payloads[..], Vec::from_iter(Some(0..s.keys.len()))),
    };
    let table = table?;
    let (found, probe_s) =
        timed(|| probe(&table, built.columns[0].values(), (keys, payloads), &partitions, workers));
    Ok((plan, [partition_s, build_s, probe_s], found))
}

fn probe<K: Key>(
    table: &Table<K>,
    partners: &[K],
    (keys, payloads): (&[K], &[K]),
    partitions: &[Range<usize>],
    workers: &Workers,
) -> (usize, u64) {
    let split = |(partition, rows): (usize, &Range<usize>)| {
        let end = rows.end;
        rows.clone().step_by(TASK_ROWS).map(move |start| (partition, start..end.min(start + TASK_ROWS)))
    };
    let (tasks, simd): (Vec<_>, _) =
        (partitions.iter().enumerate().flat_map(split).collect(), workers.simd());
    let start = || (Probe::default(), Matches::default(), 0, 0u64);
    let states = workers.fold(
        workers.threads(),
        &tasks,
        start,
        |(probe, matches, count, checksum), (partition, rows)| {
            table.warm(*partition, rows.len());
            for (start, keys) in rows.clone().step_by(PROBE_ROWS).zip(keys[rows.clone()].chunks(PROBE_ROWS)) {
                table.start(simd, probe, *partition, start, keys);
                table.find(simd, probe, keys, usize::MAX, matches);
                *count += matches.build.len();
                let pairs =
                    matches.build.iter().zip(matches.probe.drain(..)).enumerate().map(|(at, (&r, s))| {
                        ask_for(
                            partners,
                            matches.build.get(at + READ_AHEAD_ROWS).map_or(0, |&later| later as usize),
                        );
                        mix(partners[r as usize], payloads[s as usize])
                    });
                *checksum = pairs.fold(*checksum, u64::wrapping_add);
                matches.build.clear();
            }
        },
    );
    states.iter().fold((0, 0), |(count, checksum), state| (count + state.2, checksum.wrapping_add(state.3)))
}
