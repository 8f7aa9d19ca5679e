//! The SIMD cracking kernel: each vector is split in a register, and stored at both cursors.

use crate::simd::Kernel;
use crate::vector::{CACHE_LINE_BYTES, Vector, prefetch};
use crate::{Key, RowId, RunMut, Simd};

/// Vectors read for each choice of a side, which is the loop's one unpredictable branch. With more,
/// the requests for memory come in bursts that the core cannot keep in flight.
const STRIDE_VECTORS: usize = 4;
/// How far ahead of each read position memory is asked for.
const READ_AHEAD_ROWS: usize = 512;

pub(super) fn crack<K: Key>(simd: Simd, run: RunMut<K>, pivot: K) -> usize {
    let RunMut { keys, rows } = run;
    assert_eq!(keys.len(), rows.len());
    if pivot == K::MIN {
        return 0;
    }
    K::dispatch(simd, Crack { keys, rows, last_left: pivot.wrapping_sub(K::truncate(1)) })
}

struct Crack<'a, K> {
    keys: &'a mut [K],
    rows: &'a mut [RowId],
    /// The greatest key that goes to the front.
    last_left: K,
}

impl<K: Key> Kernel<K> for Crack<'_, K> {
    type Output = usize;

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) -> usize {
        let Self { keys, rows, last_left } = self;
        let stride = STRIDE_VECTORS * V::LANES;
        let bulk = if keys.len() < 2 * stride { 0 } else { keys.len() - keys.len() % stride };
        let mut left = 0;
        if bulk > 0 {
            // SAFETY: both slices hold `bulk` items, a multiple of the stride and at least two.
            left = unsafe { crack_strides(cpu, keys.as_mut_ptr(), rows.as_mut_ptr(), bulk, last_left) };
        }
        for next in bulk..keys.len() {
            let goes_left = keys[next] <= last_left;
            keys.swap(left, next);
            rows.swap(left, next);
            left += usize::from(goes_left);
        }
        left
    }
}

/// Sets a stride from each end aside, which opens two gaps for whole-vector stores.
///
/// ```text
/// | below pivot | gap |  unread  | gap | at least pivot |
///               ^left ^front     ^back ^right
/// ```
///
/// The gaps add up to two strides. Reading next to the smaller one makes both at least a stride.
///
/// # Safety
/// `keys` and `rows` hold `len` items; `len` is a multiple of the stride, and at least two.
#[inline(always)]
unsafe fn crack_strides<K: Key, V: Vector<K>>(
    cpu: V,
    keys: *mut K,
    rows: *mut RowId,
    len: usize,
    last_left: K,
) -> usize {
    let stride = STRIDE_VECTORS * V::LANES;
    let last_left = cpu.splat(last_left);
    let (mut left, mut front, mut back, mut right) = (0, stride, len - stride, len);

    macro_rules! load {
        ($start:expr) => {{
            // SAFETY: each use names a stride of unread items.
            unsafe {
                let (keys, rows) = (keys.add($start), rows.add($start));
                let mut vectors = [(cpu.load(keys), cpu.load_rows(rows)); STRIDE_VECTORS];
                for (index, vector) in vectors.iter_mut().enumerate().skip(1) {
                    let at = index * V::LANES;
                    *vector = (cpu.load(keys.add(at)), cpu.load_rows(rows.add(at)));
                }
                vectors
            }
        }};
    }
    macro_rules! place {
        ($vectors:expr) => {
            for (some_keys, some_rows) in $vectors {
                let picked = cpu.bits(cpu.at_most(some_keys, last_left));
                // SAFETY: each gap starts a stride wide and loses at most a vector for each vector
                // placed. Once all is read the gaps are one, exactly as wide as the vectors left,
                // so the windows are apart until the last vector, and then the same.
                unsafe {
                    cpu.part_keys(picked, some_keys, keys.add(left), keys.add(right));
                    cpu.part_rows(picked, some_rows, rows.add(left), rows.add(right));
                }
                left += picked.count_ones() as usize;
                right -= V::LANES - picked.count_ones() as usize;
            }
        };
    }

    let (first, last) = (load!(0), load!(back));
    while front < back {
        let (start, ahead) = if front - left <= right - back {
            front += stride;
            (front - stride, front + READ_AHEAD_ROWS)
        } else {
            back -= stride;
            (back, back.wrapping_sub(READ_AHEAD_ROWS))
        };
        for at in (0..stride).step_by(CACHE_LINE_BYTES / size_of::<K>()) {
            prefetch(keys.wrapping_add(ahead).wrapping_add(at));
            prefetch(rows.wrapping_add(ahead).wrapping_add(at));
        }
        place!(load!(start));
    }
    place!(first);
    place!(last);
    left
}
