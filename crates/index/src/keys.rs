//! A column as an index sees it: segments of keys.

use std::ops::Deref;

use knapdb_kernels::{Key, KeyRange, MAX_SEGMENTS, Mask, RowId, SEGMENT_ROWS, Simd};

use crate::Marker;

/// Keys that are encoded at a time: few enough to stay in the first-level cache.
pub(crate) const BATCH_KEYS: usize = 1024;
/// A column is clustered if a key falls within the bounds of about this many segments at most.
const CLUSTERED_DEPTH: usize = 4;
/// Bounds must also rule out all but this share of the segments.
const CLUSTERED_SHARE: usize = 8;

/// What is known of a segment without reading it.
#[derive(Clone, Copy, Debug)]
pub struct SegmentInfo {
    /// Its rows, NULLs included: 1 to [`SEGMENT_ROWS`].
    pub rows: usize,
    /// Its rows that are NULL.
    pub nulls: usize,
    /// Its least and greatest key, unless all rows are NULL.
    pub bounds: Option<KeyRange<u64>>,
}

/// An immutable column of keys, in at most [`MAX_SEGMENTS`] segments.
pub trait Keys<K: Key>: Send + Sync {
    /// The segments, in table order.
    fn segments(&self) -> &[SegmentInfo];

    /// A bit for each row of `segment`, set unless the row is NULL. `None` if no row is.
    fn validity(&self, segment: usize) -> Option<&[u64]>;

    /// Keys of `segment` from row `first` on: either `scratch`, filled, or the rest of the segment.
    /// `scratch` never reaches past the segment. A NULL row has an arbitrary key.
    fn read<'a>(&'a self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [K]) -> &'a [K];

    /// Adds to `mask` the rows of `segment` whose key is in `ranges`, NULL or not.
    fn mark(&self, simd: Simd, segment: usize, ranges: &[KeyRange<K>], mask: &mut Mask) {
        let marker = Marker::new(ranges);
        self.for_each_batch(simd, segment, &mut |first, keys| {
            marker.mark(simd, keys, mask.words_from(first))
        });
    }

    /// Shows `visit` all keys of `segment` in order, in batches, each with its first row's offset.
    fn for_each_batch(&self, simd: Simd, segment: usize, visit: &mut dyn FnMut(usize, &[K])) {
        let (rows, mut scratch) = (self.segments()[segment].rows, [K::MIN; BATCH_KEYS]);
        let mut first = 0;
        while first < rows {
            let keys = self.read(simd, segment, first, &mut scratch[..BATCH_KEYS.min(rows - first)]);
            visit(first, keys);
            first += keys.len();
        }
    }

    /// Makes `mask` the rows of `segment` that are in `ranges` and not NULL.
    fn matches(&self, simd: Simd, segment: usize, ranges: &[KeyRange<K>], mask: &mut Mask) {
        mask.clear(self.segments()[segment].rows);
        self.mark(simd, segment, ranges, mask);
        if let Some(valid) = self.validity(segment) {
            mask.intersect(valid);
        }
    }

    /// The key of `row`, unless it is NULL.
    fn get(&self, row: RowId) -> Option<K> {
        let is_valid = self.validity(row.segment()).is_none_or(|valid| Mask::is_set(valid, row.offset()));
        is_valid.then(|| self.read(Simd::PORTABLE, row.segment(), row.offset(), &mut [K::MIN])[0])
    }

    /// The rows of all segments, NULLs included.
    fn rows(&self) -> usize {
        self.segments().iter().map(|segment| segment.rows).sum()
    }

    /// The least and greatest key, unless there is none.
    fn domain(&self) -> Option<KeyRange<K>> {
        let bounds = self.segments().iter().filter_map(|segment| segment.bounds);
        bounds.reduce(|a, b| KeyRange::new(a.low.min(b.low), a.high.max(b.high))).map(KeyRange::cast)
    }
}

/// Whether the segments' bounds alone lead a filter to a few segments, so that a copy of the
/// column would gain little.
pub fn is_clustered(segments: &[SegmentInfo]) -> bool {
    let bounds = || segments.iter().filter_map(|segment| segment.bounds);
    let mut lows: Vec<_> = bounds().map(|bounds| bounds.low).collect();
    lows.sort_unstable();
    let before = |key| lows.partition_point(|&low| low < key);
    let overlaps: usize = bounds().map(|bounds| before(bounds.high) - before(bounds.low)).sum();
    overlaps <= lows.len() * (lows.len() / CLUSTERED_SHARE).clamp(1, CLUSTERED_DEPTH)
}

/// About `count` rows, one from each stretch of equal length, in table order. The same segments
/// always give the same rows.
pub fn sample_rows(segments: &[SegmentInfo], count: usize) -> Vec<RowId> {
    let rows: usize = segments.iter().map(|segment| segment.rows).sum();
    let stretch = (rows / count.max(1)).max(1);
    let mut rng = fastrand::Rng::with_seed(rows as u64);
    let (mut segment, mut segment_start) = (0, 0);
    let pick = |index| {
        let row = index * stretch + rng.usize(..stretch);
        while row >= segment_start + segments[segment].rows {
            segment_start += segments[segment].rows;
            segment += 1;
        }
        RowId::new(segment, row - segment_start)
    };
    (0..rows / stretch).map(pick).collect()
}

/// Keys in one slice, with no NULLs. A row's id is its position.
pub struct PlainKeys<B> {
    keys: B,
    segments: Vec<SegmentInfo>,
}

impl<K: Key, B: Deref<Target = [K]>> PlainKeys<B> {
    /// Finds the bounds of each segment, in one pass.
    ///
    /// # Panics
    /// If there are more keys than row ids.
    pub fn new(simd: Simd, keys: B) -> Self {
        assert!(keys.len().div_ceil(SEGMENT_ROWS) <= MAX_SEGMENTS);
        let describe = |keys: &[K]| {
            let totals = simd.totals(keys, KeyRange::ALL);
            SegmentInfo { rows: keys.len(), nulls: 0, bounds: Some(KeyRange::new(totals.min, totals.max)) }
        };
        Self { segments: keys.chunks(SEGMENT_ROWS).map(describe).collect(), keys }
    }

    /// All keys.
    pub fn as_slice(&self) -> &[K] {
        &self.keys
    }
}

impl<K: Key, B: Deref<Target = [K]> + Send + Sync> Keys<K> for PlainKeys<B> {
    fn segments(&self) -> &[SegmentInfo] {
        &self.segments
    }

    fn validity(&self, _segment: usize) -> Option<&[u64]> {
        None
    }

    fn read<'a>(&'a self, _simd: Simd, segment: usize, first: usize, _scratch: &'a mut [K]) -> &'a [K] {
        &self.keys[segment * SEGMENT_ROWS..][first..self.segments[segment].rows]
    }
}
