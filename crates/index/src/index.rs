//! The trait that every strategy implements.

use std::sync::Arc;
use std::time::Instant;

use knapdb_kernels::{Key, KeyRange, OutOfMemory, RowId, Run, Totals};

use crate::{Deleted, Folded, Measure, Query, Workers};

/// An index over one immutable column.
///
/// - Whatever its state, it gives the answers of a scan. Only float sums may differ, by rounding.
/// - `ranges` are sorted, disjoint and do not wrap. NULL rows are in no range, and neither are the
///   query's deleted rows.
/// - Any number of threads may call any method at once.
/// - A query may also build some of the index. If memory for that is refused, it still answers.
/// - `auto` and the progressive strategies keep to the query's budget. The other published ones do
///   all that their algorithm does for a query, and their first step is as long as a first query.
pub trait RangeIndex<K: Key>: Send + Sync {
    /// The rows whose key is in `ranges`, each once, in any order.
    fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId>;

    /// Aggregates over the rows whose key is in `ranges`.
    fn aggregate(&self, ranges: &[KeyRange<K>], wanted: Wanted, query: &mut Query) -> Aggregates;

    /// Builds without a query, in bounded steps: at least one, and then as many as end before
    /// `deadline`. It returns at once if there is nothing to do, or other threads are doing it all.
    fn advance(&self, workers: &Workers, deadline: Instant) -> Result<(), OutOfMemory>;

    /// Tells it of deletions before a query does, so that [`RangeIndex::advance`] can fold them in.
    fn expect(&self, _deleted: &Arc<Deleted>) {}

    /// Offers rows from beyond the column as pending inserts, and says whether it took them. They
    /// are then in every answer, and can be neither deleted nor measured.
    fn insert(&self, _rows: Run<K>, _workers: &Workers) -> bool {
        false
    }

    /// Whether [`RangeIndex::advance`] has nothing left to do. This is cheap to ask.
    fn is_settled(&self) -> bool;

    /// How far it has come. This is cheap too.
    fn status(&self) -> Status;

    /// Shows `visit` every row that it has copied, once, piece by piece. Those are the rows of the
    /// segments before the one that it returns; it shows none while it has copied only some ranges of
    /// keys. No other thread may be using the index.
    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> usize;
}

/// Some rows of an index, and what it knows of them.
#[derive(Clone, Copy, Debug)]
pub struct PieceView<'a, K> {
    /// All their keys are within these.
    pub bounds: KeyRange<K>,
    /// Whether they are in order of key.
    pub is_sorted: bool,
    /// The rows.
    pub run: Run<'a, K>,
}

impl<'a, K: Key> PieceView<'a, K> {
    pub(crate) fn unsorted(bounds: KeyRange<K>, run: Run<'a, K>) -> Self {
        Self { bounds, is_sorted: false, run }
    }

    /// The rows of a sorted piece that are in `range`.
    pub(crate) fn searched(self, range: KeyRange<K>) -> Self {
        let run = self.run.slice(..self.run.keys.partition_point(|&key| key <= range.high));
        Self::unsorted(range, run.slice(run.keys.partition_point(|&key| key < range.low)..))
    }

    /// Its rows, up to `rows` at a time.
    pub(crate) fn slices(self, rows: usize) -> impl Iterator<Item = Self> {
        let runs = self.run.keys.chunks(rows).zip(self.run.rows.chunks(rows));
        runs.map(move |(keys, rows)| Self { run: Run { keys, rows }, ..self })
    }
}

/// The aggregates that a query asks for, besides the count.
#[derive(Clone, Copy, Default)]
pub struct Wanted<'a> {
    /// The sum, least and greatest of the keys themselves.
    pub key_totals: bool,
    /// Aggregates of other columns.
    pub measures: &'a [Arc<dyn Measure>],
}

impl Wanted<'_> {
    /// The totals of the keys and nothing else.
    pub const KEYS: Self = Self { key_totals: true, measures: &[] };
}

/// The answer to a [`Wanted`].
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregates {
    /// Only the count holds, unless key totals were wanted.
    pub keys: Totals,
    /// One for each measure.
    pub measures: Vec<Folded>,
}

impl Aggregates {
    /// The aggregates of no rows.
    pub fn empty(wanted: Wanted) -> Self {
        Self {
            keys: Totals::default(),
            measures: wanted.measures.iter().map(|measure| measure.empty()).collect(),
        }
    }

    /// Takes in the aggregates of other rows.
    pub fn merge(&mut self, other: &Self) {
        self.keys.merge(other.keys);
        self.measures.iter_mut().zip(&other.measures).for_each(|(folded, &other)| folded.merge(other));
    }

    /// Folds `rows` into the measures, on as many threads as are worth it. The keys are left alone.
    pub fn add_measures(&mut self, wanted: Wanted, rows: &[RowId], workers: &Workers) {
        for (folded, measure) in self.measures.iter_mut().zip(wanted.measures) {
            folded.merge(gather_fold(&**measure, rows, workers));
        }
    }
}

/// Fetching a value by its row id costs about as much as scanning this many rows.
pub const GATHER_COST_ROWS: usize = 40;
const GATHER_TASK_ROWS: usize = 8192;

pub(crate) fn gather_fold(measure: &dyn Measure, rows: &[RowId], workers: &Workers) -> Folded {
    let threads = workers.threads_for(rows.len() * GATHER_COST_ROWS);
    if threads == 1 {
        return measure.of_rows(workers.simd(), rows);
    }
    let tasks: Vec<_> = rows.chunks(GATHER_TASK_ROWS).collect();
    let add = |folded: &mut Folded, rows: &&[RowId]| folded.merge(measure.of_rows(workers.simd(), rows));
    let mut all = measure.empty();
    workers.fold(threads, &tasks, || measure.empty(), add).into_iter().for_each(|part| all.merge(part));
    all
}

/// The phase that an index is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    /// Part of the column is not yet in the index, and is scanned.
    Building,
    /// Every row is in the index, but some pieces are still large.
    Refining,
    /// Every piece is small.
    Ready,
}

impl State {
    /// The name that users see.
    pub fn name(self) -> &'static str {
        match self {
            Self::Building => "building",
            Self::Refining => "refining",
            Self::Ready => "ready",
        }
    }
}

/// How far an index has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status {
    /// Its phase.
    pub state: State,
    /// The share of the work done, from 0 to 1.
    pub progress: f64,
    /// How many key ranges it has told apart.
    pub pieces: usize,
    /// All the memory that it holds.
    pub bytes: usize,
}

impl Status {
    /// An index that has not started.
    pub(crate) const COLD: Self = Self { state: State::Building, progress: 0.0, pieces: 0, bytes: 0 };
    /// A strategy that has nothing to build.
    pub(crate) const NOTHING_TO_BUILD: Self =
        Self { state: State::Ready, progress: 1.0, pieces: 0, bytes: 0 };
}
