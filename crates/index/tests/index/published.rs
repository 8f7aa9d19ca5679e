//! What makes each published algorithm that algorithm, seen from its pieces.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{CrackKernel, KeyRange, Simd};

use crate::column::{Column, Shape};
use crate::conformance::workers;

const ROWS: usize = 200_000;
/// About 1% of the keys, with no end on a power of two.
const RANGE: KeyRange<u32> = KeyRange::new(1_234_567_891, 1_277_777_777);
const OTHER_RANGE: KeyRange<u32> = KeyRange::new(3_000_000_001, 3_040_000_003);

struct Trial {
    column: Arc<Column<u32>>,
    index: Box<dyn RangeIndex<u32>>,
    workers: Workers,
}

struct Piece {
    bounds: KeyRange<u32>,
    is_sorted: bool,
    keys: Vec<u32>,
    rows: Vec<knapdb_kernels::RowId>,
}

impl Trial {
    fn on(strategy: Strategy, shape: Shape, rows: usize, options: Options) -> Self {
        let column = Column::random(&mut Rng::with_seed(1), shape, rows, 0);
        Self {
            index: strategy.open(column.clone(), options),
            column,
            workers: workers(Simd::detect().unwrap(), 3),
        }
    }

    fn new(strategy: Strategy) -> Self {
        Self::on(
            strategy,
            Shape::Uniform,
            ROWS,
            Options { min_piece_rows: 0, pacing: Pacing::Fixed(0.1), ..Options::default() },
        )
    }

    /// Returns the rows that the query read.
    fn ask(&self, range: KeyRange<u32>) -> usize {
        let mut query = Query::new(&self.workers, Budget::NONE);
        let count = self.index.aggregate(&[range], Wanted::KEYS, &mut query).keys.count;
        assert_eq!(count as usize, self.matches(range));
        query.rows_read
    }

    fn after(strategy: Strategy, range: KeyRange<u32>) -> Self {
        let trial = Self::new(strategy);
        trial.ask(range);
        trial
    }

    fn matches(&self, range: KeyRange<u32>) -> usize {
        self.column.pairs.iter().filter(|pair| range.contains(pair.0)).count()
    }

    fn pieces(&self) -> Vec<Piece> {
        let mut pieces = Vec::new();
        self.index.inspect(&mut |PieceView { bounds, is_sorted, run }| {
            pieces.push(Piece { bounds, is_sorted, keys: run.keys.to_vec(), rows: run.rows.to_vec() });
        });
        pieces
    }

    fn count(&self, is_counted: impl Fn(&Piece) -> bool) -> usize {
        self.pieces().into_iter().filter(is_counted).count()
    }

    fn keys(&self) -> Vec<u32> {
        self.pieces().into_iter().flat_map(|piece| piece.keys).collect()
    }

    /// The rows that creation has moved, by the bounds that they are known to be in.
    fn buckets(&self) -> Vec<usize> {
        self.pieces()
            .chunk_by(|a, b| a.bounds == b.bounds)
            .map(|runs| runs.iter().map(|run| run.keys.len()).sum())
            .collect()
    }
}

#[test]
fn a_full_index_is_sorted_by_its_first_query() {
    use Strategy::*;
    let bytes = [Sort, RadixSort, PartitionedSort, Btree].map(|strategy| {
        let trial = Trial::new(strategy);
        assert_eq!(trial.ask(RANGE), trial.matches(RANGE));
        assert!(trial.keys().is_sorted() && trial.index.is_settled());
        trial.index.status().bytes
    });
    assert!(bytes[..3] == [8 * ROWS; 3] && bytes[3] > 8 * ROWS + 4 * ROWS / 32);
}

#[test]
fn cracking_adds_the_two_bounds_of_each_query_and_then_reads_only_matches() {
    use Strategy::*;
    for strategy in [Crack, BufferedCrack, LatchedCrack, MergeCrack, RefinedMergeCrack] {
        let trial = Trial::new(strategy);
        for (range, pieces) in
            [(RANGE, 3), (RANGE, 3), (OTHER_RANGE, 5), (KeyRange::new(RANGE.low, 1 << 31), 6)]
        {
            assert_eq!(
                (trial.ask(range), trial.index.status().pieces),
                (trial.matches(range), pieces),
                "{strategy}"
            );
        }
        assert_eq!(trial.count(|piece| piece.bounds == RANGE || piece.bounds == OTHER_RANGE), 2);
    }
}

