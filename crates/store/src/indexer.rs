//! Which columns get an index or a cover, and the settings and threads that they share.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use knapdb_index::{Budget, GATHER_COST_ROWS, Strategy, Workers};
use knapdb_kernels::Simd;
use parking_lot::RwLock;

use crate::cover::Cover;
use crate::habits::Habits;
use crate::index::ColumnIndex;
use crate::registry::Registry;
use crate::slot::Slot;
use crate::tuner::{Busy, Tuner};
use crate::{Error, Settings, Table};

/// So many uses do not count towards evicting another: they could be chance.
const CHANCE_USES: f64 = 10.0;
/// A column is copied in the order of a key once fetching it has cost about this many scans.
const SCANS_WORTH_A_COPY: f64 = 2.0;

/// The settings and threads that one operation runs under, from start to end.
pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(crate) workers: Arc<Workers>,
}

/// The keeper of all indexes of a database.
pub struct Indexer {
    registry: Arc<Registry>,
    tuner: Arc<Tuner>,
    own: RwLock<Option<OwnSettings>>,
}

/// What one user of an indexer may choose without touching anyone else's queries.
#[derive(Clone, Copy)]
pub struct OwnSettings {
    /// Whether to leave the indexes aside.
    pub is_scanning: bool,
    /// As in [`Settings`].
    pub budget: Budget,
    /// As in [`Settings`].
    pub min_index_rows: usize,
}

fn start_workers(simd: Simd, threads: NonZeroUsize) -> Result<Arc<Workers>, Error> {
    Workers::new(simd, threads).map(Arc::new).map_err(|error| Error::Thread(error.to_string()))
}

impl Indexer {
    /// An indexer with no indexes yet.
    pub fn new(simd: Simd, settings: Settings) -> Result<Self, Error> {
        let registry = Registry::new(Context { workers: start_workers(simd, settings.threads)?, settings });
        Ok(Self { tuner: Arc::new(Tuner::start(Arc::clone(&registry))?), registry, own: RwLock::default() })
    }

    /// Another way to the same indexes, which can have [settings of its own](Self::choose).
    #[must_use]
    pub fn view(&self) -> Self {
        Self { registry: Arc::clone(&self.registry), tuner: Arc::clone(&self.tuner), own: RwLock::default() }
    }

    /// Puts `own` above the shared settings, for the queries that come this way.
    pub fn choose(&self, own: OwnSettings) {
        *self.own.write() = Some(own);
    }

    /// The threads in force.
    pub fn workers(&self) -> Arc<Workers> {
        Arc::clone(&self.context().workers)
    }

    /// Changes the settings, and drops the indexes that they no longer allow: those of another
    /// strategy or with other options, and the least useful of those past the memory budget.
    pub fn configure(&self, settings: Settings) -> Result<(), Error> {
        let old = self.context();
        let workers = match settings.threads == old.settings.threads {
            true => Arc::clone(&old.workers),
            false => start_workers(old.workers.simd(), settings.threads)?,
        };
        *self.registry.context.write() = Arc::new(Context { settings, workers });
        self.registry.enforce();
        self.tuner.wake();
        Ok(())
    }

