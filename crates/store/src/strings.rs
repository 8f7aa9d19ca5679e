//! Strings in any of Arrow's layouts.

use arrow::array::{
    Array, ArrayRef, AsArray, GenericStringArray, MAX_INLINE_VIEW_LEN, OffsetSizeTrait, StringViewArray,
};

/// How many strings are remembered, to pass over their repeats.
const RECENT_BITS: u32 = 10;
const PACKED_BYTES: usize = size_of::<u128>();
const HASH_FACTOR: u64 = 0x9E37_79B9_7F4A_7C15;
/// No view or packed string is this, for its length would be too great.
pub(crate) const UNKNOWN: u128 = u128::MAX;

pub(crate) enum Strings {
    Plain(GenericStringArray<i32>),
    Large(GenericStringArray<i64>),
    View(StringViewArray),
}

impl Strings {
    pub(crate) fn of(array: &ArrayRef) -> Option<Self> {
        (array.as_string_opt().cloned().map(Self::Plain))
            .or_else(|| array.as_string_opt().cloned().map(Self::Large))
            .or_else(|| array.as_string_view_opt().cloned().map(Self::View))
    }

    #[inline(always)]
    pub(crate) fn get(&self, row: usize) -> &[u8] {
        match self {
            Self::Plain(array) => array.value(row),
            Self::Large(array) => array.value(row),
            Self::View(array) => array.value(row),
        }
        .as_bytes()
    }

    /// The first of `len` sorted rows that is not below `text`.
    pub(crate) fn first_reaching(&self, len: usize, text: &[u8]) -> usize {
        let (mut low, mut high) = (0, len);
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) < text { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// A short string as a number that no other has, and else [`UNKNOWN`].
    #[inline(always)]
    pub(crate) fn short(&self, row: usize) -> u128 {
        match self {
            Self::Plain(array) => packed(array, row),
            Self::Large(array) => packed(array, row),
            Self::View(array) => {
                Some(array.views()[row]).filter(|&view| view as u32 <= MAX_INLINE_VIEW_LEN).unwrap_or(UNKNOWN)
            }
        }
    }

    /// Rows that together have every value but NULL. A column of a few values gives a few rows, which
    /// is far quicker than to compare them all.
    pub(crate) fn unrepeated(&self) -> Vec<usize> {
        match self {
            Self::Plain(array) => unrepeated(array, |row| packed(array, row)),
            Self::Large(array) => unrepeated(array, |row| packed(array, row)),
            Self::View(array) => unrepeated(array, |row| array.views()[row]),
        }
    }
}

/// Rows with the same `identity` have the same value, unless that is [`UNKNOWN`].
fn unrepeated(array: &impl Array, identity: impl Fn(usize) -> u128) -> Vec<usize> {
    let mut recent = [UNKNOWN; 1 << RECENT_BITS];
    let is_new = |&row: &usize| {
        let identity = identity(row);
        let hash = ((identity >> u64::BITS) as u64 ^ identity as u64).wrapping_mul(HASH_FACTOR);
        let place = &mut recent[(hash >> (u64::BITS - RECENT_BITS)) as usize];
        std::mem::replace(place, identity) != identity || identity == UNKNOWN
    };
    match array.nulls() {
        Some(nulls) => nulls.valid_indices().filter(is_new).collect(),
        None => (0..array.len()).filter(is_new).collect(),
    }
}

/// A short string and its length, as one number.
#[inline(always)]
fn packed<O: OffsetSizeTrait>(array: &GenericStringArray<O>, row: usize) -> u128 {
    let [start, end] = [row, row + 1].map(|row| array.value_offsets()[row].as_usize());
    match (array.value_data()[start..].first_chunk(), end - start) {
        (Some(&bytes), len @ ..PACKED_BYTES) => {
            (u128::from_le_bytes(bytes) & ((1 << (8 * len)) - 1)) << u8::BITS | len as u128
        }
        (None, len @ ..PACKED_BYTES) => {
            let bytes = array.value_data()[start..end].iter().rev();
            bytes.fold(0, |packed, &byte| packed << u8::BITS | u128::from(byte)) << u8::BITS | len as u128
        }
        _ => UNKNOWN,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Arc;

    use arrow::compute::cast;
    use arrow::datatypes::DataType;

    use super::*;

    #[test]
    fn passing_over_repeats_loses_no_value() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (longest, has_nulls) = (rng.usize(..20), rng.bool());
            let mut text = || {
                let text = (0..rng.usize(..=longest)).map(|_| rng.choice(['\0', 'a']).unwrap());
                Some(text.collect::<String>()).filter(|_| !has_nulls || rng.bool())
            };
            let texts: Vec<_> = (0..2000).map(|_| text()).collect();
            let expected: BTreeSet<_> = texts[3..].iter().flatten().map(String::as_bytes).collect();
            let array: ArrayRef = Arc::new(StringViewArray::from_iter(&texts));
            for layout in [DataType::Utf8, DataType::LargeUtf8, DataType::Utf8View] {
                let strings = Strings::of(&cast(&array, &layout).unwrap().slice(3, texts.len() - 3)).unwrap();
                let rows = strings.unrepeated();
                assert_eq!(rows.iter().map(|&row| strings.get(row)).collect::<BTreeSet<_>>(), expected);
                assert!(longest != 1 || rows.len() < 200, "seed {seed}: {} rows", rows.len());
            }
        }
    }
}
