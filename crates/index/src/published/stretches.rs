//! Disjoint ranges of keys that have something, and the gaps between them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use knapdb_kernels::{Key, KeyRange};

/// By last key.
pub(crate) struct Stretches<K, V>(BTreeMap<K, (KeyRange<K>, V)>);

impl<K: Key, V> Stretches<K, V> {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// `keys` must lie in a gap.
    pub(crate) fn insert(&mut self, keys: KeyRange<K>, value: V) {
        self.0.insert(keys.high, (keys, value));
    }

    fn from(range: KeyRange<K>) -> RangeInclusive<K> {
        range.low..=K::MAX
    }

    /// Those that share a key with `range`, in order.
    pub(crate) fn touching(&self, range: KeyRange<K>) -> impl Iterator<Item = &(KeyRange<K>, V)> {
        self.0
            .range(Self::from(range))
            .map(|(_, stretch)| stretch)
            .take_while(move |(keys, _)| keys.low <= range.high)
    }

    pub(crate) fn touching_mut(&mut self, range: KeyRange<K>) -> impl Iterator<Item = &mut (KeyRange<K>, V)> {
        self.0
            .range_mut(Self::from(range))
            .map(|(_, stretch)| stretch)
            .take_while(move |(keys, _)| keys.low <= range.high)
    }

    /// The parts of `range` that none covers, in order.
    pub(crate) fn gaps(&self, range: KeyRange<K>) -> Vec<KeyRange<K>> {
        let (mut gaps, mut next) = (Vec::new(), Some(range.low));
        for (keys, _) in self.touching(range) {
            let before = |low| KeyRange::new(low, keys.low.wrapping_sub(K::truncate(1)));
            gaps.extend(next.filter(|&low| low < keys.low).map(before));
            next = keys.high.next();
        }
        gaps.extend(next.filter(|&low| low <= range.high).map(|low| KeyRange::new(low, range.high)));
        gaps
    }
}
