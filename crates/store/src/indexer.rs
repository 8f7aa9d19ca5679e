//! Which columns get an index, and the settings, threads and memory that they share.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use knapdb_index::{Budget, Options, Pacing, Strategy, Workers};
use knapdb_kernels::{CrackKernel, Simd};
use parking_lot::{Mutex, RwLock};

use crate::Error;
use crate::index::{ColumnIndex, Slot};
use crate::shard::Shard;
use crate::tuner::{Busy, Tuner};

/// How columns are indexed.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The kind of index.
    pub strategy: Strategy,
    /// The loop that a published strategy cracks with.
    pub crack_kernel: CrackKernel,
    /// How much a progressive strategy does with each query.
    pub pacing: Pacing,
    /// The most that a query may take while it indexes.
    pub budget: Budget,
    /// Whether idle time is used to finish indexes.
    pub background: bool,
    /// The most memory for all indexes together.
    pub index_memory_bytes: usize,
    /// Fewer rows than this are scanned. Zero indexes every filtered column.
    pub min_index_rows: usize,
    /// The threads of one query.
    pub threads: NonZeroUsize,
}

impl Settings {
    /// A budget in scans never comes to less than this, about what planning a statement takes.
    pub const BUDGET_FLOOR: Duration = Duration::from_millis(1);
    /// Below this, a scan from cache is over about as soon as a statement can be read and answered.
    pub const MIN_INDEX_ROWS: usize = 100_000;

    /// What an index that is opened now is opened with. `auto` has no use for a kernel or a pacing.
    fn options(&self, strategy: Strategy) -> Options {
        let plain = Options { force: true, ..Options::default() };
        let min_piece_rows = if self.min_index_rows == 0 { 0 } else { plain.min_piece_rows };
        match strategy {
            Strategy::Auto => plain,
            _ => Options { kernel: self.crack_kernel, pacing: self.pacing, min_piece_rows, ..plain },
        }
    }
}

/// The settings and threads that one operation runs under, from start to end.
pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(crate) workers: Arc<Workers>,
}

/// The keeper of all indexes of a database.
pub struct Indexer {
    registry: Arc<Registry>,
    tuner: Tuner,
}

/// What the tuner's thread shares with the indexer.
pub(crate) struct Registry {
    context: RwLock<Arc<Context>>,
    slots: Mutex<Vec<Weak<Slot>>>,
    reserved_bytes: Arc<AtomicUsize>,
}

/// A share of the memory budget, given back on drop.
pub(crate) struct Reservation {
    bytes: usize,
    all: Arc<AtomicUsize>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.all.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Registry {
    pub(crate) fn context(&self) -> Arc<Context> {
        Arc::clone(&self.context.read())
    }

    /// Every index with its slot, the most used first.
    pub(crate) fn indexes(&self) -> Vec<(Arc<Slot>, Arc<ColumnIndex>)> {
        let slots: Vec<_> = self.slots.lock().iter().filter_map(Weak::upgrade).collect();
        let filled = |slot: Arc<Slot>| Some((Arc::clone(&slot), slot.read().clone()?));
        let mut indexes: Vec<_> = slots.into_iter().filter_map(filled).collect();
        indexes.sort_by_cached_key(|(_, index)| std::cmp::Reverse(index.queries()));
        indexes
    }

    fn reserve(&self, needed: usize, limit: usize) -> Result<Reservation, Error> {
        let add = |reserved: usize| reserved.checked_add(needed).filter(|&total| total <= limit);
        match self.reserved_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add) {
            Ok(_) => Ok(Reservation { bytes: needed, all: Arc::clone(&self.reserved_bytes) }),
            Err(reserved) => Err(Error::NoRoom { needed, free: limit.saturating_sub(reserved) }),
        }
    }
}

fn start_workers(simd: Simd, threads: NonZeroUsize) -> Result<Arc<Workers>, Error> {
    Workers::new(simd, threads).map(Arc::new).map_err(|error| Error::Thread(error.to_string()))
}

