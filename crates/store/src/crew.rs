//! Work over many segments, on several threads, that can be stopped between any two.

use std::sync::atomic::{AtomicBool, Ordering};

use knapdb_index::Workers;
use knapdb_kernels::Simd;
use parking_lot::Mutex;

use crate::Error;
use crate::cost;

#[derive(Clone, Copy)]
pub(crate) struct Crew<'a> {
    pub(crate) workers: &'a Workers,
    /// Only the caller's thread asks it.
    pub(crate) should_stop: &'a (dyn Fn() -> bool + Sync),
}

/// One thread's state, on cache lines that no other writes.
#[repr(align(128))]
struct Hand<S> {
    is_caller: bool,
    outcome: Result<Option<S>, Error>,
}

impl Crew<'_> {
    pub(crate) fn simd(self) -> Simd {
        self.workers.simd()
    }

    /// Deals out `items`, which take about `cost_ns` in all, and returns the state of each thread that took any.
    pub(crate) fn deal<T, S: Send>(
        self,
        cost_ns: f64,
        items: impl Iterator<Item = T> + Send,
        start: impl Fn() -> S + Sync,
        work: impl Fn(&mut S, T) -> Result<(), Error> + Sync,
    ) -> Result<Vec<S>, Error> {
        let threads = ((cost_ns / cost::WORTH_A_THREAD_NS) as usize).clamp(1, self.workers.threads());
        let mut hands: Vec<_> =
            (0..threads).map(|at| Hand { is_caller: at == 0, outcome: Ok(None) }).collect();
        let (items, has_failed) = (Mutex::new(items), AtomicBool::new(false));
        self.workers.each(&mut hands, |hand| {
            let next = || items.lock().next().filter(|_| !has_failed.load(Ordering::Relaxed));
            hand.outcome = std::iter::from_fn(next).try_fold(None, |state, item| {
                if hand.is_caller && (self.should_stop)() {
                    return Err(Error::Cancelled);
                }
                let mut state = state.unwrap_or_else(&start);
                work(&mut state, item).map(|()| Some(state))
            });
            has_failed.fetch_or(hand.outcome.is_err(), Ordering::Relaxed);
        });
        hands.into_iter().filter_map(|hand| hand.outcome.transpose()).collect()
    }
}
