//! The rows that have been deleted from a column, as one snapshot sees them.

use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{Mask, RowId, SEGMENT_ROWS};
use parking_lot::RwLock;

const SEGMENT_WORDS: usize = SEGMENT_ROWS / u64::BITS as usize;

/// A set of rows that never changes. Each is made from the one before, and shares most of it.
///
/// One index may be shown the sets of one line of descent, in any order. It tells them apart by
/// their length: a longer one is a later one.
#[derive(Default)]
pub struct Deleted {
    /// A bit for each row of each segment that has lost any.
    masks: Vec<Option<Arc<[u64; SEGMENT_WORDS]>>>,
    /// The rows in the order of their deletion. Later sets go on past `len`.
    log: Arc<RwLock<Vec<RowId>>>,
    len: usize,
}

impl Deleted {
    /// These rows and `rows`. Any set that was made from this one before must never be used again.
    pub fn and(&self, rows: impl IntoIterator<Item = RowId>) -> Self {
        let (mut masks, mut added) = (self.masks.clone(), Vec::new());
        for row in rows {
            masks.resize(masks.len().max(row.segment() + 1), None);
            let mask =
                Arc::make_mut(masks[row.segment()].get_or_insert_with(|| Arc::new([0; SEGMENT_WORDS])));
            if !Mask::is_set(mask, row.offset()) {
                mask[row.offset() / 64] |= 1 << (row.offset() % 64);
                added.push(row);
            }
        }
        let mut log = self.log.write();
        log.splice(self.len.., added);
        Self { masks, log: Arc::clone(&self.log), len: log.len() }
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A bit for each row of `segment`, set if it is deleted. `None` if none is.
    #[inline]
    pub fn mask(&self, segment: usize) -> Option<&[u64]> {
        self.masks.get(segment)?.as_deref().map(|mask| &mask[..])
    }

    /// Whether `row` is deleted.
    #[inline]
    pub fn contains(&self, row: RowId) -> bool {
        self.mask(row.segment()).is_some_and(|mask| Mask::is_set(mask, row.offset()))
    }

    /// The rows at these places in the order of deletion.
    pub(crate) fn logged(&self, places: Range<usize>) -> Vec<RowId> {
        self.log.read()[..self.len][places].to_vec()
    }

    /// Takes the deleted rows out of `rows`.
    pub(crate) fn drop_from(&self, rows: &mut Vec<RowId>) {
        // With no branch on what is loaded, the loads overlap.
        let mut kept = 0;
        for next in 0..rows.len() {
            rows[kept] = rows[next];
            kept += usize::from(!self.contains(rows[next]));
        }
        rows.truncate(kept);
    }
}