    /// Keeps background work away for as long as the guard lives.
    pub fn busy(&self) -> Busy {
        self.tuner.busy()
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(crate) fn context(&self) -> Arc<Context> {
        let shared = self.registry.context();
        let Some(OwnSettings { is_scanning, budget, min_index_rows }) = *self.own.read() else {
            return shared;
        };
        let strategy = if is_scanning { Strategy::Scan } else { shared.settings.strategy };
        let settings = Settings { strategy, budget, min_index_rows, ..shared.settings };
        Arc::new(Context { settings, workers: Arc::clone(&shared.workers) })
    }

    /// Counts a query, which ages all demand.
    pub(crate) fn tick(&self) {
        self.registry.clock.fetch_add(1, Ordering::Relaxed);
    }

    /// Says that idle time has something to do.
    pub(crate) fn wake(&self, context: &Context) {
        if context.settings.background {
            self.tuner.wake();
        }
    }

    /// Counts a query's use of the slot's index, and opens that if `is_worth_it` and there is room.
    pub(crate) fn index_for(
        &self,
        context: &Context,
        slot: &Arc<Slot>,
        is_worth_it: impl FnOnce() -> bool,
    ) -> Option<Arc<ColumnIndex>> {
        let (Settings { strategy, index_memory_bytes, .. }, existing) = (&context.settings, slot.index());
        if *strategy == Strategy::Scan || (existing.is_none() && !is_worth_it()) {
            return None;
        }
        let demand = slot.demands.lock().index.add(slot.rows as f64, self.registry.now())
            - CHANCE_USES * slot.rows as f64;
        let claim = |reservation: &_, bytes| {
            self.registry.claim(Some(slot), reservation, bytes, demand, *index_memory_bytes)
        };
        existing.or_else(|| self.registry.open(context, slot, claim).ok())
    }

    /// The slot's index, for which any other gives way.
    pub(crate) fn demand_index(
        &self,
        context: &Context,
        slot: &Arc<Slot>,
    ) -> Result<Arc<ColumnIndex>, Error> {
        let limit = context.settings.index_memory_bytes;
        slot.demands.lock().index.add(CHANCE_USES * slot.rows as f64, self.registry.now());
        self.registry.open(context, slot, |reservation, bytes| {
            self.registry.claim(Some(slot), reservation, bytes, f64::INFINITY, limit)
        })
    }

    /// Notes a filter on a column that no index served.
    pub(crate) fn note_likely(&self, context: &Context, slot: &Arc<Slot>) {
        if slot.index.read().is_none() && !std::mem::replace(&mut slot.demands.lock().is_likely, true) {
            self.registry.add(slot);
            self.wake(context);
        }
    }

    /// Counts a query that reads `columns` for `share` of the rows, in the order of the slot's key.
    /// Returns the cover, if it has or can now have them all.
    pub(crate) fn cover_for(
        &self,
        context: &Context,
        slot: &Arc<Slot>,
        columns: &[usize],
        share: f64,
    ) -> Option<Arc<Cover>> {
        let (now, rows, settings) = (self.registry.now(), slot.rows as f64, &context.settings);
        (settings.strategy == Strategy::Auto).then_some(())?;
        let saved = rows * (share * GATHER_COST_ROWS as f64).min(1.0);
        let (least, demand) = {
            let mut demands = slot.demands.lock();
            let each =
                columns.iter().map(|&column| demands.companions.entry(column).or_default().add(saved, now));
            let saved_in_all = rows.min(saved * (columns.len() - 1).max(1) as f64);
            (
                each.fold(f64::INFINITY, f64::min),
                demands.cover.add(saved_in_all, now) - CHANCE_USES * saved_in_all,
            )
        };
        let existing = slot.cover();
        if existing.as_ref().is_some_and(|cover| cover.is_for(columns)) {
            return existing;
        }
        let is_wanted = settings.min_index_rows == 0 || least >= SCANS_WORTH_A_COPY * rows;
        let index = slot.index().filter(|index| is_wanted && index.strategy == Strategy::Auto)?;
        let cover =
            existing.unwrap_or_else(|| Arc::new(Cover::new(&slot.column, self.registry.ledger.open())));
        let claim = |bytes| {
            self.registry.claim(Some(slot), &cover.reservation, bytes, demand, settings.index_memory_bytes)
        };
        cover.extend(columns, claim).then_some(())?;
        // The index is held in place meanwhile, so that no cover outlives it.
        let held = slot.index.read();
        held.as_ref().filter(|held| Arc::ptr_eq(held, &index))?;
        let cover = Arc::clone(slot.cover.write().get_or_insert(cover));
        drop(held);
        self.wake(context);
        Some(cover)
    }

    /// Notes that a query is done with `index`, so that idle time can finish what it began.
    pub(crate) fn used(&self, context: &Context, index: &ColumnIndex) {
        self.registry.true_up(index, context.settings.index_memory_bytes);
        if !index.is_settled() {
            self.wake(context);
        }
    }

    /// Notes that a term has moved on the table that has these `habits`.
    pub(crate) fn note_dragged(&self, context: &Context, habits: &Arc<Habits>) {
        let (mut dragged, habits) = (self.registry.dragged.lock(), Arc::downgrade(habits));
        dragged.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&habits));
        dragged.push(habits);
        self.wake(context);
    }

    /// Notes that `table` has space for idle time to reclaim.
    pub(crate) fn note_untidy(&self, context: &Context, table: Weak<Table>) {
        let mut untidy = self.registry.untidy.lock();
        untidy.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&table));
        untidy.push(table);
        self.wake(context);
    }
}
