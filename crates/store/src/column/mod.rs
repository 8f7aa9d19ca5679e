//! A shard's column as keys: unsigned integers from zero up, in the SQL order of its values.
//!
//! Keys are worked out from the Arrow data as they are read, and are not stored. They are 32 bits
//! wide wherever the column's range allows. Long strings and wide decimals may share a key with
//! their neighbours; then the keys find a superset of the rows, which is rechecked.

mod numbers;
mod texts;

use std::sync::{Arc, OnceLock};

use arrow::datatypes::DataType;
use knapdb_index::{Keys, Marker, SegmentInfo, is_clustered, sample_rows};
use knapdb_kernels::{Key, KeyRange, Mask, RowId, Simd};

use self::numbers::Numbers;
use self::texts::Texts;
use crate::number::with_number;
use crate::segment::Segment;
use crate::{Point, ValueSet};

/// Rows drawn to estimate how many a filter matches.
const SAMPLE_ROWS: usize = 1024;
/// Up to this many ranges are tested on the values in place, a pass for each.
const MAX_IN_PLACE_RANGES: usize = 4;

/// Whether a column of this type has keys.
pub fn is_indexable(data_type: &DataType) -> bool {
    with_number!(data_type, T => true, _ => data_type.is_string())
}

/// Where a value falls among a column's keys.
struct Place {
    /// Its key, which may lie outside the column's own.
    key: i128,
    /// Whether no smaller value has that key.
    is_first: bool,
}

/// The way from one kind of Arrow data to keys.
trait Codec: Send + Sync {
    /// Whether different values of the column have different keys.
    fn is_exact(&self) -> bool;
    fn place(&self, point: &Point) -> Place;
    /// As [`Keys::read`].
    fn read_narrow<'a>(
        &'a self,
        simd: Simd,
        segment: usize,
        first: usize,
        scratch: &'a mut [u32],
    ) -> &'a [u32];
    /// As [`Keys::read`].
    fn read_wide<'a>(&'a self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [u64])
    -> &'a [u64];
    /// The key of each row; an arbitrary one for a NULL.
    fn keys_at(&self, rows: &[RowId]) -> Vec<u64>;
    /// Whether the value itself of a row that is not NULL is in `set`.
    fn holds(&self, row: RowId, set: &ValueSet) -> bool;

    /// Marks the rows in `range` without working out their keys, if it can.
    fn mark_in_place(&self, _simd: Simd, _segment: usize, _range: KeyRange<u64>, _mask: &mut Mask) -> bool {
        false
    }
}

pub(crate) struct KeyedColumn {
    codec: Box<dyn Codec>,
    segments: Arc<[Arc<Segment>]>,
    position: usize,
    infos: Vec<SegmentInfo>,
    /// The least value, whose key is zero. `None` if every row is NULL.
    pub(crate) least: Option<Point>,
    pub(crate) last_key: u64,
    pub(crate) nulls: usize,
    pub(crate) is_clustered: bool,
    sample: OnceLock<Sample>,
}

struct Sample {
    /// Sorted.
    keys: Vec<u64>,
    /// Rows drawn, NULLs included.
    drawn: usize,
}

impl KeyedColumn {
    /// Column `position` of `segments`, unless its type has no keys.
    pub(crate) fn new(segments: &Arc<[Arc<Segment>]>, position: usize) -> Option<Self> {
        let extents = || segments.iter().map(|segment| segment.extent(position));
        let bounds = || extents().filter_map(|extent| extent.bounds.as_ref());
        let domain = bounds().map(|bounds| &bounds.0).min().zip(bounds().map(|bounds| &bounds.1).max());
        let arrays = segments.iter().map(|segment| segment.batch.column(position));
        let data_type = segments.first()?.batch.column(position).data_type();
        let codec: Box<dyn Codec> = with_number!(data_type, T => Box::new(Numbers::<T>::new(arrays, domain)), _ => {
            Box::new(Texts::new(arrays, domain, extents().map(|extent| extent.longest).max()?)?)
        });
        let key = |point| codec.place(point).key as u64;
        let infos: Vec<_> = (segments.iter().zip(extents()))
            .map(|(segment, extent)| SegmentInfo {
                rows: segment.rows(),
                nulls: segment.stats[position].nulls,
                bounds: extent.bounds.as_ref().map(|(min, max)| KeyRange::new(key(min), key(max))),
            })
            .collect();
        Some(Self {
            least: domain.map(|domain| domain.0.clone()),
            last_key: domain.map_or(0, |domain| key(domain.1)),
            nulls: infos.iter().map(|info| info.nulls).sum(),
            is_clustered: is_clustered(&infos),
            codec,
            segments: Arc::clone(segments),
            position,
            infos,
            sample: OnceLock::new(),
        })
    }

    pub(crate) fn is_narrow(&self) -> bool {
        self.last_key <= u32::MAX.into()
    }

    pub(crate) fn is_exact(&self) -> bool {
        self.codec.is_exact()
    }

    pub(crate) fn is_text(&self) -> bool {
        matches!(self.least, Some(Point::Text(_)))
    }

    /// The segments that it is a column of.
    pub(crate) fn segments_of_table(&self) -> &[Arc<Segment>] {
        &self.segments
    }

    pub(crate) fn infos(&self) -> &[SegmentInfo] {
        &self.infos
    }

    pub(crate) fn valid_rows(&self, segment: usize) -> Option<&[u64]> {
        self.segments[segment].stats[self.position].validity.as_deref()
    }

