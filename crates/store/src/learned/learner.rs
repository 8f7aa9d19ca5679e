//! Finding what is learned of a shard, and learning more within a query's budget and the memory's.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Entry, Key, Kind, Learnable, Shelf};
use crate::crew::Crew;
use crate::registry::Registry;
use crate::shard::Shard;
use crate::{Error, cost};

/// What hangs on the constants of queries takes at most so much for each row of its shard, or else the least.
const PASSING_BYTES_A_ROW: usize = 5;
const LEAST_PASSING_BYTES: usize = 64 << 20;
/// So many uses do not count towards evicting something else.
const CHANCE_USES: f64 = 2.0;

/// One query's, or one idle moment's, dealings with one shelf.
pub(crate) struct Learner<'a> {
    pub(crate) crew: Crew<'a>,
    pub(crate) shard: &'a Arc<Shard>,
    pub(crate) shelf: &'a Shelf,
    /// `None` if nothing learned is to be used.
    pub(crate) registry: Option<&'a Registry>,
    /// The most memory for all that is learned.
    pub(crate) limit_bytes: usize,
    /// The work in all that it may put towards each thing that it lacks.
    pub(crate) allowance_ns: f64,
    /// If nobody waits, nothing counts as used, and nothing is evicted.
    pub(crate) is_idle: bool,
    pub(crate) log: RefCell<Log>,
}

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) served: Vec<Kind>,
    pub(crate) building: Duration,
    /// Why the last thing that was wanted was not built.
    pub(crate) obstacle: Option<Obstacle>,
}

/// Why a question had no summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Obstacle {
    #[error("only the strategy auto builds one")]
    Strategy,
    #[error("the table is small")]
    Small,
    #[error("no single term has moved")]
    NoMove,
    #[error("the budget leaves no time to build one")]
    NoBudget,
    #[error("the budget has not yet paid for one")]
    Unpaid,
    #[error("another query is building one")]
    Building,
    #[error("index_memory has no room for one")]
    NoRoom,
    #[error("an expression has too many values, or fails on some row")]
    Refused,
    #[error("the groups are too many")]
    TooManyGroups,
    #[error("the moving term has too many values")]
    TooManyEdges,
}

impl Obstacle {
    /// Whether the next move will meet it too.
    pub(crate) fn is_lasting(self) -> bool {
        !matches!(self, Self::NoMove | Self::Unpaid | Self::Building)
    }
}

/// What it takes to build something.
#[derive(Clone, Copy)]
pub(crate) struct Price {
    /// For each row of the shard.
    pub(crate) row_ns: f64,
    /// A guess.
    pub(crate) bytes: usize,
}

/// Marks an entry as being built, until it is dropped.
struct Building<'a>(&'a Entry);

impl Drop for Building<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_building = false;
    }
}

