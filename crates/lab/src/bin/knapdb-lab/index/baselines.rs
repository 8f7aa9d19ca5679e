//! Rivals that use none of KnapDB's code: cracking as a textbook would have it, and search trees
//! from other crates over a sorted copy.

use std::collections::BTreeMap;
use std::ops::Range;

use knapdb_kernels::{Key, KeyRange};
use knapdb_lab::Answer;

/// A tree's node for one key, with what the allocator adds.
const NODE_BYTES: usize = 96;

/// Answers a range sum.
pub(super) type Sums<'a, K> = Box<dyn FnMut(KeyRange<K>) -> Answer + Send + 'a>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Baseline {
    Crack,
    Stochastic,
    Avl,
    Art,
}

impl Baseline {
    pub(super) const ALL: [Self; 4] = [Self::Crack, Self::Stochastic, Self::Avl, Self::Art];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Crack => "textbook-crack",
            Self::Stochastic => "textbook-stochastic",
            Self::Avl => "avl",
            Self::Art => "art",
        }
    }

    pub(super) fn peak_bytes<K: Key>(self, rows: usize) -> usize {
        rows * (size_of::<(K, u32)>() + if matches!(self, Self::Avl | Self::Art) { NODE_BYTES } else { 0 })
    }

    pub(super) fn start<K: Key>(self, keys: &[K]) -> Sums<'_, K> {
        let mut column = Cracked { pairs: keys.iter().copied().zip(0..).collect(), index: BTreeMap::new() };
        let (rows, mut rng) = (keys.len(), fastrand::Rng::with_seed(1));
        match self {
            Self::Crack => Box::new(move |range| {
                let positions =
                    column.crack(range.low)..range.high.next().map_or(rows, |past| column.crack(past));
                sum(&column.pairs[positions])
            }),
            Self::Stochastic => Box::new(move |range| column.stochastic(range, &mut rng)),
            Self::Avl => {
                let mut tree = avl::AvlTreeMap::new();
                column.sort(|key, position| _ = tree.insert(key, position));
                searched(column, move |key| tree.range(key..).next().map(|entry| *entry.1))
            }
            Self::Art => {
                let (mut tree, bytes) = (blart::TreeMap::new(), |key: K| key.widen().to_be_bytes());
                column.sort(|key, position| _ = tree.insert(bytes(key), position));
                searched(column, move |key| tree.range(bytes(key)..).next().map(|entry| *entry.1))
            }
        }
    }
}

fn sum<K: Key>(pairs: &[(K, u32)]) -> Answer {
    // Narrow keys add up in 64 bits, which the compiler vectorizes.
    match K::BITS {
        32 => Answer {
            count: pairs.len() as u64,
            sum: pairs.iter().map(|pair| pair.0.widen()).sum::<u64>().into(),
        },
        _ => Answer::of(pairs.iter().map(|pair| pair.0)),
    }
}

/// `find` gives the position of the first key from a key on.
fn searched<'a, K: Key>(column: Cracked<K>, find: impl Fn(K) -> Option<usize> + Send + 'a) -> Sums<'a, K> {
    Box::new(move |range| {
        let [start, end] =
            [Some(range.low), range.high.next()].map(|key| key.and_then(&find).unwrap_or(column.pairs.len()));
        sum(&column.pairs[start..end])
    })
}

struct Cracked<K> {
    pairs: Vec<(K, u32)>,
    /// Where the keys from each pivot on start.
    index: BTreeMap<K, usize>,
}

impl<K: Key> Cracked<K> {
    fn piece(&self, key: K) -> Range<usize> {
        let start = self.index.range(..=key).next_back().map_or(0, |entry| *entry.1);
        start
            ..key
                .next()
                .and_then(|next| self.index.range(next..).next())
                .map_or(self.pairs.len(), |entry| *entry.1)
    }

    fn crack(&mut self, pivot: K) -> usize {
        if let Some(&position) = self.index.get(&pivot) {
            return position;
        }
        let Range { start: mut left, end: mut right } = self.piece(pivot);
        while left < right {
            if self.pairs[left].0 < pivot {
                left += 1;
            } else if self.pairs[right - 1].0 >= pivot {
                right -= 1;
            } else {
                self.pairs.swap(left, right - 1);
            }
        }
        self.index.insert(pivot, left);
        left
    }

    fn stochastic(&mut self, range: KeyRange<K>, rng: &mut fastrand::Rng) -> Answer {
        let mut ends = vec![self.piece(range.low), self.piece(range.high)];
        ends.dedup();
        for piece in ends.into_iter().filter(|piece| !piece.is_empty()) {
            self.crack(self.pairs[rng.usize(piece)].0);
        }
        let (first, last) = (self.piece(range.low), self.piece(range.high));
        let between = first.end..last.start.max(first.end);
        let edges = self.pairs[first].iter().chain(&self.pairs[between.end..last.end]);
        let (edges, between) = (
            Answer::of(edges.map(|pair| pair.0).filter(|&key| range.contains(key))),
            sum(&self.pairs[between]),
        );
        Answer { count: edges.count + between.count, sum: edges.sum + between.sum }
    }

    /// Sorts, and shows `insert` each distinct key with its first position.
    fn sort(&mut self, mut insert: impl FnMut(K, usize)) {
        self.pairs.sort_unstable_by_key(|pair| pair.0);
        let mut position = 0;
        for equal in self.pairs.chunk_by(|a, b| a.0 == b.0) {
            insert(equal[0].0, position);
            position += equal.len();
        }
    }
}
