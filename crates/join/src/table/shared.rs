//! The table of the no-partitioning join: all threads fill it, and a bucket's latch is in the bucket,
//! so that a key costs one cache miss (Blanas, Li and Patel, SIGMOD 2011, as tuned by Balkesen et al.).
//!
//! ```text
//! bucket    [ latch, count | overflow | link, key | link, key | … ]     eight words; a link is a position plus one
//! ```
//!
//! A full bucket moves to the overflow area and starts afresh, so an insert never follows a link.

use std::sync::atomic::{AtomicU32, Ordering};

use knapdb_kernels::{HugeBuffer, Key, Simd, ask_for};

use super::{MAX_HITS, Matches, PROBE_ROWS, Probe, READ_AHEAD_ROWS};
use crate::{Crew, Error, slot};

const BUCKET_WORDS: usize = 8;
const HEADER_WORDS: usize = 2;
const LATCH: u32 = 1 << 31;

pub(super) struct Shared {
    /// The buckets, and then the overflow area, which takes memory only as it is used.
    words: HugeBuffer<u32>,
    buckets: usize,
}

const fn entry_words<K>() -> usize {
    size_of::<K>() / size_of::<u32>() + 1
}

const fn entries<K>() -> usize {
    (BUCKET_WORDS - HEADER_WORDS) / entry_words::<K>()
}

impl Shared {
    /// Buckets are half full on average.
    fn buckets_for<K>(rows: usize) -> usize {
        (2 * rows).div_ceil(entries::<K>()).clamp(1, u32::MAX as usize / 2)
    }

    pub(super) fn bytes_for<K>(rows: usize) -> usize {
        (Self::buckets_for::<K>(rows) + rows / entries::<K>()) * BUCKET_WORDS * size_of::<u32>()
    }

    pub(super) fn new<K: Key>(keys: &[K], crew: Crew) -> Result<Self, Error> {
        let buckets = Self::buckets_for::<K>(keys.len());
        let mut words = HugeBuffer::zeroed(Self::bytes_for::<K>(keys.len()) / size_of::<u32>())?;
        let ((all, _), spare) =
            (words.as_atomic().as_chunks::<BUCKET_WORDS>(), AtomicU32::new(buckets as u32));
        crew.run(keys.len(), (1u32..).step_by(PROBE_ROWS).zip(keys.chunks(PROBE_ROWS)), |(first, keys)| {
            let mut slots = [0; PROBE_ROWS + READ_AHEAD_ROWS];
            crew.workers.simd().convert(keys, &mut slots[..keys.len()], move |key| slot(key, 0, buckets));
            for (at, &key) in keys.iter().enumerate() {
                ask_for(all, slots[at + READ_AHEAD_ROWS] as usize);
                let bucket = &all[slots[at] as usize];
                let mut count = latch(&bucket[0]) as usize;
                if count == entries::<K>() {
                    let overflow = spare.fetch_add(1, Ordering::Relaxed);
                    let moved = all[overflow as usize][1..].iter().zip(&bucket[1..]);
                    for (to, from) in moved {
                        to.store(from.load(Ordering::Relaxed), Ordering::Relaxed);
                        from.store(0, Ordering::Relaxed);
                    }
                    bucket[1].store(overflow, Ordering::Relaxed);
                    count = 0;
                }
                let entry = &bucket[HEADER_WORDS + count * entry_words::<K>()..][..entry_words::<K>()];
                let values = [first + at as u32, key.widen() as u32, (key.widen() >> u32::BITS) as u32];
                entry.iter().zip(values).for_each(|(word, value)| word.store(value, Ordering::Relaxed));
                bucket[0].store(count as u32 + 1, Ordering::Release);
            }
            Ok(())
        })?;
        Ok(Self { words, buckets })
    }

    pub(super) fn start<K: Key>(&self, simd: Simd, probe: &mut Probe, keys: &[K]) {
        let buckets = self.buckets;
        simd.convert(keys, &mut probe.links, move |key| slot(key, 0, buckets));
    }

    /// A link is the number of a bucket. Only the first may be zero.
    #[inline(always)]
    pub(super) fn round<K: Key>(&self, simd: Simd, probe: &mut Probe, keys: &[K], matches: &mut Matches) {
        let (all, _) = self.words.as_chunks::<BUCKET_WORDS>();
        let visit = |row: usize, link: u32| {
            let bucket = &all[link as usize];
            // An entry that is not in use has the link zero.
            let hit = |number: usize| {
                let entry = bucket
                    .get(HEADER_WORDS + number * entry_words::<K>()..)
                    .filter(|_| number < entries::<K>());
                entry.map_or(0, |entry| {
                    let key = u64::from(entry[1])
                        | u64::from(if K::BITS > u32::BITS { entry[2] } else { 0 }) << u32::BITS;
                    entry[0] * u32::from(key == keys[row].widen())
                })
            };
            (std::array::from_fn::<_, MAX_HITS, _>(hit), bucket[1])
        };
        probe.round(simd, matches, |link| ask_for(all, link as usize), visit);
    }
}

/// Takes a bucket's latch, and returns its count. Storing a count gives the latch up.
#[inline(always)]
fn latch(header: &AtomicU32) -> u32 {
    loop {
        let count = header.swap(LATCH, Ordering::Acquire);
        if count != LATCH {
            return count;
        }
        std::thread::yield_now();
    }
}
