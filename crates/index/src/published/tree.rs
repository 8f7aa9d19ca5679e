//! A B+-tree that is bulk-loaded over sorted keys, which are its leaves.
//!
//! ```text
//! level 1   [ k0              k1024             k2048 … ]    the first key of each node below
//! level 0   [ k0  k32  k64 …  k1024  k1056 … ]
//! leaves    [ k0 k1 k2 … k31 ][ k32 … ] …
//! ```
//!
//! Nodes are full and never change, so a child is found by arithmetic and not by a pointer.

use knapdb_kernels::Key;

/// A node is a few cache lines.
const FANOUT: usize = 32;

pub(crate) struct Tree<K> {
    /// The lowest first.
    levels: Vec<Vec<K>>,
    /// How long each level is when it is complete.
    lengths: Vec<usize>,
}

impl<K: Key> Tree<K> {
    /// A tree for `leaves` keys, with nothing loaded.
    pub(crate) fn new(leaves: usize) -> Self {
        let above = |&below: &usize| (below > FANOUT).then(|| below.div_ceil(FANOUT));
        let lengths: Vec<_> = std::iter::successors(above(&leaves), above).collect();
        Self { levels: lengths.iter().map(|&length| Vec::with_capacity(length)).collect(), lengths }
    }

    /// The keys that are loaded.
    pub(crate) fn loaded(&self) -> usize {
        self.levels.iter().map(Vec::len).sum()
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.levels.last().map(Vec::len) == self.lengths.last().copied()
    }

    /// Loads up to `count` more keys, from the bottom up, and returns how many.
    pub(crate) fn load(&mut self, leaves: &[K], count: usize) -> usize {
        let (mut below, mut left) = (leaves, count);
        for level in &mut self.levels {
            let before = level.len();
            level.extend(below.iter().step_by(FANOUT).skip(before).take(left));
            left -= level.len() - before;
            below = level;
        }
        count - left
    }

    /// How many leaves `is_before` holds for. Until the tree is complete, this is a binary search.
    pub(crate) fn search(&self, leaves: &[K], is_before: impl Fn(K) -> bool) -> usize {
        if !self.is_complete() {
            return leaves.partition_point(|&key| is_before(key));
        }
        let descend = |passed: usize, level: &[K]| {
            let start = passed.saturating_sub(1) * FANOUT;
            start + level[start..].iter().take(FANOUT).filter(|&&key| is_before(key)).count()
        };
        self.levels.iter().rev().map(Vec::as_slice).chain([leaves]).fold(0, descend)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_binary_search_however_much_is_loaded() {
        for (len, height) in [(0, 0), (32, 0), (33, 1), (1024, 1), (1025, 2), (40_000, 3)] {
            let leaves: Vec<u32> = (0..len).map(|row| row / 50 * 2 + 1).collect();
            let mut tree = Tree::new(leaves.len());
            assert_eq!(tree.levels.len(), height);
            loop {
                for key in 0..len / 25 + 4 {
                    assert_eq!(
                        tree.search(&leaves, |leaf| leaf < key),
                        leaves.partition_point(|&leaf| leaf < key)
                    );
                }
                if tree.load(&leaves, 300) == 0 {
                    break;
                }
            }
            assert!(tree.is_complete());
        }
    }
}
