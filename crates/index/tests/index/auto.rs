//! What makes `auto` worth having: it converges, reads little, and copies only what it must.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{KeyRange, Simd};

use crate::changes::finish;
use crate::column::{Column, Shape};
use crate::conformance::ONE_STEP;

const ROWS: usize = 2_000_000;

fn open(shape: Shape) -> (Arc<Column<u32>>, Box<dyn RangeIndex<u32>>, Workers) {
    let column = Column::random(&mut Rng::with_seed(1), shape, ROWS, 0);
    let index = Strategy::Auto.open(column.clone(), Options::default());
    (column, index, Workers::single(Simd::detect().unwrap()))
}

#[test]
fn it_converges_through_every_state_and_then_reads_only_edge_pieces() {
    let (column, index, workers) = open(Shape::Uniform);
    let wanted = Wanted { key_totals: true, measures: &column.measures()[3..] };
    let half = [KeyRange::new(1 << 29 | 12345, 5 << 29 | 54321)];
    let mut statuses = Vec::new();
    while !index.is_settled() {
        index.aggregate(&half, wanted, &mut Query::new(&workers, ONE_STEP));
        statuses.push(index.status());
    }
    assert!(statuses.is_sorted_by(|a, b| a.progress <= b.progress && a.state <= b.state));
    assert!(statuses.iter().all(|status| status.bytes <= Strategy::Auto.peak_bytes::<u32>(ROWS)));
    statuses.dedup_by_key(|status| status.state);
    assert_eq!(statuses.len(), 3);

    let mut query = Query::new(&workers, ONE_STEP);
    assert!(index.aggregate(&half, wanted, &mut query).keys.count > 900_000);
    assert!(query.rows_read < 5000 && query.indexing.is_zero(), "{} rows read", query.rows_read);
}

#[test]
fn a_sorted_column_is_served_by_its_bounds() {
    let (_, index, workers) = open(Shape::Sorted);
    let rows_read = [(); 2].map(|()| {
        let mut query = Query::new(&workers, Budget::scans(100.0));
        let answer = index.aggregate(&[KeyRange::new(1000, 600_999)], Wanted::KEYS, &mut query);
        assert_eq!(answer.keys.count, 1_800_000);
        query.rows_read
    });
    assert!(rows_read[0] <= 3 << 16 && rows_read[1] <= 2048, "{rows_read:?}");
    assert!(index.status().state == State::Ready && index.status().bytes < 8192);
}

#[test]
fn a_bucket_with_one_key_is_neither_split_nor_read() {
    let mut rng = Rng::with_seed(1);
    let column = Column::<u32>::of(&mut rng, 100_000, 0, |rng, _| rng.u64(..8) * 0x2100_0001);
    let (index, workers) = (Strategy::Auto.open(column, Options::default()), Workers::single(Simd::PORTABLE));
    finish(&*index, &workers);
    let (mut query, between) = (Query::new(&workers, ONE_STEP), [KeyRange::new(1, 0x2100_0000)]);
    assert!(index.select(&between, &mut query).is_empty());
    let one = index.aggregate(&[KeyRange::new(1, 0x2100_0001)], Wanted::KEYS, &mut query).keys;
    assert_eq!((one.min, one.max, query.rows_read), (0x2100_0001, 0x2100_0001, 0));
    index.inspect(&mut |piece| assert_eq!(piece.bounds.low % (1 << 29), 0));
}

#[test]
fn no_budget_means_no_indexing() {
    let (_, index, workers) = open(Shape::Uniform);
    for budget in [Budget::NONE, Budget::scans(1.0)] {
        index.select(&[KeyRange::new(5, 5000)], &mut Query::new(&workers, budget));
    }
    assert_eq!((index.status().progress, index.status().bytes), (0.0, 0));
}
