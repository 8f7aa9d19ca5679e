//! The algorithms that keep one cracker column, and differ in how a query reorganizes it.

pub(crate) mod adaptive;
pub(crate) mod buffered;
pub(crate) mod coarse;
pub(crate) mod merge;
pub(crate) mod rewired;
pub(crate) mod standard;
pub(crate) mod stochastic;

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Pairs, Storage};

use super::column::Column;
use super::found::Found;
use super::serial::Serial;
use super::{Started, Tools};
use crate::{PieceView, Status};

/// What a query does to the column before it reads it.
trait Policy<K: Key, S = Pairs<K>>: Send + 'static {
    /// Whether it uses more than the caller's thread.
    const IS_PARALLEL: bool = false;

    fn reorganize(&mut self, column: &mut Column<K, S>, range: KeyRange<K>, tools: Tools);
}

struct Cracking<K: Key, S, P> {
    column: Column<K, S>,
    policy: P,
    rng: fastrand::Rng,
}

fn start<K: Key, S: Storage<K>>(column: Column<K, S>, policy: impl Policy<K, S>) -> Started<K> {
    Cracking { rng: fastrand::Rng::with_seed(column.bounds.rows as u64), column, policy }.started()
}

impl<K: Key, S: Storage<K>, P: Policy<K, S>> Serial<K> for Cracking<K, S, P> {
    fn find(&mut self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        let mut find = |tools: Tools| {
            for &range in ranges {
                found.reorganize(|| self.policy.reorganize(&mut self.column, range, tools));
                self.column.read(range, tools.workers, found);
            }
        };
        if P::IS_PARALLEL {
            find(tools)
        } else {
            tools.alone(find)
        }
        None
    }

    /// With no query to say where, it cracks the first large piece at one of its own keys.
    fn step(&mut self, tools: Tools) -> Result<(), OutOfMemory> {
        if let Some(piece) = self.column.bounds.first_unfinished() {
            let pivot = self.column.random_pivot(&piece, &mut self.rng);
            self.column.crack(&piece, pivot, |run, pivot| tools.cracker().in_two(run, pivot));
        }
        Ok(())
    }

    fn status(&self) -> Status {
        self.column.status()
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.column.view(KeyRange::ALL, visit);
        None
    }
}
