//! The histogram table: a partition's keys in order of slot, so that one SIMD comparison checks a
//! slot (Kim et al., "Sort vs. Hash Revisited", PVLDB 2009).

use std::ops::Range;

use knapdb_kernels::{HugeBuffer, Key, Simd, ask_for_all};

use super::{Matches, Probe};
use crate::{Crew, Error, slot};

/// Keys in a slot, on average.
const SLOT_ROWS: usize = 4;
/// Keys that are compared at once.
const WINDOW: usize = 8;

pub(super) struct Histogram<K: Key> {
    /// With a window to spare at the end.
    keys: HugeBuffer<K>,
    /// Where each of those keys is in its side.
    positions: HugeBuffer<u32>,
    /// At the start of each partition's positions: the link to the first key of each of its slots.
    firsts: HugeBuffer<u32>,
}

impl<K: Key> Histogram<K> {
    pub(super) fn new(keys: &[K], partitions: &[Range<usize>], used: u32, crew: Crew) -> Result<Self, Error> {
        let padded = keys.len() + WINDOW;
        let mut table = Self {
            keys: HugeBuffer::zeroed(padded)?,
            positions: HugeBuffer::zeroed(padded)?,
            firsts: HugeBuffer::zeroed(keys.len())?,
        };
        let (mut ordered, mut positions, mut firsts) =
            (&mut table.keys[..], &mut table.positions[..], &mut table.firsts[..]);
        let tasks = partitions.iter().filter_map(|rows| {
            Some((
                rows,
                ordered.split_off_mut(..rows.len())?,
                positions.split_off_mut(..rows.len())?,
                firsts.split_off_mut(..rows.len())?,
            ))
        });
        crew.run(keys.len(), tasks, |(rows, ordered, positions, firsts)| {
            let (keys, count, mut slots) =
                (&keys[rows.clone()], rows.len().div_ceil(SLOT_ROWS), vec![0; rows.len()]);
            crew.workers.simd().convert(keys, &mut slots, move |key| slot(key, used, count));
            slots.iter().for_each(|&slot| firsts[slot as usize] += 1);
            (1..count).for_each(|slot| firsts[slot] += firsts[slot - 1]);
            for ((position, &key), &slot) in (rows.start as u32..).zip(keys).zip(&slots) {
                firsts[slot as usize] -= 1;
                (ordered[firsts[slot as usize] as usize], positions[firsts[slot as usize] as usize]) =
                    (key, position);
            }
            firsts[..count].iter_mut().for_each(|first| *first += rows.start as u32 + 1);
            Ok(())
        })?;
        Ok(table)
    }

    pub(super) fn warm(&self, rows: Range<usize>) {
        ask_for_all(&self.firsts[rows.start..][..rows.len().div_ceil(SLOT_ROWS)]);
        ask_for_all(&self.keys[rows.clone()]);
        ask_for_all(&self.positions[rows]);
    }

    pub(super) fn start(&self, simd: Simd, probe: &mut Probe, rows: &Range<usize>, used: u32, keys: &[K]) {
        let slots = rows.len().div_ceil(SLOT_ROWS);
        simd.convert(keys, &mut probe.links, move |key| slot(key, used, slots));
        probe.enter(simd, &self.firsts[rows.clone()]);
    }

    /// An equal key can only be in the same slot, so a window may reach past the slot's end. A key
    /// goes on from its first match if there is another, or else from the end of the window.
    #[inline(always)]
    pub(super) fn round(
        &self,
        simd: Simd,
        probe: &mut Probe,
        rows: &Range<usize>,
        used: u32,
        keys: &[K],
        matches: &mut Matches,
    ) {
        let (firsts, held, positions) = (
            &self.firsts[rows.start..][..rows.len().div_ceil(SLOT_ROWS)],
            &self.keys[..],
            &self.positions[..],
        );
        let visit = |row: usize, link: u32| {
            let (key, at) = (keys[row], link as usize - 1);
            let end = firsts
                .get(slot(key, used, firsts.len()) as usize + 1)
                .map_or(rows.end, |&next| next as usize - 1);
            let equal = held[at..][..WINDOW]
                .iter()
                .enumerate()
                .fold(0u32, |bits, (lane, &other)| bits | u32::from(other == key) << lane);
            let equal = equal & ((1 << (end - at).min(WINDOW)) - 1);
            let first = equal.trailing_zeros() as usize % WINDOW;
            let next = at + if equal.count_ones() > 1 { first + 1 } else { WINDOW };
            ([(positions[at + first] + 1) * u32::from(equal != 0)], (next as u32 + 1) * u32::from(next < end))
        };
        probe.round(simd, matches, |_| {}, visit);
    }
}
