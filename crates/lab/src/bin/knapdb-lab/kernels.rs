//! `knapdb-lab kernels`: each kernel on each back end, beside a baseline from the same run.

use std::sync::Arc;

use anyhow::{Result, ensure};
use knapdb_index::Workers;
use knapdb_kernels::{
    Chain, CrackKernel, Cracker, Fanout, HugeBuffer, Key, KeyRange, Partitioner, Pool, Radix, RowId, RunMut,
    SEGMENT_ROWS, Simd, Splitters, gather,
};
use knapdb_lab::{Answer, Data, Pattern, expected_answers};
use serde_json::{Value, json};

use crate::bench::{
    Setup, digest, ensure_memory, median_of, progress, row_ids, timed, warm_memory, with_key,
};

const SCAN_REPEATS: usize = 15;
const REWRITE_REPEATS: usize = 3;
const SELECTIVITY: f64 = 0.01;
const BUCKET_BITS: u32 = 10;
/// One row in this many is gathered.
const GATHER_SHARE: usize = 50;

#[derive(clap::Parser)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) setup: Setup,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    with_key!(args.setup.key_bits, measure(&args.setup))
}

struct Bench<'a, K> {
    keys: &'a [K],
    rows: &'a [RowId],
    workers: &'a Workers,
    results: Vec<Value>,
}

