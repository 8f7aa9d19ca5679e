//! `auto`, the default index.
//!
//! A query answers from what is built and scans the rest. Then it spends what is left of its
//! budget on the next steps: plan the [`grid`], [`create`] the buckets, [`refine`] them into
//! [`pieces`], and build a [`summary`] of each aggregate that queries ask for. Deletions
//! [`amend`] those. If queries keep to some [`zones`] of keys, it has a [`focus`] on those.

mod amend;
mod create;
mod focus;
mod grid;
mod layout;
mod patch;
mod pieces;
mod probe;
mod refine;
mod summary;
mod zones;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use knapdb_kernels::{Key, KeyRange, OutOfMemory, RowId};
use parking_lot::Mutex;

use self::layout::Layout;
use self::patch::View;
use self::probe::{Probe, Unfilled};
use crate::budget::{Pace, ScanCost};
use crate::index::{GATHER_COST_ROWS, gather_fold};
use crate::scan::{Remainder, Scan};
use crate::{Aggregates, Deleted, Keys, PieceView, Query, RangeIndex, Status, Wanted, Workers};

/// A range is worth a summary if it holds more than the rows of this many pieces, since its two
/// edge pieces are gathered anyway.
const PIECES_WORTH_A_SUMMARY: usize = 2;
/// Half-empty blocks, piece tables and summaries add at most this share to the keys and row ids.
const OVERHEAD_SHARE: usize = 8;
/// Room for the buckets that are being split, each of which exists three times over.
const SPLITTING_BYTES: usize = 16 << 20;
/// The first creation step touches a block of every bucket, which can take this long on a virtual
/// machine. So under a tight budget the first query only plans, and takes no memory.
const FIRST_TOUCH: Duration = Duration::from_millis(10);
/// A query patches summaries for up to this share of the time of a scan.
const PATCHING_SHARE: usize = 4;
/// Building the whole index takes about as long as this many scans.
const BUILDING_COST_SCANS: usize = 48;
/// Looking up whether a row is deleted costs about as much as scanning this many rows.
const LOOKUP_COST_ROWS: usize = 16;

pub(crate) struct Auto<K: Key> {
    column: Scan<K>,
    domain: KeyRange<K>,
    rows: usize,
    scan_cost: ScanCost,
    /// The segments' bounds serve the column well, so it is indexed only once that has paid.
    is_clustered: bool,
    /// What queries have cost, in rows scanned, while some of the index was put off.
    rent_rows: AtomicUsize,
    /// Planned by the first step.
    layout: OnceLock<Layout<K>>,
    planning: Mutex<()>,
}

impl<K: Key> Auto<K> {
    pub(crate) fn new(keys: Arc<dyn Keys<K>>, domain: KeyRange<K>, is_clustered: bool) -> Self {
        Self {
            rows: keys.rows(),
            scan_cost: ScanCost::new(keys.rows()),
            column: if is_clustered { Scan::striped(keys) } else { Scan::bounded(keys) },
            domain,
            is_clustered,
            rent_rows: AtomicUsize::new(0),
            layout: OnceLock::new(),
            planning: Mutex::new(()),
        }
    }

    pub(crate) fn peak_bytes(rows: usize) -> usize {
        let pairs = rows * (size_of::<K>() + size_of::<RowId>());
        pairs + pairs / OVERHEAD_SHARE + pairs.min(SPLITTING_BYTES)
    }

    fn plan(&self) -> &Layout<K> {
        self.layout.get_or_init(|| Layout::plan(&self.column.keys, self.domain))
    }

    /// The layout, if there is one and time to go on with it.
    fn planned(&self, pace: &Pace) -> Option<&Layout<K>> {
        self.layout.get().or_else(|| {
            let _planning = self.planning.try_lock().filter(|_| pace.admits(&Default::default(), 0))?;
            Some(self.plan()).filter(|_| pace.has_left(FIRST_TOUCH))
        })
    }

    /// Whether the column is left to its bounds.
    fn is_put_off(&self) -> bool {
        self.is_clustered && self.rent_rows.load(Ordering::Relaxed) / BUILDING_COST_SCANS < self.rows
    }

    /// Adds the cost of a query, and says how many rows could have been indexed for that of all.
    fn pay_rent(&self, cost_rows: usize) -> usize {
        self.rent_rows.fetch_add(cost_rows.max(grid::piece_rows(self.rows)), Ordering::Relaxed)
            / BUILDING_COST_SCANS
    }

    /// Builds with what is left of the budget of a query, whose answer cost as much as scanning `cost_rows`.
    fn spend_budget(&self, queried: &[KeyRange<K>], fetches: bool, cost_rows: usize, query: &mut Query) {
        if self.is_put_off() {
            self.pay_rent(cost_rows);
        } else if !self.is_settled() {
            let has_deletions = query.deleted.is_some();
            query.spend(self.scan_cost.whole(fetches), |pace| {
                let Some(layout) = self.planned(pace) else { return };
                layout.note(queried);
                // Deletions are patched in only once the index is finished.
                if has_deletions || layout.rows_put_off().is_some_and(|rows| self.pay_rent(cost_rows) >= rows)
                {
                    layout.want_all();
                }
                // Without memory the index stays as it is, and the query has its answer anyway.
                layout.advance(queried, pace).unwrap_or(());
            });
        }
    }

