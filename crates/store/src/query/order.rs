//! Putting the rows that an index found back into table order.

use knapdb_kernels::{Mask, RowId, SEGMENT_ROWS, Simd};

/// Fewer rows than this are sorted by comparison; more go through a bit mask.
const FEW_ROWS: usize = 256;

/// Sorts distinct `rows` of a shard with so many `segments`.
pub(crate) fn into_table_order(simd: Simd, mut rows: Vec<RowId>, segments: usize) -> Vec<RowId> {
    if rows.len() < FEW_ROWS.max(segments) {
        rows.sort_unstable();
        return rows;
    }
    let mut ends = vec![0; segments];
    rows.iter().for_each(|row| ends[row.segment()] += 1);
    let mut start = 0;
    for end in &mut ends {
        start += std::mem::replace(end, start);
    }
    let mut offsets = vec![0u16; rows.len()];
    for row in rows.drain(..) {
        offsets[ends[row.segment()]] = row.offset() as u16;
        ends[row.segment()] += 1;
    }

    let (mut mask, mut start) = (Mask::default(), 0);
    for (segment, &end) in ends.iter().enumerate() {
        let offsets = &mut offsets[std::mem::replace(&mut start, end)..end];
        if offsets.len() < FEW_ROWS {
            offsets.sort_unstable();
            rows.extend(offsets.iter().map(|&offset| RowId::new(segment, offset.into())));
        } else {
            mask.clear(SEGMENT_ROWS);
            offsets.iter().for_each(|&offset| mask.insert(offset.into()));
            mask.append_rows(simd, segment, &mut rows);
        }
    }
    rows
}
