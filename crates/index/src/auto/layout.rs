//! All that `auto` has built, and the choice of what to build next.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, RwLock};

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Partitioner, Pool};

use super::amend::Amendments;
use super::create::Creation;
use super::grid::Grid;
use super::patch::Numbered;
use super::probe::{Probe, Source, visits};
use super::refine::Buckets;
use super::summary::Summary;
use crate::budget::{Cost, Pace};
use crate::{Keys, Measure, State, Status};

/// Aggregates that one index keeps summaries for. Any further ones are gathered or scanned.
const MAX_SUMMARIES: usize = 32;
/// Segments that each thread creates before the summaries are brought level.
const LEAD_SEGMENTS: usize = 8;
/// Creation's share of all the work, for reporting progress.
const CREATION_SHARE: f64 = 0.6;

pub(super) struct Layout<K: Key> {
    pub(super) grid: Grid<K>,
    pub(super) amendments: Amendments<K>,
    keys: Arc<dyn Keys<K>>,
    pool: Arc<Pool<K>>,
    /// Only ever tried, never waited for: a query that finds a step under way scans instead. A
    /// panic in a step poisons it, and then every query does.
    creation: RwLock<Creation<K>>,
    /// A copy of the creation's frontier, for those who do not hold its lock.
    created: AtomicUsize,
    buffer_bytes: AtomicUsize,
    /// Set, under the creation's lock, once every segment is in.
    buckets: OnceLock<Buckets<K>>,
    /// Filled from the front, as queries ask.
    summaries: [OnceLock<Summary>; MAX_SUMMARIES],
    create_cost: Cost,
    refine_cost: Cost,
    summarise_cost: Cost,
}

impl<K: Key> Layout<K> {
    pub(super) fn plan(keys: &Arc<dyn Keys<K>>, domain: KeyRange<K>) -> Self {
        let grid = Grid::plan(&**keys, domain);
        Self {
            creation: RwLock::new(Creation::new(&grid, keys.rows())),
            amendments: Amendments::new(grid.buckets()),
            grid,
            keys: Arc::clone(keys),
            pool: Pool::new(keys.rows()),
            created: AtomicUsize::new(0),
            buffer_bytes: AtomicUsize::new(0),
            buckets: OnceLock::new(),
            summaries: Default::default(),
            create_cost: Cost::default(),
            refine_cost: Cost::default(),
            summarise_cost: Cost::default(),
        }
    }

    /// The buckets, unless a creation step is under way.
    pub(super) fn probe(&self) -> Option<Probe<'_, K>> {
        let creation = if self.buckets.get().is_none() { self.creation.try_read().ok() } else { None };
        let (segments, source) = match (self.buckets.get(), creation) {
            (Some(buckets), _) => (self.keys.segments().len(), Source::Full(buckets)),
            (None, Some(creation)) => (creation.frontier, Source::Filling(creation)),
            (None, None) => return None,
        };
        Some(Probe { grid: &self.grid, source, segments })
    }

    fn summaries(&self) -> impl Iterator<Item = &Summary> {
        self.summaries.iter().map_while(OnceLock::get)
    }

    /// The summary of `measure`, which is started if there is none and there is room.
    pub(super) fn summary(&self, measure: &Arc<dyn Measure>) -> Option<Numbered<'_>> {
        let mut summaries = self
            .summaries
            .iter()
            .map(|slot| slot.get_or_init(|| Summary::new(Arc::clone(measure))))
            .enumerate();
        summaries.find(|(_, summary)| Arc::ptr_eq(&summary.measure, measure))
    }

    pub(super) fn is_refined(&self) -> bool {
        self.buckets.get().is_some_and(Buckets::is_refined)
    }

    pub(super) fn is_settled(&self) -> bool {
        let is_built = self.is_refined() && self.summaries().all(Summary::is_settled);
        (is_built && self.amendments.is_settled()) || self.creation.is_poisoned()
    }

    /// Builds as far as the pace allows. Buckets that `queried` reaches are refined first.
    pub(super) fn advance(&self, queried: &[KeyRange<K>], pace: &Pace) -> Result<(), OutOfMemory> {
        while self.buckets.get().is_none() {
            self.summarise(pace)?;
            if !self.create(pace)? {
                return Ok(());
            }
        }
        let Some(buckets) = self.buckets.get() else { return Ok(()) };
        let step = (pace, &self.refine_cost);
        let edges =
            queried.iter().flat_map(|range| [range.low, range.high]).map(|key| self.grid.fanout.bucket(key));
        buckets.refine(edges, &self.grid, &self.pool, step)?;
        self.summarise(pace)?;
        let inside = visits(&self.grid, queried).into_iter().map(|(bucket, _)| bucket);
        buckets.refine(inside.chain(0..self.grid.buckets()), &self.grid, &self.pool, step)?;
        if let Some(probe) = self.probe().filter(|_| self.is_refined() && !self.amendments.is_settled()) {
            let finished: Vec<_> =
                self.summaries().enumerate().filter(|(_, summary)| summary.is_finished()).collect();
            self.amendments.advance(&probe, &*self.keys, &finished, pace);
        }
        Ok(())
    }

    /// Brings the summaries level with the buckets, whose edge pieces complete them.
    fn summarise(&self, pace: &Pace) -> Result<(), OutOfMemory> {
        let end = self.created.load(Ordering::Acquire);
        let mut behind = self.summaries().filter(|summary| summary.frontier() < end);
        behind.try_for_each(|summary| {
            summary.advance(&*self.keys, &self.grid, end, (pace, &self.summarise_cost))
        })
    }

    /// Creates one stretch of segments, and says whether the pace let it finish.
    fn create(&self, pace: &Pace) -> Result<bool, OutOfMemory> {
        let Ok(mut creation) = self.creation.try_write() else { return Ok(false) };
        let segments = self.keys.segments().len();
        if creation.frontier == segments {
            return Ok(true);
        }
        let lead = if self.summaries().next().is_some() { LEAD_SEGMENTS * pace.threads() } else { segments };
        let end = segments.min(creation.frontier + lead);
        let outcome = creation.advance(&*self.keys, &self.grid, &self.pool, end, (pace, &self.create_cost));
        if creation.frontier == segments {
            self.buckets.get_or_init(|| Buckets::new(&self.grid, creation.finish(self.grid.buckets())));
        }
        self.created.store(creation.frontier, Ordering::Release);
        self.buffer_bytes
            .store(creation.partitioners().map(Partitioner::buffer_bytes).sum(), Ordering::Relaxed);
        outcome.map(|()| creation.frontier == end)
    }

    pub(super) fn status(&self) -> Status {
        let bytes = self.pool.bytes()
            + self.amendments.bytes()
            + self.buffer_bytes.load(Ordering::Relaxed)
            + self.summaries().map(Summary::bytes).sum::<usize>();
        let Some(buckets) = self.buckets.get() else {
            let created = self.created.load(Ordering::Relaxed) as f64 / self.keys.segments().len() as f64;
            return Status {
                state: State::Building,
                progress: created * CREATION_SHARE,
                pieces: self.grid.buckets(),
                bytes,
            };
        };
        Status {
            state: if buckets.is_refined() { State::Ready } else { State::Refining },
            progress: CREATION_SHARE + buckets.progress() * (1.0 - CREATION_SHARE),
            pieces: buckets.piece_count(),
            bytes: bytes + buckets.bytes(),
        }
    }
}
