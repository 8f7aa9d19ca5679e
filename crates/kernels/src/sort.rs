//! Sorting keys with their rows, and radix partitioning in place.

use crate::{Key, KeyRange, OutOfMemory, Radix, RunMut};

const DIGIT_BITS: u32 = 8;
/// Shorter runs are sorted by insertion.
const MIN_RADIX_ROWS: usize = 64;

/// Sorts by comparing, in a copy that has each key beside its row.
pub fn comparison_sort<K: Key>(mut run: RunMut<K>) -> Result<(), OutOfMemory> {
    let mut pairs = Vec::new();
    pairs.try_reserve_exact(run.len()).map_err(|_| OutOfMemory { bytes: run.len() * 2 * size_of::<K>() })?;
    pairs.extend(run.keys.iter().copied().zip(run.rows.iter().copied()));
    pairs.sort_unstable_by_key(|pair| pair.0);
    pairs.into_iter().enumerate().for_each(|(position, pair)| run.set(position, pair));
    Ok(())
}

/// Sorts keys that lie within `bounds` in place, a byte at a time from the top (Maus, "ARL, a
/// Faster In-place, Cache Friendly Sorting Algorithm", NIK 2002).
pub fn radix_sort<K: Key>(mut run: RunMut<K>, bounds: KeyRange<K>) {
    if bounds.low == bounds.high {
        return;
    }
    if run.len() < MIN_RADIX_ROWS {
        return insertion_sort(run);
    }
    let radix = Radix::new(bounds, DIGIT_BITS);
    let mut start = 0;
    for (bucket, end) in partition_in_place(run.slice(..), radix).into_iter().enumerate() {
        if end - start > 1 {
            radix_sort(run.slice(start..end), radix.keys(bucket));
        }
        start = end;
    }
}

fn insertion_sort<K: Key>(mut run: RunMut<K>) {
    for next in 1..run.len() {
        let (pair, mut hole) = (run.get(next), next);
        while hole > 0 && run.keys[hole - 1] > pair.0 {
            run.set(hole, run.get(hole - 1));
            hole -= 1;
        }
        run.set(hole, pair);
    }
}

/// Brings the rows into order of bucket, and returns where each bucket ends.
///
/// Each swap puts one row where it belongs. The row that it displaces waits for the next sweep, so
/// that no swap waits on the cache miss of the one before, as it would along a permutation cycle.
pub fn partition_in_place<K: Key>(run: RunMut<K>, radix: Radix<K>) -> Vec<usize> {
    let RunMut { keys, rows } = run;
    let mut ends = vec![0; radix.buckets()];
    keys.iter().for_each(|&key| ends[radix.bucket(key)] += 1);
    let (mut cursors, mut total) = (Vec::with_capacity(ends.len()), 0);
    for end in &mut ends {
        cursors.push(total);
        total += *end;
        *end = total;
    }
    let mut open: Vec<_> = (0..ends.len()).collect();
    // With all but one bucket filled, the last holds its own rows too.
    while open.len() > 1 {
        for &bucket in &open {
            for position in cursors[bucket]..ends[bucket] {
                let cursor = &mut cursors[radix.bucket(keys[position])];
                keys.swap(position, *cursor);
                rows.swap(position, *cursor);
                *cursor += 1;
            }
        }
        open.retain(|&bucket| cursors[bucket] < ends[bucket]);
    }
    ends
}
