//! `buffered-crack`: buffered swapping. The first queries pass each misplaced row through a heap,
//! so that the rows they move land in sorted runs, and later cracks swap less.
//!
//! Schuhknecht, Jindal and Dittrich, "The Uncracked Pieces in Database Cracking", PVLDB 2013.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use knapdb_kernels::{Key, KeyRange, RunMut};

use super::Policy;
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

/// The cheapest of the published settings that still shortens later queries.
const BUFFERED_QUERIES: usize = 10;
const HEAP_ROWS: usize = 100_000;

pub(crate) fn start<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    super::start(source, tools.alone(|tools| source.copied(tools.workers))?, Buffered { queries: 0 })
}

struct Buffered {
    queries: usize,
}

impl<K: Key> Policy<K> for Buffered {
    fn reorganize(&mut self, column: &mut CrackerColumn<K>, range: KeyRange<K>, tools: Tools) {
        self.queries += 1;
        column.crack_ends(range, tools.options.min_piece_rows, |run, pivot| {
            match self.queries <= BUFFERED_QUERIES {
                true => buffered_crack(run, pivot, HEAP_ROWS),
                false => tools.cracker().in_two(run, pivot),
            }
        });
    }
}

/// The holes on the left are filled from the front, least key first, and those on the right from
/// the back, greatest key first.
fn buffered_crack<K: Key>(mut run: RunMut<K>, pivot: K, heap_rows: usize) -> usize {
    let (mut going_left, mut going_right, mut holes) =
        (BinaryHeap::new(), BinaryHeap::new(), VecDeque::new());
    let (mut left, mut right) = (0, run.len());
    loop {
        left += run.keys[left..right].iter().take_while(|&&key| key < pivot).count();
        right -= run.keys[left..right].iter().rev().take_while(|&&key| key >= pivot).count();
        if left < right {
            right -= 1;
            going_left.push(Reverse(run.get(right)));
            going_right.push(run.get(left));
            holes.push_back((left, right));
            left += 1;
            if holes.len() < heap_rows {
                continue;
            }
        }
        match (holes.pop_front(), going_left.pop(), going_right.pop()) {
            (Some((left_hole, right_hole)), Some(Reverse(least)), Some(greatest)) => {
                run.set(left_hole, least);
                run.set(right_hole, greatest);
            }
            _ => return left,
        }
    }
}