impl Learner<'_> {
    fn now(&self) -> u64 {
        self.registry.map_or(0, Registry::now)
    }

    pub(crate) fn note_obstacle<T>(&self, obstacle: Obstacle) -> Option<T> {
        self.log.borrow_mut().obstacle = Some(obstacle);
        None
    }

    fn serve<T: Learnable>(&self, entry: &Entry) -> Option<Arc<T>> {
        let found = T::unwrap(entry.state.lock().serve(if self.is_idle { 0 } else { self.now() })?)?;
        self.log.borrow_mut().served.push(entry.key.kind());
        Some(found)
    }

    pub(crate) fn find<T: Learnable>(&self, key: &Key) -> Option<Arc<T>> {
        self.registry?;
        self.shelf.matching(|own| own == key).iter().find_map(|entry| self.serve(entry))
    }

    /// What `attempt` makes of the first thing that it can, among those whose keys are wanted. Only that one is used.
    pub(crate) fn find_with<T: Learnable, R>(
        &self,
        is_wanted: impl Fn(&Key) -> bool,
        attempt: impl Fn(&Key, Arc<T>) -> Result<Option<R>, Error>,
    ) -> Result<Option<R>, Error> {
        for entry in self.registry.map(|_| self.shelf.matching(is_wanted)).unwrap_or_default() {
            let held = entry.state.lock().held.as_ref().and_then(|(held, _)| T::unwrap(held.clone()));
            if let Some(result) = held.map(|held| attempt(&entry.key, held)).transpose()?.flatten() {
                self.serve::<T>(&entry);
                return Ok(Some(result));
            }
        }
        Ok(None)
    }

    /// Drops what is kept under `key`.
    pub(crate) fn forget(&self, key: &Key) {
        self.shelf.matching(|own| own == key).iter().for_each(|entry| drop(entry.state.lock().held.take()));
    }

    /// Whether queries have now paid for what `key` names, if this one puts a `share` of its allowance towards it.
    pub(crate) fn pay(&self, key: &Key, row_ns: f64, share: f64) -> bool {
        if self.registry.is_none() || self.allowance_ns == 0.0 {
            return self.note_obstacle(Obstacle::NoBudget).unwrap_or(false);
        }
        let (entry, price_ns) = (self.shelf.entry(key, self.now()), row_ns * self.shard.rows as f64);
        let mut state = entry.state.lock();
        (state.paid, state.saved_rows) = (state.paid + share * self.allowance_ns, price_ns / cost::SCAN_NS);
        if !self.is_idle && state.held.is_none() {
            state.demand.add(price_ns / cost::SCAN_NS, self.now());
            state.used_at = self.now().saturating_sub(1);
        }
        state.paid >= price_ns || self.note_obstacle(Obstacle::Unpaid).unwrap_or(false)
    }

    /// What `key` names. If that is not there, it is made and kept, unless it is not yet paid for, has no room, is
    /// being made elsewhere, or cannot be made.
    pub(crate) fn learn<T: Learnable>(
        &self,
        key: &Key,
        Price { row_ns, bytes }: Price,
        make: impl FnOnce() -> Result<T, Error>,
    ) -> Result<Option<Arc<T>>, Error> {
        if let Some(known) = self.find(key) {
            return Ok(Some(known));
        }
        let Some(registry) = self.registry.filter(|_| self.pay(key, row_ns, 1.0)) else { return Ok(None) };
        let (entry, reservation) = (self.shelf.entry(key, self.now()), registry.ledger.open());
        let mut state = entry.state.lock();
        if state.is_refused || std::mem::replace(&mut state.is_building, true) {
            return Ok(self.note_obstacle(if state.is_refused {
                Obstacle::Refused
            } else {
                Obstacle::Building
            }));
        }
        let demand = state.demand.rows(self.now()) - CHANCE_USES * state.saved_rows;
        drop(state);
        let (_building, began, before) = (Building(&entry), Instant::now(), self.log.borrow().building);
        let claim = |bytes| match self.is_idle {
            true => reservation.resize(bytes, self.limit_bytes),
            false => registry.claim(None, &reservation, bytes, demand, self.limit_bytes),
        };
        if !claim(bytes) {
            return Ok(self.note_obstacle(Obstacle::NoRoom));
        }
        let made = make();
        self.log.borrow_mut().building = before + began.elapsed();
        let made = match made {
            Ok(made) => Arc::new(made),
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            Err(cause) => {
                entry.state.lock().is_refused = !matches!(cause, Error::OutOfMemory(_));
                return Ok(self.note_obstacle(Obstacle::Refused));
            }
        };
        entry.state.lock().paid = 0.0;
        if claim(made.bytes()) {
            registry.add_entry(&entry);
            entry.state.lock().held = Some((T::wrap(Arc::clone(&made)), reservation));
            self.serve::<T>(&entry);
            self.shelf.trim(LEAST_PASSING_BYTES.max(PASSING_BYTES_A_ROW * self.shard.rows), &entry);
            // The limit may have been lowered meanwhile.
            if registry.ledger.bytes() > registry.context().settings.index_memory_bytes {
                registry.enforce();
            }
        }
        Ok(Some(made))
    }

    /// As [`Learner::learn`], for what costs next to nothing. If it cannot be kept, it is made for this query.
    pub(crate) fn learn_trifle<T: Learnable>(
        &self,
        key: &Key,
        make: impl Fn() -> Result<T, Error>,
    ) -> Result<Option<Arc<T>>, Error> {
        let obstacle = self.log.borrow().obstacle;
        let learned = self.learn(key, Price { row_ns: 0.0, bytes: 0 }, &make)?;
        self.log.borrow_mut().obstacle = obstacle;
        let is_refused =
            || self.shelf.matching(|own| own == key).iter().any(|entry| entry.state.lock().is_refused);
        Ok(learned.or_else(|| (!is_refused()).then(make)?.ok().map(Arc::new)))
    }
}
