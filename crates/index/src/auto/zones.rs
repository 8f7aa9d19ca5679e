//! Zones: runs of neighbouring buckets, which are filled together. They hold about equally many rows.

use std::ops::{BitAnd, BitOr, Range, Sub};
use std::sync::Arc;

use knapdb_kernels::{Fanout, Key, KeyRange, Rule};

const MAX_ZONES: usize = u64::BITS as usize;
/// A zone is sparse if it spans this many times its share of the keys.
const SPARSE_WIDTH: u64 = 2;
/// It is crowded if its share of the keys is this many times what it spans.
const CROWDED_DENSITY: u64 = 32;

/// A set of zones, as a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Zones(pub(super) u64);

impl Zones {
    pub(super) const NONE: Self = Self(0);

    fn from_to(first: usize, last: usize) -> Self {
        Self(u64::MAX << first & u64::MAX >> (MAX_ZONES - 1 - last))
    }

    pub(super) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(super) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub(super) fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    /// With the zone on either side of each, as far as those are in `all`.
    pub(super) fn widened(self, all: Self) -> Self {
        Self(self.0 << 1 | self.0 | self.0 >> 1) & all
    }

    /// Each stretch of neighbouring zones, in order.
    fn stretches(self) -> impl Iterator<Item = Range<usize>> {
        let mut rest = self;
        std::iter::from_fn(move || {
            let first = (!rest.is_empty()).then(|| rest.0.trailing_zeros() as usize)?;
            let end = first + (rest.0 >> first).trailing_ones() as usize;
            rest = rest - Self::from_to(first, end - 1);
            Some(first..end)
        })
    }
}

impl BitOr for Zones {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Zones {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Zones {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Which buckets and keys each zone has.
pub(super) struct Zoning<K> {
    pub(super) all: Zones,
    fanout: Arc<Fanout<K>>,
    domain: KeyRange<K>,
    buckets: usize,
    zone_buckets: usize,
}

impl<K: Key> Zoning<K> {
    pub(super) fn new(fanout: &Arc<Fanout<K>>, domain: KeyRange<K>) -> Self {
        let buckets = fanout.buckets();
        let zone_buckets = buckets.div_ceil(MAX_ZONES);
        let all = Zones::from_to(0, (buckets - 1) / zone_buckets);
        Self { all, fanout: Arc::clone(fanout), domain, buckets, zone_buckets }
    }

    /// Whether `bucket` is in one of `zones`.
    pub(super) fn holds(&self, zones: Zones, bucket: usize) -> bool {
        zones.0 >> (bucket / self.zone_buckets) & 1 == 1
    }

    /// The zones that `ranges` reach into.
    pub(super) fn reached_by(&self, ranges: &[KeyRange<K>]) -> Zones {
        let zone = |key| self.fanout.bucket(key) / self.zone_buckets;
        let inside = ranges.iter().filter_map(|range| range.intersect(self.domain));
        inside.map(|range| Zones::from_to(zone(range.low), zone(range.high))).fold(Zones::NONE, Zones::bitor)
    }

    fn keys_of(&self, zones: Range<usize>) -> KeyRange<K> {
        let (first, end) = (zones.start * self.zone_buckets, self.buckets.min(zones.end * self.zone_buckets));
        KeyRange::new(self.fanout.keys(first).low, self.fanout.keys(end - 1).high)
    }

    /// The keys of `zones`, in as few ranges as can be.
    pub(super) fn keys(&self, zones: Zones) -> Vec<KeyRange<K>> {
        zones.stretches().map(|zones| self.keys_of(zones)).collect()
    }

    /// The zones for which `test` holds of the keys that they span and of an even share of all keys.
    fn by_span(&self, test: impl Fn(u64, u64) -> bool) -> Zones {
        let share = self.domain.span().widen() / self.all.len() as u64;
        let passes = |&zone: &usize| test(self.keys_of(zone..zone + 1).span().widen(), share);
        (0..self.all.len())
            .filter(passes)
            .map(|zone| Zones::from_to(zone, zone))
            .fold(Zones::NONE, Zones::bitor)
    }

    /// The zones that answer for many keys with few rows.
    pub(super) fn sparse(&self) -> Zones {
        self.by_span(|span, share| span / SPARSE_WIDTH > share)
    }

    /// Whether most rows crowd into a sliver of the keys, which queries may never reach.
    pub(super) fn is_long_tailed(&self) -> bool {
        let crowded = self.by_span(|span, share| span < share / CROWDED_DENSITY);
        crowded.len() > (self.all - crowded).len()
    }
}
