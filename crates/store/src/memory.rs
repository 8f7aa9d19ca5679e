//! The memory budget, and the measure of what deserves a share of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

/// A use counts half after this many queries of any kind.
const HALF_LIFE_QUERIES: f64 = 64.0;

/// The bytes that all reservations hold.
#[derive(Default)]
pub(crate) struct Ledger(AtomicUsize);

/// A share of the memory budget, given back on drop.
pub(crate) struct Reservation {
    bytes: Mutex<usize>,
    ledger: Arc<Ledger>,
}

impl Ledger {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    /// A reservation of nothing yet.
    pub(crate) fn open(self: &Arc<Self>) -> Reservation {
        Reservation { bytes: Mutex::new(0), ledger: Arc::clone(self) }
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> usize {
        *self.bytes.lock()
    }

    /// Makes it `bytes`, unless it would grow and take the ledger past `limit`.
    pub(crate) fn resize(&self, bytes: usize, limit: usize) -> bool {
        let mut held = self.bytes.lock();
        let change =
            |all: usize| (all - *held).checked_add(bytes).filter(|&all| all <= limit || bytes <= *held);
        let is_granted = bytes == *held
            || self.ledger.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, change).is_ok();
        if is_granted {
            *held = bytes;
        }
        is_granted
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0, 0);
    }
}

/// What something has saved recent queries, or would have, in rows scanned. Time is told in queries.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    rows: f64,
    at: u64,
}

impl Demand {
    pub(crate) fn rows(self, now: u64) -> f64 {
        self.rows * (now.saturating_sub(self.at) as f64 / -HALF_LIFE_QUERIES).exp2()
    }

    /// Counts one more use, and returns the demand with it.
    pub(crate) fn add(&mut self, rows: f64, now: u64) -> f64 {
        *self = Self { rows: self.rows(now) + rows, at: now.max(self.at) };
        self.rows
    }
}
