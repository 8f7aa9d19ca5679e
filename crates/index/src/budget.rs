//! Turning a query's time budget into rows of indexing (after the greedy cost models of Holanda,
//! "Progressive Indexes", 2021, but calibrated by the running queries themselves).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

use knapdb_kernels::SEGMENT_ROWS;

use crate::{Deleted, Workers};

/// Helpers are woken for indexing only if this much of the budget is left.
const TIME_WORTH_A_THREAD: Duration = Duration::from_micros(50);
/// The weight of the newest timing in a running estimate.
const NEWEST_WEIGHT: f32 = 0.25;
/// A timing counts as at most this multiple of the estimate: one stall says little of the next step.
const MAX_SURPRISE: f32 = 4.0;
/// A scan calibrates the model only if it read at least this share of the column.
const CALIBRATING_SHARE: usize = 8;
/// A scan at the speed of memory, assumed until one has been timed.
const ASSUMED_SCAN_NS_PER_ROW: f32 = 0.1;
/// A query whose answer alone took this many times its budget was held up by other work.
const HELD_UP_BUDGETS: u32 = 2;
/// Longer budgets are cut to this, so that a deadline is always a valid instant.
const LONGEST_BUDGET: Duration = Duration::from_secs(24 * 60 * 60);

/// The most that a query may take while it indexes.
///
/// Any budget above one scan, or above no time, buys at least one step, so the index converges.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    /// A multiple of what a scan for the query takes.
    Scans {
        /// 1 leaves nothing for indexing.
        multiple: f64,
        /// The multiple never comes to less than this.
        floor: Duration,
    },
    /// A fixed time.
    Time(Duration),
}

impl Budget {
    /// No indexing.
    pub const NONE: Self = Self::Time(Duration::ZERO);

    /// A multiple of a scan, with no floor.
    pub const fn scans(multiple: f64) -> Self {
        Self::Scans { multiple, floor: Duration::ZERO }
    }

    fn time(self, scan: Duration) -> Option<Duration> {
        let time = match self {
            Self::Scans { multiple, floor } => (multiple > 1.0).then(|| {
                Duration::try_from_secs_f64(scan.as_secs_f64() * multiple).unwrap_or(Duration::MAX).max(floor)
            }),
            Self::Time(time) => (!time.is_zero()).then_some(time),
        };
        time.map(|time| time.min(LONGEST_BUDGET))
    }
}

/// What one query may use, and what it has used.
pub struct Query<'a> {
    /// Its threads.
    pub workers: &'a Workers,
    /// Its budget, counted from when the query was made.
    pub budget: Budget,
    /// The rows that it does not see.
    pub deleted: Option<Arc<Deleted>>,
    /// Keys read so far, from the column or from the index.
    pub rows_read: usize,
    /// Time spent on indexing so far.
    pub indexing: Duration,
    started: Instant,
}

impl<'a> Query<'a> {
    /// A query that starts now.
    pub fn new(workers: &'a Workers, budget: Budget) -> Self {
        Self {
            workers,
            budget,
            deleted: None,
            rows_read: 0,
            indexing: Duration::ZERO,
            started: Instant::now(),
        }
    }

    /// When `budget` runs out, given what a scan for this query takes. `None` if it buys nothing.
    pub fn deadline(&self, budget: Budget, scan: Duration) -> Option<Instant> {
        budget.time(scan).map(|time| self.started + time)
    }

    /// When to stop indexing. On a crowded machine every scan is slow, and none would leave time to
    /// end the crowding. So a query that was held up still gets the part of a multiple above 1.
    fn indexing_deadline(&self, scan: Duration) -> Option<Instant> {
        let (time, now) = (self.budget.time(scan)?, Instant::now());
        Some(match self.budget {
            Budget::Scans { multiple, .. } if now > self.started + time * HELD_UP_BUDGETS => {
                now + Budget::scans(multiple).time(scan)?.saturating_sub(scan)
            }
            _ => self.started + time,
        })
    }

    /// Lends what is left of the budget to `index`, given what a scan for this query takes.
    pub(crate) fn spend(&mut self, scan: Duration, index: impl FnOnce(&Pace)) {
        if let Some(deadline) = self.indexing_deadline(scan) {
            let began = Instant::now();
            index(&Pace::until(self.workers, deadline));
            self.indexing += began.elapsed();
        }
    }
}

/// Decides, step by step, whether indexing may go on.
pub(crate) struct Pace<'a> {
    pub(crate) workers: &'a Workers,
    deadline: Instant,
    first_step_owed: AtomicBool,
}

impl<'a> Pace<'a> {
    pub(crate) fn until(workers: &'a Workers, deadline: Instant) -> Self {
        Self { workers, deadline, first_step_owed: AtomicBool::new(true) }
    }

    /// Whether a step over `rows` rows is expected to end in time. The first always is.
    pub(crate) fn admits(&self, cost: &Cost, rows: usize) -> bool {
        self.first_step_owed.swap(false, Ordering::Relaxed) || self.has_left(cost.of(rows))
    }

    pub(crate) fn has_left(&self, time: Duration) -> bool {
        Instant::now() + time <= self.deadline
    }

    /// How many threads are worth using in the time left.
    pub(crate) fn threads(&self) -> usize {
        if self.has_left(TIME_WORTH_A_THREAD) { self.workers.threads() } else { 1 }
    }
}

