//! Progressive indexes: each query answers, and then does a measured amount of one long sort.
//!
//! All go through three phases. *Creation* moves the column into the index, and the rest is
//! scanned. *Refinement* sorts it. *Consolidation* loads a B+-tree over the sorted rows.
//!
//! Holanda, Raasveldt, Manegold and Mühleisen, "Progressive Indexes: Indexing for Interactive Data
//! Analysis", PVLDB 2019.

mod buckets;
pub(crate) mod bucketsort;
pub(crate) mod lsd;
pub(crate) mod msd;
mod pacing;
pub(crate) mod quicksort;
mod span;

use std::sync::Arc;
use std::time::{Duration, Instant};

use knapdb_kernels::{Cracker, Key, KeyRange, OutOfMemory, Pairs, Run, Storage};

use self::pacing::Allowance;
pub use self::pacing::{Pacing, UnknownPacing};
use self::span::Span;
use super::found::Found;
use super::full::Sorted;
use super::segments::Segments;
use super::serial::Serial;
use super::tree::Tree;
use super::{Method, Started, Tools};
use crate::budget::Cost;
use crate::{Keys, PieceView, Query, State, Status};

/// The published fan-out of 64 buckets.
const BUCKET_BITS: u32 = 6;
/// The cost model is asked again after this many rows at most.
const MAX_STEP_ROWS: usize = 1 << 18;
const MIN_STEP_ROWS: usize = 4096;
/// In a small column, the least step is this share of the rows.
const MIN_STEP_SHARE: usize = 8;
/// The progress at which refinement and consolidation begin.
const PHASE_STARTS: [f64; 2] = [0.25, 0.95];

/// The creation and refinement of one algorithm.
trait Sorter<K: Key>: Send + 'static {
    /// Takes the memory for creation to add `rows` more rows.
    fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory>;

    fn add(&mut self, run: Run<K>, cracker: Cracker);

    /// Works on about `rows` rows, if it can those near `queried`, and returns how many. The first
    /// call ends creation.
    fn refine(&mut self, queried: K, rows: usize, cracker: Cracker) -> Result<usize, OutOfMemory>;

    /// Appends the parts that can hold keys of `range`, or all. False if it is better to scan the column.
    fn parts<'a>(&'a self, range: Option<KeyRange<K>>, parts: &mut Vec<Span<'a, K>>) -> bool;

    /// The share of refinement that is done, and its pieces and bytes.
    fn status(&self) -> Status;

    /// All rows, once they are sorted.
    fn take_sorted(&mut self) -> Option<Pairs<K>>;
}

enum Phase<K: Key, S> {
    /// Creation, with the first segment that is not in yet; or, once all are in, refinement.
    Sorting(S, usize),
    Consolidation(Sorted<K>),
}

struct Progressive<K: Key, S> {
    keys: Arc<dyn Keys<K>>,
    domain: KeyRange<K>,
    rows: usize,
    phase: Phase<K, S>,
    /// The cost model: what a row of each phase's work takes, as the steps so far have found.
    costs: [Cost; 3],
    queries: u32,
    /// The share of the column that the last query matched.
    selectivity: f64,
}

fn start<K: Key>(source: &Segments<K>, sorter: impl Sorter<K>) -> Started<K> {
    Progressive {
        keys: Arc::clone(source.keys),
        domain: source.domain,
        rows: source.rows(),
        phase: Phase::Sorting(sorter, 0),
        costs: Default::default(),
        queries: 0,
        selectivity: 0.0,
    }
    .started()
}

impl<K: Key, S: Sorter<K>> Progressive<K, S> {
    /// The place of the phase in the cost model, and its least step. `None` once all is done.
    fn next_step(&self) -> Option<(usize, usize)> {
        let least = (self.rows / MIN_STEP_SHARE).clamp(1, MIN_STEP_ROWS);
        match &self.phase {
            Phase::Sorting(_, frontier) => {
                Some(self.keys.segments().get(*frontier).map_or((1, least), |next| (0, next.rows)))
            }
            Phase::Consolidation(sorted) => {
                sorted.tree.as_ref().filter(|tree| !tree.is_complete()).map(|_| (2, least))
            }
        }
    }

