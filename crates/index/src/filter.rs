//! The filter kernels, for any number of ranges. Ranges are always sorted and disjoint.

use knapdb_kernels::{Key, KeyRange, RowId, Simd, Totals};

/// Up to this many ranges, a SIMD pass for each beats a binary search for each key.
const MAX_PASSES: usize = 24;

/// How the keys within some bounds relate to a filter.
#[derive(Debug, PartialEq, Eq)]
pub enum Overlap<'a, K> {
    /// None can match.
    None,
    /// Those in these ranges match.
    Some(&'a [KeyRange<K>]),
    /// All match.
    All,
}

impl<'a, K: Key> Overlap<'a, K> {
    /// Compares `bounds` with `ranges`.
    #[inline]
    pub fn of(ranges: &'a [KeyRange<K>], bounds: Option<KeyRange<K>>) -> Self {
        let Some(bounds) = bounds else { return Self::None };
        match touching(ranges, bounds) {
            [] => Self::None,
            [only] if only.covers(bounds) => Self::All,
            some => Self::Some(some),
        }
    }
}

/// The ranges that share a key with `bounds`.
#[inline]
pub fn touching<K: Key>(ranges: &[KeyRange<K>], bounds: KeyRange<K>) -> &[KeyRange<K>] {
    let rest = &ranges[ranges.partition_point(|range| range.high < bounds.low)..];
    &rest[..rest.partition_point(|range| range.low <= bounds.high)]
}

/// Whether `key` is in one of `ranges`.
#[inline]
pub fn holds<K: Key>(ranges: &[KeyRange<K>], key: K) -> bool {
    ranges.get(ranges.partition_point(|range| range.high < key)).is_some_and(|range| range.low <= key)
}

/// Sets bit `i` of `mask` if `keys[i]` is in one of `ranges`.
pub fn mark_any<K: Key>(simd: Simd, keys: &[K], ranges: &[KeyRange<K>], mask: &mut [u64]) {
    if ranges.len() <= MAX_PASSES {
        ranges.iter().for_each(|&range| simd.mark(keys, range, mask));
        return;
    }
    for (keys, word) in keys.chunks(u64::BITS as usize).zip(mask) {
        for (bit, &key) in keys.iter().enumerate() {
            *word |= u64::from(holds(ranges, key)) << bit;
        }
    }
}

/// Adds the keys in `ranges` to `totals`.
pub(crate) fn add_totals<K: Key>(simd: Simd, keys: &[K], ranges: &[KeyRange<K>], totals: &mut Totals) {
    if ranges.len() <= MAX_PASSES {
        ranges.iter().for_each(|&range| totals.merge(simd.totals(keys, range)));
    } else {
        keys.iter()
            .filter(|&&key| holds(ranges, key))
            .for_each(|&key| totals.merge(Totals::repeated(key, 1)));
    }
}

/// Appends the rows whose key is in `ranges`.
pub(crate) fn add_rows<K: Key>(
    simd: Simd,
    keys: &[K],
    rows: &[RowId],
    ranges: &[KeyRange<K>],
    found: &mut Vec<RowId>,
) {
    if ranges.len() <= MAX_PASSES {
        ranges.iter().for_each(|&range| simd.select(keys, rows, range, found));
    } else {
        found.extend(keys.iter().zip(rows).filter(|(key, _)| holds(ranges, **key)).map(|(_, row)| row));
    }
}