/// A running estimate of the time that one kind of work takes for each row.
#[derive(Default)]
pub(crate) struct Cost {
    /// An `f32`; zero until the first timing. Racing updates may lose one another, harmlessly.
    ns_per_row: AtomicU32,
}

impl Cost {
    fn get(&self) -> Option<f32> {
        Some(f32::from_bits(self.ns_per_row.load(Ordering::Relaxed))).filter(|&ns| ns > 0.0)
    }

    fn of(&self, rows: usize) -> Duration {
        time_for(self.get().unwrap_or(0.0), rows)
    }

    fn record(&self, rows: usize, time: Duration, blend: impl FnOnce(f32, f32) -> f32) {
        let seen = time.as_nanos() as f32 / rows.max(1) as f32;
        let estimate = self.get().map_or(seen, |old| blend(old, seen));
        self.ns_per_row.store(estimate.to_bits(), Ordering::Relaxed);
    }

    /// How many rows fit `time`, if any have been timed.
    pub(crate) fn rows_in(&self, time: Duration) -> Option<usize> {
        self.get().map(|ns_per_row| (time.as_nanos() as f32 / ns_per_row) as usize)
    }

    /// Takes in that a step over `rows` rows took `time`.
    pub(crate) fn learn(&self, rows: usize, time: Duration) {
        self.record(rows, time, average);
    }

    /// Runs a step over `rows` rows, and learns from its time.
    pub(crate) fn time<R>(&self, rows: usize, step: impl FnOnce() -> R) -> R {
        let began = Instant::now();
        let result = step();
        self.learn(rows, began.elapsed());
        result
    }
}

fn average(old: f32, seen: f32) -> f32 {
    old + (seen.min(old * MAX_SURPRISE) - old) * NEWEST_WEIGHT
}

fn time_for(ns_per_row: f32, rows: usize) -> Duration {
    Duration::from_nanos((ns_per_row * rows as f32) as u64)
}

/// What a scan of one column takes, as its queries have found.
pub(crate) struct ScanCost {
    rows: usize,
    /// For scans of the keys alone, and for those that also fetch other columns.
    costs: [Cost; 2],
    /// From scans of keys too short to calibrate those, as if all threads had shared them.
    short: Cost,
}

impl ScanCost {
    pub(crate) fn new(rows: usize) -> Self {
        Self { rows, costs: Default::default(), short: Cost::default() }
    }

    /// Runs a scan of part of the column, and learns from its time if the part was large. Noise
    /// only ever slows a scan, so a faster one is believed at once.
    pub(crate) fn time<R>(&self, fetches: bool, query: &mut Query, scan: impl FnOnce(&mut Query) -> R) -> R {
        let (began, read_before) = (Instant::now(), query.rows_read);
        let result = scan(query);
        let read = query.rows_read - read_before;
        if read > self.rows / CALIBRATING_SHARE {
            self.costs[usize::from(fetches)]
                .record(read, began.elapsed(), |old, seen| average(old, seen).min(seen));
        } else if !fetches && read >= SEGMENT_ROWS {
            let shared_rows = read * query.workers.threads() / query.workers.threads_for(read);
            self.short.learn(shared_rows, began.elapsed());
        }
        result
    }

    /// The time of a whole scan.
    pub(crate) fn whole(&self, fetches: bool) -> Duration {
        let [alike, other] = [fetches, !fetches].map(|kind| self.costs[usize::from(kind)].get());
        time_for(alike.or(other).or(self.short.get()).unwrap_or(ASSUMED_SCAN_NS_PER_ROW), self.rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_becomes_a_time() {
        let ms = Duration::from_millis;
        assert_eq!(Budget::scans(1.5).time(ms(10)), Some(ms(15)));
        assert_eq!(Budget::Scans { multiple: 1.5, floor: ms(20) }.time(ms(10)), Some(ms(20)));
        assert_eq!(Budget::Scans { multiple: 1.0, floor: ms(20) }.time(ms(10)), None);
        assert_eq!(Budget::scans(1e300).time(ms(10)), Some(LONGEST_BUDGET));
        assert_eq!(Budget::Time(ms(3)).time(ms(10)), Some(ms(3)));
        assert_eq!(Budget::NONE.time(ms(10)), None);
    }

    #[test]
    fn a_query_that_was_held_up_keeps_its_time_for_indexing() {
        let (workers, second) = (Workers::single(knapdb_kernels::Simd::PORTABLE), Duration::from_secs(1));
        let now = Instant::now();
        let deadline = |budget| {
            Query { started: now - 4 * second, ..Query::new(&workers, budget) }.indexing_deadline(second)
        };
        assert!(deadline(Budget::scans(1.5)) >= Some(now + second / 2));
        assert_eq!(deadline(Budget::Time(second)), Some(now - 3 * second));
    }

    #[test]
    fn a_spent_budget_still_buys_one_step() {
        let (workers, cost) = (Workers::single(knapdb_kernels::Simd::PORTABLE), Cost::default());
        cost.record(1, Duration::from_secs(1), average);
        let pace = Pace::until(&workers, Instant::now());
        assert_eq!([(); 2].map(|()| pace.admits(&cost, 1)), [true, false]);
    }
}
