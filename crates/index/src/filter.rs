//! The filter kernels, for any number of ranges. Ranges are always sorted and disjoint.

use knapdb_kernels::{Key, KeyRange, Mask, Radix, RowId, Simd, Totals};

/// Up to this many ranges, a SIMD pass for each beats a binary search for each key.
const MAX_PASSES: usize = 24;
/// A sieve of this many bits fits the first-level cache.
const SIEVE_BITS: u32 = 16;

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

/// Tests keys against some ranges.
pub struct Marker<'a, K> {
    ranges: &'a [KeyRange<K>],
    /// For many ranges: a bit for each stretch of keys, set if a range reaches into it.
    sieve: Option<(Radix<K>, Vec<u64>)>,
}

impl<'a, K: Key> Marker<'a, K> {
    /// This takes a few nanoseconds for each range.
    pub fn new(ranges: &'a [KeyRange<K>]) -> Self {
        let sieve = (ranges.len() > MAX_PASSES).then(|| {
            let radix = Radix::new(KeyRange::new(ranges[0].low, ranges[ranges.len() - 1].high), SIEVE_BITS);
            let mut words = vec![0; radix.buckets().div_ceil(64)];
            for stretch in
                ranges.iter().flat_map(|range| radix.bucket(range.low)..radix.bucket(range.high) + 1)
            {
                words[stretch / 64] |= 1 << (stretch % 64);
            }
            (radix, words)
        });
        Self { ranges, sieve }
    }

    /// Sets bit `i` of `mask` if `keys[i]` is in one of the ranges.
    pub fn mark(&self, simd: Simd, keys: &[K], mask: &mut [u64]) {
        let Some((radix, sieve)) = &self.sieve else {
            return self.ranges.iter().for_each(|&range| simd.mark(keys, range, mask));
        };
        let hull = KeyRange::new(self.ranges[0].low, self.ranges[self.ranges.len() - 1].high);
        for (keys, word) in keys.chunks(u64::BITS as usize).zip(mask) {
            let passes = |key: K| hull.contains(key) & Mask::is_set(sieve, radix.bucket(key));
            let mut likely =
                keys.iter().enumerate().fold(0, |bits, (bit, &key)| bits | u64::from(passes(key)) << bit);
            while likely != 0 {
                let bit = likely.trailing_zeros();
                *word |= u64::from(holds(self.ranges, keys[bit as usize])) << bit;
                likely &= likely - 1;
            }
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
