//! What every strategy must do, whatever its state.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{CrackKernel, Key, KeyRange, Simd};
use knapdb_lab::{Data, Pattern};

use crate::column::{Column, Shape};

/// Buys exactly one step, so that queries meet every state on the way.
pub(crate) const ONE_STEP: Budget = Budget::Time(Duration::from_nanos(1));
const LARGE_ROWS: usize = 800_000;

pub(crate) fn workers(simd: Simd, threads: usize) -> Workers {
    Workers::new(simd, NonZeroUsize::new(threads).unwrap()).unwrap()
}

pub(crate) fn random_options(rng: &mut Rng) -> Options {
    let pacings = ["greedy", "greedy", "fixed:0.07", "interactive:0.8", "linear:2:9", "exponential:2:9"];
    Options {
        force: rng.u32(..4) > 0,
        kernel: rng.choice(CrackKernel::ALL).unwrap(),
        min_piece_rows: rng.choice([0, 0, 16, Options::MIN_PIECE_ROWS]).unwrap(),
        pacing: rng.choice(pacings).unwrap().parse().unwrap(),
        waits_for_steps: rng.bool(),
    }
}

/// Asks `queries`, finishes the index and asks the first few again. After each one it checks the
/// answer and the index's structure.
fn conforms<K: Key>(
    strategy: Strategy,
    column: &Arc<Column<K>>,
    queries: &[Vec<KeyRange<K>>],
    workers: &Workers,
    rng: &mut Rng,
) {
    let (index, measures) = (strategy.open(column.clone(), random_options(rng)), column.measures());
    let budget = if column.rows() == LARGE_ROWS { Budget::Time(Duration::from_millis(4)) } else { ONE_STEP };
    let mut ask = |ranges: &Vec<_>| {
        column.check_ranges(&*index, ranges.clone(), &measures, rng, Query::new(workers, budget));
        column.check_structure(&*index);
        assert!(index.status().bytes <= strategy.peak_bytes::<K>(column.rows()), "{:?}", index.status());
    };
    queries.iter().for_each(&mut ask);
    while !index.is_settled() {
        index.advance(workers, Instant::now() + Duration::from_secs(1)).unwrap();
    }
    assert_eq!((index.status().state, index.status().progress), (State::Ready, 1.0));
    queries.iter().take(queries.len() / 4).for_each(ask);
}

fn conforms_on<K: Key>(shape: Shape, rows: usize, queries: usize, workers: &Workers, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let null_percent = if rows == LARGE_ROWS { 3 } else { rng.choice([0, 0, 0, 20, 97, 100]).unwrap() };
    let column = Column::<K>::random(&mut rng, shape, rows, null_percent);
    let queries: Vec<_> = (0..queries).map(|_| column.random_ranges(&mut rng)).collect();
    for strategy in Strategy::ALL {
        println!("{strategy}, {:?}, {} bits, seed {seed}, {shape:?}, {rows} rows", workers.simd(), K::BITS);
        conforms(strategy, &column, &queries, workers, &mut rng);
    }
}

#[test]
fn on_awkward_columns_and_every_back_end() {
    let mut seeds = 0..;
    for simd in Simd::available() {
        let workers = workers(simd, 3);
        for shape in Shape::ALL {
            for rows in [0, 1, 2, 70, 900, 5000] {
                conforms_on::<u32>(shape, rows, 48, &workers, seeds.next().unwrap());
                conforms_on::<u64>(shape, rows, 48, &workers, seeds.next().unwrap());
            }
        }
    }
}

#[test]
fn on_large_columns_and_several_threads() {
    let workers = workers(Simd::detect().unwrap(), 3);
    conforms_on::<u32>(Shape::Uniform, LARGE_ROWS, 12, &workers, 1);
    conforms_on::<u64>(Shape::Skewed, LARGE_ROWS, 12, &workers, 2);
}

fn conforms_on_workloads<K: Key>() {
    let (workers, mut rng) = (workers(Simd::detect().unwrap(), 2), Rng::with_seed(K::BITS.into()));
    for data in Data::ALL {
        let keys = data.generate::<K>(3000, 1, &workers).unwrap();
        let column = Column::<K>::of(&mut rng, keys.len(), 0, |_, row| keys[row].widen());
        for pattern in Pattern::ALL {
            let queries: Vec<_> = pattern.ranges(32, 0.03, 1).into_iter().map(|range| vec![range]).collect();
            for strategy in Strategy::ALL {
                println!("{strategy}, {} bits, {data:?}, {pattern:?}", K::BITS);
                conforms(strategy, &column, &queries, &workers, &mut rng);
            }
        }
    }
}

#[test]
fn on_every_data_shape_and_pattern_of_the_lab() {
    conforms_on_workloads::<u32>();
    conforms_on_workloads::<u64>();
}

/// Seven threads ask `queries` each, while an eighth builds.
fn stress(strategy: Strategy, shape: Shape, queries: usize, seed: u64) {
    println!("{strategy}, {shape:?}, seed {seed}");
    let column = Column::<u32>::random(&mut Rng::with_seed(seed), shape, 20_000, 5);
    let index = strategy.open(
        column.clone(),
        Options {
            force: true,
            min_piece_rows: 0,
            waits_for_steps: !seed.is_multiple_of(5),
            ..Options::default()
        },
    );
    let (column, index, measures, start) =
        (&column, &*index, &column.measures(), &std::sync::Barrier::new(8));
    std::thread::scope(|scope| {
        for thread in 0..8 {
            scope.spawn(move || {
                let (mut rng, workers) =
                    (Rng::with_seed(seed * 8 + thread), Workers::single(Simd::detect().unwrap()));
                start.wait();
                for _ in 0..queries {
                    match thread {
                        0 => index.advance(&workers, Instant::now()).unwrap(),
                        _ => column.check(index, measures, &mut rng, Query::new(&workers, ONE_STEP)),
                    }
                }
            });
        }
    });
    column.check_structure(index);
}

#[test]
fn queries_and_a_background_thread_can_all_drive_one_index() {
    (0..).zip(Strategy::ALL).for_each(|(seed, strategy)| stress(strategy, Shape::Dominant, 40, seed));
}

#[test]
fn latched_strategies_stand_eight_threads() {
    for seed in 0..12 {
        let strategy = [Strategy::LatchedCrack, Strategy::LatchedCoarse][seed as usize % 2];
        stress(strategy, [Shape::Uniform, Shape::Skewed, Shape::Few][seed as usize % 3], 150, seed);
    }
}
