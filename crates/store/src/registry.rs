//! All that a database has learned, and which of them give way when memory is short.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use knapdb_index::Strategy;
use knapdb_kernels::KeyRange;
use parking_lot::{Mutex, RwLock};

use crate::habits::Habits;
use crate::index::ColumnIndex;
use crate::indexer::Context;
use crate::learned::Entry;
use crate::memory::{Demand, Ledger, Reservation};
use crate::slot::{Demands, Slot};
use crate::{Error, Table};

/// A newcomer displaces only what is worth less than it by this factor, so that equals never take turns.
const ADVANTAGE: f64 = 1.5;
/// A finished index keeps this share more than it holds, which is room for one more summary.
const HEADROOM_SHARE: usize = 64;

/// What the tuner's thread shares with the indexer.
pub(crate) struct Registry {
    pub(crate) context: RwLock<Arc<Context>>,
    pub(crate) ledger: Arc<Ledger>,
    /// Counts queries.
    pub(crate) clock: AtomicU64,
    slots: Mutex<Vec<Weak<Slot>>>,
    entries: Mutex<Vec<Weak<Entry>>>,
    /// Those of the tables whose next drags idle time may prepare.
    pub(crate) dragged: Mutex<Vec<Weak<Habits>>>,
    /// Tables that may have space to reclaim.
    pub(crate) untidy: Mutex<Vec<Weak<Table>>>,
}

struct Holding {
    holder: Holder,
    bytes: usize,
    /// Its demand for each byte.
    worth: f64,
}

enum Holder {
    Index(Arc<Slot>),
    Cover(Arc<Slot>),
    Entry(Arc<Entry>),
}

impl Holding {
    fn evict(&self) {
        match &self.holder {
            Holder::Index(slot) => slot.empty(),
            Holder::Cover(slot) => slot.drop_cover(),
            Holder::Entry(entry) => drop(entry.state.lock().held.take()),
        }
    }

    fn is_in(&self, slot: &Arc<Slot>) -> bool {
        matches!(&self.holder, Holder::Index(own) | Holder::Cover(own) if Arc::ptr_eq(own, slot))
    }
}

impl Registry {
    pub(crate) fn new(context: Context) -> Arc<Self> {
        let (ledger, clock, slots, entries, dragged, untidy) = Default::default();
        Arc::new(Self {
            context: RwLock::new(Arc::new(context)),
            ledger,
            clock,
            slots,
            entries,
            dragged,
            untidy,
        })
    }

    pub(crate) fn context(&self) -> Arc<Context> {
        Arc::clone(&self.context.read())
    }

    pub(crate) fn now(&self) -> u64 {
        self.clock.load(Ordering::Relaxed)
    }

    pub(crate) fn add(&self, slot: &Arc<Slot>) {
        if !slot.is_known.load(Ordering::Relaxed) && !slot.is_known.swap(true, Ordering::Relaxed) {
            let mut slots = self.slots.lock();
            slots.retain(|known| known.strong_count() > 0);
            slots.push(Arc::downgrade(slot));
        }
    }

