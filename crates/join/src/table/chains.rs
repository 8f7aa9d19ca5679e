//! Bucket chaining (Manegold, Boncz and Kersten, "Optimizing Main-memory Join on Modern Hardware",
//! TKDE 2002), and the plain array, which is the same with a slot for each key.
//!
//! ```text
//! heads   [ 0 | 3 | 2 | 0 ]      a link is a position plus one; zero ends a chain
//! next    [ 0 | 0 | 1 ]          slot 1 has the rows 2 and 0
//! ```

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use knapdb_kernels::{HugeBuffer, Key, KeyRange, Simd, ask_for, ask_for_all};

use super::{Matches, PROBE_ROWS, Probe, READ_AHEAD_ROWS};
use crate::{Crew, Error, slot};

pub(super) struct Chains {
    heads: HugeBuffer<u32>,
    /// Empty if no chain has two rows.
    next: HugeBuffer<u32>,
}

impl Chains {
    /// A partition has as many slots as rows, at the same positions. Each is a task.
    pub(super) fn by_hash<K: Key>(
        keys: &[K],
        partitions: &[Range<usize>],
        used: u32,
        crew: Crew,
    ) -> Result<Self, Error> {
        let mut chains =
            Self { heads: HugeBuffer::zeroed(keys.len())?, next: HugeBuffer::zeroed(keys.len())? };
        let (mut heads, mut next) = (&mut chains.heads[..], &mut chains.next[..]);
        let tasks = partitions.iter().filter_map(|rows| {
            Some((rows, heads.split_off_mut(..rows.len())?, next.split_off_mut(..rows.len())?))
        });
        crew.run(keys.len(), tasks, |(rows, heads, next)| {
            let slots = heads.len();
            crew.workers.simd().convert(&keys[rows.clone()], next, move |key| slot(key, used, slots));
            for (link, next) in (rows.start as u32 + 1..).zip(next) {
                *next = std::mem::replace(&mut heads[*next as usize], link);
            }
            Ok(())
        })?;
        Ok(chains)
    }

    /// One slot more than the range has keys stays empty, for those outside it.
    pub(super) fn by_value<K: Key>(keys: &[K], range: KeyRange<K>, crew: Crew) -> Result<Self, Error> {
        let (mut heads, mut next) =
            (HugeBuffer::zeroed(range.span().widen() as usize + 2)?, HugeBuffer::zeroed(keys.len())?);
        let (slots, has_duplicates) = (heads.as_atomic(), AtomicBool::new(false));
        let slot = |key: &K| key.wrapping_sub(range.low).widen() as usize;
        crew.run(
            keys.len(),
            (1..).step_by(PROBE_ROWS).zip(keys.chunks(PROBE_ROWS).zip(next.chunks_mut(PROBE_ROWS))),
            |(first, (keys, next))| {
                for (at, key) in keys.iter().enumerate() {
                    ask_for(slots, keys.get(at + READ_AHEAD_ROWS).map_or(0, slot));
                    // Unique keys never touch `next`, which then takes no memory.
                    if let older @ 1.. = slots[slot(key)].swap(first + at as u32, Ordering::Relaxed) {
                        next[at] = older;
                        has_duplicates.store(true, Ordering::Relaxed);
                    }
                }
                Ok(())
            },
        )?;
        Ok(Self { heads, next: if has_duplicates.into_inner() { next } else { HugeBuffer::zeroed(0)? } })
    }

    pub(super) fn warm(&self, rows: Range<usize>) {
        ask_for_all(&self.heads[rows.clone()]);
        ask_for_all(&self.next[rows]);
    }

    pub(super) fn start_by_hash<K: Key>(
        &self,
        simd: Simd,
        probe: &mut Probe,
        rows: &Range<usize>,
        used: u32,
        keys: &[K],
    ) {
        let slots = rows.len();
        simd.convert(keys, &mut probe.links, move |key| slot(key, used, slots));
        probe.enter(simd, &self.heads[rows.clone()]);
    }

    pub(super) fn start_by_value<K: Key>(
        &self,
        simd: Simd,
        probe: &mut Probe,
        range: KeyRange<K>,
        keys: &[K],
    ) {
        let outside = K::truncate(self.heads.len() as u64 - 1);
        simd.convert(keys, &mut probe.links, move |key| {
            key.wrapping_sub(range.low).min(outside).widen() as u32
        });
        probe.enter(simd, &self.heads);
    }

    #[inline(always)]
    pub(super) fn round_by_hash<K: Key>(
        &self,
        simd: Simd,
        probe: &mut Probe,
        held: &[K],
        keys: &[K],
        matches: &mut Matches,
    ) {
        let next = &self.next[..held.len()];
        let visit = |row: usize, link: u32| {
            ([link * u32::from(held[link as usize - 1] == keys[row])], next[link as usize - 1])
        };
        probe.round(simd, matches, |_| {}, visit);
    }

    #[inline(always)]
    pub(super) fn round_by_value(&self, simd: Simd, probe: &mut Probe, matches: &mut Matches) {
        if self.next.is_empty() {
            matches.build.extend(probe.links.drain(..).map(|link| link - 1));
            return matches.probe.extend(probe.rows.drain(..).map(|row| probe.start + row));
        }
        probe.round(
            simd,
            matches,
            |link| ask_for(&self.next, link as usize),
            |_, link| ([link], self.next[link as usize - 1]),
        );
    }
}
