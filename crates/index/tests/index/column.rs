//! Random columns, and the plain loop that indexes are checked against.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{Key, KeyRange, RowId, Simd, Totals};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape {
    Uniform,
    Constant,
    Few,
    Skewed,
    Dominant,
    Extreme,
    Sorted,
}

impl Shape {
    pub(crate) const ALL: [Self; 7] =
        [Self::Uniform, Self::Constant, Self::Few, Self::Skewed, Self::Dominant, Self::Extreme, Self::Sorted];

    pub(crate) fn key(self, rng: &mut Rng, row: usize) -> u64 {
        match self {
            Self::Uniform => rng.u64(..),
            Self::Constant => 42,
            Self::Few => rng.u64(..7) * 1000,
            Self::Skewed => rng.u64(..) >> rng.u32(..64),
            Self::Dominant if rng.bool() => 5000,
            Self::Dominant => rng.u64(..10_000),
            Self::Extreme => rng.u64(..6).wrapping_sub(3),
            Self::Sorted => row as u64 / 3,
        }
    }
}

/// Keys in segments of uneven length, perhaps with NULLs, read through the scratch buffer.
pub(crate) struct Column<K> {
    keys: Vec<Vec<K>>,
    valid: Vec<Option<Vec<u64>>>,
    infos: Vec<SegmentInfo>,
    /// Every row that is not NULL.
    pub(crate) pairs: Vec<(K, RowId)>,
}

impl<K: Key> Column<K> {
    pub(crate) fn random(rng: &mut Rng, shape: Shape, rows: usize, null_percent: u32) -> Arc<Self> {
        Self::of(rng, rows, null_percent, |rng, row| shape.key(rng, row))
    }

    pub(crate) fn of(
        rng: &mut Rng,
        rows: usize,
        null_percent: u32,
        key: impl Fn(&mut Rng, usize) -> u64,
    ) -> Arc<Self> {
        Self::in_segments(rng, (rows, rows / 6), null_percent, key)
    }

    /// As [`Column::of`], in segments of at most `segment_rows`.
    pub(crate) fn in_segments(
        rng: &mut Rng,
        (rows, segment_rows): (usize, usize),
        null_percent: u32,
        key: impl Fn(&mut Rng, usize) -> u64,
    ) -> Arc<Self> {
        let mut column = Self { keys: Vec::new(), valid: Vec::new(), infos: Vec::new(), pairs: Vec::new() };
        let mut done = 0;
        while done < rows {
            let len = rng.usize(1..=segment_rows.clamp(1, 1 << 16)).min(rows - done);
            let (mut keys, mut valid, before) = (Vec::new(), vec![0; len.div_ceil(64)], column.pairs.len());
            for offset in 0..len {
                let is_null = rng.u32(..100) < null_percent;
                keys.push(K::truncate(if is_null { rng.u64(..) } else { key(rng, done + offset) }));
                if !is_null {
                    valid[offset / 64] |= 1 << (offset % 64);
                    column.pairs.push((keys[offset], RowId::new(column.keys.len(), offset)));
                }
            }
            let held = || column.pairs[before..].iter().map(|pair| pair.0.widen());
            let bounds = held().min().zip(held().max()).map(|(low, high)| KeyRange::new(low, high));
            let nulls = len - held().count();
            column.infos.push(SegmentInfo { rows: len, nulls, bounds });
            column.valid.push((nulls > 0).then_some(valid));
            column.keys.push(keys);
            done += len;
        }
        Arc::new(column)
    }

    /// Sorted, disjoint ranges with ends at or next to real keys: mostly one, sometimes many.
    pub(crate) fn random_ranges(&self, rng: &mut Rng) -> Vec<KeyRange<K>> {
        let end = |rng: &mut Rng| match rng.choice(&self.pairs) {
            Some(&(key, _)) if rng.u32(..10) > 0 => {
                key.wrapping_add(K::truncate(rng.u64(..3).wrapping_sub(1)))
            }
            _ => *rng.choice(&[K::MIN, K::MAX]).unwrap(),
        };
        let mut ends: Vec<_> =
            (0..*rng.choice(&[0, 1, 2, 2, 2, 2, 5, 80]).unwrap()).map(|_| end(rng)).collect();
        ends.sort_unstable();
        ends.dedup();
        ends.chunks(*rng.choice(&[1, 2, 2, 2]).unwrap())
            .map(|ends| KeyRange::new(ends[0], ends[ends.len() - 1]))
            .collect()
    }

    /// Checks that every piece of `index` is as it claims, and that they hold each copied row once.
    pub(crate) fn check_structure(&self, index: &dyn RangeIndex<K>) {
        let mut seen: Vec<_> = self.keys.iter().map(|keys| vec![false; keys.len()]).collect();
        let frontier = index.inspect(&mut |PieceView { bounds, is_sorted, run }| {
            assert!(run.keys.len() == run.rows.len() && (!is_sorted || run.keys.is_sorted()));
            for (&key, row) in run.keys.iter().zip(run.rows) {
                assert!(
                    bounds.low <= key && key <= bounds.high && key == self.keys[row.segment()][row.offset()]
                );
                assert!(
                    !std::mem::replace(&mut seen[row.segment()][row.offset()], true),
                    "{row:?} is there twice"
                );
            }
        });
        let copied = &self.pairs[..self.pairs.partition_point(|pair| pair.1.segment() < frontier)];
        assert!(copied.iter().all(|(_, row)| seen[row.segment()][row.offset()]), "a row is lost");
        assert_eq!(seen.iter().flatten().filter(|&&seen| seen).count(), copied.len());
    }

