//! Radix partitioning on rewired memory: with no histogram, and as if in place.

use std::ops::Range;

use bytemuck::Pod;

use super::{Area, PagePool, Wiring};
use crate::combine::{BUFFER_ROWS, Buffers, Target};
use crate::{Key, OutOfMemory, Pairs, RowId, Rule, Run, RunMut, Scatterer, Simd, Storage};

/// The pages of the keys or of the row ids.
struct Side<T: Pod> {
    pool: PagePool<T>,
    /// Where buckets are written.
    staging: Area<T>,
    /// Where they end up, side by side.
    column: Area<T>,
}

impl<T: Pod> Side<T> {
    fn new(wiring: Wiring, page_rows: usize, pages: usize, is_ready: bool) -> Result<Self, OutOfMemory> {
        let pool = PagePool::new(wiring, page_rows, if is_ready { pages } else { 0 })?;
        Ok(Self { staging: pool.area(pages)?, column: pool.area(pages)?, pool })
    }

    /// Lines the buckets up. A bucket's last rows fill the page that the one before left open, and
    /// its own pages follow as they are.
    fn line_up(&mut self, buckets: &[Bucket]) {
        let (page_rows, mut end) = (self.pool.page_len(), 0usize);
        for Bucket { pages, len } in buckets {
            let kept = len.saturating_sub(end.next_multiple_of(page_rows) - end);
            let mut next = kept;
            while next < *len {
                let rows = (len - next).min(page_rows - next % page_rows);
                let from = pages[next / page_rows] * page_rows + next % page_rows;
                self.column[end..][..rows].copy_from_slice(&self.staging[from..][..rows]);
                (next, end) = (next + rows, end + rows);
            }
            for (at, &page) in (end / page_rows..).zip(&pages[..kept.div_ceil(page_rows)]) {
                self.column.swap_page(at, &mut self.staging, page);
            }
            end += kept;
        }
    }

    /// Makes the staging area, which holds `positions` from its first page on, those of the column.
    fn wire_back(&mut self, positions: &Range<usize>) {
        let page_rows = self.pool.page_len();
        let (first, end) = (positions.start / page_rows, positions.end.div_ceil(page_rows));
        for beside in [first * page_rows..positions.start, positions.end..end * page_rows] {
            self.staging[beside.start - first * page_rows..][..beside.len()]
                .copy_from_slice(&self.column[beside]);
        }
        (first..end).for_each(|page| self.column.swap_page(page, &mut self.staging, page - first));
    }
}

#[derive(Clone, Default)]
struct Bucket {
    pages: Vec<usize>,
    len: usize,
}

struct Pages<K: Key> {
    keys: Side<K>,
    rows: Side<RowId>,
    buckets: Vec<Bucket>,
    page_rows: usize,
    used: usize,
}

impl<K: Key> Target<K> for Pages<K> {
    #[inline(always)]
    fn room(&mut self, bucket: usize, rows: usize) -> RunMut<'_, K> {
        let Bucket { pages, len } = &mut self.buckets[bucket];
        let filled = *len & (self.page_rows - 1);
        if filled == 0 {
            self.keys.pool.supply(&mut self.keys.staging, self.used);
            self.rows.pool.supply(&mut self.rows.staging, self.used);
            pages.push(self.used);
            self.used += 1;
        }
        *len += rows;
        let start = pages[pages.len() - 1] * self.page_rows + filled;
        RunMut { keys: &mut self.keys.staging.memory, rows: &mut self.rows.staging.memory }
            .narrow(start..start + rows)
    }
}

/// Partitions in one pass: each bucket grows by pages, and all are then rewired into one run.
pub struct RewiredPartitioner<'a, K: Key> {
    rule: &'a dyn Rule<K>,
    buffers: Buffers<K>,
    pages: Pages<K>,
}