    pub(crate) fn add_entry(&self, entry: &Arc<Entry>) {
        let (mut all, entry) = (self.entries.lock(), Arc::downgrade(entry));
        all.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&entry));
        all.push(entry);
    }

    pub(crate) fn slots(&self) -> Vec<Arc<Slot>> {
        self.slots.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// The least worth first.
    fn holdings(&self) -> Vec<Holding> {
        let mut holdings = Vec::new();
        let mut add = |holder, bytes: Option<usize>, demand: Demand| {
            holdings.extend(bytes.map(|bytes| Holding {
                holder,
                bytes,
                worth: demand.rows(self.now()) / bytes.max(1) as f64,
            }));
        };
        for slot in self.slots() {
            let Demands { index, cover, .. } = *slot.demands.lock();
            add(Holder::Cover(Arc::clone(&slot)), slot.cover().map(|cover| cover.reservation.bytes()), cover);
            add(Holder::Index(Arc::clone(&slot)), slot.index().map(|index| index.reservation.bytes()), index);
        }
        let entries: Vec<_> = self.entries.lock().iter().filter_map(Weak::upgrade).collect();
        for entry in entries {
            let state = entry.state.lock();
            add(Holder::Entry(Arc::clone(&entry)), state.bytes(), state.demand);
        }
        holdings.sort_by(|a, b| a.worth.total_cmp(&b.worth));
        holdings
    }

    /// Grows a reservation, perhaps for a slot, to `bytes`. If that takes it, and is enough, it evicts what is
    /// worth much less than `demand` for those bytes, or has never been used.
    pub(crate) fn claim(
        &self,
        slot: Option<&Arc<Slot>>,
        reservation: &Reservation,
        bytes: usize,
        demand: f64,
        limit: usize,
    ) -> bool {
        if reservation.resize(bytes, limit) {
            return true;
        }
        let mut short = (self.ledger.bytes().saturating_add(bytes))
            .saturating_sub(reservation.bytes())
            .saturating_sub(limit);
        let mut victims = self.holdings();
        victims.retain(|holding| {
            let is_weaker = holding.worth == 0.0 || holding.worth * ADVANTAGE < demand / bytes as f64;
            let is_victim = short > 0 && is_weaker && slot.is_none_or(|slot| !holding.is_in(slot));
            short -= if is_victim { holding.bytes.min(short) } else { 0 };
            is_victim
        });
        victims.iter().filter(|_| short == 0).for_each(Holding::evict);
        reservation.resize(bytes, limit)
    }

    /// Evicts the least worth until the rest is within `limit`.
    pub(crate) fn shrink(&self, limit: usize) {
        loop {
            let holdings = self.holdings();
            match holdings.first() {
                Some(least) if holdings.iter().map(|holding| holding.bytes).sum::<usize>() > limit => {
                    least.evict()
                }
                _ => return,
            }
        }
    }

    /// The slot's index, opened if it has none and `reserve` finds the bytes for it.
    pub(crate) fn open(
        &self,
        context: &Context,
        slot: &Arc<Slot>,
        reserve: impl FnOnce(&Reservation, usize) -> bool,
    ) -> Result<Arc<ColumnIndex>, Error> {
        let settings = &context.settings;
        if settings.strategy == Strategy::Scan {
            return Err(Error::NoStrategy);
        }
        if let Some(index) = slot.index() {
            return Ok(index);
        }
        let (needed, reservation) =
            (ColumnIndex::peak_bytes(settings.strategy, &slot.column, slot.rows), self.ledger.open());
        if !reserve(&reservation, needed) {
            return Err(Error::NoRoom {
                needed,
                free: settings.index_memory_bytes.saturating_sub(self.ledger.bytes()),
            });
        }
        self.add(slot);
        let open = || {
            Arc::new(ColumnIndex::open(
                settings.strategy,
                // A guest's own settings do not shape an index that all share.
                self.context().settings.options(settings.strategy),
                &slot.column,
                reservation,
            ))
        };
        let index = Arc::clone(slot.index.write().get_or_insert_with(open));
        // The settings may have changed since this operation began.
        if !std::ptr::eq(context, &*self.context()) {
            self.enforce();
        }
        Ok(index)
    }

    /// Drops what the settings in force do not allow. `scan` only sets indexes aside.
    pub(crate) fn enforce(&self) {
        let settings = &self.context().settings;
        for slot in self.slots() {
            let is_allowed = |index: Arc<ColumnIndex>| {
                [index.strategy, Strategy::Scan].contains(&settings.strategy)
                    && index.options == settings.options(index.strategy)
            };
            if !slot.index().is_none_or(is_allowed) {
                slot.empty();
            }
        }
        self.shrink(settings.index_memory_bytes);
    }

    /// Builds a slot's cover until `deadline`. One that cannot be built is dropped.
    pub(crate) fn advance_cover(
        &self,
        context: &Context,
        slot: &Slot,
        queried: &[KeyRange<u64>],
        deadline: Instant,
    ) {
        let Some((index, cover)) = slot.index().zip(slot.cover()) else { return };
        if !slot.attempt(|| cover.advance(&index, queried, &context.workers, deadline)) {
            slot.drop_cover();
        } else if cover.bytes() > cover.reservation.bytes() || cover.is_settled() {
            cover.reservation.resize(cover.bytes(), usize::MAX);
            self.shrink(context.settings.index_memory_bytes);
        }
    }

    /// Fits the reservation of an index that has been worked on to what it holds now. One that has
    /// outgrown the budget costs the least worth its place.
    pub(crate) fn true_up(&self, index: &ColumnIndex, limit: usize) {
        let (is_settled, held) = (index.is_settled(), index.reservation.bytes());
        let bytes = index.status().bytes;
        if bytes > held || (is_settled && held > bytes + bytes / HEADROOM_SHARE) {
            let has_room = index.reservation.resize(bytes + bytes / HEADROOM_SHARE, limit);
            if !has_room && index.reservation.resize(bytes, usize::MAX) {
                self.shrink(limit);
            }
        }
    }
}
