//! Fetching values, by row id or in order.

use std::ops::Deref;

use crate::vector::{prefetch, prefetch_all, read_ahead};
use crate::{RowId, Simd};

/// Rows asked for before they are needed: about as many misses as a core keeps in flight.
const READ_AHEAD_ROWS: usize = 48;
const CONVERT_ROWS: usize = 64;

/// Asks for the item at `position` before it is needed. There need be none.
#[inline(always)]
pub fn ask_for<T>(items: &[T], position: usize) {
    prefetch(items.as_ptr().wrapping_add(position));
}

/// Asks for all of `items` before they are needed.
#[inline]
pub fn ask_for_all<T>(items: &[T]) {
    prefetch_all(items);
}

/// Appends `convert` of the value at each of `rows` to `out`.
///
/// This waits on memory, not on arithmetic, so it has one form for every CPU.
///
/// # Panics
/// If a row is not in `segments`.
#[inline]
pub fn gather<T: Copy, U>(
    segments: &[impl Deref<Target = [T]>],
    rows: &[RowId],
    out: &mut Vec<U>,
    convert: impl Fn(T) -> U,
) {
    let ask = |row: &RowId| prefetch(segments[row.segment()].as_ptr().wrapping_add(row.offset()));
    rows.iter().take(READ_AHEAD_ROWS).for_each(ask);
    out.extend(rows.iter().enumerate().map(|(index, row)| {
        if let Some(later) = rows.get(index + READ_AHEAD_ROWS) {
            ask(later);
        }
        convert(segments[row.segment()][row.offset()])
    }));
}

impl Simd {
    /// Fills `out` with `convert` of the first of `values`, and asks for the values after those:
    /// a column is converted in small batches, each while the one before is being used.
    ///
    /// # Panics
    /// If there are fewer values than `out` has room for.
    #[inline]
    pub fn convert<T: Copy, U>(self, values: &[T], out: &mut [U], convert: impl Fn(T) -> U) {
        self.update(values, out, |out, value| *out = convert(value));
    }

    /// As [`Simd::convert`], where `write` may use what `out` holds.
    #[inline]
    pub fn update<T: Copy, U>(self, values: &[T], out: &mut [U], write: impl Fn(&mut U, T)) {
        let values = &values[..out.len()];
        self.vectorize(
            #[inline(always)]
            || {
                let ((whole, rest), (whole_out, rest_out)) =
                    (values.as_chunks::<CONVERT_ROWS>(), out.as_chunks_mut::<CONVERT_ROWS>());
                for (values, out) in whole.iter().zip(whole_out) {
                    read_ahead(values);
                    // A copy cannot overlap `out`, which lets the loop use vectors.
                    out.iter_mut().zip(*values).for_each(|(out, value)| write(out, value));
                }
                rest_out.iter_mut().zip(rest).for_each(|(out, &value)| write(out, value));
            },
        );
    }
}