/// A name and its speed in bytes a second.
type Baseline = (&'static str, f64);
/// Reads one segment's keys and rows, with a vector to work in, and returns a number to check.
type ScanKernel<K> = dyn Fn(&[K], &[RowId], &mut Vec<RowId>) -> u128 + Sync;

fn measure<K: Key>(setup: &Setup) -> Result<Vec<Value>> {
    let pair_bytes = setup.rows * (size_of::<K>() + size_of::<RowId>());
    ensure_memory(pair_bytes * 9 / 4)?;
    let workers = setup.workers()?;
    let keys = Data::Uniform.generate::<K>(setup.rows, setup.seed, &workers)?;
    let rows = row_ids(setup.rows)?;
    warm_memory(pair_bytes)?;

    let mut bench = Bench { keys: &keys, rows: &rows, workers: &workers, results: Vec::new() };
    let bar = progress("kernels", 4);
    for stage in bar.wrap_iter([Bench::scans, Bench::cracks, Bench::partitions, Bench::gathers].into_iter()) {
        stage(&mut bench, setup.seed)?;
    }
    bar.finish_and_clear();
    Ok(bench.results)
}

impl<K: Key> Bench<'_, K> {
    /// Notes a result. With no baseline it is its own; either way it is returned as one.
    fn note(
        &mut self,
        names: [&'static str; 2],
        threads: usize,
        bytes: usize,
        seconds: f64,
        baseline: Option<Baseline>,
    ) -> Baseline {
        let ([kernel, backend], speed) = (names, bytes as f64 / seconds);
        let (baseline, baseline_speed) = baseline.unwrap_or((kernel, speed));
        self.results.push(json!({
            "kernel": kernel,
            "backend": backend,
            "threads": threads,
            "time_s": seconds,
            "gb_a_second": speed / 1e9,
            "baseline": baseline,
            "times_baseline": speed / baseline_speed,
        }));
        (kernel, speed)
    }

    /// The time to add up `kernel` of every segment, which must come to `expected`.
    fn time_scan(&self, expected: u128, kernel: &ScanKernel<K>) -> Result<f64> {
        let segments: Vec<_> = self.keys.chunks(SEGMENT_ROWS).zip(self.rows.chunks(SEGMENT_ROWS)).collect();
        let add = |(sum, found): &mut (u128, _), &(keys, rows): &_| *sum += kernel(keys, rows, found);
        let (sums, seconds) =
            timed(|| self.workers.fold(self.workers.threads(), &segments, Default::default, add));
        ensure!(
            sums.iter().map(|(sum, _)| sum).sum::<u128>() == expected,
            "a scan kernel gave a wrong answer"
        );
        Ok(seconds)
    }

    fn scans(&mut self, seed: u64) -> Result<()> {
        let bytes = size_of_val(self.keys);
        let range = Pattern::Random.ranges(1, SELECTIVITY, seed)[0];
        let Answer { count, sum } = expected_answers(self.keys, &[range], self.workers)[0];
        let plain = |keys: &[K]| u128::from(keys.iter().copied().fold(K::MIN, K::wrapping_add).widen());
        let wrapped_sums = self.keys.chunks(SEGMENT_ROWS).map(plain).sum();

        // The limit is the fastest of the loops that do nothing but read: in one stream or in four,
        // and for each back end, since the compiler does not make good code of them all.
        let mut scans: Vec<(_, _, u128, Box<ScanKernel<K>>)> = Vec::new();
        for simd in Simd::available() {
            for read in [read::<K, 1>, read::<K, 4>] {
                scans.push((
                    ["read bandwidth", simd.name()],
                    bytes,
                    wrapped_sums,
                    Box::new(move |keys, _, _| read(simd, keys)),
                ));
            }
        }
        let readers = scans.len();
        for simd in Simd::available() {
            let select = move |keys: &[K], rows: &[RowId], found: &mut Vec<RowId>| {
                found.clear();
                simd.select(keys, rows, range, found);
                found.len() as u128
            };
            scans.push((
                ["scan count", simd.name()],
                bytes,
                count.into(),
                Box::new(move |keys, _, _| simd.count(keys, range).into()),
            ));
            scans.push((
                ["scan sum", simd.name()],
                bytes,
                sum,
                Box::new(move |keys, _, _| simd.totals(keys, range).sum),
            ));
            scans.push((
                ["scan select", simd.name()],
                bytes + size_of_val(self.rows),
                count.into(),
                Box::new(select),
            ));
        }
        // They take turns, so that a busy neighbour slows them all alike.
        let round =
            |_| scans.iter().map(|(_, _, expected, kernel)| self.time_scan(*expected, kernel)).collect();
        let rounds: Vec<Vec<f64>> = (0..SCAN_REPEATS).map(round).collect::<Result<_>>()?;
        let median = |scan: usize| median_of(SCAN_REPEATS, |round| Ok(rounds[round][scan]));
        let threads = self.workers.threads();
        let times = (0..readers).map(median).collect::<Result<Vec<_>>>()?;
        let fastest = (0..readers).min_by(|&a, &b| times[a].total_cmp(&times[b])).unwrap_or(0);
        let limit = Some(self.note(scans[fastest].0, threads, bytes, times[fastest], None));
        for (scan, &(names, bytes, ..)) in scans.iter().enumerate().skip(readers) {
            self.note(names, threads, bytes, median(scan)?, limit);
        }
        Ok(())
    }

    fn cracks(&mut self, _seed: u64) -> Result<()> {
        let (mut keys, mut rows) =
            (HugeBuffer::zeroed(self.keys.len())?, HugeBuffer::zeroed(self.keys.len())?);
        let (pivot, mut baseline) = (K::MAX.shift_right(1), None);
        let scalar = [
            ("branching crack", CrackKernel::Branching),
            ("predicated crack", CrackKernel::Predicated),
            ("vectorized crack", CrackKernel::Vectorized),
        ];
        let scalar = scalar.map(|(name, kernel)| (name, Cracker { simd: Simd::PORTABLE, kernel }));
        let vector =
            Simd::available().into_iter().map(|simd| ("crack", Cracker { simd, kernel: CrackKernel::Simd }));
        for (name, cracker) in scalar.into_iter().chain(vector) {
            let seconds = median_of(REWRITE_REPEATS, |_| {
                keys.copy_from_slice(self.keys);
                rows.copy_from_slice(self.rows);
                let (below, seconds) =
                    timed(|| cracker.in_two(RunMut { keys: &mut keys, rows: &mut rows }, pivot));
                ensure!(
                    keys.iter().enumerate().all(|(at, &key)| (key < pivot) == (at < below)),
                    "a crack is wrong"
                );
                ensure!(digest(&keys, &rows) == digest(self.keys, self.rows), "a crack lost rows");
                Ok(seconds)
            })?;
            let names = [name, cracker.simd.name()];
            let noted =
                self.note(names, 1, size_of_val(self.keys) + size_of_val(self.rows), seconds, baseline);
            baseline.get_or_insert(noted);
        }
        self.rewrites(RunMut { keys: &mut keys, rows: &mut rows }, baseline)
    }

    /// What memory allows a crack: the fastest loop that only reads and writes the same bytes in place.
    fn rewrites(&mut self, mut run: RunMut<K>, baseline: Option<Baseline>) -> Result<()> {
        let (mut fastest, mut expected) = ((f64::INFINITY, Simd::PORTABLE), run.get(0).1.0);
        for simd in Simd::available() {
            let seconds = median_of(REWRITE_REPEATS, |_| {
                let ((), seconds) = timed(|| rewrite(simd, run.slice(..)));
                expected = expected.wrapping_add(1);
                ensure!(run.get(0).1.0 == expected, "a rewrite is wrong");
                Ok(seconds)
            })?;
            fastest = if seconds < fastest.0 { (seconds, simd) } else { fastest };
        }
        let bytes = size_of_val(self.keys) + size_of_val(self.rows);
        self.note(["rewrite in place", fastest.1.name()], 1, bytes, fastest.0, baseline);
        Ok(())
    }

    fn partitions(&mut self, _seed: u64) -> Result<()> {
        let (bytes, threads) = (size_of_val(self.keys) + size_of_val(self.rows), self.workers.threads());
        let mut baseline = None;
        let radix = Radix::<K>::new(KeyRange::ALL, BUCKET_BITS);
        let cuts: Vec<_> = (1..radix.buckets()).map(|bucket| radix.keys(bucket).low).collect();
        let splitters = Fanout::Splitters(Splitters::new(KeyRange::ALL, &cuts));
        // The pool outlives the repeats, so only the first one faults pages in.
        let pool = Pool::new(self.keys.len());
        for (name, fanout) in [("radix partition", Fanout::Radix(radix)), ("splitter partition", splitters)] {
            let fanout = Arc::new(fanout);
            for simd in Simd::available() {
                let seconds = median_of(REWRITE_REPEATS, |_| {
                    let (lanes, seconds) = timed(|| self.partition(simd, &fanout, &pool));
                    self.check_partitions(&fanout, &lanes?)?;
                    Ok(seconds)
                })?;
                let noted = self.note([name, simd.name()], threads, bytes, seconds, baseline);
                baseline.get_or_insert(noted);
            }
        }
        Ok(())
    }

    fn partition(
        &self,
        simd: Simd,
        fanout: &Arc<Fanout<K>>,
        pool: &Arc<Pool<K>>,
    ) -> Result<Vec<Vec<Chain<K>>>> {
        let segments: Vec<_> = self.keys.chunks(SEGMENT_ROWS).enumerate().collect();
        let start = || (Partitioner::new(fanout.clone(), pool), Ok(()));
        let lanes = self.workers.fold(
            self.workers.threads(),
            &segments,
            start,
            |(lane, outcome), &(segment, keys)| {
                *outcome = outcome
                    .and_then(|()| lane.reserve(keys.len()))
                    .map(|()| lane.push(simd, keys, RowId::new(segment, 0)));
            },
        );
        lanes.into_iter().map(|(lane, outcome)| Ok(outcome.map(|()| lane.finish())?)).collect()
    }

    fn check_partitions(&self, fanout: &Fanout<K>, lanes: &[Vec<Chain<K>>]) -> Result<()> {
        let (mut all, mut is_placed) = (0u64, true);
        for (bucket, chain) in lanes.iter().flat_map(|chains| chains.iter().enumerate()) {
            let bounds = fanout.keys(bucket);
            chain.for_each_run::<true>(0..chain.len(), |keys, rows| {
                is_placed &= keys.iter().all(|&key| bounds.contains(key));
                all = all.wrapping_add(digest(keys, rows));
            });
        }
        ensure!(is_placed && all == digest(self.keys, self.rows), "a partitioning is wrong");
        Ok(())
    }

    fn gathers(&mut self, seed: u64) -> Result<()> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let count = self.keys.len().div_ceil(GATHER_SHARE);
        let rows: Vec<_> = (0..count).map(|_| self.rows[rng.usize(..self.rows.len())]).collect();
        let segments: Vec<_> = self.keys.chunks(SEGMENT_ROWS).collect();
        let expected: Vec<_> = rows.iter().map(|row| self.keys[row.0 as usize]).collect();
        let (mut values, mut baseline) = (expected.clone(), None);
        for (name, prefetches) in [("plain gather", false), ("prefetched gather", true)] {
            let seconds = median_of(SCAN_REPEATS, |_| {
                values.clear();
                let ((), seconds) = timed(|| match prefetches {
                    true => gather(&segments, &rows, &mut values, |key| key),
                    false => values.extend(rows.iter().map(|row| segments[row.segment()][row.offset()])),
                });
                ensure!(values == expected, "a gather is wrong");
                Ok(seconds)
            })?;
            let noted = self.note([name, "portable"], 1, size_of_val(&expected[..]), seconds, baseline);
            baseline.get_or_insert(noted);
        }
        Ok(())
    }
}

