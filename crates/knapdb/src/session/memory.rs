//! The memory that queries may take, and how much the machine has left.

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;
use sysinfo::System;

/// A reading of the machine's memory serves for this long.
const READING_LIFE: Duration = Duration::from_millis(20);
/// Operators spill, or are refused, before they leave the machine less than this share.
const SPARE_PERCENT: f64 = 6.0;
/// With less left than this, a statement is stopped if what is left falls further.
const LAST_PERCENT: f64 = 3.0;
const FALL_PERCENT: f64 = 0.5;
/// For an operator that holds less, the machine is not asked.
const SMALL_BYTES: usize = 64 << 20;
/// DataFusion's name for the part of a sort that merges sorted runs.
const MERGE: &str = "ExternalSorterMerge";
/// What it takes to read one spilled run of middling rows, four times over.
const MERGED_RUN_BYTES: usize = 16 << 20;

/// The memory of the machine, or of the container if that is less.
#[derive(Clone, Copy)]
struct Reading {
    total_bytes: u64,
    left_bytes: u64,
    taken_at: Instant,
}

impl Reading {
    fn take() -> Self {
        let mut system = System::new();
        system.refresh_memory();
        let (mut total_bytes, mut left_bytes) = (system.total_memory(), system.available_memory());
        if let Some(container) = (total_bytes > 0).then(|| system.cgroup_limits()).flatten() {
            total_bytes = total_bytes.min(container.total_memory);
            left_bytes = left_bytes.min(container.total_memory.saturating_sub(container.rss));
        }
        // Other systems make room as they go, so what they call available says little.
        let left_bytes = if cfg!(target_os = "linux") { left_bytes + system.free_swap() } else { u64::MAX };
        Self { total_bytes, left_bytes, taken_at: Instant::now() }
    }
}

static READING: LazyLock<Mutex<Reading>> = LazyLock::new(|| Mutex::new(Reading::take()));

/// A share of the machine's memory, or of the container's if that is less.
pub(crate) fn share_of_memory(percent: f64) -> usize {
    (READING.lock().total_bytes as f64 * percent / 100.0) as usize
}

pub(crate) fn left_bytes() -> usize {
    let mut reading = READING.lock();
    if reading.taken_at.elapsed() > READING_LIFE {
        *reading = Reading::take();
    }
    reading.left_bytes.try_into().unwrap_or(usize::MAX)
}

/// Tells when one statement is about to use up the machine, with rows that no pool counts: those of
/// a file, a new table or a gathered result.
#[derive(Default)]
pub(crate) struct Gauge {
    most_left_bytes: AtomicUsize,
}

impl Gauge {
    pub(crate) fn is_running_out(&self, left_bytes: usize) -> bool {
        let fall = self.most_left_bytes.fetch_max(left_bytes, Relaxed).saturating_sub(left_bytes);
        left_bytes < share_of_memory(LAST_PERCENT) && fall > share_of_memory(FALL_PERCENT)
    }
}

/// What sorts, aggregates and joins draw on, in all queries together.
///
/// A sort lets go of its rows just before its merge asks for them, and fails if another has taken the room
/// by then. So a merge can always have as much as a sort, and gets in the way only of those that can spill.
#[derive(Debug)]
pub(crate) struct Pool {
    limit_bytes: AtomicUsize,
    /// By all but the merges.
    used_bytes: AtomicUsize,
    merging_bytes: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes: limit_bytes.into(), used_bytes: 0.into(), merging_bytes: 0.into() }
    }

    pub(crate) fn set_limit(&self, bytes: usize) {
        self.limit_bytes.store(bytes, Relaxed);
    }

    /// How many spilled runs each of `threads` merges may read at once.
    pub(crate) fn merge_width(&self, threads: usize) -> usize {
        (self.limit_bytes.load(Relaxed) / threads / MERGED_RUN_BYTES).max(2)
    }

    fn counter(&self, reservation: &MemoryReservation) -> &AtomicUsize {
        if kind(reservation) == MERGE { &self.merging_bytes } else { &self.used_bytes }
    }

    fn take(&self, reservation: &MemoryReservation, bytes: usize) -> bool {
        let (limit, held) = (self.limit_bytes.load(Relaxed), reservation.size());
        if kind(reservation) == MERGE {
            let is_due = held + bytes <= if held == 0 { limit } else { limit / 2 };
            let is_spare = self.reserved() + bytes <= limit - limit / 8;
            return (is_due || is_spare).then(|| self.grow(reservation, bytes)).is_some();
        }
        // A large operator leaves room for small ones. One that can spill leaves room for those that cannot.
        let room = match (held > limit / 16, reservation.consumer().can_spill()) {
            (false, _) => limit,
            (true, false) => limit - limit / 8,
            (true, true) => (limit / 2).saturating_sub(self.merging_bytes.load(Relaxed)),
        };
        let grown = |used: usize| used.checked_add(bytes).filter(|&used| used <= room);
        self.used_bytes.fetch_update(Relaxed, Relaxed, grown).is_ok()
    }
}

/// The operator's name, without the number of its partition.
fn kind(reservation: &MemoryReservation) -> &str {
    reservation.consumer().name().split('[').next().unwrap_or_default()
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "knapdb"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.counter(reservation).fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.counter(reservation).fetch_sub(bytes, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let (name, needed) = (kind(reservation), reservation.size() + bytes);
        if needed > SMALL_BYTES && bytes > left_bytes().saturating_sub(share_of_memory(SPARE_PERCENT)) {
            return resources_err!("{name} needs {needed} bytes of memory, more than this machine can spare");
        }
        match bytes == 0 || self.take(reservation, bytes) {
            true => Ok(()),
            false => resources_err!("{name} needs {needed} bytes of memory, more than query_memory leaves"),
        }
    }

    fn reserved(&self) -> usize {
        self.used_bytes.load(Relaxed) + self.merging_bytes.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit_bytes.load(Relaxed))
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::execution::memory_pool::MemoryConsumer;

    use super::*;

    #[test]
    fn a_merge_gets_back_what_its_sort_let_go_whoever_came_between() {
        let pool: Arc<dyn MemoryPool> = Arc::new(Pool::new(1600));
        let [sort, join, merge, other_merge] =
            [("ExternalSorter", true), ("Join", false), (MERGE, false), (MERGE, false)].map(
                |(name, spills)| {
                    MemoryConsumer::new(format!("{name}[0]")).with_can_spill(spills).register(&pool)
                },
            );
        let grows = |reservation: &MemoryReservation, steps: usize| {
            (0..steps).all(|_| reservation.try_grow(100).is_ok())
        };
        assert!(grows(&sort, 8) && !grows(&sort, 1));
        sort.free();
        assert!(grows(&join, 14) && grows(&other_merge, 8) && grows(&merge, 8) && !grows(&merge, 1));
        join.free();
        assert!(grows(&sort, 2) && !grows(&sort, 1));
        assert_eq!(pool.reserved(), 1800);
    }

    #[test]
    fn a_statement_is_stopped_only_if_little_is_left_and_it_falls() {
        let verdicts = |percents: [f64; 3]| {
            let gauge = Gauge::default();
            percents.map(|percent| gauge.is_running_out(share_of_memory(percent)))
        };
        assert_eq!(verdicts([80.0, 4.0, 2.9]), [false, false, true]);
        assert_eq!(verdicts([2.0, 1.9, 1.0]), [false, false, true]);
    }
}
