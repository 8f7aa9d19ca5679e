//! A refined bucket: its rows in order of piece, and the totals of each piece. It never changes.
//!
//! ```text
//! chain    | piece 0 | piece 1 |   piece 2   | ... | piece n |     unordered within a piece
//! query              [---------------------------]
//!                     edge: scanned   whole: totals    edge: scanned
//! ```

use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{Chain, Key, KeyRange, OutOfMemory, Pool, Radix, RowId, Simd, SplitScratch, Totals};

pub(super) struct Pieces<K: Key> {
    /// The totals of the whole bucket.
    pub(super) totals: Totals,
    rule: Radix<K>,
    chain: Chain<K>,
    /// One for each piece and one more, so that a piece ends where the next starts.
    marks: Vec<Mark<K>>,
}

#[derive(Clone, Copy)]
struct Mark<K> {
    /// The sum of the keys of all earlier pieces.
    sum_before: u128,
    start: usize,
    /// The least and greatest key in the piece. Meaningless for an empty one.
    held: KeyRange<K>,
}

impl<K: Key> Pieces<K> {
    pub(super) fn build(
        simd: Simd,
        chains: &[Chain<K>],
        rule: Radix<K>,
        pool: &Arc<Pool<K>>,
        scratch: &mut SplitScratch<K>,
    ) -> Result<Self, OutOfMemory> {
        let (chain, ends) = simd.split(chains, rule, pool, scratch)?;
        let (mut totals, mut marks) = (Totals::default(), Vec::with_capacity(ends.len() + 1));
        for end in ends.into_iter().chain([chain.len()]) {
            let (start, mut piece) = (totals.count as usize, Totals::default());
            chain.for_each_run::<false>(start..end, |keys, _| piece.merge(simd.totals(keys, KeyRange::ALL)));
            marks.push(Mark {
                sum_before: totals.sum,
                start,
                held: KeyRange::new(piece.min, piece.max).cast(),
            });
            totals.merge(piece);
        }
        Ok(Self { totals, rule, chain, marks })
    }

    /// The memory beyond the chain's blocks.
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.marks[..])
    }

    /// How many pieces hold rows.
    pub(super) fn count(&self) -> usize {
        (0..self.marks.len() - 1).filter_map(|piece| self.held(piece)).count()
    }

    fn positions(&self, pieces: Range<usize>) -> Range<usize> {
        self.marks[pieces.start].start..self.marks[pieces.end].start
    }

    /// The least and greatest key in `piece`, unless it is empty.
    pub(super) fn held(&self, piece: usize) -> Option<KeyRange<K>> {
        (!self.positions(piece..piece + 1).is_empty()).then(|| self.marks[piece].held)
    }

    /// Shows `visit` all rows, with the keys that their piece is for.
    pub(super) fn for_each_run(&self, mut visit: impl FnMut(KeyRange<K>, &[K], &[RowId])) {
        for piece in 0..self.marks.len() - 1 {
            let show = |keys: &[K], rows: &[RowId]| visit(self.rule.keys(piece), keys, rows);
            self.chain.for_each_run::<true>(self.positions(piece..piece + 1), show);
        }
    }

    /// Shows `visit` the rows of the pieces that `range` reaches into.
    pub(super) fn for_each_run_near(&self, range: KeyRange<K>, visit: impl FnMut(&[K], &[RowId])) {
        let pieces = self.rule.bucket(range.low)..self.rule.bucket(range.high) + 1;
        self.chain.for_each_run::<true>(self.positions(pieces), visit);
    }

    /// The pieces that `range` covers whole, and the positions of the up to two that it cuts.
    fn locate(&self, range: KeyRange<K>) -> (Range<usize>, [Range<usize>; 2]) {
        let (first, last) = (self.rule.bucket(range.low), self.rule.bucket(range.high));
        let edge = |piece| match self.held(piece) {
            Some(held) if range.covers(held) => None,
            Some(held) if range.intersect(held).is_some() => Some(self.positions(piece..piece + 1)),
            _ => Some(0..0),
        };
        let edges = [edge(first), if last > first { edge(last) } else { None }];
        let whole = first + usize::from(edges[0].is_some())..last + 1 - usize::from(edges[1].is_some());
        (whole, edges.map(Option::unwrap_or_default))
    }

    /// Adds the keys in `range` to `totals`, and returns how many keys it had to read.
    pub(super) fn add_totals(&self, simd: Simd, range: KeyRange<K>, totals: &mut Totals) -> usize {
        let (whole, edges) = self.locate(range);
        let mut held = whole.clone().filter_map(|piece| self.held(piece));
        if let Some(first) = held.next() {
            totals.merge(Totals {
                count: self.positions(whole.clone()).len() as u64,
                sum: self.marks[whole.end].sum_before - self.marks[whole.start].sum_before,
                min: first.low.widen(),
                max: held.next_back().unwrap_or(first).high.widen(),
            });
        }
        for edge in &edges {
            self.chain.for_each_run::<false>(edge.clone(), |keys, _| totals.merge(simd.totals(keys, range)));
        }
        edges.iter().map(Range::len).sum()
    }

    /// Appends the rows in `range`, and returns how many it had to read.
    pub(super) fn add_rows(&self, simd: Simd, range: KeyRange<K>, found: &mut Vec<RowId>) -> usize {
        let (whole, edges) = self.locate(range);
        let whole = self.positions(whole);
        found.reserve(whole.len());
        self.chain.for_each_run::<true>(whole.clone(), |_, rows| found.extend_from_slice(rows));
        for edge in &edges {
            self.chain.for_each_run::<true>(edge.clone(), |keys, rows| simd.select(keys, rows, range, found));
        }
        whole.len() + edges.iter().map(Range::len).sum::<usize>()
    }
}
