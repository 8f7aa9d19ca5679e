//! Hash joins over slices of keys. No Arrow, no I/O.
//!
//! A [`Plan`] says how both sides are [`Partitioned`], and what kind of [`Table`] is built over one.
//! The other's keys then [`Probe`] it a slice at a time, and get the positions of their matches in
//! bounded batches. Other columns travel through partitioning with their keys, so that a match's
//! values are in cache too.
//!
//! After Balkesen, Teubner, Alonso and Özsu, "Main-Memory Hash Joins on Multi-Core CPUs: Tuning to
//! the Underlying Hardware", ICDE 2013. It is a part of `knapdb` and has no stable interface of its own.

mod partition;
mod plan;
mod table;

use knapdb_kernels::{Key, OutOfMemory};

pub use partition::{Chunk, Column, Partitioned, Values};
pub use plan::{Algorithm, Caches, Fanout, Plan, SAMPLE_KEYS, Sizes, dense_range, hot_share};
pub use table::{Matches, PROBE_ROWS, Probe, Table};

/// The most rows of a side that is partitioned: positions are 32 bits, and count from one in a chain.
pub const MAX_ROWS: usize = u32::MAX as usize - 1;

/// Why a join stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The caller asked it to.
    #[error("cancelled")]
    Cancelled,
    /// A side has more than [`MAX_ROWS`].
    #[error("one side of a join must have at most {MAX_ROWS} rows")]
    TooManyRows,
    /// The system refused memory.
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
}

/// The threads of a join, and a way to ask between steps whether it should stop.
#[derive(Clone, Copy)]
pub struct Crew<'a> {
    /// The threads.
    pub workers: &'a knapdb_index::Workers,
    /// True once nobody wants the result.
    pub is_cancelled: &'a (dyn Fn() -> bool + Sync),
}

impl Crew<'_> {
    fn check(self) -> Result<(), Error> {
        if (self.is_cancelled)() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// A queue of tasks, which the threads take as they come free.
    fn run<T: Send>(
        self,
        rows: usize,
        tasks: impl Iterator<Item = T>,
        work: impl Fn(T) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        let queue = parking_lot::Mutex::new(tasks.collect::<Vec<_>>().into_iter());
        let mut outcomes = vec![Ok(()); self.threads_for(rows)];
        self.workers.each(&mut outcomes, |outcome| {
            *outcome = std::iter::from_fn(|| queue.lock().next())
                .try_for_each(|task| self.check().and_then(|()| work(task)));
        });
        outcomes.into_iter().collect()
    }

    /// Hashing and moving a row costs about as much as scanning sixteen.
    fn threads_for(self, rows: usize) -> usize {
        self.workers.threads_for(rows.saturating_mul(16))
    }
}

/// Every bit of the key reaches every bit of the result. Partitions go by its top bits.
#[inline(always)]
fn hash<K: Key>(key: K) -> u32 {
    if K::BITS == u32::BITS {
        let mixed = (key.widen() as u32).wrapping_mul(0x9E37_79B1);
        return (mixed ^ (mixed >> 15)).wrapping_mul(0x85EB_CA6B);
    }
    let mixed = key.widen().wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed ^ (mixed >> 32)).wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 32) as u32
}

/// One of `slots`, by the bits of the key's hash below the `used` ones.
#[inline(always)]
fn slot<K: Key>(key: K, used: u32, slots: usize) -> u32 {
    ((u64::from(hash(key) << used) * u64::from(slots as u32)) >> u32::BITS) as u32
}

#[test]
fn keys_with_equal_low_bits_spread_evenly() {
    fn fullest<K: Key>(shift: u32) -> usize {
        let mut counts = vec![0; 256];
        (0..1u64 << 16).for_each(|key| counts[slot(K::truncate(key << shift), 4, 256) as usize] += 1);
        counts.into_iter().max().unwrap()
    }
    assert!(
        [0, 8, 16]
            .map(fullest::<u32>)
            .into_iter()
            .chain([0, 20, 32, 48].map(fullest::<u64>))
            .all(|rows| rows < 340)
    );
}
