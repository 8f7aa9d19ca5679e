//! The tables that joins build of a whole snapshot.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use knapdb_index::{GATHER_COST_ROWS, Strategy};

use super::{Key, Structure};
use crate::{Indexer, Snapshot};

/// Making a join's table costs this many scans of its rows, and so each use saves as much.
const SCANS_SAVED: f64 = GATHER_COST_ROWS as f64;
/// So many uses do not count towards evicting something else.
const CHANCE_USES: f64 = 2.0;

type Built = Arc<dyn Any + Send + Sync>;

/// All that decides what a join builds of a table.
#[derive(Clone, PartialEq)]
pub struct JoinTable {
    /// The position of each key, with the type in which it is compared.
    pub keys: Vec<(usize, DataType)>,
    /// The same for the columns that it carries.
    pub columns: Vec<(usize, DataType)>,
    /// The name of the algorithm that was asked for.
    pub algorithm: &'static str,
    /// Whether the keys are hashed to one.
    pub is_hashed: bool,
    /// Whether NULL is a key like any other.
    pub nulls_match: bool,
}

impl JoinTable {
    pub(super) fn text(&self, table: &Schema) -> String {
        let names = |columns: &[(usize, DataType)]| {
            columns
                .iter()
                .map(|(position, _)| &**table.field(*position).name())
                .collect::<Vec<_>>()
                .join(", ")
        };
        format!("({}) by {}", names(&self.columns), names(&self.keys))
    }
}

impl Snapshot {
    /// What is kept as `table`, if anything. Either way, this counts as a use.
    pub fn kept(&self, table: &JoinTable, indexer: &Indexer) -> Option<Built> {
        (indexer.context().settings.strategy != Strategy::Scan).then_some(())?;
        let now = indexer.registry().now();
        let entry = self.shelf.entry(&Key::Join(table.clone()), now);
        let mut state = entry.state.lock();
        state.demand.add(self.rows() as f64 * SCANS_SAVED, now);
        (state.uses, state.used_at) = (state.uses + 1, now);
        if let Some((Structure::Join(built), _)) = &state.held { Some(Arc::clone(built)) } else { None }
    }

    /// Keeps what [`Snapshot::kept`] was just asked for and did not have, if there is room.
    pub fn keep(&self, table: &JoinTable, built: Built, bytes: usize, indexer: &Indexer) {
        let registry = indexer.registry();
        let Some(entry) = self.shelf.matching(|key| matches!(key, Key::Join(own) if own == table)).pop()
        else {
            return;
        };
        let demand =
            entry.state.lock().demand.rows(registry.now()) - CHANCE_USES * SCANS_SAVED * self.rows() as f64;
        let (reservation, limit) = (registry.ledger.open(), registry.context().settings.index_memory_bytes);
        if registry.claim(None, &reservation, bytes, demand, limit) {
            registry.add_entry(&entry);
            entry.state.lock().held = Some((Structure::Join(built), reservation));
        }
    }
}
