//! Deletions under every strategy, and rippling.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{Key, KeyRange, RowId, Run, Simd};

use crate::column::{Column, Shape};
use crate::conformance::{ONE_STEP, random_options, workers};

pub(crate) fn query<'a>(workers: &'a Workers, deleted: &Arc<Deleted>) -> Query<'a> {
    let mut query = Query::new(workers, ONE_STEP);
    query.deleted = (!deleted.is_empty()).then(|| Arc::clone(deleted));
    query
}

pub(crate) fn finish<K: Key>(index: &dyn RangeIndex<K>, workers: &Workers) {
    while !index.is_settled() {
        index.advance(workers, Instant::now() + Duration::from_secs(1)).unwrap();
    }
}

/// Deletes rows between queries, some of which ask for an older snapshot.
fn agrees_as_rows_go<K: Key>(strategy: Strategy, shape: Shape, rows: usize, workers: &Workers, seed: u64) {
    println!("{strategy}, {} bits, seed {seed}, {shape:?}, {rows} rows", K::BITS);
    let mut rng = Rng::with_seed(seed);
    let column = Column::<K>::random(&mut rng, shape, rows, seed as u32 % 2 * 10);
    let (index, measures) = (strategy.open(column.clone(), random_options(&mut rng)), column.measures());
    let mut history = vec![Arc::<Deleted>::default()];
    for _ in 0..100 {
        let (newest, segments) = (&history[history.len() - 1], column.segments());
        let any_row = |rng: &mut Rng| {
            let segment = rng.usize(..segments.len());
            RowId::new(segment, rng.usize(..segments[segment].rows))
        };
        match rng.u32(..12) {
            0..4 => history.push(Arc::new(
                newest.and((0..rng.choice([1, 3, rows / 40]).unwrap()).map(|_| any_row(&mut rng))),
            )),
            4 => {
                let key = rng.choice(&column.pairs).map(|pair| pair.0);
                history.push(Arc::new(newest.and(
                    column.pairs.iter().filter(|pair| Some(pair.0) == key).map(|pair| pair.1).take(rows / 9),
                )));
            }
            5 => {
                index.expect(newest);
                finish(&*index, workers);
            }
            _ => {}
        }
        let age = if rng.u32(..4) == 0 { rng.usize(..history.len()) } else { 0 };
        column.check(&*index, &measures, &mut rng, query(workers, &history[history.len() - 1 - age]));
    }
}

#[test]
fn every_strategy_leaves_out_the_deleted_rows_of_any_snapshot() {
    let (workers, mut seeds) = (workers(Simd::detect().unwrap(), 2), 0..);
    for shape in Shape::ALL {
        for strategy in Strategy::ALL {
            agrees_as_rows_go::<u32>(strategy, shape, 3000, &workers, seeds.next().unwrap());
            agrees_as_rows_go::<u64>(strategy, shape, 60, &workers, seeds.next().unwrap());
        }
        for rows in [500, 9000, 9000, 200_000] {
            agrees_as_rows_go::<u64>(Strategy::Auto, shape, rows, &workers, seeds.next().unwrap());
        }
    }
}

#[test]
fn auto_still_reads_only_edge_pieces() {
    let (workers, mut rng) = (workers(Simd::detect().unwrap(), 1), Rng::with_seed(1));
    let column = Column::<u32>::random(&mut rng, Shape::Uniform, 500_000, 0);
    let (index, measures) = (Strategy::Auto.open(column.clone(), Options::default()), column.measures());
    let deleted = Arc::new(Deleted::default().and(column.pairs.iter().step_by(90).map(|pair| pair.1)));
    let rows_read = [(); 4].map(|()| {
        let (mut query, wanted) =
            (query(&workers, &deleted), Wanted { key_totals: true, measures: &measures });
        index.aggregate(&[KeyRange::new(1 << 29 | 12345, 5 << 29 | 54321)], wanted, &mut query);
        finish(&*index, &workers);
        query.rows_read
    });
    assert!(rows_read[0] == 500_000 && rows_read[3] < 5000, "{rows_read:?}");
}

#[test]
fn cracking_ripples_only_the_changes_that_a_query_asks_for() {
    let workers = workers(Simd::PORTABLE, 1);
    let keys =
        Arc::new(PlainKeys::new(Simd::PORTABLE, (0..1000u32).map(|row| row * 7 % 1000).collect::<Vec<_>>()));
    let index = Strategy::Crack.open(keys, Options { min_piece_rows: 0, ..Options::default() });
    let ask = |low, high, deleted: &Arc<Deleted>| {
        let count = index
            .aggregate(&[KeyRange::new(low, high)], Wanted::KEYS, &mut query(&workers, deleted))
            .keys
            .count;
        let mut sizes = Vec::new();
        index.inspect(&mut |piece| sizes.push(piece.run.len()));
        (count, sizes)
    };
    assert_eq!(ask(100, 199, &Arc::default()), (100, vec![100, 100, 800]));
    // These rows have the keys 7, 140 and 700.
    let deleted = Arc::new(Deleted::default().and([1, 20, 100].map(RowId)));
    assert_eq!(ask(100, 199, &deleted), (99, vec![100, 99, 800]));
    assert!(
        index.insert(Run { keys: &[150, 151, 152, 5], rows: &[1000, 1001, 1002, 1003].map(RowId) }, &workers)
    );
    assert_eq!(ask(100, 199, &deleted), (102, vec![100, 102, 798]));
    assert_eq!(ask(0, 999, &deleted).0, 1001);
}

#[test]
fn inserts_and_deletes_ripple_through_every_cracker_column() {
    let workers = workers(Simd::detect().unwrap(), 2);
    let mut rippling = 0;
    for (seed, strategy) in (0..).zip(Strategy::ALL) {
        let mut rng = Rng::with_seed(seed);
        let column =
            Column::<u32>::random(&mut rng, [Shape::Dominant, Shape::Uniform][seed as usize % 2], 2000, 0);
        let (index, mut pairs) =
            (strategy.open(column.clone(), random_options(&mut rng)), column.pairs.clone());
        let mut deleted = Arc::<Deleted>::default();
        for round in 0..300 {
            let keys: Vec<_> = (0..rng.usize(..12))
                .map(|_| rng.choice(&pairs).unwrap().0.wrapping_add(rng.u32(..9)))
                .collect();
            let rows: Vec<_> = (0..keys.len()).map(|offset| RowId::new(1000 + round, offset)).collect();
            if !index.insert(Run { keys: &keys, rows: &rows }, &workers) {
                break;
            }
            rippling += usize::from(round == 0);
            pairs.extend(keys.into_iter().zip(rows));
            deleted =
                Arc::new(deleted.and((0..rng.usize(..9)).map(|_| rng.choice(&column.pairs).unwrap().1)));
            index.advance(&workers, Instant::now()).unwrap();
            let ranges = column.random_ranges(&mut rng);
            let mut found = index.select(&ranges, &mut query(&workers, &deleted));
            found.sort_unstable();
            let expected = pairs.iter().filter(|pair| holds(&ranges, pair.0) && !deleted.contains(pair.1));
            assert!(found.into_iter().eq(expected.map(|pair| pair.1)), "{strategy}, round {round}");
            index.inspect(&mut |piece| assert!(piece.run.keys.iter().all(|&key| piece.bounds.contains(key))));
        }
    }
    assert_eq!(rippling, 10);
}
