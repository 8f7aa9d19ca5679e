//! All that `auto` has built, and the choice of what to build next.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, RwLock};

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Partitioner, Pool};
use parking_lot::Mutex;

use super::amend::Amendments;
use super::create::Creation;
use super::focus::Focus;
use super::grid::Grid;
use super::patch::Numbered;
use super::probe::{Probe, visits};
use super::refine::Buckets;
use super::summary::Summary;
use super::zones::Zoning;
use crate::budget::{Cost, Pace};
use crate::filter::touching;
use crate::{Keys, Measure, State, Status};

/// Aggregates that one index keeps summaries for. Any further ones are gathered or scanned.
const MAX_SUMMARIES: usize = 32;
/// Segments that each thread creates before the summaries are brought level.
const LEAD_SEGMENTS: usize = 8;
/// The first pass is given up for a narrower one only until it has moved this share of the column.
const RESTARTING_SHARE: usize = 4;
/// Creation's share of all the work, for reporting progress.
const CREATION_SHARE: f64 = 0.6;

pub(super) struct Layout<K: Key> {
    pub(super) grid: Grid<K>,
    pub(super) amendments: Amendments<K>,
    keys: Arc<dyn Keys<K>>,
    zoning: Zoning<K>,
    is_long_tailed: bool,
    focus: Mutex<Focus>,
    pool: Arc<Pool<K>>,
    /// Only ever tried, never waited for: a query that finds a step under way scans instead. A
    /// panic in a step poisons it, and then every query does.
    creation: RwLock<Creation<K>>,
    /// For those who do not hold the creation's lock: the furthest frontier of any pass, and the
    /// frontier of the one under way times the number of its zones.
    created: AtomicUsize,
    zone_segments: AtomicUsize,
    buffer_bytes: AtomicUsize,
    /// Filled under the creation's lock, at the end of each pass.
    buckets: Buckets<K>,
    /// Filled from the front, as queries ask.
    summaries: [OnceLock<Summary>; MAX_SUMMARIES],
    create_cost: Cost,
    refine_cost: Cost,
    summarise_cost: Cost,
}

impl<K: Key> Layout<K> {
    pub(super) fn plan(keys: &Arc<dyn Keys<K>>, domain: KeyRange<K>) -> Self {
        let grid = Grid::plan(&**keys, domain);
        let zoning = Zoning::new(&grid.fanout, domain);
        Self {
            focus: Mutex::new(Focus::new(zoning.all, zoning.sparse())),
            is_long_tailed: zoning.is_long_tailed(),
            zoning,
            buckets: Buckets::new(grid.buckets()),
            creation: RwLock::new(Creation::new(&grid, keys.rows())),
            amendments: Amendments::new(grid.buckets()),
            grid,
            keys: Arc::clone(keys),
            pool: Pool::new(keys.rows()),
            created: AtomicUsize::new(0),
            zone_segments: AtomicUsize::new(0),
            buffer_bytes: AtomicUsize::new(0),
            summaries: Default::default(),
            create_cost: Cost::default(),
            refine_cost: Cost::default(),
            summarise_cost: Cost::default(),
        }
    }

