//! The published algorithms, and what puts each behind [`RangeIndex`].
//!
//! An algorithm is a [`Method`]: it finds the rows of some ranges, and may reorganize its copy of
//! the column as it does. Most are composed of a [`source`] that copies or partitions the column, a
//! [`column`] of pieces, and a choice of how threads share it: [`serial`], [`chunked`] or [`latched`].

pub(crate) mod bounds;
pub(crate) mod chunked;
pub(crate) mod column;
pub(crate) mod cracking;
pub(crate) mod found;
pub(crate) mod full;
pub(crate) mod hybrid;
pub(crate) mod latched;
pub(crate) mod progressive;
mod ripple;
pub(crate) mod segments;
pub(crate) mod serial;
pub(crate) mod stretches;
mod tree;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use knapdb_kernels::{Cracker, Key, KeyRange, OutOfMemory, RowId, Run};
use parking_lot::{Mutex, RwLock};

use self::found::Found;
use self::segments::Segments;
use crate::budget::ScanCost;
use crate::scan::{Remainder, Scan};
use crate::{Aggregates, Keys, Options, PieceView, Query, RangeIndex, State, Status, Wanted, Workers};

/// What an algorithm works with.
#[derive(Clone, Copy)]
pub(crate) struct Tools<'a> {
    pub(crate) workers: &'a Workers,
    pub(crate) options: Options,
}

impl Tools<'_> {
    pub(crate) fn cracker(self) -> Cracker {
        Cracker { simd: self.workers.simd(), kernel: self.options.kernel }
    }

    /// Runs `work` with the caller's thread as its only one.
    pub(crate) fn alone<R>(self, work: impl FnOnce(Tools) -> R) -> R {
        work(Tools { workers: &Workers::single(self.workers.simd()), ..self })
    }
}

