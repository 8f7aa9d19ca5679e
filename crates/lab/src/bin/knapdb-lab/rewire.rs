//! `knapdb-lab rewire`: growing a vector and partitioning, by rewiring and by copying, on one thread.
//!
//! With `pooled` memory, pages are faulted in before the clock starts, as in the publication.

use anyhow::{Result, ensure};
use knapdb_kernels::{
    HUGE_PAGE_BYTES, HugeBuffer, Key, KeyRange, PagePool, Pairs, Radix, RewiredPartitioner, RewiredVec,
    RowId, Rule, Run, Scatterer, Simd, Storage, Wiring,
};
use knapdb_lab::Data;
use serde_json::{Value, json};

use crate::bench::{
    Setup, digest, ensure_memory, median_of, progress, row_ids, timed, warm_memory, with_key,
};

const REPEATS: usize = 3;
const BUCKET_BITS: u32 = 7;
const WIRINGS: [(&str, Wiring); 3] =
    [("memory file", Wiring::MemoryFile), ("mremap", Wiring::Remap), ("copied pages", Wiring::Copy)];

#[derive(clap::Parser)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    with_key!(args.setup.key_bits, measure(&args.setup))
}

fn measure<K: Key>(setup: &Setup) -> Result<Vec<Value>> {
    let page_rows = page_len::<RowId>(setup.rows >> BUCKET_BITS);
    let scratch_bytes = 3 * (setup.rows + (page_rows << BUCKET_BITS)) * Pairs::<K>::ROW_BYTES;
    ensure_memory(setup.rows * Pairs::<K>::ROW_BYTES + scratch_bytes)?;
    let workers = setup.workers()?;
    let (keys, rows) = (Data::Uniform.generate::<K>(setup.rows, setup.seed, &workers)?, row_ids(setup.rows)?);
    let (run, simd, bar) = (Run { keys: &keys, rows: &rows }, workers.simd(), progress("rewire", 16));
    warm_memory(scratch_bytes)?;

    let mut results: Vec<Value> = Vec::new();
    // The first of a task is its baseline.
    let mut note = |task: &str, method: &str, is_pooled: bool, time: &dyn Fn() -> Result<f64>| {
        let seconds = median_of(REPEATS, |_| time())?;
        let baseline = results.iter().find(|row| row["task"] == task).and_then(|row| row["time_s"].as_f64());
        let (memory, ratio) =
            (if is_pooled { "pooled" } else { "fresh" }, baseline.unwrap_or(seconds) / seconds);
        results.push(json!({"task": task, "method": method, "memory": memory, "time_s": seconds, "times_first": ratio}));
        bar.inc(1);
        anyhow::Ok(())
    };
    note("insert", "doubling copy", false, &|| insert_copying(run.keys))?;
    note("insert", "Vec (realloc)", false, &|| insert_reallocating(run.keys))?;
    for is_pooled in [false, true] {
        for (name, wiring) in WIRINGS {
            note("insert", name, is_pooled, &|| insert_rewired(run.keys, wiring, is_pooled))?;
        }
    }
    for (task, is_pooled) in [("partition", false), ("partition, pooled", true)] {
        note(task, "histogram", is_pooled, &|| partition_counted(simd, run, is_pooled))?;
        for (name, wiring) in WIRINGS {
            note(task, name, is_pooled, &|| partition_rewired(simd, run, (wiring, page_rows), is_pooled))?;
        }
    }
    bar.finish_and_clear();
    Ok(results)
}

/// A huge page's items, or fewer if `items` would leave it mostly empty.
fn page_len<T>(items: usize) -> usize {
    items.next_power_of_two().clamp(4096 / size_of::<T>(), HUGE_PAGE_BYTES / size_of::<T>())
}

fn inserted<K: Key>(held: &[K], keys: &[K], seconds: f64) -> Result<f64> {
    ensure!(held == keys, "a vector lost items");
    Ok(seconds)
}

/// As a C++ vector grows.
fn insert_copying<K: Key>(keys: &[K]) -> Result<f64> {
    let (vector, seconds) = timed(|| {
        let mut vector = HugeBuffer::zeroed(1)?;
        for (len, &key) in keys.iter().enumerate() {
            if len == vector.len() {
                let mut larger = HugeBuffer::zeroed(2 * len)?;
                larger[..len].copy_from_slice(&vector);
                vector = larger;
            }
            vector[len] = key;
        }
        anyhow::Ok(vector)
    });
    inserted(&vector?[..keys.len()], keys, seconds)
}

fn insert_reallocating<K: Key>(keys: &[K]) -> Result<f64> {
    let mut vector = Vec::new();
    let ((), seconds) = timed(|| keys.iter().for_each(|&key| vector.push(key)));
    inserted(&vector, keys, seconds)
}

fn insert_rewired<K: Key>(keys: &[K], wiring: Wiring, is_pooled: bool) -> Result<f64> {
    let page_len = page_len::<K>(keys.len() / 16);
    let mut pool =
        PagePool::new(wiring, page_len, if is_pooled { keys.len().div_ceil(page_len) } else { 0 })?;
    let mut vector = RewiredVec::new(&mut pool)?;
    let (outcome, seconds) = timed(|| keys.iter().try_for_each(|&key| vector.push(key)));
    outcome?;
    inserted(&vector, keys, seconds)
}

fn partitioned<K: Key>(output: Run<K>, input: Run<K>, seconds: f64) -> Result<f64> {
    let is_ordered = output.keys.is_sorted_by_key(|key| key.shift_right(K::BITS - BUCKET_BITS));
    ensure!(
        is_ordered && digest(output.keys, output.rows) == digest(input.keys, input.rows),
        "a partitioning is wrong"
    );
    Ok(seconds)
}

fn partition_counted<K: Key>(simd: Simd, run: Run<K>, is_pooled: bool) -> Result<f64> {
    let (radix, mut pairs) = (Radix::new(KeyRange::ALL, BUCKET_BITS), Pairs::zeroed(run.len())?);
    if is_pooled {
        pairs.run_mut().copy_from(run);
    }
    let ((), seconds) = timed(|| {
        let (mut counts, mut rest) = (vec![0; radix.buckets()], pairs.run_mut());
        radix.count(simd, run.keys, &mut counts);
        let mut scatterer =
            Scatterer::new(&radix, counts.iter().map(|&rows| rest.take_front(rows)).collect());
        scatterer.push(simd, run);
        scatterer.finish();
    });
    partitioned(pairs.run(), run, seconds)
}

fn partition_rewired<K: Key>(
    simd: Simd,
    run: Run<K>,
    (wiring, page_rows): (Wiring, usize),
    is_pooled: bool,
) -> Result<f64> {
    let radix = Radix::new(KeyRange::ALL, BUCKET_BITS);
    let mut partitioner = RewiredPartitioner::new(&radix, run.len(), wiring, page_rows, is_pooled)?;
    let (finished, seconds) = timed(|| {
        partitioner.push(simd, run);
        partitioner.finish()
    });
    partitioned(finished?.0.run(), run, seconds)
}