    /// The buckets that `ranges` reach into, unless a scan of the whole column is the better way, or
    /// the only one: no pass has come to some of them, or a step is filling them.
    pub(super) fn probe(&self, ranges: &[KeyRange<K>]) -> Option<Probe<'_, K>> {
        let (grid, zoning, buckets, segments) =
            (&self.grid, &self.zoning, &self.buckets, self.keys.segments().len());
        let whole = Probe { grid, zoning, buckets, creation: None, segments, unfilled: None };
        let full = buckets.full();
        let reached = if full == zoning.all { full } else { zoning.reached_by(ranges) };
        if full.covers(reached) {
            return Some(whole);
        }
        let creation =
            self.creation.try_read().ok().filter(|creation| creation.zones.covers(reached - full))?;
        let within = |&keys: &KeyRange<K>| {
            touching(ranges, keys).iter().filter_map(move |range| range.intersect(keys))
        };
        let unfilled = (!creation.zones.covers(reached))
            .then(|| creation.keys.iter().flat_map(within).collect::<Vec<_>>());
        // A scan takes a pass for each range.
        let passes = unfilled.as_ref().map_or(ranges.len(), Vec::len);
        (passes * (segments - creation.frontier) <= ranges.len() * segments).then(|| Probe {
            segments: creation.frontier,
            creation: Some(creation),
            unfilled,
            ..whole
        })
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
        self.buckets.refined() == self.grid.buckets() && self.buckets.full() == self.zoning.all
    }

    pub(super) fn is_settled(&self) -> bool {
        let is_built = self.is_refined() && self.summaries().all(Summary::is_settled);
        (is_built && self.amendments.is_settled()) || self.creation.is_poisoned()
    }

    /// Takes in where a query fell.
    pub(super) fn note(&self, queried: &[KeyRange<K>]) {
        self.focus.lock().note(self.zoning.reached_by(queried));
    }

    /// Once the first pass is done: about how many rows are put off, and not built as soon as can be.
    pub(super) fn rows_put_off(&self) -> Option<usize> {
        let (all, full) = (self.zoning.all, self.buckets.full());
        let zones = if self.is_long_tailed { (all - full).len() } else { 0 };
        (!full.is_empty()).then(|| self.pool.expected_rows() / all.len() * zones)
    }

    /// Has all zones built, whether queries come near them or not.
    pub(super) fn want_all(&self) {
        self.focus.lock().want_all();
    }

    /// Builds as far as the pace allows. Buckets that `queried` reaches are refined first.
    pub(super) fn advance(&self, queried: &[KeyRange<K>], pace: &Pace) -> Result<(), OutOfMemory> {
        loop {
            match self.create(!queried.is_empty(), pace)? {
                Creating::Stopped => return Ok(()),
                Creating::GoesOn => {}
                Creating::Done => break,
            }
        }
        let buckets = &self.buckets;
        let step = (pace, &self.refine_cost);
        let edges =
            queried.iter().flat_map(|range| [range.low, range.high]).map(|key| self.grid.fanout.bucket(key));
        buckets.refine(edges, &self.grid, &self.pool, step)?;
        self.summarise(pace)?;
        if buckets.has_rough() {
            let inside = visits(&self.grid, queried).into_iter().map(|(bucket, _)| bucket);
            buckets.refine(inside.chain(0..self.grid.buckets()), &self.grid, &self.pool, step)?;
        }
        if self.is_refined()
            && !self.amendments.is_settled()
            && let Some(probe) = self.probe(&[KeyRange::ALL])
        {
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

    /// Whether a pass is under way, or should start.
    fn has_zones_to_fill(&self) -> bool {
        self.zone_segments.load(Ordering::Relaxed) > 0
            || !self.focus.lock().next_pass(self.buckets.full()).is_empty()
    }

    /// Summarises what is created, and creates one more stretch of segments.
    fn create(&self, may_narrow: bool, pace: &Pace) -> Result<Creating, OutOfMemory> {
        if !self.has_zones_to_fill() {
            return Ok(Creating::Done);
        }
        self.summarise(pace)?;
        let Ok(mut creation) = self.creation.try_write() else { return Ok(Creating::Stopped) };
        let (segments, full) = (self.keys.segments().len(), self.buckets.full());
        let is_early = creation.zones == self.zoning.all && creation.frontier < segments / RESTARTING_SHARE;
        if creation.zones.is_empty() || (may_narrow && is_early && self.focus.lock().narrow()) {
            let zones = self.focus.lock().next_pass(full);
            creation.start(&self.zoning, zones);
        }
        let zones = creation.zones;
        if zones.is_empty() {
            return Ok(Creating::Done);
        }
        let lead = if self.summaries().next().is_some() { LEAD_SEGMENTS * pace.threads() } else { segments };
        let end = segments.min(creation.frontier + lead);
        let outcome = creation.advance(&*self.keys, &self.grid, &self.pool, end, (pace, &self.create_cost));
        if creation.frontier == segments {
            self.buckets.fill(&self.grid, &self.zoning, zones, creation.finish(self.grid.buckets()));
        }
        self.created.fetch_max(creation.frontier, Ordering::Release);
        self.zone_segments.store(creation.zones.len() * creation.frontier, Ordering::Relaxed);
        self.buffer_bytes
            .store(creation.partitioners().map(Partitioner::buffer_bytes).sum(), Ordering::Relaxed);
        outcome.map(|()| if creation.frontier == end { Creating::GoesOn } else { Creating::Stopped })
    }

    pub(super) fn status(&self) -> Status {
        let bytes = self.pool.bytes()
            + self.buckets.bytes()
            + self.amendments.bytes()
            + self.buffer_bytes.load(Ordering::Relaxed)
            + self.summaries().map(Summary::bytes).sum::<usize>();
        let (full, buckets) = (self.buckets.full(), self.grid.buckets());
        let (state, pieces) = match full == self.zoning.all {
            false => (State::Building, self.buckets.piece_count().max(buckets)),
            true if self.is_refined() => (State::Ready, self.buckets.piece_count()),
            true => (State::Refining, self.buckets.piece_count()),
        };
        let filling = self.zone_segments.load(Ordering::Relaxed) as f64 / self.keys.segments().len() as f64;
        let created = ((full.len() as f64 + filling) / self.zoning.all.len() as f64).min(1.0);
        let refined = self.buckets.refined() as f64 / buckets as f64;
        Status { state, progress: created * CREATION_SHARE + refined * (1.0 - CREATION_SHARE), pieces, bytes }
    }
}

/// How a stretch of creation ended.
enum Creating {
    /// The pace ended it, or another thread is at work.
    Stopped,
    GoesOn,
    /// No more zones are wanted.
    Done,
}
