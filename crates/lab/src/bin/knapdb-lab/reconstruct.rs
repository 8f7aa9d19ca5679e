//! `knapdb-lab reconstruct`: range queries on one column that add up others, by each way to fetch them.

use std::sync::Arc;

use anyhow::{Result, ensure};
use knapdb_index::{Keys, PlainKeys, Reconstruction};
use knapdb_kernels::{CrackKernel, Key, Pairs};
use knapdb_lab::{Data, expected_sums};
use serde_json::{Value, json};

use crate::bench::{
    Chosen, Sequence, Setup, chosen, ensure_memory, parse_kernel, progress, timed, warm_memory, with_key,
};
use crate::plot::Plot;

/// What a run keeps for each query and attribute.
const BYTES_PER_SUM: usize = 256;

#[derive(clap::Parser)]
#[command(mut_arg("rows", |rows| rows.default_value("20000000")))]
pub(crate) struct Args {
    #[arg(long, default_value = "all", help = format!("With commas between them: {}", Reconstruction::ALL.map(Reconstruction::name).join(", ")))]
    #[arg(value_parser = |text: &str| chosen(text, &Reconstruction::ALL, Reconstruction::name))]
    method: Chosen<Reconstruction>,
    /// The table's columns besides the key
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..))]
    attributes: u8,
    /// How many of them each query adds up, chosen at random
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    projected: u8,
    #[command(flatten)]
    sequence: Sequence,
    /// The loop that cracks: branching, predicated, vectorized or simd
    #[arg(long, default_value = "simd", value_parser = parse_kernel)]
    crack_kernel: CrackKernel,
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    ensure!(
        args.projected <= args.attributes,
        "a query cannot add up {} of {} attributes",
        args.projected,
        args.attributes
    );
    with_key!(args.setup.key_bits, measure(args))
}

fn measure<K: Key>(args: &Args) -> Result<Vec<Value>> {
    let (Setup { rows, seed, .. }, width, queries) =
        (args.setup, usize::from(args.attributes), args.sequence.queries as usize);
    let (table_bytes, map_bytes) =
        (rows * (size_of::<K>() + width * size_of::<u32>()), rows * (width + 1) * Pairs::<K>::ROW_BYTES);
    ensure_memory(table_bytes + map_bytes + queries * width * BYTES_PER_SUM)?;
    let (workers, mut plot) = (args.setup.workers()?, args.sequence.plot()?);
    let keys = Data::Uniform.generate::<K>(rows, seed, &workers)?;
    let generate = |attribute| Data::Uniform.generate::<u32>(rows, seed.wrapping_add(attribute), &workers);
    let attributes = (1..=width as u64).map(generate).collect::<Result<Vec<_>, _>>()?;
    let attributes: Vec<_> = attributes.iter().map(|values| &values[..]).collect();
    let ranges = args.sequence.ranges::<K>(seed);
    let expected: Vec<_> = attributes
        .iter()
        .map(|values| expected_sums(&keys, |row| values[row].into(), &ranges, &workers))
        .collect();
    let keys: Arc<dyn Keys<K>> = Arc::new(PlainKeys::new(workers.simd(), keys));

    let mut results = Vec::new();
    for &method in &args.method.0 {
        warm_memory(map_bytes)?;
        let (mut rng, mut times, bar) =
            (fastrand::Rng::with_seed(seed), Vec::new(), progress(method.name(), queries));
        let (projector, starting_s) = timed(|| method.start(&keys, &attributes, args.crack_kernel, &workers));
        let mut projector = projector?;
        for (number, &range) in bar.wrap_iter(ranges.iter().enumerate()) {
            let asked = rng.choose_multiple(0..width, args.projected.into());
            let (sums, seconds) = timed(|| projector.sums(range, &asked));
            let right = asked.iter().map(|&attribute| expected[attribute][number].sum);
            ensure!(
                sums?.into_iter().map(u128::from).eq(right),
                "{} is wrong on query {}",
                method.name(),
                number + 1
            );
            times.push(seconds);
        }
        bar.finish_and_clear();
        times[0] += starting_s;
        let late = &times[queries - queries.div_ceil(10)..];
        results.push(json!({
            "method": method.name(),
            "first_s": times[0],
            "late_query_s": late.iter().sum::<f64>() / late.len() as f64,
            "total_s": times.iter().sum::<f64>(),
            "index_bytes": projector.bytes(),
        }));
        if let Some(plot) = &mut plot {
            plot.title = format!("{queries} sums of {} of {width} attributes on {rows} rows", args.projected);
            plot.add(method.name(), &times);
        }
    }
    plot.map(Plot::save).transpose()?;
    Ok(results)
}
