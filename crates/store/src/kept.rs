//! Things that were worked out from a whole snapshot, and are kept with it under the memory budget.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use knapdb_index::{GATHER_COST_ROWS, Strategy};
use parking_lot::Mutex;

use crate::memory::{Demand, Reservation};
use crate::{Indexer, Snapshot};

/// Making a join's table costs this many scans of its rows, and so each use saves as much.
const SCANS_SAVED: f64 = GATHER_COST_ROWS as f64;
/// So many uses do not count towards evicting something else.
const CHANCE_USES: f64 = 2.0;
/// Names that one snapshot remembers.
const MAX_NAMES: usize = 64;

type Value = Arc<dyn Any + Send + Sync>;

#[derive(Default)]
pub(crate) struct Kept {
    pub(crate) demand: Mutex<Demand>,
    pub(crate) held: Mutex<Option<(Value, Reservation)>>,
}

/// By name. The next snapshot starts with none.
#[derive(Default)]
pub(crate) struct Shelf(Mutex<HashMap<String, Arc<Kept>>>);

impl Clone for Shelf {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Snapshot {
    /// What is kept under `name`, if anything. Either way, this counts as a use.
    pub fn kept(&self, name: &str, indexer: &Indexer) -> Option<Value> {
        let (mut shelf, registry) = (self.shelf.0.lock(), indexer.registry());
        (indexer.context().settings.strategy != Strategy::Scan).then_some(())?;
        if !shelf.contains_key(name) {
            if shelf.len() >= MAX_NAMES {
                shelf.retain(|_, kept| kept.held.lock().is_some());
            }
            (shelf.len() < MAX_NAMES).then_some(())?;
            registry.add_kept(shelf.entry(name.to_owned()).or_default());
        }
        shelf[name].demand.lock().add(self.rows() as f64 * SCANS_SAVED, registry.now());
        shelf[name].held.lock().as_ref().map(|(value, _)| Arc::clone(value))
    }

    /// Keeps what [`Snapshot::kept`] was just asked for and did not have, if there is room.
    pub fn keep(&self, name: &str, value: Value, bytes: usize, indexer: &Indexer) {
        let (Some(kept), registry) = (self.shelf.0.lock().get(name).cloned(), indexer.registry()) else {
            return;
        };
        let demand = kept.demand.lock().rows(registry.now()) - CHANCE_USES * SCANS_SAVED * self.rows() as f64;
        let (reservation, limit) = (registry.ledger.open(), registry.context().settings.index_memory_bytes);
        if registry.claim(None, &reservation, bytes, demand, limit) {
            *kept.held.lock() = Some((value, reservation));
        }
    }
}
