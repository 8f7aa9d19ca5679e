//! `auto`, the default index.
//!
//! A query answers from what is built and scans the rest. Then it spends what is left of its
//! budget on the next steps: plan the [`grid`], [`create`] the buckets, [`refine`] them into
//! [`pieces`], and build a [`summary`] of each aggregate that queries ask for. Deletions
//! [`amend`] those.

mod amend;
mod create;
mod grid;
mod layout;
mod patch;
mod pieces;
mod probe;
mod refine;
mod summary;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use knapdb_kernels::{Key, KeyRange, OutOfMemory, RowId, Totals};
use parking_lot::Mutex;

use self::layout::Layout;
use self::patch::View;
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

pub(crate) struct Auto<K: Key> {
    column: Scan<K>,
    domain: KeyRange<K>,
    rows: usize,
    scan_cost: ScanCost,
    /// Planned by the first step.
    layout: OnceLock<Layout<K>>,
    planning: Mutex<()>,
}

impl<K: Key> Auto<K> {
    pub(crate) fn new(keys: Arc<dyn Keys<K>>, domain: KeyRange<K>) -> Self {
        Self {
            rows: keys.rows(),
            scan_cost: ScanCost::new(keys.rows()),
            column: Scan::bounded(keys),
            domain,
            layout: OnceLock::new(),
            planning: Mutex::new(()),
        }
    }

    pub(crate) fn peak_bytes(rows: usize) -> usize {
        let pairs = rows * (size_of::<K>() + size_of::<RowId>());
        pairs + pairs / OVERHEAD_SHARE + pairs.min(SPLITTING_BYTES)
    }

    fn build(&self, queried: &[KeyRange<K>], pace: &Pace) -> Result<(), OutOfMemory> {
        if self.layout.get().is_none()
            && let Some(_planning) = self.planning.try_lock()
            && pace.admits(&Default::default(), 0)
        {
            self.layout.get_or_init(|| Layout::plan(&self.column.keys, self.domain));
            if !pace.has_left(FIRST_TOUCH) {
                return Ok(());
            }
        }
        self.layout.get().map_or(Ok(()), |layout| layout.advance(queried, pace))
    }

    fn spend_budget(&self, queried: &[KeyRange<K>], fetches: bool, query: &mut Query) {
        if !self.is_settled() {
            // Without memory the index stays as it is, and the query has its answer anyway.
            query.spend(self.scan_cost.whole(fetches), |pace| self.build(queried, pace).unwrap_or(()));
        }
    }

    /// Answers for as many segments as it can, and says which are left to scan.
    fn aggregate_indexed(
        &self,
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        query: &mut Query,
        answer: &mut Aggregates,
    ) -> Option<Remainder> {
        let layout = self.layout.get()?;
        let probe = layout.probe()?;
        answer.keys = probe.totals(ranges, wanted.key_totals, query);
        let mut remainder = Remainder::from(probe.segments, wanted);
        let (matches, segments) = (answer.keys.count as usize, self.column.keys.segments());
        if wanted.measures.is_empty() || matches == 0 {
            return Some(remainder);
        }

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
            if unsummarised_rows < matches * GATHER_COST_ROWS {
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
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        deleted: &Arc<Deleted>,
        query: &mut Query,
        answer: &mut Aggregates,
    ) -> Option<Remainder> {
        let (layout, keys) = (self.layout.get()?, &*self.column.keys);
        layout.amendments.expect(deleted);
        let (is_refined, simd) = (layout.is_refined(), query.workers.simd());
        let probe = layout.probe().filter(|probe| probe.segments > 0)?;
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
            let (view, allowance) = (View { simd, probe: &probe, deleted }, affordable_rows / PATCHING_SHARE);
            if let Some(cut) = cut.filter(|_| summaries.len() == wanted.measures.len())
                && let Some(edges) =
                    layout.amendments.aggregate((view, keys), &cut, &summaries, allowance, answer)
            {
                answer.add_measures(wanted, &edges, query.workers);
                return Some(remainder);
            }
            *answer = Aggregates::empty(wanted);
            (matches() <= affordable_rows).then_some(())?;
        }
        let mut rows = probe.select(ranges, query);
        deleted.drop_from(&mut rows);
        match wanted.key_totals {
            true => rows
                .iter()
                .filter_map(|&row| keys.get(row))
                .for_each(|key| answer.keys.merge(Totals::repeated(key, 1))),
            false => answer.keys.count = rows.len() as u64,
        }
        answer.add_measures(wanted, &rows, query.workers);
        Some(remainder)
    }
}

impl<K: Key> RangeIndex<K> for Auto<K> {
    fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId> {
        let probe = self.layout.get().and_then(Layout::probe);
        let (mut found, first) =
            probe.map_or((Vec::new(), 0), |probe| (probe.select(ranges, query), probe.segments));
        query.deleted.iter().for_each(|deleted| deleted.drop_from(&mut found));
        if first < self.column.keys.segments().len() {
            self.scan_cost
                .time(false, query, |query| self.column.select_from(first, ranges, query, &mut found));
        }
        self.spend_budget(ranges, false, query);
        found
    }

    fn aggregate(&self, ranges: &[KeyRange<K>], wanted: Wanted, query: &mut Query) -> Aggregates {
        let (mut answer, fetches) = (Aggregates::empty(wanted), !wanted.measures.is_empty());
        let remainder = match query.deleted.clone() {
            None => self.aggregate_indexed(ranges, wanted, query, &mut answer),
            Some(deleted) => self.aggregate_live(ranges, wanted, &deleted, query, &mut answer),
        };
        let remainder = remainder.unwrap_or_else(|| Remainder::from(0, wanted));
        let is_cold = remainder.first() < self.column.keys.segments().len();
        if is_cold {
            let scan = |query: &mut Query| {
                self.column.aggregate_from(&remainder, ranges, wanted, query, &mut answer)
            };
            self.scan_cost.time(fetches, query, scan);
        }
        self.spend_budget(ranges, fetches, query);
        // Idle time can then build the summaries, though no row was in the index to ask for them.
        if fetches
            && is_cold
            && answer.keys.count as usize > PIECES_WORTH_A_SUMMARY * grid::piece_rows(self.rows)
        {
            let layout = self.layout.get_or_init(|| Layout::plan(&self.column.keys, self.domain));
            wanted.measures.iter().for_each(|measure| _ = layout.summary(measure));
        }
        answer
    }

    fn advance(&self, workers: &Workers, deadline: Instant) -> Result<(), OutOfMemory> {
        self.build(&[], &Pace::until(workers, deadline))
    }

    fn expect(&self, deleted: &Arc<Deleted>) {
        self.layout.get().inspect(|layout| layout.amendments.expect(deleted));
    }

    fn is_settled(&self) -> bool {
        self.layout.get().is_some_and(Layout::is_settled)
    }

    fn status(&self) -> Status {
        self.layout.get().map_or(Status::COLD, Layout::status)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> usize {
        self.layout.get().and_then(Layout::probe).map_or(0, |probe| probe.inspect(visit))
    }
}
