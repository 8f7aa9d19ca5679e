//! `knapdb-lab partition`: radix partitioning on one thread, one optimization at a time.

use anyhow::{Result, ensure};
use knapdb_kernels::{HugeBuffer, Key, KeyRange, Radix, Technique};
use knapdb_lab::Data;
use serde_json::{Value, json};

use crate::bench::{Setup, digest_pairs, ensure_memory, median_of, progress, timed, with_key};

const REPEATS: usize = 3;
/// Each step, and whether it is run on huge pages too.
const STEPS: [(&str, Technique, bool); 8] = [
    ("plain", Technique::Plain, true),
    ("plain, prefetched", Technique::PlainPrefetched, false),
    ("buffers of 1 line", Technique::Buffered(1), false),
    ("buffers of 4 lines", Technique::Buffered(4), false),
    ("streamed, 1 line", Technique::Streamed(1), false),
    ("streamed, 4 lines", Technique::Streamed(4), true),
    ("streamed, prefetched", Technique::Prefetched(4), false),
    ("micro rows", Technique::MicroRows, true),
];

#[derive(clap::Parser)]
pub(crate) struct Args {
    /// The bits to partition on, with commas between runs
    #[arg(long, default_value = "6,10,14", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=20))]
    bits: Vec<u32>,
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    with_key!(args.setup.key_bits, measure(args))
}

fn measure<K: Key>(Args { bits, setup }: &Args) -> Result<Vec<Value>> {
    ensure_memory(setup.rows * 5 * size_of::<K>())?;
    let (workers, mut results) = (setup.workers()?, Vec::new());
    let keys = Data::Uniform.generate::<K>(setup.rows, setup.seed, &workers)?;
    let bar = progress("partition", bits.len() * (STEPS.len() + STEPS.iter().filter(|step| step.2).count()));
    let digest = |entries: &[[K; 2]]| digest_pairs(entries.iter().map(|&[key, row]| (key, row.widen())));
    let mut plain_s = vec![None; bits.len()];
    for is_huge in [false, true] {
        let allocate = if is_huge { HugeBuffer::zeroed } else { HugeBuffer::zeroed_on_small_pages };
        let (mut input, mut output) = (allocate(setup.rows)?, allocate(setup.rows)?);
        (0..).zip(&*keys).zip(&mut *input).for_each(|((row, &key), entry)| *entry = [key, K::truncate(row)]);
        for (&bits, plain_s) in bits.iter().zip(&mut plain_s) {
            let radix = Radix::new(KeyRange::ALL, bits);
            for (name, technique, _) in STEPS.into_iter().filter(|step| step.2 || !is_huge) {
                // Clearing faults the pages in, and leaves nothing of the step before to pass the check.
                output.fill([K::MIN; 2]);
                let seconds = median_of(REPEATS, |_| {
                    let (ends, seconds) =
                        timed(|| workers.simd().partition_by(technique, radix, &input, &mut output));
                    Ok(ends.map(|_| seconds)?)
                })?;
                let is_ordered = output.is_sorted_by_key(|entry| (radix.bucket(entry[0]), entry[1]));
                ensure!(is_ordered && digest(&output) == digest(&input), "{name} partitioned wrongly");
                results.push(json!({
                    "partitions": radix.buckets(),
                    "technique": name,
                    "pages": if is_huge { "huge" } else { "small" },
                    "time_s": seconds,
                    "times_plain": *plain_s.get_or_insert(seconds) / seconds,
                }));
                bar.inc(1);
            }
        }
    }
    bar.finish_and_clear();
    results.sort_by_key(|row| row["partitions"].as_u64());
    Ok(results)
}