#[test]
fn cracking_stops_at_the_threshold() {
    let trial = Trial::on(
        Strategy::Crack,
        Shape::Uniform,
        ROWS,
        Options { min_piece_rows: ROWS / 50, ..Options::default() },
    );
    trial.ask(RANGE);
    assert_eq!(trial.ask(KeyRange::new(RANGE.low + 999, RANGE.high - 999)), trial.matches(RANGE));
    assert_eq!(trial.index.status().pieces, 3);
}

#[test]
fn each_kernel_and_each_way_to_share_a_crack_leaves_its_own_order() {
    let order = |strategy, kernel| {
        let trial = Trial::on(strategy, Shape::Uniform, ROWS, Options { kernel, ..Options::default() });
        trial.ask(KeyRange::new(0, RANGE.high));
        trial.keys()
    };
    let mut orders = CrackKernel::ALL.map(|kernel| order(Strategy::Crack, kernel)).to_vec();
    orders.extend(
        [Strategy::MergeCrack, Strategy::RefinedMergeCrack]
            .map(|strategy| order(strategy, CrackKernel::Simd)),
    );
    assert_eq!(orders.into_iter().collect::<std::collections::HashSet<_>>().len(), 6);
}

#[test]
fn buffered_swapping_leaves_the_rows_that_it_moves_in_order() {
    let moved_are_sorted = |strategy| {
        let trial = Trial::after(strategy, KeyRange::new(0, RANGE.high));
        let (below, before) = (&trial.pieces()[0].keys, trial.column.pairs.iter());
        below.iter().zip(before).filter(|(key, before)| **key != before.0).map(|(key, _)| key).is_sorted()
    };
    assert_eq!([Strategy::BufferedCrack, Strategy::Crack].map(moved_are_sorted), [true, false]);
}

#[test]
fn a_hybrid_moves_what_is_asked_for_into_a_sorted_final_partition() {
    let run_of = |trial: &Trial| trial.pieces().pop().filter(|run| run.is_sorted).unwrap().bounds;
    let unsorted = |trial: &Trial| trial.count(|piece| !piece.is_sorted);
    let [cracked, clustered, sorted] =
        [Strategy::HybridCrackSort, Strategy::HybridRadixSort, Strategy::HybridSortSort]
            .map(|strategy| Trial::after(strategy, RANGE));
    assert_eq!((run_of(&cracked), unsorted(&cracked)), (RANGE, 2 * cracked.column.segments().len()));
    assert_eq!((run_of(&sorted), unsorted(&sorted)), (RANGE, 0));
    assert!(run_of(&clustered).covers(RANGE) && (run_of(&clustered).span() + 1).is_multiple_of(1 << 22));
}

#[test]
fn stochastic_cracking_ignores_the_bounds_and_so_survives_a_sweep() {
    let largest_piece = |strategy| {
        let trial = Trial::new(strategy);
        (1..=40).for_each(|step| _ = trial.ask(KeyRange::new(step * 100_000, step * 100_000 + 49_999)));
        let at_bounds = trial.count(|piece| piece.bounds.low > 0 && piece.bounds.low.is_multiple_of(50_000));
        (
            at_bounds,
            trial.pieces().iter().find(|piece| piece.bounds.contains(4_100_000)).unwrap().keys.len() * 100
                / ROWS,
        )
    };
    assert!(matches!([Strategy::Crack, Strategy::Stochastic].map(largest_piece), [(70..=80, 99), (0, 0)]));
}

#[test]
fn progressive_stochastic_cracking_swaps_a_tenth_of_the_rows_at_most() {
    let trial = Trial::after(Strategy::ProgressiveStochastic, RANGE);
    let pieces = trial.pieces();
    assert_eq!((trial.index.status().pieces, pieces.len()), (1, 3));
    assert!((1..=ROWS / 10).contains(&pieces[2].keys.len()));
}

