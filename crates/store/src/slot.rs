//! One column of one shard: what has been built for it, and how much queries have wanted that.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, RwLock};

use crate::column::KeyedColumn;
use crate::cover::Cover;
use crate::index::ColumnIndex;
use crate::memory::Demand;

/// Emptying a slot frees what it held, once the queries that are using that are done.
pub(crate) struct Slot {
    pub(crate) column: Arc<KeyedColumn>,
    pub(crate) rows: usize,
    pub(crate) index: RwLock<Option<Arc<ColumnIndex>>>,
    /// Only ever beside an index of `auto`.
    pub(crate) cover: RwLock<Option<Arc<Cover>>>,
    pub(crate) demands: Mutex<Demands>,
    /// Whether the registry knows of it. It does once an index is wanted or likely.
    pub(crate) is_known: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Demands {
    pub(crate) index: Demand,
    pub(crate) cover: Demand,
    /// For a copy of each column that has been used with this one.
    pub(crate) companions: BTreeMap<usize, Demand>,
    /// Whether idle time should give it an index if memory is spare.
    pub(crate) is_likely: bool,
}

impl Slot {
    pub(crate) fn new(column: KeyedColumn, rows: usize) -> Arc<Self> {
        let (index, cover, demands, is_known) = Default::default();
        Arc::new(Self { column: Arc::new(column), rows, index, cover, demands, is_known })
    }

    pub(crate) fn index(&self) -> Option<Arc<ColumnIndex>> {
        self.index.read().clone()
    }

    pub(crate) fn cover(&self) -> Option<Arc<Cover>> {
        self.cover.read().clone()
    }

    /// Drops the cover and the index. Their memory is freed after the locks are.
    pub(crate) fn empty(&self) {
        let index = self.index.write().take();
        self.drop_cover();
        drop(index);
        self.demands.lock().is_likely = false;
    }

    /// Runs `work` on the index or the cover. If it panics, they are dropped.
    pub(crate) fn guarding<R>(&self, work: impl FnOnce() -> R) -> R {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            self.empty();
            resume_unwind(panic)
        })
    }

    /// As [`Slot::guarding`], for work that nobody waits for. Says whether it went well.
    pub(crate) fn attempt<E>(&self, work: impl FnOnce() -> Result<(), E>) -> bool {
        catch_unwind(AssertUnwindSafe(|| self.guarding(work))).is_ok_and(|outcome| outcome.is_ok())
    }

    pub(crate) fn drop_cover(&self) {
        let cover = self.cover.write().take();
        drop(cover);
    }
}
