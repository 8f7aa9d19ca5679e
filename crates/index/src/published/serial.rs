//! Algorithms that serve one query at a time.

use std::time::Duration;

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Run};
use parking_lot::Mutex;

use super::found::Found;
use super::{Method, Started, Tools};
use crate::{PieceView, Query, Status};

/// A [`Method`] that needs itself to itself.
pub(crate) trait Serial<K: Key>: Send + Sized + 'static {
    fn find(&mut self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize>;

    fn spend(&mut self, _ranges: &[KeyRange<K>], _scan: Duration, _tools: Tools, _query: &mut Query) {}

    fn insert(&mut self, _rows: Run<K>) -> bool {
        false
    }

    fn step(&mut self, tools: Tools) -> Result<(), OutOfMemory>;

    fn status(&self) -> Status;

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize>;

    /// Makes queries take turns.
    fn started(self) -> Started<K> {
        Ok(Box::new(Locked { status: Mutex::new(self.status()), algorithm: std::sync::Mutex::new(self) }))
    }
}

struct Locked<A> {
    /// Poisoned by a panic, so that a query that was waiting does not read half-moved rows.
    algorithm: std::sync::Mutex<A>,
    /// A copy, for those who must not wait.
    status: Mutex<Status>,
}

impl<A> Locked<A> {
    fn change<K: Key, R>(&self, work: impl FnOnce(&mut A) -> R) -> R
    where
        A: Serial<K>,
    {
        let mut algorithm = self.algorithm.lock().expect("no other query has panicked in this index");
        let result = work(&mut algorithm);
        *self.status.lock() = algorithm.status();
        result
    }
}

impl<K: Key, A: Serial<K>> Method<K> for Locked<A> {
    fn find(&self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        self.change(|algorithm| algorithm.find(ranges, tools, found))
    }

    fn spend(&self, ranges: &[KeyRange<K>], scan: Duration, tools: Tools, query: &mut Query) {
        self.change(|algorithm| algorithm.spend(ranges, scan, tools, query));
    }

    fn insert(&self, rows: Run<K>) -> bool {
        self.change(|algorithm| algorithm.insert(rows))
    }

    fn step(&self, tools: Tools) -> Result<(), OutOfMemory> {
        self.change(|algorithm| algorithm.step(tools))
    }

    fn status(&self) -> Status {
        *self.status.lock()
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.change(|algorithm| algorithm.inspect(visit))
    }
}