    /// Does about `rows` rows of the phase's work, and returns how many.
    fn work(&mut self, queried: K, rows: usize, cracker: Cracker) -> Result<usize, OutOfMemory> {
        match &mut self.phase {
            Phase::Sorting(sorter, frontier) if *frontier < self.keys.segments().len() => {
                let mut source = Segments::new(&self.keys, self.domain);
                source.segments = *frontier..*frontier + 1;
                sorter.reserve(source.rows())?;
                source.for_each_run(cracker.simd, |run| sorter.add(run, cracker));
                *frontier += 1;
                Ok(self.keys.segments()[source.segments.start].rows)
            }
            Phase::Sorting(sorter, _) => {
                let done = sorter.refine(queried, rows, cracker)?;
                if let Some(pairs) = sorter.take_sorted() {
                    self.phase = Phase::Consolidation(Sorted { pairs, tree: Some(Tree::new(self.rows)) });
                }
                Ok(done)
            }
            Phase::Consolidation(Sorted { pairs, tree }) => {
                Ok(tree.as_mut().map_or(0, |tree| tree.load(pairs.run().keys, rows)))
            }
        }
    }

    /// Works for as long as `allowance` lets it, and at least once.
    fn index(&mut self, queried: K, mut allowance: Allowance, cracker: Cracker) -> Result<(), OutOfMemory> {
        let mut is_first = true;
        while let Some((phase, least)) = self.next_step() {
            let rows = allowance.rows(&self.costs[phase], least);
            if rows < least && !is_first {
                break;
            }
            let began = Instant::now();
            let done = self.work(queried, rows.clamp(least, MAX_STEP_ROWS), cracker)?;
            self.costs[phase].learn(done, began.elapsed());
            allowance.charge(done);
            is_first = false;
        }
        Ok(())
    }
}

impl<K: Key, S: Sorter<K>> Serial<K> for Progressive<K, S> {
    fn find(&mut self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        let (sorter, frontier) = match &self.phase {
            Phase::Sorting(sorter, frontier) => (sorter, *frontier),
            Phase::Consolidation(sorted) => return sorted.find(ranges, tools, found),
        };
        let (hull, mut parts) = (KeyRange::new(ranges.first()?.low, ranges.last()?.high), Vec::new());
        if !sorter.parts(Some(hull.intersect(self.domain)?), &mut parts) {
            return Some(0);
        }
        span::read(parts, ranges, tools.workers, found);
        self.selectivity = found.totals.count as f64 / self.rows as f64;
        Some(frontier)
    }

    fn spend(&mut self, ranges: &[KeyRange<K>], scan: Duration, tools: Tools, query: &mut Query) {
        let full_index = scan.mul_f64(self.selectivity);
        if let Some(allowance) =
            tools.options.pacing.allowance(self.queries, self.rows, [scan, full_index], query)
        {
            let (began, queried) = (Instant::now(), ranges.first().map_or(K::MIN, |range| range.low));
            // Without memory the index stays as it is, and the query has its answer anyway.
            self.index(queried, allowance, tools.cracker()).unwrap_or(());
            query.indexing += began.elapsed();
        }
        self.queries = self.queries.saturating_add(1);
    }

    fn step(&mut self, tools: Tools) -> Result<(), OutOfMemory> {
        self.index(K::MIN, Allowance::Rows(0), tools.cracker())
    }

    fn status(&self) -> Status {
        let ([refining, consolidating], segments) = (PHASE_STARTS, self.keys.segments().len());
        match &self.phase {
            Phase::Sorting(sorter, frontier) if *frontier < segments => Status {
                state: State::Building,
                progress: refining * *frontier as f64 / segments as f64,
                ..sorter.status()
            },
            Phase::Sorting(sorter, _) => {
                let status = sorter.status();
                Status {
                    state: State::Refining,
                    progress: refining + (consolidating - refining) * status.progress,
                    ..status
                }
            }
            Phase::Consolidation(sorted) if self.next_step().is_some() => {
                Status { state: State::Refining, progress: consolidating, ..sorted.status() }
            }
            Phase::Consolidation(sorted) => sorted.status(),
        }
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        match &self.phase {
            Phase::Sorting(sorter, frontier) => {
                let mut parts = Vec::new();
                sorter.parts(None, &mut parts);
                parts.iter().for_each(|part| part.view(&mut *visit));
                Some(*frontier)
            }
            Phase::Consolidation(sorted) => sorted.inspect(visit),
        }
    }
}
