//! The threads and the instruction set that a query may use.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};

use knapdb_kernels::Simd;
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
        let helpers = NonZeroUsize::new(threads.get() - 1).map(|helpers| {
            ThreadPoolBuilder::new().num_threads(helpers.get()).thread_name(|n| format!("knapdb-{n}")).build()
        });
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
