//! What every strategy must do, whatever its state.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{Key, Simd};

use crate::column::{Column, Shape};

/// Buys exactly one step, so that queries meet every state on the way.
pub(crate) const ONE_STEP: Budget = Budget::Time(Duration::from_nanos(1));

pub(crate) fn workers(simd: Simd, threads: usize) -> Workers {
    Workers::new(simd, NonZeroUsize::new(threads).unwrap()).unwrap()
}

fn agrees_with_a_plain_loop<K: Key>(
    strategy: Strategy,
    workers: &Workers,
    seed: u64,
    shape: Shape,
    rows: usize,
) {
    println!("{strategy}, {:?}, {} bits, seed {seed}, {shape:?}, {rows} rows", workers.simd(), K::BITS);
    let mut rng = Rng::with_seed(seed);
    let null_percent = *rng.choice(&[0, 0, 0, 20, 97, 100]).unwrap();
    let column = Column::<K>::random(&mut rng, shape, rows, null_percent);
    let index = strategy.open(column.clone(), Options { force: rng.u32(..4) > 0 });
    let measures = column.measures();
    let budget = if rows > 100_000 { Budget::Time(Duration::from_millis(2)) } else { ONE_STEP };
    for _ in 0..if rows > 100_000 { 20 } else { 120 } {
        column.check(&*index, &measures, &mut rng, Query::new(workers, budget));
    }
    while !index.is_settled() {
        index.advance(workers, Instant::now() + Duration::from_secs(1)).unwrap();
    }
    assert_eq!((index.status().state, index.status().progress), (State::Ready, 1.0));
    for _ in 0..20 {
        column.check(&*index, &measures, &mut rng, Query::new(workers, budget));
    }
}

#[test]
fn every_strategy_gives_the_answers_of_a_scan() {
    let mut seeds = 0..;
    for simd in Simd::available() {
        let workers = workers(simd, 3);
        for (strategy, shape) in
            Strategy::ALL.into_iter().flat_map(|strategy| Shape::ALL.map(|shape| (strategy, shape)))
        {
            for rows in [0, 1, 2, 70, 900, 9000] {
                agrees_with_a_plain_loop::<u32>(strategy, &workers, seeds.next().unwrap(), shape, rows);
                agrees_with_a_plain_loop::<u64>(strategy, &workers, seeds.next().unwrap(), shape, rows);
            }
        }
    }
}

#[test]
fn large_columns_are_answered_on_several_threads() {
    let workers = workers(Simd::detect().unwrap(), 3);
    for strategy in Strategy::ALL {
        agrees_with_a_plain_loop::<u32>(strategy, &workers, 1, Shape::Uniform, 800_000);
        agrees_with_a_plain_loop::<u64>(strategy, &workers, 2, Shape::Skewed, 800_000);
    }
}

#[test]
fn queries_and_a_background_thread_can_all_drive_one_index() {
    let simd = Simd::detect().unwrap();
    for (seed, strategy) in (0..).zip(Strategy::ALL) {
        let column = Column::<u32>::random(&mut Rng::with_seed(seed), Shape::Dominant, 40_000, 5);
        let (index, measures) = (strategy.open(column.clone(), Options { force: true }), column.measures());
        let (column, index, measures) = (&column, &*index, &measures);
        std::thread::scope(|scope| {
            for thread in 0..8 {
                scope.spawn(move || {
                    let (mut rng, workers) = (Rng::with_seed(seed * 8 + thread), Workers::single(simd));
                    for _ in 0..40 {
                        match thread {
                            0 => index.advance(&workers, Instant::now()).unwrap(),
                            _ => column.check(index, measures, &mut rng, Query::new(&workers, ONE_STEP)),
                        }
                    }
                });
            }
        });
    }
}
