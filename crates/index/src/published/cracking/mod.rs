//! The algorithms that keep one cracker column, and differ in how a query reorganizes it.

pub(crate) mod adaptive;
pub(crate) mod buffered;
pub(crate) mod coarse;
pub(crate) mod merge;
pub(crate) mod rewired;
pub(crate) mod standard;
pub(crate) mod stochastic;

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Pairs, Run, Storage};

use super::bounds::random_pivots;
use super::column::CrackerColumn;
use super::found::Found;
use super::ripple::Pending;
use super::segments::Segments;
use super::serial::Serial;
use super::{Started, Tools};
use crate::{PieceView, Status};

/// Rows that a step cracks at most, so that it ends within a millisecond.
const STEP_ROWS: usize = 1 << 17;

/// What a query does to the column before it reads it.
trait Policy<K: Key, S = Pairs<K>>: Send + 'static {
    /// Whether it uses more than the caller's thread.
    const IS_PARALLEL: bool = false;
    /// Whether pieces may move. If not, deleted rows stay in them and are filtered out.
    const RIPPLES: bool = true;

    fn reorganize(&mut self, column: &mut CrackerColumn<K, S>, range: KeyRange<K>, tools: Tools);
}

struct Cracking<K: Key, S, P> {
    column: CrackerColumn<K, S>,
    policy: P,
    pending: Pending<K>,
    rng: fastrand::Rng,
}

fn start<K: Key, S: Storage<K>>(
    source: &Segments<K>,
    column: CrackerColumn<K, S>,
    policy: impl Policy<K, S>,
) -> Started<K> {
    Cracking {
        rng: fastrand::Rng::with_seed(column.bounds.rows as u64),
        column,
        policy,
        pending: Pending::new(source),
    }
    .started()
}

impl<K: Key, S: Storage<K>, P: Policy<K, S>> Serial<K> for Cracking<K, S, P> {
    fn find(&mut self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        // Rows that an older snapshot still has may be gone from the column.
        if P::RIPPLES && !self.pending.catch_up(found.deleted.take().as_ref()) {
            return Some(0);
        }
        let mut find = |tools: Tools| {
            for &range in ranges {
                found.reorganize(|| {
                    self.policy.reorganize(&mut self.column, range, tools);
                    self.pending.merge(&mut self.column, range);
                });
                self.column.read(range, tools.workers, found);
                let (keys, rows) = self.pending.inserts(range);
                found.add(PieceView::unsorted(range, Run { keys: &keys, rows: &rows }), &[range]);
            }
        };
        if P::IS_PARALLEL {
            find(tools)
        } else {
            tools.alone(find)
        }
        None
    }

    fn insert(&mut self, rows: Run<K>) -> bool {
        P::RIPPLES.then(|| self.pending.insert(rows)).is_some()
    }

    /// A holistic worker's crack: at a random key, with the pending changes of that piece. Where
    /// chance finds only small pieces, it cracks the first large one at one of its own keys.
    fn step(&mut self, tools: Tools) -> Result<(), OutOfMemory> {
        let bounds = &self.column.bounds;
        let large = |pivot| {
            Some((bounds.cut_by(pivot).filter(|piece| !piece.is_finished(bounds.small_rows))?, pivot))
        };
        let chosen = random_pivots(bounds.domain, &mut self.rng).into_iter().find_map(large).or_else(|| {
            let piece = self.column.bounds.first_unfinished()?;
            Some((piece.clone(), self.column.random_pivot(&piece, &mut self.rng)))
        });
        if let Some((piece, pivot)) = chosen {
            let whole = (piece.rows() <= STEP_ROWS).then_some(piece.keys);
            self.column.crack_partly(piece, pivot, [STEP_ROWS, usize::MAX], tools.cracker());
            whole.into_iter().for_each(|keys| self.pending.merge(&mut self.column, keys));
        }
        Ok(())
    }

    fn status(&self) -> Status {
        self.column.bounds.status(self.column.storage.bytes() + self.pending.bytes())
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.column.view(KeyRange::ALL, visit);
        None
    }
}
