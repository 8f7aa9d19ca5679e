//! The cracking kernels that take one key at a time.

use std::hint::select_unpredictable;

use crate::{Key, RowId, Run, RunMut};

/// Rows that the vectorized kernel copies aside at a time.
const VECTOR_ROWS: usize = 128;

/// The branching crack, for keys whose rows are of any shape: `swap` is told of each exchange.
/// Returns how many keys are below `pivot`.
#[inline]
pub fn crack_swapping<K: Key>(keys: &mut [K], pivot: K, mut swap: impl FnMut(usize, usize)) -> usize {
    let (mut left, mut right) = (0, keys.len());
    loop {
        while left < right && keys[left] < pivot {
            left += 1;
        }
        while left < right && keys[right - 1] >= pivot {
            right -= 1;
        }
        if left == right {
            return left;
        }
        right -= 1;
        keys.swap(left, right);
        swap(left, right);
        left += 1;
    }
}

pub(super) fn in_three<K: Key>(run: RunMut<K>, [low, high]: [K; 2]) -> [usize; 2] {
    let RunMut { keys, rows } = run;
    let (mut below, mut next, mut above) = (0, 0, keys.len());
    while next < above {
        if keys[next] >= high {
            above -= 1;
            while above > next && keys[above] >= high {
                above -= 1;
            }
            keys.swap(next, above);
            rows.swap(next, above);
            continue;
        }
        if keys[next] < low {
            keys.swap(next, below);
            rows.swap(next, below);
            below += 1;
        }
        next += 1;
    }
    [below, above]
}

/// The rows at both cursors are held aside, so both places may be overwritten.
pub(super) fn predicated<K: Key>(mut run: RunMut<K>, pivot: K) -> usize {
    let Some(mut right) = run.len().checked_sub(1) else { return 0 };
    let (mut left, mut active, mut backup) = (0, run.get(0), run.get(right));
    while left < right {
        run.set(left, active);
        run.set(right, active);
        let is_below = active.0 < pivot;
        left += usize::from(is_below);
        right -= usize::from(!is_below);
        (active, backup) = (backup, run.get(select_unpredictable(is_below, left, right)));
    }
    run.set(left, active);
    left + usize::from(active.0 < pivot)
}

/// A vector from each end is held aside, which opens a gap at each cursor. The next vector is read
/// beside the smaller gap, so both are wide enough for all of it.
pub(super) fn vectorized<K: Key>(mut run: RunMut<K>, pivot: K) -> usize {
    if run.len() < 2 * VECTOR_ROWS {
        return predicated(run, pivot);
    }
    let copy_aside = |from: Run<K>| {
        let mut vector = ([K::MIN; VECTOR_ROWS], [RowId(0); VECTOR_ROWS]);
        RunMut { keys: &mut vector.0, rows: &mut vector.1 }.narrow(..from.len()).copy_from(from);
        (vector, from.len())
    };
    let (mut left, mut front, mut back, mut right) = (0, VECTOR_ROWS, run.len() - VECTOR_ROWS, run.len());
    let mut ends = [run.as_run().slice(..front), run.as_run().slice(back..)].map(copy_aside).into_iter();
    loop {
        let len = VECTOR_ROWS.min(back - front);
        let next = if len == 0 {
            ends.next()
        } else if front - left <= right - back {
            front += len;
            Some(copy_aside(run.as_run().slice(front - len..front)))
        } else {
            back -= len;
            Some(copy_aside(run.as_run().slice(back..back + len)))
        };
        let Some(((keys, rows), len)) = &next else { return left };
        for (&key, &row) in keys[..*len].iter().zip(rows) {
            run.set(left, (key, row));
            run.set(right - 1, (key, row));
            left += usize::from(key < pivot);
            right -= usize::from(key >= pivot);
        }
    }
}
