//! `auto` under queries that keep to a few of the keys, so that it fills its zones in several passes.

use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{Key, KeyRange, Simd};

use crate::changes::{finish, query};
use crate::column::{Column, Shape};
use crate::conformance::{ONE_STEP, workers};
use crate::faults::{BUFFERS, Fuse, READS, despite_faults};

/// Enough that a pass of a step a query is still young when the queries have shown where they fall.
const SEGMENTS: usize = 60;

struct Case<K> {
    column: Arc<Column<K>>,
    sorted: Vec<K>,
    measures: Vec<Arc<dyn Measure>>,
}

impl<K: Key> Case<K> {
    fn new(shape: Shape, rows: usize, seed: u64) -> Self {
        let (sizes, null_percent) = ((rows, 2 * rows / SEGMENTS), seed as u32 % 2 * 10);
        let column = Column::in_segments(&mut Rng::with_seed(seed), sizes, null_percent, |rng, row| {
            shape.key(rng, row)
        });
        let mut sorted: Vec<_> = column.pairs.iter().map(|pair| pair.0).collect();
        sorted.sort_unstable();
        Self { measures: column.measures(), column, sorted }
    }

    fn open(&self) -> Box<dyn RangeIndex<K>> {
        Strategy::Auto.open(self.column.clone(), Options { force: true, ..Options::default() })
    }

    /// A range within `width` of the rows in order of key, from the share `start` on.
    fn range(&self, rng: &mut Rng, start: f64, width: f64) -> Vec<KeyRange<K>> {
        let mut end =
            || self.sorted[((start + rng.f64() * width).min(1.0) * (self.sorted.len() - 1) as f64) as usize];
        let (a, b) = (end(), end());
        vec![KeyRange::new(a.min(b), a.max(b))]
    }

    /// Query `number` of a run that stays at `start`, and then drifts, widens and strays.
    fn wander(&self, rng: &mut Rng, start: f64, number: usize) -> Vec<KeyRange<K>> {
        let drifted = (start + number.saturating_sub(SEGMENTS) as f64 / (8 * SEGMENTS) as f64) % 1.0;
        match rng.u32(..if number < SEGMENTS / 4 { 1 } else { 12 }) {
            9 => self.column.random_ranges(rng),
            10 | 11 => self.range(rng, (drifted - 0.1).max(0.0), 0.4),
            _ => self.range(rng, drifted, 0.04),
        }
    }

    fn deleted(&self) -> Arc<Deleted> {
        Arc::new(Deleted::default().and(self.column.pairs.iter().step_by(37).map(|pair| pair.1)))
    }
}

/// Asks for the totals of a narrow range until a query reads little. Returns a way to ask more.
fn focus<K: Key>(case: &Case<K>, index: &dyn RangeIndex<K>) -> impl FnMut() -> usize {
    let (mut rng, workers) = (Rng::with_seed(1), workers(Simd::detect().unwrap(), 1));
    let mut ask = move || {
        let mut query = Query::new(&workers, ONE_STEP);
        index.aggregate(&case.range(&mut rng, 0.77, 0.03), Wanted::KEYS, &mut query);
        query.rows_read
    };
    assert!((0..2 * SEGMENTS).any(|_| ask() < case.sorted.len() / 8));
    let status = index.status();
    assert!(status.state == State::Building && status.progress < 0.3, "{status:?}");
    ask
}

#[test]
fn the_queried_keys_are_indexed_first_and_the_others_without_scanning() {
    let case = Case::<u32>::new(Shape::Uniform, 1_200_000, 2);
    let index = case.open();
    let mut ask = focus(&case, &*index);
    assert!((0..2 * SEGMENTS).all(|_| ask() < 300_000) && index.is_settled());
    case.column.check_structure(&*index);
}

#[test]
fn the_rest_of_a_long_tailed_column_is_indexed_once_that_has_paid() {
    let case = Case::<u64>::new(Shape::Skewed, 1_200_000, 2);
    let index = case.open();
    let mut ask = focus(&case, &*index);
    (0..SEGMENTS).for_each(|_| _ = ask());
    let status = index.status();
    assert!(status.state == State::Building && status.bytes < 6 * 1_200_000, "{status:?}");
    assert!((0..200).all(|_| ask() < 100_000) && index.status() == status);
    assert!((0..100_000).any(|_| ask() < 100_000 && index.is_settled()));
    case.column.check_structure(&*index);
}