impl Indexer {
    /// An indexer with no indexes yet.
    pub fn new(simd: Simd, settings: Settings) -> Result<Self, Error> {
        let context = Context { workers: start_workers(simd, settings.threads)?, settings };
        let context = RwLock::new(Arc::new(context));
        let registry =
            Arc::new(Registry { context, slots: Mutex::default(), reserved_bytes: Arc::default() });
        Ok(Self { tuner: Tuner::start(Arc::clone(&registry))?, registry })
    }

    /// The settings in force.
    pub fn settings(&self) -> Settings {
        self.context().settings.clone()
    }

    /// The threads in force.
    pub fn workers(&self) -> Arc<Workers> {
        Arc::clone(&self.context().workers)
    }

    /// Changes the settings, and drops the indexes that they no longer allow: those of another
    /// strategy or with other options, and the least used of those past the memory budget. `scan`
    /// only sets them aside.
    pub fn configure(&self, settings: Settings) -> Result<(), Error> {
        let old = self.context();
        let workers = match settings.threads == old.settings.threads {
            true => Arc::clone(&old.workers),
            false => start_workers(old.workers.simd(), settings.threads)?,
        };
        let (strategy, mut room) = (settings.strategy, settings.index_memory_bytes);
        *self.registry.context.write() = Arc::new(Context { settings: settings.clone(), workers });
        for (slot, index) in self.registry.indexes() {
            let is_wanted = strategy == index.strategy || strategy == Strategy::Scan;
            match room.checked_sub(index.reservation.bytes) {
                Some(left) if is_wanted && index.options == settings.options(index.strategy) => room = left,
                _ => *slot.write() = None,
            }
        }
        self.tuner.wake();
        Ok(())
    }

    /// Keeps background work away for as long as the guard lives.
    pub fn busy(&self) -> Busy {
        self.tuner.busy()
    }

    pub(crate) fn context(&self) -> Arc<Context> {
        self.registry.context()
    }

    /// The index that a filter on this column should use, if any. It is opened if need be.
    pub(crate) fn index_for(
        &self,
        context: &Context,
        shard: &Shard,
        position: usize,
    ) -> Option<Arc<ColumnIndex>> {
        let Settings { strategy, min_index_rows, .. } = context.settings;
        if let Some(index) = &*shard.slots[position].read() {
            return (index.strategy == strategy).then(|| Arc::clone(index));
        }
        let is_worth_it = shard.rows >= min_index_rows && !shard.column(position).ok()?.is_clustered;
        (min_index_rows == 0 || is_worth_it).then(|| self.open(context, shard, position).ok())?
    }

    /// The column's index, opened if it has none and the memory budget has room.
    pub(crate) fn open(
        &self,
        context: &Context,
        shard: &Shard,
        position: usize,
    ) -> Result<Arc<ColumnIndex>, Error> {
        let Settings { strategy, index_memory_bytes, .. } = context.settings;
        let (column, slot) = (shard.column(position)?, &shard.slots[position]);
        if strategy == Strategy::Scan {
            return Err(Error::NoStrategy);
        }
        let mut held = slot.write();
        if let Some(index) = &*held {
            return Ok(Arc::clone(index));
        }
        let reservation = self
            .registry
            .reserve(ColumnIndex::peak_bytes(strategy, column, shard.rows), index_memory_bytes)?;
        let index = ColumnIndex::open(strategy, context.settings.options(strategy), column, reservation);
        let index = Arc::clone(held.insert(Arc::new(index)));
        let mut slots = self.registry.slots.lock();
        slots.retain(|known| known.strong_count() > 0 && known.as_ptr() != Arc::as_ptr(slot));
        slots.push(Arc::downgrade(slot));
        Ok(index)
    }

    /// Notes that a query is done with `index`, so that idle time can finish what it began.
    pub(crate) fn used(&self, context: &Context, index: &ColumnIndex) {
        if context.settings.background && !index.is_settled() {
            self.tuner.wake();
        }
    }
}
