//! Cracking: reordering keys and their rows in place around a pivot, by any of four kernels (Pirk,
//! Petraki, Idreos, Manegold and Kersten, "Database Cracking: Fancy Scan, not Poor Man's Sort!",
//! DaMoN 2014).

mod scalar;
mod simd;

use std::ops::Range;

pub use self::scalar::crack_swapping;
use crate::{Key, RunMut, Simd};

/// A crack that goes in steps takes this many rows at a time, which stay in the first-level cache.
const STEP_ROWS: usize = 2048;

/// The loop that cracks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CrackKernel {
    /// Two cursors that skip keys already on their side.
    Branching,
    /// Each key is written to both cursors, and one of them moves on.
    Predicated,
    /// As `Predicated`, from blocks that are copied aside.
    Vectorized,
    /// A SIMD register of keys at a time.
    #[default]
    Simd,
}

impl CrackKernel {
    /// Every kernel.
    pub const ALL: [Self; 4] = [Self::Branching, Self::Predicated, Self::Vectorized, Self::Simd];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        match self {
            Self::Branching => "branching",
            Self::Predicated => "predicated",
            Self::Vectorized => "vectorized",
            Self::Simd => "simd",
        }
    }
}

/// A kernel, and the back end for it.
#[derive(Clone, Copy, Debug)]
pub struct Cracker {
    /// The back end.
    pub simd: Simd,
    /// The kernel.
    pub kernel: CrackKernel,
}

impl Cracker {
    /// Moves the keys below `pivot` to the front, and returns how many they are.
    pub fn in_two<K: Key>(self, run: RunMut<K>, pivot: K) -> usize {
        match self.kernel {
            CrackKernel::Branching => crack_swapping(run.keys, pivot, |a, b| run.rows.swap(a, b)),
            CrackKernel::Predicated => scalar::predicated(run, pivot),
            CrackKernel::Vectorized => scalar::vectorized(run, pivot),
            CrackKernel::Simd => simd::crack(self.simd, run, pivot),
        }
    }

    /// Cracks at two rising pivots, and returns how many keys are below each. Only the branching
    /// kernel does it in one pass. The others take two, and `most_are_below` keeps the second short.
    pub fn in_three<K: Key>(self, mut run: RunMut<K>, pivots: [K; 2], most_are_below: bool) -> [usize; 2] {
        if self.kernel == CrackKernel::Branching {
            scalar::in_three(run, pivots)
        } else if most_are_below {
            let first = self.in_two(run.slice(..), pivots[0]);
            [first, first + self.in_two(run.narrow(first..), pivots[1])]
        } else {
            let second = self.in_two(run.slice(..), pivots[1]);
            [self.in_two(run.narrow(..second), pivots[0]), second]
        }
    }

    /// Goes on with a crack that is done when `open` is empty: all keys before those positions are
    /// below `pivot`, and none after them is. It settles up to `max_rows` rows, and swaps up to
    /// `max_swaps` of them to the far side. Returns the swaps.
    pub fn resume<K: Key>(
        self,
        mut run: RunMut<K>,
        pivot: K,
        open: &mut Range<usize>,
        [mut max_rows, max_swaps]: [usize; 2],
    ) -> usize {
        let mut swaps = 0;
        while let rows @ 1.. = open.len().min(STEP_ROWS).min(max_rows).min(max_swaps - swaps) {
            let below = self.in_two(run.slice(open.start..open.start + rows), pivot);
            let (above, unread) = (rows - below, open.len() - rows);
            let moved = above.min(unread);
            run.swap_blocks(open.start + below, open.end - moved, moved);
            *open = open.start + below..open.end - above;
            (swaps, max_rows) = (swaps + moved, max_rows - rows);
        }
        swaps
    }

    /// Cracks two runs as if they were one, and returns how many keys of each end up below `pivot`.
    pub fn across<K: Key>(self, mut left: RunMut<K>, mut right: RunMut<K>, pivot: K) -> [usize; 2] {
        let (mut start, mut end) = (0, right.len());
        while let rows @ 1.. = (left.len() - start).min(end).min(STEP_ROWS) {
            let below = self.in_two(left.slice(start..start + rows), pivot);
            left.slice(start + below..start + rows).swap_with(right.slice(end - (rows - below)..end));
            (start, end) = (start + below, end - (rows - below));
        }
        [start + self.in_two(left.narrow(start..), pivot), self.in_two(right.narrow(..end), pivot)]
    }
}
