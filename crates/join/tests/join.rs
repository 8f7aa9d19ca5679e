//! Every algorithm against a sorted list.

use std::num::NonZeroUsize;

use fastrand::Rng;
use knapdb_index::Workers;
use knapdb_join::*;
use knapdb_kernels::{Key, Simd};

/// A side whose carried columns are its row numbers, narrow and wide.
fn partitioned<K: Key>(keys: &[K], fanout: Fanout, crew: Crew) -> Partitioned {
    let (narrow, wide): (Vec<_>, Vec<_>) =
        (0..keys.len() as u32).map(|row| (row, u64::from(row) << 32)).unzip();
    let chunk = |rows: std::ops::Range<usize>| Chunk {
        keys: &keys[rows.clone()],
        carried: vec![Values::of(&narrow[rows.clone()]), Values::of(&wide[rows])],
    };
    let side = Partitioned::new(&[chunk(0..keys.len() / 3), chunk(keys.len() / 3..keys.len())], fanout, crew)
        .unwrap();
    let (rows, wide) = (side.columns[1].values::<u32>(), side.columns[2].values::<u64>());
    assert!(
        rows.iter()
            .zip(wide)
            .zip(side.columns[0].values::<K>())
            .all(|((&row, &wide), &key)| wide >> 32 == row.into() && keys[row as usize] == key)
    );
    side
}

fn join<K: Key>(algorithm: Algorithm, build: &[K], probe: &[K], workers: &Workers) -> Vec<(u32, u32)> {
    let sizes = Sizes {
        build_rows: build.len(),
        probe_rows: probe.len(),
        dense: dense_range([build].into_iter(), build.len()),
        hot_share: 0.0,
    };
    let (plan, crew) = (
        Plan::new(algorithm, sizes, Caches { second_bytes: 1 << 14, last_bytes: 1 << 19 }),
        Crew { workers, is_cancelled: &|| false },
    );
    let [mut built, probing] = [build, probe].map(|keys| partitioned(keys, plan.fanout(), crew));
    let (table, mut pairs, mut probe) =
        (Table::new(plan, &mut built, crew).unwrap(), Vec::new(), Probe::default());
    for (partition, rows) in probing.partitions().enumerate() {
        for (start, keys) in
            rows.clone().step_by(PROBE_ROWS).zip(probing.columns[0].values()[rows].chunks(PROBE_ROWS))
        {
            table.start(workers.simd(), &mut probe, partition, start, keys);
            while !probe.is_done() {
                let mut matches = Matches::default();
                table.find(workers.simd(), &mut probe, keys, 100, &mut matches);
                assert!(matches.build.len() < 100 + 3 * keys.len());
                let row = |column: &Column, position: u32| column.values::<u32>()[position as usize];
                pairs.extend(
                    matches
                        .probe
                        .iter()
                        .zip(matches.build)
                        .map(|(&p, b)| (row(&probing.columns[1], p), row(&built.columns[0], b))),
                );
            }
        }
    }
    pairs.sort_unstable();
    pairs
}

fn agrees<K: Key>(workers: &Workers) {
    for (seed, (build_rows, probe_rows)) in
        (0..).zip([(0, 9), (9, 0), (1, 1), (60, 5000), (900, 300), (150_000, 70_000)])
    {
        for shape in 0..4 {
            let mut rng = Rng::with_seed(seed * 4 + shape);
            let mut key = |rows: usize| match (shape, rng.u64(..rows as u64 + 2)) {
                (0, drawn) => K::truncate(drawn.wrapping_sub(5)),
                (1, drawn) => K::truncate(drawn << (K::BITS - 18)),
                (2, drawn) => K::truncate(drawn / 20 * 1001),
                (_, drawn) => K::truncate(if drawn < 40 { [0, u64::MAX][drawn as usize % 2] } else { drawn }),
            };
            let [build, probe] =
                [build_rows, probe_rows].map(|rows| (0..rows).map(|_| key(build_rows)).collect::<Vec<_>>());
            let mut sorted: Vec<_> = build.iter().copied().zip(0..).collect();
            sorted.sort_unstable();
            let equal = |key| {
                sorted[sorted.partition_point(|pair| pair.0 < key)..]
                    .iter()
                    .take_while(move |pair| pair.0 == key)
            };
            let expected: Vec<_> =
                (0..).zip(&probe).flat_map(|(row, &key)| equal(key).map(move |pair| (row, pair.1))).collect();
            for algorithm in Algorithm::ALL {
                assert!(
                    join(algorithm, &build, &probe, workers) == expected,
                    "{algorithm:?}, {:?}, seed {seed}, shape {shape}",
                    workers.simd()
                );
            }
        }
    }
}

#[test]
fn every_algorithm_finds_every_pair_once_in_bounded_batches() {
    for simd in Simd::available() {
        let workers = Workers::new(simd, NonZeroUsize::new(3).unwrap()).unwrap();
        agrees::<u32>(&workers);
        agrees::<u64>(&workers);
    }
}

#[test]
fn partitioning_stops_when_it_is_cancelled() {
    let crew = Crew { workers: &Workers::single(Simd::PORTABLE), is_cancelled: &|| true };
    let outcome = Partitioned::new(&[Chunk { keys: &[1u32], carried: Vec::new() }], Fanout([2, 0]), crew);
    assert_eq!(outcome.err(), Some(Error::Cancelled));
}
