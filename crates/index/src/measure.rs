//! Other columns, aggregated over the rows that an index finds.

use knapdb_kernels::{RowId, Simd};

/// Values that are gathered at a time.
const GATHER_ROWS: usize = 4096;
/// Sums that are kept side by side, so that no addition waits for the one before.
const FLOAT_LANES: usize = 16;

/// One aggregate of one column, over some rows. The variant says how values are folded in.
///
/// Every value arrives as an `i64`: an integer, an integer in the order of the value for `Min` and
/// `Max`, or the bits of an `f64` for `FloatSum`. A count is a sum of ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Folded {
    /// An exact sum.
    Sum(i128),
    /// A sum of floats. Nothing is ever subtracted from it.
    FloatSum(f64),
    /// The least value, or `i64::MAX`.
    Min(i64),
    /// The greatest value, or `i64::MIN`.
    Max(i64),
}

impl Folded {
    /// The value that changes nothing when folded in. A NULL is read as this.
    pub fn neutral_value(self) -> i64 {
        match self {
            Self::Sum(_) | Self::FloatSum(_) => 0,
            Self::Min(_) => i64::MAX,
            Self::Max(_) => i64::MIN,
        }
    }

    /// Folds in fewer than 2<sup>32</sup> values.
    pub fn add(&mut self, simd: Simd, values: &[i64]) {
        simd.vectorize(
            #[inline(always)]
            || match self {
                Self::Sum(sum) => {
                    let (mut high, mut low) = (0i64, 0u64);
                    for &value in values {
                        high = high.wrapping_add(value >> 32);
                        low = low.wrapping_add(u64::from(value as u32));
                    }
                    *sum += (i128::from(high) << 32) + i128::from(low);
                }
                Self::FloatSum(sum) => {
                    let (whole, rest) = values.as_chunks::<FLOAT_LANES>();
                    let mut lanes = [0.0; FLOAT_LANES];
                    for values in whole {
                        for (lane, &bits) in lanes.iter_mut().zip(values) {
                            *lane += f64::from_bits(bits as u64);
                        }
                    }
                    *sum += rest.iter().map(|&bits| f64::from_bits(bits as u64)).chain(lanes).sum::<f64>();
                }
                Self::Min(min) => *min = values.iter().copied().fold(*min, i64::min),
                Self::Max(max) => *max = values.iter().copied().fold(*max, i64::max),
            },
        );
    }

    /// Folds in one value.
    #[inline(always)]
    pub fn add_one(&mut self, value: i64) {
        match self {
            Self::Sum(sum) => *sum += i128::from(value),
            Self::FloatSum(sum) => *sum += f64::from_bits(value as u64),
            Self::Min(min) => *min = value.min(*min),
            Self::Max(max) => *max = value.max(*max),
        }
    }

    /// What is left without `removed`, the aggregate of some of its rows, if that can be told.
    pub fn without(self, removed: Self) -> Option<Self> {
        match (self, removed) {
            (Self::Sum(sum), Self::Sum(removed)) => Some(Self::Sum(sum - removed)),
            (Self::Min(min), Self::Min(removed)) => (min < removed).then_some(self),
            (Self::Max(max), Self::Max(removed)) => (max > removed).then_some(self),
            _ => None,
        }
    }

    /// Takes in the same aggregate of other rows.
    ///
    /// # Panics
    /// If `other` is another variant.
    #[inline]
    pub fn merge(&mut self, other: Self) {
        match (self, other) {
            (Self::Sum(sum), Self::Sum(other)) => *sum += other,
            (Self::FloatSum(sum), Self::FloatSum(other)) => *sum += other,
            (Self::Min(min), Self::Min(other)) => *min = other.min(*min),
            (Self::Max(max), Self::Max(other)) => *max = other.max(*max),
            _ => panic!("only aggregates of one kind can be merged"),
        }
    }
}

/// An immutable column, cut into the same segments as the keys, and one way to aggregate it.
///
/// An index knows a measure by its address: pass the same `Arc` to reuse its summaries.
pub trait Measure: Send + Sync {
    /// The aggregate of no rows.
    fn empty(&self) -> Folded;

    /// Values of `segment` from row `first` on, as many as `scratch` holds.
    fn read<'a>(&'a self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [i64]) -> &'a [i64];

    /// Appends the values of `rows`.
    fn gather(&self, rows: &[RowId], values: &mut Vec<i64>);

    /// The aggregate of all of `segment`.
    fn whole_segment(&self, simd: Simd, segment: usize) -> Folded;

    /// Whether [`Measure::whole_segment`] can answer without reading the segment.
    fn knows_segment(&self, _segment: usize) -> bool {
        false
    }

    /// The aggregate of `rows`.
    fn of_rows(&self, simd: Simd, rows: &[RowId]) -> Folded {
        let (mut folded, mut values) = (self.empty(), Vec::with_capacity(rows.len().min(GATHER_ROWS)));
        for rows in rows.chunks(GATHER_ROWS) {
            values.clear();
            self.gather(rows, &mut values);
            folded.add(simd, &values);
        }
        folded
    }
}