/// An algorithm that has started, and that any number of threads may call.
pub(crate) trait Method<K: Key>: Send + Sync {
    /// Adds the rows in `ranges` to `found`. If it has left out the segments from some segment on,
    /// it returns that segment.
    fn find(&self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize>;

    /// Spends what a query that has its answer may spend. `scan` is the time of a scan for it.
    fn spend(&self, _ranges: &[KeyRange<K>], _scan: Duration, _tools: Tools, _query: &mut Query) {}

    /// As [`RangeIndex::insert`].
    fn insert(&self, _rows: Run<K>) -> bool {
        false
    }

    /// Takes one step towards being ready.
    fn step(&self, tools: Tools) -> Result<(), OutOfMemory>;

    /// This never waits for other work.
    fn status(&self) -> Status;

    /// As [`RangeIndex::inspect`], but with the result of [`Method::find`].
    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize>;
}

pub(crate) type Started<K> = Result<Box<dyn Method<K>>, OutOfMemory>;
/// Does what an algorithm does before its first query.
pub(crate) type Start<K> = fn(&Segments<K>, Tools) -> Started<K>;

pub(crate) struct Published<K: Key> {
    column: Scan<K>,
    domain: KeyRange<K>,
    options: Options,
    scan_cost: ScanCost,
    start: Start<K>,
    starting: Mutex<()>,
    method: OnceLock<Box<dyn Method<K>>>,
    /// The rows from beyond the column that the method has taken, for queries that scan.
    inserted: RwLock<(Vec<K>, Vec<RowId>)>,
    /// Calls to `advance` under way. A query does not wait for them, but scans.
    advancing: AtomicUsize,
    /// A panic may have left rows half moved, so from then on every query scans.
    is_broken: AtomicBool,
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl<K: Key> Published<K> {
    pub(crate) fn new(
        keys: Arc<dyn Keys<K>>,
        domain: KeyRange<K>,
        options: Options,
        start: Start<K>,
    ) -> Self {
        Self {
            scan_cost: ScanCost::new(keys.rows()),
            column: Scan::plain(keys),
            domain,
            options,
            start,
            starting: Mutex::new(()),
            method: OnceLock::new(),
            inserted: RwLock::default(),
            advancing: AtomicUsize::new(0),
            is_broken: AtomicBool::new(false),
        }
    }

    /// Runs `work` on the method, which it starts if need be. `None` if the index is broken.
    fn with_method<R>(
        &self,
        workers: &Workers,
        work: impl FnOnce(&dyn Method<K>, Tools) -> R,
    ) -> Result<Option<R>, OutOfMemory> {
        let tools = Tools { workers, options: self.options };
        let _watch = OnDrop(|| {
            if std::thread::panicking() {
                self.is_broken.store(true, Ordering::SeqCst);
            }
        });
        if self.method.get().is_none() {
            let _starting = self.starting.lock();
            if self.method.get().is_none() && !self.is_broken() {
                let method = (self.start)(&Segments::new(&self.column.keys, self.domain), tools)?;
                self.method.get_or_init(|| method);
            }
        }
        Ok(self.method.get().filter(|_| !self.is_broken()).map(|method| work(&**method, tools)))
    }

    fn is_broken(&self) -> bool {
        self.is_broken.load(Ordering::SeqCst)
    }

    /// Finds what it can, hands that to `finish` with the first segment to scan, and then indexes.
    fn ask(
        &self,
        ranges: &[KeyRange<K>],
        mut found: Found,
        fetches: bool,
        query: &mut Query,
        finish: impl FnOnce(Found, usize, &mut Query),
    ) {
        let (workers, segments) = (query.workers, self.column.keys.segments().len());
        let find =
            |method: &dyn Method<K>, tools: Tools| method.find(ranges, tools, &mut found).unwrap_or(segments);
        // Without memory, the query scans.
        let is_free = self.options.waits_for_steps || self.advancing.load(Ordering::Relaxed) == 0;
        let first = if is_free { self.with_method(workers, find).unwrap_or(None) } else { None };
        if first.is_none_or(|first| first == 0) {
            let (keys, rows) = &*self.inserted.read();
            found.add(PieceView::unsorted(KeyRange::ALL, Run { keys, rows }), ranges);
        }
        query.rows_read += found.rows_read;
        query.indexing += found.indexing;
        self.scan_cost.time(fetches, query, |query| finish(found, first.unwrap_or(0), query));
        if first.is_some() && !self.is_settled() {
            let scan = self.scan_cost.whole(fetches);
            self.with_method(workers, |method, tools| method.spend(ranges, scan, tools, query))
                .unwrap_or(None);
        }
    }
}

impl<K: Key> RangeIndex<K> for Published<K> {
    fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId> {
        let mut rows = Vec::new();
        self.ask(ranges, Found::new(query, false, true), false, query, |found, first, query| {
            rows = found.rows;
            self.column.select_from(first, ranges, query, &mut rows);
        });
        rows
    }

    fn aggregate(&self, ranges: &[KeyRange<K>], wanted: Wanted, query: &mut Query) -> Aggregates {
        let (mut answer, fetches) = (Aggregates::empty(wanted), !wanted.measures.is_empty());
        let found = Found::new(query, wanted.key_totals, fetches);
        self.ask(ranges, found, fetches, query, |found, first, query| {
            answer.keys = found.totals;
            answer.add_measures(wanted, &found.rows, query.workers);
            self.column.aggregate_from(&Remainder::from(first, wanted), ranges, wanted, query, &mut answer);
        });
        answer
    }

    fn advance(&self, workers: &Workers, deadline: Instant) -> Result<(), OutOfMemory> {
        self.advancing.fetch_add(1, Ordering::Relaxed);
        let _done = OnDrop(|| _ = self.advancing.fetch_sub(1, Ordering::Relaxed));
        while !self.is_settled() {
            self.with_method(workers, |method, tools| method.step(tools))?.transpose()?;
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(())
    }

    fn insert(&self, rows: Run<K>, workers: &Workers) -> bool {
        let is_taken = self.with_method(workers, |method, _| method.insert(rows)) == Ok(Some(true));
        if is_taken {
            let mut inserted = self.inserted.write();
            inserted.0.extend(rows.keys);
            inserted.1.extend(rows.rows);
        }
        is_taken
    }

    fn is_settled(&self) -> bool {
        self.status().state == State::Ready || self.is_broken()
    }

    fn status(&self) -> Status {
        self.method.get().map_or(Status::COLD, |method| method.status())
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> usize {
        self.method
            .get()
            .map_or(0, |method| method.inspect(visit).unwrap_or(self.column.keys.segments().len()))
    }
}