    /// Asks `index` a random question, and checks its answer.
    pub(crate) fn check(
        &self,
        index: &dyn RangeIndex<K>,
        measures: &[Arc<dyn Measure>],
        rng: &mut Rng,
        query: Query,
    ) {
        self.check_ranges(index, self.random_ranges(rng), measures, rng, query);
    }

    pub(crate) fn check_ranges(
        &self,
        index: &dyn RangeIndex<K>,
        ranges: Vec<KeyRange<K>>,
        measures: &[Arc<dyn Measure>],
        rng: &mut Rng,
        mut query: Query,
    ) {
        let is_wanted = |key: K| ranges.iter().any(|range| range.low <= key && key <= range.high);
        let is_live = |row| query.deleted.as_ref().is_none_or(|deleted| !deleted.contains(row));
        let (keys, rows): (Vec<_>, Vec<_>) =
            self.pairs.iter().copied().filter(|pair| is_wanted(pair.0) && is_live(pair.1)).unzip();
        if rng.u32(..3) == 0 {
            let mut found = index.select(&ranges, &mut query);
            found.sort_unstable();
            assert!(found == rows, "{} rows for {ranges:?}, not {}", found.len(), rows.len());
            return;
        }
        let wanted = Wanted { key_totals: rng.bool(), measures: &measures[rng.usize(..=measures.len())..] };
        let answer = index.aggregate(&ranges, wanted, &mut query);
        let mut totals = Totals::default();
        keys.iter().for_each(|&key| totals.merge(Totals::repeated(key, 1)));
        assert_eq!(answer.keys.count, totals.count, "{ranges:?}");
        if wanted.key_totals {
            assert_eq!(answer.keys, totals, "{ranges:?}");
        }
        let expected: Vec<_> =
            wanted.measures.iter().map(|measure| plain_fold(measure.empty(), &rows)).collect();
        assert_eq!(answer.measures, expected, "{ranges:?}");
    }

    /// One measure of each kind.
    pub(crate) fn measures(&self) -> Vec<Arc<dyn Measure>> {
        let kinds = [Folded::Min(i64::MAX), Folded::Max(i64::MIN), Folded::FloatSum(0.0), Folded::Sum(0)];
        kinds.map(|empty| Arc::new(Hashed { empty, infos: self.infos.clone() }) as Arc<dyn Measure>).into()
    }
}

impl<K: Key> Keys<K> for Column<K> {
    fn segments(&self) -> &[SegmentInfo] {
        &self.infos
    }

    fn validity(&self, segment: usize) -> Option<&[u64]> {
        self.valid[segment].as_deref()
    }

    fn read<'a>(&'a self, _: Simd, segment: usize, first: usize, scratch: &'a mut [K]) -> &'a [K] {
        crate::faults::maybe_panic();
        scratch.copy_from_slice(&self.keys[segment][first..first + scratch.len()]);
        scratch
    }
}

/// A value made from the row id. Integers span all 64 bits, so sums wrap in their slots. Floats
/// are small whole numbers, so their sums are exact in any order.
fn value(kind: Folded, row: RowId) -> i64 {
    let hash = (u64::from(row.0) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15) as i64;
    if let Folded::FloatSum(_) = kind { ((hash >> 50) as f64).to_bits() as i64 } else { hash }
}

fn plain_fold(kind: Folded, rows: &[RowId]) -> Folded {
    let values = rows.iter().map(|&row| value(kind, row));
    match kind {
        Folded::Sum(_) => Folded::Sum(values.map(i128::from).sum()),
        Folded::FloatSum(_) => Folded::FloatSum(values.map(|bits| f64::from_bits(bits as u64)).sum()),
        Folded::Min(none) => Folded::Min(values.min().unwrap_or(none)),
        Folded::Max(none) => Folded::Max(values.max().unwrap_or(none)),
    }
}

struct Hashed {
    empty: Folded,
    infos: Vec<SegmentInfo>,
}

impl Measure for Hashed {
    fn empty(&self) -> Folded {
        self.empty
    }

    fn read<'a>(&'a self, _: Simd, segment: usize, first: usize, scratch: &'a mut [i64]) -> &'a [i64] {
        (first..)
            .zip(&mut *scratch)
            .for_each(|(offset, slot)| *slot = value(self.empty, RowId::new(segment, offset)));
        scratch
    }

    fn gather(&self, rows: &[RowId], values: &mut Vec<i64>) {
        crate::faults::maybe_panic();
        values.extend(rows.iter().map(|&row| value(self.empty, row)));
    }

    fn whole_segment(&self, _: Simd, segment: usize) -> Folded {
        plain_fold(
            self.empty,
            &(0..self.infos[segment].rows).map(|offset| RowId::new(segment, offset)).collect::<Vec<_>>(),
        )
    }
}
