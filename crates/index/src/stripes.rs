//! Finer bounds within one segment of a sorted or clustered column.
//!
//! ```text
//! stripes   | 3..9 | 7..15 | 14..22 | 21..30 | 28..35 |
//! range                [------------------]
//!            skipped  read    totals   read    skipped
//! ```

use std::ops::Range;

use knapdb_kernels::{Key, KeyRange, Simd, Totals};

use crate::filter::add_totals;
use crate::keys::BATCH_KEYS;
use crate::{Keys, Overlap};

/// The totals of each [`BATCH_KEYS`] rows of a segment that has no NULLs.
pub(crate) struct Stripes(Box<[Totals]>);

impl Stripes {
    /// Reads the whole segment.
    pub(crate) fn of<K: Key>(simd: Simd, keys: &dyn Keys<K>, segment: usize) -> Self {
        let mut stripes = Vec::with_capacity(keys.segments()[segment].rows.div_ceil(BATCH_KEYS));
        keys.for_each_batch(simd, segment, &mut |_, batch| {
            stripes.extend(batch.chunks(BATCH_KEYS).map(|keys| simd.totals(keys, KeyRange::ALL)))
        });
        Self(stripes.into())
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Adds the keys of `segment` in `ranges` to `totals`, and returns how many it had to read.
    pub(crate) fn add_totals<K: Key>(
        &self,
        simd: Simd,
        (keys, segment): (&dyn Keys<K>, usize),
        ranges: &[KeyRange<K>],
        totals: &mut Totals,
    ) -> usize {
        let mut cut: Vec<Range<usize>> = Vec::new();
        for (first, &stripe) in (0..).step_by(BATCH_KEYS).zip(&self.0) {
            let rows = first..first + stripe.count as usize;
            match (Overlap::of(ranges, Some(KeyRange::new(stripe.min, stripe.max).cast())), cut.last_mut()) {
                (Overlap::None, _) => {}
                (Overlap::All, _) => totals.merge(stripe),
                (Overlap::Some(_), Some(last)) if last.end == first => last.end = rows.end,
                (Overlap::Some(_), _) => cut.push(rows),
            }
        }
        let mut scratch = [K::MIN; BATCH_KEYS];
        for mut rows in cut.iter().cloned() {
            while !rows.is_empty() {
                let batch = keys.read(simd, segment, rows.start, &mut scratch[..BATCH_KEYS.min(rows.len())]);
                let batch = &batch[..batch.len().min(rows.len())];
                add_totals(simd, batch, ranges, totals);
                rows.start += batch.len();
            }
        }
        cut.iter().map(Range::len).sum()
    }
}