#[test]
fn a_coarse_index_starts_with_a_thousand_partitions() {
    for (strategy, pieces) in
        [(Strategy::Coarse, 1026), (Strategy::LatchedCoarse, 1026), (Strategy::RewiredRadix, 130)]
    {
        assert_eq!(Trial::after(strategy, RANGE).index.status().pieces, pieces);
    }
}

#[test]
fn rewired_radix_cracking_partitions_again_at_each_end() {
    let trial = Trial::on(
        Strategy::RewiredRadix,
        Shape::Uniform,
        1_000_000,
        Options { min_piece_rows: 0, ..Options::default() },
    );
    [RANGE, OTHER_RANGE].into_iter().for_each(|range| _ = trial.ask(range));
    assert_eq!(trial.index.status().pieces, 128 + 2 + 2 * 31 + 2);
}

#[test]
fn adaptive_adaptive_indexing_splits_outsized_pieces_and_sorts_small_ones() {
    let trial = Trial::after(Strategy::AdaptiveAdaptive, RANGE);
    assert_eq!((trial.index.status().pieces, trial.count(|piece| piece.is_sorted)), (1024, 0));
    trial.ask(RANGE);
    assert_eq!((trial.index.status().pieces, trial.count(|piece| piece.is_sorted)), (1024, 2));
    let skewed = Trial::on(Strategy::AdaptiveAdaptive, Shape::Skewed, ROWS, Options::default());
    skewed.ask(RANGE);
    assert!(skewed.index.status().pieces >= 1024 + 7);
}

#[test]
fn a_chunked_index_keeps_the_rows_of_each_thread_apart() {
    for (strategy, pieces) in
        [(Strategy::ChunkedCrack, 3), (Strategy::ChunkedCoarse, 1026), (Strategy::ChunkedSort, 1)]
    {
        let all = Trial::after(strategy, RANGE).pieces();
        let rows = all.chunks(pieces).map(|chunk| {
            let mut rows: Vec<_> = chunk.iter().flat_map(|piece| piece.rows.clone()).collect();
            rows.sort_unstable();
            rows
        });
        assert!(all.len() == 3 * pieces && rows.flatten().is_sorted(), "{strategy}");
    }
}

const PROGRESSIVE: [Strategy; 4] = [
    Strategy::ProgressiveQuicksort,
    Strategy::ProgressiveMsd,
    Strategy::ProgressiveLsd,
    Strategy::ProgressiveBucketsort,
];

#[test]
fn a_progressive_index_converges_to_a_tree_whatever_is_asked() {
    for strategy in PROGRESSIVE {
        let (trial, mut statuses) = (Trial::new(strategy), Vec::new());
        while !trial.index.is_settled() {
            trial.ask(KeyRange::new(7, 7));
            statuses.push(trial.index.status());
            assert!(statuses.len() < 400, "{strategy}");
        }
        assert!(statuses.len() > 20 && statuses.is_sorted_by_key(|status| status.progress), "{strategy}");
        assert!(statuses[0].state == State::Building && trial.keys().is_sorted());
        assert_eq!(trial.index.status().bytes, Trial::after(Strategy::Btree, RANGE).index.status().bytes);
    }
}

#[test]
fn each_progressive_index_creates_in_its_own_way() {
    let [quicksort, msd, lsd, bucketsort] = PROGRESSIVE.map(|strategy| {
        let trial = Trial::on(
            strategy,
            Shape::Skewed,
            ROWS,
            Options { pacing: Pacing::Fixed(0.5), ..Options::default() },
        );
        trial.ask(RANGE);
        trial
    });
    assert_eq!(quicksort.buckets().len(), 2);
    assert!(
        msd.pieces().iter().all(|piece| piece.bounds.low.is_multiple_of(1 << 26))
            && msd.buckets()[0] > ROWS / 8
    );
    assert!(lsd.keys().is_sorted_by_key(|key| key % 64));
    assert!(bucketsort.buckets().iter().all(|&rows| rows < ROWS / 32));
}