    pub(crate) fn is_valid(&self, row: RowId) -> bool {
        self.nulls == 0
            || self.valid_rows(row.segment()).is_none_or(|valid| Mask::is_set(valid, row.offset()))
    }

    /// The key of each row; an arbitrary one for a NULL.
    pub(crate) fn keys_at(&self, rows: &[RowId]) -> Vec<u64> {
        self.codec.keys_at(rows)
    }

    /// Whether the value of a row that is not NULL is in `set`.
    pub(crate) fn holds(&self, row: RowId, set: &ValueSet) -> bool {
        self.codec.holds(row, set)
    }

    /// The keys of the column's values in `set`, sorted and disjoint.
    pub(crate) fn ranges(&self, set: &ValueSet) -> Vec<KeyRange<u64>> {
        let mut ranges: Vec<KeyRange<u64>> = Vec::new();
        let (is_exact, last_key) = (self.is_exact(), i128::from(self.last_key));
        for (from, to) in set.intervals().filter(|_| self.least.is_some()) {
            let [from, to] = [from, to].map(|end| end.map(|point| self.codec.place(point)));
            let low =
                from.map_or(0, |from| from.key.saturating_add((is_exact && !from.is_first).into())).max(0);
            let high = to.map_or(last_key, |to| to.key.saturating_sub(to.is_first.into())).min(last_key);
            match ranges.last_mut() {
                _ if low > high => {}
                Some(last) if i128::from(last.high) + 1 >= low => last.high = high as u64,
                _ => ranges.push(KeyRange::new(low as u64, high as u64)),
            }
        }
        ranges
    }

    /// Makes `mask` the rows of `segment` whose key is in `ranges`.
    pub(crate) fn find(&self, simd: Simd, segment: usize, ranges: &[KeyRange<u64>], mask: &mut Mask) {
        if self.is_narrow() {
            Keys::<u32>::matches(self, simd, segment, &cast_ranges(ranges), mask);
        } else {
            Keys::<u64>::matches(self, simd, segment, ranges, mask);
        }
    }

    /// The keys of about `count` rows from all over it, and how many rows that was with the NULLs.
    pub(crate) fn draw(&self, count: usize) -> (Vec<u64>, usize) {
        let mut rows = sample_rows(&self.infos, count);
        let drawn = rows.len();
        rows.retain(|&row| self.is_valid(row));
        (self.keys_at(&rows), drawn)
    }

    fn sample(&self) -> &Sample {
        self.sample.get_or_init(|| {
            let (mut keys, drawn) = self.draw(SAMPLE_ROWS);
            keys.sort_unstable();
            Sample { keys, drawn }
        })
    }

    /// An estimate of the share of all rows that lie in `ranges`. It is never zero.
    pub(crate) fn share(&self, ranges: &[KeyRange<u64>]) -> f64 {
        let Sample { keys, drawn } = self.sample();
        let hits = |range: &KeyRange<u64>| {
            keys.partition_point(|&key| key <= range.high) - keys.partition_point(|&key| key < range.low)
        };
        (ranges.iter().map(hits).sum::<usize>() as f64).max(0.5) / *drawn as f64
    }

    /// An estimate of how far from the key `start` one must go, up or down, to pass `share` of all rows.
    pub(crate) fn reach(&self, start: u64, descending: bool, share: f64) -> u64 {
        let Sample { keys, drawn } = self.sample();
        let steps = share * *drawn as f64;
        let next = keys.partition_point(|&key| key < start);
        let key_at = |offset: f64| match next as f64 + if descending { -offset - 1.0 } else { offset } {
            ..0.0 => 0,
            at => keys.get(at as usize).copied().unwrap_or(self.last_key),
        };
        if steps >= 1.0 {
            return key_at(steps.ceil()).abs_diff(start);
        }
        (key_at(1.0).abs_diff(key_at(-1.0)) as f64 / 2.0 * steps) as u64
    }
}

pub(crate) fn cast_ranges<K: Key>(ranges: &[KeyRange<u64>]) -> Vec<KeyRange<K>> {
    ranges.iter().map(|range| range.cast()).collect()
}

macro_rules! impl_keys {
    ($key:ty, $read:ident) => {
        impl Keys<$key> for KeyedColumn {
            fn segments(&self) -> &[SegmentInfo] {
                &self.infos
            }

            fn validity(&self, segment: usize) -> Option<&[u64]> {
                (self.infos[segment].nulls > 0).then(|| self.valid_rows(segment)).flatten()
            }

            fn read<'a>(
                &'a self,
                simd: Simd,
                segment: usize,
                first: usize,
                scratch: &'a mut [$key],
            ) -> &'a [$key] {
                self.codec.$read(simd, segment, first, scratch)
            }

            fn mark(&self, simd: Simd, segment: usize, ranges: &[KeyRange<$key>], mask: &mut Mask) {
                let in_place =
                    |range: &KeyRange<$key>| self.codec.mark_in_place(simd, segment, range.cast(), mask);
                if ranges.len() > MAX_IN_PLACE_RANGES || !ranges.iter().all(in_place) {
                    let marker = Marker::new(ranges);
                    self.for_each_batch(simd, segment, &mut |first, keys: &[$key]| {
                        marker.mark(simd, keys, mask.words_from(first));
                    });
                }
            }
        }
    };
}
impl_keys!(u32, read_narrow);
impl_keys!(u64, read_wide);