    /// Runs a scan of what the index has left of `ranges`: all, or only the `unfilled` ones.
    fn scan(
        &self,
        (ranges, unfilled): (&[KeyRange<K>], Unfilled<K>),
        fetches: bool,
        query: &mut Query,
        scan: impl FnOnce(&[KeyRange<K>], &mut Query),
    ) {
        match unfilled {
            // More ranges than the query has say nothing of what its own scan takes.
            Some(unfilled) if unfilled.len() > ranges.len() => scan(&unfilled, query),
            _ => self
                .scan_cost
                .time(fetches, query, |query| scan(unfilled.as_deref().unwrap_or(ranges), query)),
        }
    }

    /// Answers for as many segments as it can, and says which are left to scan.
    fn aggregate_indexed(
        &self,
        (layout, probe): (&Layout<K>, &Probe<K>),
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        query: &mut Query,
        answer: &mut Aggregates,
    ) -> Option<Remainder> {
        answer.keys = probe.totals(ranges, wanted.key_totals, query);
        let mut remainder = Remainder::from(probe.segments, wanted);
        let (matches, segments) = (answer.keys.count as usize, self.column.keys.segments());
        if wanted.measures.is_empty() || matches == 0 {
            return Some(remainder);
        }
        (probe.segments > 0).then_some(())?;

        if matches * segments.len() / probe.segments > PIECES_WORTH_A_SUMMARY * layout.grid.piece_rows {
            let (cut, simd) = (probe.cut(ranges), query.workers.simd());
            let summarised = wanted.measures.iter().map(|measure| match layout.summary(measure) {
                Some((_, summary)) => summary.fold(simd, &layout.grid, &cut.pieces),
                None => (measure.empty(), 0),
            });
            let (folded, frontiers): (Vec<_>, Vec<_>) = summarised.unzip();
            let level = frontiers.iter().copied().fold(probe.segments, usize::min);
            let unsummarised_rows: usize =
                segments[level..probe.segments].iter().map(|segment| segment.rows).sum();
            // One scan must complete both the summaries and the edges.
            if probe.unfilled.is_some() || frontiers.iter().any(|&frontier| frontier > probe.segments) {
                (matches * GATHER_COST_ROWS < self.rows / segments.len() * probe.segments).then_some(())?;
            } else if unsummarised_rows < matches * GATHER_COST_ROWS {
                answer.measures = folded;
                let edges = probe.select(&cut.edges, query);
                for ((folded, measure), &frontier) in
                    answer.measures.iter_mut().zip(wanted.measures).zip(&frontiers)
                {
                    folded.merge(if frontier == probe.segments {
                        gather_fold(&**measure, &edges, query.workers)
                    } else {
                        let earlier: Vec<_> =
                            edges.iter().copied().filter(|row| row.segment() < frontier).collect();
                        gather_fold(&**measure, &earlier, query.workers)
                    });
                }
                remainder.measures_from = frontiers;
                return Some(remainder);
            }
        }
        answer.add_measures(wanted, &probe.select(ranges, query), query.workers);
        Some(remainder)
    }

    /// As [`Auto::aggregate_indexed`], without the `deleted` rows.
    fn aggregate_live(
        &self,
        (layout, probe): (&Layout<K>, &Probe<K>),
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        deleted: &Arc<Deleted>,
        query: &mut Query,
        answer: &mut Aggregates,
    ) -> Option<Remainder> {
        (probe.segments > 0).then_some(())?;
        let (keys, simd) = (&*self.column.keys, query.workers.simd());
        let is_refined = probe.creation.is_none() && layout.is_refined();
        // Counting pieces spares a wide range one more look at its edges.
        let cut = is_refined.then(|| probe.cut(ranges));
        let whole_pieces: usize = cut.iter().flat_map(|cut| &cut.pieces).map(Range::len).sum();
        let mut matches =
            || probe.totals(ranges, false, query).count as usize * keys.segments().len() / probe.segments;
        let (remainder, affordable_rows) =
            (Remainder::from(probe.segments, wanted), self.rows / GATHER_COST_ROWS);
        if whole_pieces > PIECES_WORTH_A_SUMMARY
            || matches() > PIECES_WORTH_A_SUMMARY * layout.grid.piece_rows
        {
            let asked = wanted.measures.iter().filter_map(|measure| layout.summary(measure));
            let summaries: Vec<_> = asked.filter(|(_, summary)| summary.is_finished()).collect();
            let (view, allowance) = (View { simd, probe, deleted }, affordable_rows / PATCHING_SHARE);
            if let Some(cut) = cut.filter(|_| summaries.len() == wanted.measures.len())
                && let Some(edges) =
                    layout.amendments.aggregate((view, keys), &cut, &summaries, allowance, answer)
            {
                answer.add_measures(wanted, &edges, query.workers);
                return Some(remainder);
            }
            let row_cost = if wanted.measures.is_empty() { LOOKUP_COST_ROWS } else { GATHER_COST_ROWS };
            (matches() <= self.rows / row_cost).then_some(())?;
        }
        *answer = Aggregates::empty(wanted);
        if !wanted.measures.is_empty() {
            let mut rows = probe.select(ranges, query);
            deleted.drop_from(&mut rows);
            answer.keys.count = rows.len() as u64;
            answer.add_measures(wanted, &rows, query.workers);
        }
        if wanted.key_totals || wanted.measures.is_empty() {
            answer.keys = probe.live_totals(ranges, deleted, query);
        }
        Some(remainder)
    }