impl<'a, K: Key> RewiredPartitioner<'a, K> {
    /// Makes room for `rows` rows, in pages of about `page_rows`. With `is_ready`, it faults all
    /// pages in now, as a pool that has been in use would have them.
    pub fn new(
        rule: &'a dyn Rule<K>,
        rows: usize,
        wiring: Wiring,
        page_rows: usize,
        is_ready: bool,
    ) -> Result<Self, OutOfMemory> {
        let page_rows = page_rows.next_power_of_two().max(BUFFER_ROWS);
        let count = rows.div_ceil(page_rows) + rule.buckets();
        let pages = Pages {
            keys: Side::new(wiring, page_rows, count, is_ready)?,
            rows: Side::new(wiring, page_rows, count, is_ready)?,
            buckets: vec![Bucket::default(); rule.buckets()],
            page_rows,
            used: 0,
        };
        Ok(Self { rule, buffers: Buffers::new(vec![0; rule.buckets()]), pages })
    }

    /// Adds rows.
    ///
    /// # Panics
    /// If they are more than it has room for.
    pub fn push(&mut self, simd: Simd, run: Run<K>) {
        let rows = &run.rows[..run.len()];
        self.buffers.push(simd, self.rule, (run.keys, |index: usize| rows[index]), &mut self.pages);
    }

    /// All rows in order of bucket, and where each bucket ends.
    pub fn finish(mut self) -> Result<(RewiredPairs<K>, Vec<usize>), OutOfMemory> {
        self.buffers.finish(&mut self.pages);
        let Pages { mut keys, mut rows, buckets, page_rows, .. } = self.pages;
        keys.line_up(&buckets);
        rows.line_up(&buckets);
        // This frees the pages that were emptied.
        keys.staging = keys.pool.area(keys.column.pages)?;
        rows.staging = rows.pool.area(rows.column.pages)?;
        let mut len = 0;
        let ends = buckets.iter().map(|bucket| {
            len += bucket.len;
            len
        });
        let ends = ends.collect();
        Ok((RewiredPairs { keys, rows, len, page_rows, staged_rows: 0 }, ends))
    }
}

/// An owned run, any stretch of which can be partitioned out of place and rewired back.
pub struct RewiredPairs<K: Key> {
    keys: Side<K>,
    rows: Side<RowId>,
    len: usize,
    page_rows: usize,
    /// How much of the staging area has been touched. Those pages are used again and again.
    staged_rows: usize,
}

impl<K: Key> RewiredPairs<K> {
    /// The rows that share a page with `positions` and are not among them. They must be copied.
    pub fn rows_beside(&self, positions: &Range<usize>) -> usize {
        positions.start % self.page_rows + (positions.end.next_multiple_of(self.page_rows) - positions.end)
    }

    /// The bytes that it has had to copy where it should have rewired.
    pub fn copied_bytes(&self) -> usize {
        self.keys.column.copied_bytes + self.rows.column.copied_bytes
    }

    /// Brings the rows at `positions` into order of bucket, keeping their order within each, and
    /// returns where each bucket ends among them.
    pub fn partition(&mut self, simd: Simd, positions: Range<usize>, rule: &dyn Rule<K>) -> Vec<usize> {
        let run = Run { keys: &self.keys.column, rows: &self.rows.column }.slice(positions.clone());
        let mut ends = vec![0; rule.buckets()];
        rule.count(simd, run.keys, &mut ends);
        let staging = RunMut { keys: &mut self.keys.staging, rows: &mut self.rows.staging };
        let mut staging = staging.narrow(positions.start % self.page_rows..);
        let mut scatterer = Scatterer::new(rule, ends.iter().map(|&rows| staging.take_front(rows)).collect());
        scatterer.push(simd, run);
        scatterer.finish();
        self.keys.wire_back(&positions);
        self.rows.wire_back(&positions);
        self.staged_rows = self.staged_rows.max(positions.len() + self.rows_beside(&positions));
        (1..ends.len()).for_each(|bucket| ends[bucket] += ends[bucket - 1]);
        ends
    }
}

impl<K: Key> Storage<K> for RewiredPairs<K> {
    fn run(&self) -> Run<'_, K> {
        Run { keys: &self.keys.column, rows: &self.rows.column }.slice(..self.len)
    }

    fn run_mut(&mut self) -> RunMut<'_, K> {
        RunMut { keys: &mut self.keys.column, rows: &mut self.rows.column }.narrow(..self.len)
    }

    fn bytes(&self) -> usize {
        (self.len.next_multiple_of(self.page_rows) + self.staged_rows) * Pairs::<K>::ROW_BYTES
    }
}
