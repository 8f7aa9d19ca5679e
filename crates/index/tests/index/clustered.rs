//! `auto` on columns that their bounds serve, until an index has paid for itself.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{Key, KeyRange, Simd};

use crate::changes::{finish, query};
use crate::column::Column;
use crate::conformance::workers;
use crate::faults::{READS, despite_faults};

/// Keys in order, but for a shuffle within `spread` rows.
fn column<K: Key>(rng: &mut Rng, rows: usize, spread: u64, null_percent: u32) -> Arc<Column<K>> {
    let key = |rng: &mut Rng, row| (row as u64 + rng.u64(..spread)) / 2;
    let column = Column::in_segments(rng, (rows, rows / 20), null_percent, key);
    assert!(is_clustered(column.segments()));
    column
}

/// Asks until the index has been put off, built and used. One read in the run panics.
fn agrees<K: Key>(spread: u64, workers: &Workers, seed: u64) {
    println!("{} bits, seed {seed}, spread {spread}", K::BITS);
    let mut rng = Rng::with_seed(seed);
    let column = column::<K>(&mut rng, 80_000, spread, u32::from(seed % 3 == 2));
    let (index, measures) = (Strategy::Auto.open(column.clone(), Options::default()), column.measures());
    let snapshots = [
        Arc::default(),
        Arc::new(Deleted::default().and(column.pairs.iter().step_by(9000).map(|pair| pair.1))),
    ];
    let mut ask = |count: usize| {
        for _ in 0..count {
            let (query, measures) =
                (query(workers, rng.choice(&snapshots).unwrap()), &measures[rng.usize(3..=4)..]);
            despite_faults(|| column.check(&*index, measures, &mut rng, query));
        }
    };
    READS.set(Some(seed as usize * 5));
    ask(40);
    assert!(READS.take().is_none() && index.is_settled() && index.status().pieces == 0);
    assert!((0..2000).any(|_| {
        ask(1);
        !index.is_settled()
    }));
    ask(150);
    finish(&*index, workers);
    column.check_structure(&*index);
    assert!(index.status().pieces > 8);
    ask(20);
}

#[test]
fn answers_are_right_before_and_after_it_builds() {
    let workers = workers(Simd::detect().unwrap(), 2);
    for seed in 0..6 {
        agrees::<u32>(1, &workers, seed);
        agrees::<u64>(3000, &workers, seed);
    }
}

#[test]
fn stripes_give_the_totals_of_keys_that_are_read_in_place() {
    let (workers, mut rng) = (workers(Simd::detect().unwrap(), 1), Rng::with_seed(1));
    let keys: Vec<_> = (0..1_500_003).map(|row| row + rng.u32(..5000)).collect();
    let index =
        Strategy::Auto.open(Arc::new(PlainKeys::new(workers.simd(), keys.clone())), Options::default());
    for _ in 0..200 {
        let low = rng.u32(..1_510_000);
        let range = KeyRange::new(low, low + (rng.u32(..1_000_000) >> rng.u32(..20)));
        let answer = index.aggregate(&[range], Wanted::KEYS, &mut query(&workers, &Arc::default()));
        assert_eq!(answer.keys, Simd::PORTABLE.totals(&keys, range), "{range:?}");
    }
    assert!((1..100_000).contains(&index.status().bytes));
}