    /// Answers from the index, and says what is left to scan: which segments, and for which ranges
    /// if not for all.
    fn aggregate_built(
        &self,
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        query: &mut Query,
    ) -> Option<(Aggregates, Remainder, Unfilled<K>)> {
        let (layout, deleted) = (self.layout.get()?, query.deleted.clone());
        deleted.iter().for_each(|deleted| layout.amendments.expect(deleted));
        let (probe, mut answer) = (layout.probe(ranges)?, Aggregates::empty(wanted));
        let remainder = match deleted {
            None => self.aggregate_indexed((layout, &probe), ranges, wanted, query, &mut answer),
            Some(deleted) => {
                self.aggregate_live((layout, &probe), ranges, wanted, &deleted, query, &mut answer)
            }
        };
        Some((answer, remainder?, probe.unfilled))
    }
}

impl<K: Key> RangeIndex<K> for Auto<K> {
    fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId> {
        let (probe, read_before) =
            (self.layout.get().and_then(|layout| layout.probe(ranges)), query.rows_read);
        let (mut found, first, unfilled) = probe.map_or((Vec::new(), 0, None), |probe| {
            (probe.select(ranges, query), probe.segments, probe.unfilled)
        });
        query.deleted.iter().for_each(|deleted| deleted.drop_from(&mut found));
        if first < self.column.keys.segments().len() {
            self.scan((ranges, unfilled), false, query, |ranges, query| {
                self.column.select_from(first, ranges, query, &mut found)
            });
        }
        // The caller fetches the rows that are found, which a finished index can spare it by a cover.
        let fetched = if self.is_clustered { 0 } else { found.len() };
        self.spend_budget(ranges, false, query.rows_read - read_before + fetched * GATHER_COST_ROWS, query);
        found
    }

    fn aggregate(&self, ranges: &[KeyRange<K>], wanted: Wanted, query: &mut Query) -> Aggregates {
        let (fetches, read_before) = (!wanted.measures.is_empty(), query.rows_read);
        let (mut answer, remainder, unfilled) = self
            .aggregate_built(ranges, wanted, query)
            .unwrap_or_else(|| (Aggregates::empty(wanted), Remainder::from(0, wanted), None));
        let is_cold = remainder.first() < self.column.keys.segments().len();
        if is_cold {
            self.scan((ranges, unfilled), fetches, query, |ranges, query| {
                self.column.aggregate_from(&remainder, ranges, wanted, query, &mut answer)
            });
        }
        self.spend_budget(ranges, fetches, query.rows_read - read_before, query);
        // Idle time can then build the summaries, though no row was in the index to ask for them.
        if fetches
            && is_cold
            && !self.is_put_off()
            && answer.keys.count as usize > PIECES_WORTH_A_SUMMARY * grid::piece_rows(self.rows)
        {
            wanted.measures.iter().for_each(|measure| _ = self.plan().summary(measure));
        }
        answer
    }

    fn advance(&self, workers: &Workers, deadline: Instant) -> Result<(), OutOfMemory> {
        let pace = Pace::until(workers, deadline);
        let Some(layout) = (!self.is_put_off()).then(|| self.planned(&pace)).flatten() else { return Ok(()) };
        layout.want_all();
        layout.advance(&[], &pace)
    }

    fn expect(&self, deleted: &Arc<Deleted>) {
        self.layout.get().inspect(|layout| layout.amendments.expect(deleted));
    }

    fn is_settled(&self) -> bool {
        self.layout.get().map_or_else(|| self.is_put_off(), Layout::is_settled)
    }

    fn status(&self) -> Status {
        let unplanned = if self.is_put_off() { Status::NOTHING_TO_BUILD } else { Status::COLD };
        let status = self.layout.get().map_or(unplanned, Layout::status);
        Status { bytes: status.bytes + self.column.bytes(), ..status }
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> usize {
        let probe = self.layout.get().and_then(|layout| layout.probe(&[KeyRange::ALL]));
        probe.filter(|probe| probe.unfilled.is_none()).map_or(0, |probe| probe.inspect(visit))
    }
}
