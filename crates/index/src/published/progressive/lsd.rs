//! `progressive-lsd`: creation spreads rows over 64 buckets by their least significant bits.
//! Refinement moves them all to new buckets by each next digit, and at last into the final array.
//! Until the top digit, the buckets help only narrow ranges; other queries scan the column.
//!
//! Holanda, Raasveldt, Manegold and Mühleisen, "Progressive Indexes", PVLDB 2019.

use std::collections::VecDeque;
use std::sync::Arc;

use knapdb_kernels::{
    Chain, Cracker, Digit, Key, KeyRange, OutOfMemory, Pairs, Partitioner, Pool, Run, Storage,
};

use super::buckets::{copy_partly, push_partly};
use super::span::Span;
use super::{BUCKET_BITS, Sorter};
use crate::published::segments::Segments;
use crate::published::{Started, Tools};
use crate::{PieceView, Status};

const BUCKETS: usize = 1 << BUCKET_BITS;
/// Reading a row from scattered blocks costs up to this many times what scanning it does.
const BUCKET_READ_COST: usize = 8;

pub(crate) fn start<K: Key>(source: &Segments<K>, _tools: Tools) -> Started<K> {
    let used_bits = u64::BITS - source.domain.span().widen().leading_zeros();
    let mut lsd = Lsd {
        domain: source.domain,
        passes: used_bits.div_ceil(BUCKET_BITS).max(1),
        pass: 0,
        pool: Pool::new(source.rows()),
        old: VecDeque::new(),
        taken: 0,
        moved: 0,
        new: None,
        sorted: Pairs::zeroed(source.rows())?,
    };
    lsd.new = Some(Partitioner::new(Arc::new(lsd.digit(0)), &lsd.pool));
    super::start(source, lsd)
}

struct Lsd<K: Key> {
    domain: KeyRange<K>,
    /// One for each digit. The pass after those fills the final array.
    passes: u32,
    pass: u32,
    pool: Arc<Pool<K>>,
    /// The last buckets of the pass before, which this one has not emptied.
    old: VecDeque<Chain<K>>,
    /// The rows that this pass has taken from the first of those, and in all.
    taken: usize,
    moved: usize,
    new: Option<Partitioner<K>>,
    sorted: Pairs<K>,
}

impl<K: Key> Lsd<K> {
    fn digit(&self, pass: u32) -> Digit<K> {
        Digit { base: self.domain.low, shift: pass * BUCKET_BITS, bits: BUCKET_BITS }
    }

    /// Whether `bucket` of `pass` can hold a key of `range`.
    fn can_hold(&self, pass: u32, bucket: usize, range: Option<KeyRange<K>>) -> bool {
        let Some(range) = range else { return true };
        let [first, last] = [range.low, range.high].map(|key| self.digit(pass).prefix(key));
        (bucket as u64).wrapping_sub(first) % BUCKETS as u64 <= last - first
    }
}

impl<K: Key> Sorter<K> for Lsd<K> {
    fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory> {
        self.new.iter_mut().try_for_each(|new| new.reserve(rows))
    }

    fn add(&mut self, run: Run<K>, cracker: Cracker) {
        self.new.iter_mut().for_each(|new| new.push_run(cracker.simd, run));
        self.moved += run.len();
    }

    fn refine(&mut self, _queried: K, rows: usize, cracker: Cracker) -> Result<usize, OutOfMemory> {
        let mut done = 0;
        while done < rows {
            let Some(chain) = self.old.front() else {
                let Some(filled) = self.new.take() else { break };
                (self.old, self.pass, self.moved) = (filled.finish().into(), self.pass + 1, 0);
                self.new = (self.pass < self.passes)
                    .then(|| Partitioner::new(Arc::new(self.digit(self.pass)), &self.pool));
                continue;
            };
            let start = self.moved - self.taken;
            let more = match &mut self.new {
                Some(new) => push_partly(chain, &mut self.taken, rows - done, (new, cracker.simd))?,
                None => {
                    copy_partly(chain, &mut self.taken, rows - done, self.sorted.run_mut().narrow(start..))
                }
            };
            (done, self.moved) = (done + more, self.moved + more);
            if self.taken == chain.len() {
                self.old.pop_front();
                self.taken = 0;
            }
        }
        Ok(done)
    }

    fn parts<'a>(&'a self, range: Option<KeyRange<K>>, parts: &mut Vec<Span<'a, K>>) -> bool {
        for ((place, chain), bucket) in self.old.iter().enumerate().zip(BUCKETS - self.old.len()..) {
            if self.can_hold(self.pass - 1, bucket, range) {
                parts.push(Span::Chain(self.domain, chain, if place == 0 { self.taken } else { 0 }));
            }
        }
        let Some(new) = &self.new else {
            let run = self.sorted.run().slice(..self.moved);
            parts.push(Span::Piece(PieceView { bounds: self.domain, is_sorted: true, run }));
            return true;
        };
        let touched = (0..BUCKETS).filter(|&bucket| self.can_hold(self.pass, bucket, range));
        parts.extend(touched.map(|bucket| Span::Filling(self.domain, new, bucket)));
        let held = if self.pass == 0 { self.moved } else { self.sorted.run().len() };
        parts.iter().map(Span::rows).sum::<usize>() <= held / BUCKET_READ_COST
    }

    fn status(&self) -> Status {
        let passes_done = f64::from(self.pass) - 1.0 + self.moved as f64 / self.sorted.run().len() as f64;
        let bytes = self.pool.bytes() + self.sorted.bytes();
        Status {
            progress: passes_done.max(0.0) / f64::from(self.passes),
            pieces: BUCKETS,
            bytes,
            ..Status::COLD
        }
    }

    fn take_sorted(&mut self) -> Option<Pairs<K>> {
        (self.new.is_none() && self.old.is_empty()).then(|| self.sorted.take_front(self.moved))
    }
}