fn agrees_as_queries_wander<K: Key>(shape: Shape, rows: usize, workers: &Workers, seed: u64) {
    println!("{:?}, {} bits, seed {seed}, {shape:?}, {rows} rows", workers.simd(), K::BITS);
    let (case, mut rng) = (Case::<K>::new(shape, rows, seed), Rng::with_seed(seed));
    let (index, start, snapshots) = (case.open(), rng.f64(), [Arc::default(), case.deleted()]);
    let (deleting_from, measures) = (rng.usize(..10 * SEGMENTS), &case.measures[rng.usize(2..=4)..]);
    for number in 0..6 * SEGMENTS {
        let (ranges, deleted) = (case.wander(&mut rng, start, number), number >= deleting_from && rng.bool());
        case.column.check_ranges(
            &*index,
            ranges,
            measures,
            &mut rng,
            query(workers, &snapshots[usize::from(deleted)]),
        );
        assert!(index.status().bytes <= Strategy::Auto.peak_bytes::<K>(rows));
    }
    finish(&*index, workers);
    case.column.check_structure(&*index);
    for deleted in snapshots.iter().cycle().take(8) {
        case.column.check(&*index, &case.measures, &mut rng, query(workers, deleted));
    }
}

#[test]
fn answers_are_right_in_and_between_passes() {
    let mut seeds = 0..;
    for simd in Simd::available() {
        let workers = workers(simd, 2);
        for shape in Shape::ALL.repeat(3) {
            agrees_as_queries_wander::<u32>(shape, 12_000, &workers, seeds.next().unwrap());
            agrees_as_queries_wander::<u64>(shape, 3000, &workers, seeds.next().unwrap() / 2);
        }
    }
    let workers = workers(Simd::detect().unwrap(), 2);
    seeds.take(20).for_each(|seed| agrees_as_queries_wander::<u64>(Shape::Skewed, 12_000, &workers, seed));
    agrees_as_queries_wander::<u32>(Shape::Uniform, 1_200_000, &workers, 3);
    agrees_as_queries_wander::<u64>(Shape::Skewed, 1_200_000, &workers, 4);
}

#[test]
fn many_threads_can_drive_the_passes() {
    for seed in 0..8 {
        let case = Case::<u64>::new([Shape::Uniform, Shape::Skewed][seed as usize / 4], 12_000, seed);
        let (case, index) = (&case, &*case.open());
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    let (mut rng, workers) =
                        (Rng::with_seed(seed * 4 + thread), workers(Simd::detect().unwrap(), 1));
                    for number in 0..4 * SEGMENTS {
                        let (ranges, query) =
                            (case.wander(&mut rng, 0.02, number), Query::new(&workers, ONE_STEP));
                        case.column.check_ranges(index, ranges, &case.measures[3..], &mut rng, query);
                    }
                });
            }
        });
        finish(index, &workers(Simd::PORTABLE, 1));
        case.column.check_structure(index);
    }
}

/// Lets the fault strike at every `stride`th point, until a whole run passes before it does.
fn survives(fuse: &'static Fuse, stride: usize) -> usize {
    let (case, workers) = (Case::<u64>::new(Shape::Skewed, 3000, 1), workers(Simd::detect().unwrap(), 1));
    let run = |&point: &usize| {
        println!("point {point}");
        let (index, mut rng) = (case.open(), Rng::with_seed(1));
        fuse.set(Some(point));
        for number in 0..4 * SEGMENTS {
            let (ranges, query) = (case.wander(&mut rng, 0.02, number), Query::new(&workers, ONE_STEP));
            despite_faults(|| {
                case.column.check_ranges(&*index, ranges, &case.measures[3..], &mut rng, query)
            });
        }
        despite_faults(|| index.advance(&workers, Instant::now()).unwrap_or(()));
        let has_struck = fuse.take().is_none();
        finish(&*index, &workers);
        case.column.check(&*index, &case.measures, &mut rng, query(&workers, &case.deleted()));
        has_struck
    };
    (0..).step_by(stride).take_while(run).count()
}

#[test]
fn a_fault_in_any_pass_loses_nothing() {
    assert!(survives(&READS, 37) > 100 && survives(&BUFFERS, 1) > 2);
}
