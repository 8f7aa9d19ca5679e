//! The threads and the instruction set that a query may use.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};

use core_affinity::CoreId;
use knapdb_kernels::Simd;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// Waking a thread costs about as much as scanning this many rows.
const ROWS_WORTH_A_THREAD: usize = 1 << 18;

/// The caller's thread and a pool of helpers.
pub struct Workers {
    simd: Simd,
    helpers: Option<ThreadPool>,
}

impl Workers {
    /// Starts one helper fewer than `threads`.
    pub fn new(simd: Simd, threads: NonZeroUsize) -> Result<Self, ThreadPoolBuildError> {
        Self::start(simd, threads, Vec::new())
    }

    /// As [`Workers::new`], and ties the caller's thread and each helper to a core of its own, for
    /// as many as there are cores. A thread that the system will not tie stays free.
    pub fn pinned(simd: Simd, threads: NonZeroUsize) -> Result<Self, ThreadPoolBuildError> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let workers = Self::start(simd, threads, cores.clone())?;
        cores.first().copied().map(core_affinity::set_for_current);
        Ok(workers)
    }

    fn start(simd: Simd, threads: NonZeroUsize, cores: Vec<CoreId>) -> Result<Self, ThreadPoolBuildError> {
        let pin = move |helper: usize| _ = cores.get(helper + 1).copied().map(core_affinity::set_for_current);
        let pool =
            ThreadPoolBuilder::new().thread_name(|helper| format!("knapdb-{helper}")).start_handler(pin);
        let helpers = (threads.get() > 1).then(|| pool.num_threads(threads.get() - 1).build());
        Ok(Self { simd, helpers: helpers.transpose()? })
    }

    /// The caller's thread alone.
    pub fn single(simd: Simd) -> Self {
        Self { simd, helpers: None }
    }

    /// The back end for kernels.
    pub fn simd(&self) -> Simd {
        self.simd
    }

    /// How many threads there are, the caller's included.
    pub fn threads(&self) -> usize {
        1 + self.helpers.as_ref().map_or(0, ThreadPool::current_num_threads)
    }

    /// How many threads are worth waking for work as long as a scan of `rows` keys.
    pub fn threads_for(&self, rows: usize) -> usize {
        (rows / ROWS_WORTH_A_THREAD).clamp(1, self.threads())
    }

    /// Runs `work` on each state, side by side. The first runs on the caller's thread.
    pub fn each<S: Send>(&self, states: &mut [S], work: impl Fn(&mut S) + Sync) {
        match (&self.helpers, states) {
            (Some(helpers), [own, others @ ..]) if !others.is_empty() => helpers.in_place_scope(|scope| {
                for state in others {
                    scope.spawn(|_| work(state));
                }
                work(own);
            }),
            (_, states) => states.iter_mut().for_each(work),
        }
    }

    /// `work` of each item, in order. An item's place decides its thread, so that the same thread
    /// meets the same memory each time.
    pub fn map_at_home<T: Send, R: Send>(
        &self,
        items: &mut [T],
        work: impl Fn(&mut T) -> R + Sync,
    ) -> Vec<R> {
        let Some(helpers) = self.helpers.as_ref().filter(|_| items.len() > 1) else {
            return items.iter_mut().map(work).collect();
        };
        let slots: Vec<_> = items.iter_mut().map(|item| Padded(Mutex::new((item, None)))).collect();
        let run_share = |thread: usize| {
            for Padded(slot) in slots.iter().skip(thread).step_by(self.threads()) {
                let (item, result) = &mut *slot.lock();
                *result = Some(work(item));
            }
        };
        helpers.in_place_scope(|scope| {
            scope.spawn_broadcast(|_, helper| run_share(helper.index() + 1));
            run_share(0);
        });
        slots.into_iter().filter_map(|Padded(slot)| slot.into_inner().1).collect()
    }

    /// Deals `items` out to at most `threads` threads as they come free, and returns the state
    /// that each built up.
    pub fn fold<T: Sync, S: Send>(
        &self,
        threads: usize,
        items: &[T],
        start: impl Fn() -> S,
        work: impl Fn(&mut S, &T) + Sync,
    ) -> Vec<S> {
        let mut states: Vec<_> = (0..threads.min(items.len())).map(|_| Padded(start())).collect();
        let next = AtomicUsize::new(0);
        self.each(&mut states, |state| {
            while let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed)) {
                work(&mut state.0, item);
            }
        });
        states.into_iter().map(|state| state.0).collect()
    }

    /// `work` of each item, in order, computed by at most `threads` threads.
    pub fn map<T: Sync, R: Send>(
        &self,
        threads: usize,
        items: &[T],
        work: impl Fn(&T) -> R + Sync,
    ) -> Vec<R> {
        let numbered: Vec<_> = items.iter().enumerate().collect();
        let done = self.fold(threads, &numbered, Vec::new, |done, (at, item)| done.push((*at, work(item))));
        let mut done: Vec<_> = done.into_iter().flatten().collect();
        done.sort_by_key(|(at, _)| *at);
        done.into_iter().map(|(_, result)| result).collect()
    }
}

/// One thread's state, on cache lines that no other thread writes.
#[repr(align(128))]
pub(crate) struct Padded<S>(pub(crate) S);