/// Adds one to every key and row id, in two halves side by side, as a crack works from two ends.
fn rewrite<K: Key>(simd: Simd, mut back: RunMut<K>) {
    let front = back.take_front(back.len() / 2);
    let add = |(key, row): (&mut K, &mut RowId)| {
        (*key, row.0) = (key.wrapping_add(K::truncate(1)), row.0.wrapping_add(1))
    };
    back.keys.iter_mut().zip(&mut *back.rows).skip(front.len()).for_each(add);
    simd.vectorize(
        #[inline(always)]
        move || {
            let halves = front.keys.iter_mut().zip(front.rows).zip(back.keys.iter_mut().zip(back.rows));
            for (early, late) in halves {
                add(early);
                add(late);
            }
        },
    );
}

/// The wrapping sum of `keys`, read as `STREAMS` stretches side by side.
fn read<K: Key, const STREAMS: usize>(simd: Simd, keys: &[K]) -> u128 {
    const LANES: usize = 32;
    let (lines, _) = keys.as_chunks::<LANES>();
    let stretch = lines.len() / STREAMS;
    simd.vectorize(
        #[inline(always)]
        || {
            let mut sums = [K::MIN; LANES];
            for line in 0..stretch {
                for stream in 0..STREAMS {
                    let line = &lines[stream * stretch + line];
                    sums = std::array::from_fn(|lane| sums[lane].wrapping_add(line[lane]));
                }
            }
            sums.iter()
                .chain(&keys[stretch * STREAMS * LANES..])
                .copied()
                .fold(K::MIN, K::wrapping_add)
                .widen()
                .into()
        },
    )
}
