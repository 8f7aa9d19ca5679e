//! Rewired memory holds what copied memory would, and moves no bytes.

use fastrand::Rng;
use knapdb_kernels::*;

use crate::{assert_same_pairs, row_ids};

const WIRINGS: [Wiring; 3] = [Wiring::MemoryFile, Wiring::Remap, Wiring::Copy];
/// A whole number of system pages, wherever those are at most 64 KiB.
const PAGE_LEN: usize = 1 << 14;

fn rewires(wiring: Wiring) -> bool {
    cfg!(target_os = "linux") && wiring != Wiring::Copy
}

#[test]
fn a_vector_grows_and_shrinks_like_any_other() {
    // No system can rewire pages of 100 items.
    for (wiring, page_len) in WIRINGS.into_iter().flat_map(|wiring| [(wiring, PAGE_LEN), (wiring, 100)]) {
        let (mut pool, mut rng) = (PagePool::new(wiring, page_len, 3).unwrap(), Rng::with_seed(1));
        let (mut vector, mut expected) = (RewiredVec::new(&mut pool).unwrap(), Vec::new());
        for _ in 0..6 {
            for _ in 0..rng.usize(2 * page_len..9 * page_len) {
                expected.push(rng.u32(..));
                vector.push(expected[expected.len() - 1]).unwrap();
            }
            assert!(vector[..] == expected[..], "{wiring:?}");
            expected.truncate(rng.usize(..expected.len()));
            vector.truncate(expected.len());
        }
        assert_eq!(vector.copied_bytes() == 0, rewires(wiring) && page_len == PAGE_LEN, "{wiring:?}");
    }
}

/// The system is the witness: to copy a page that was never touched would make it resident.
#[cfg(target_os = "linux")]
#[test]
#[allow(unsafe_code)]
fn swapping_pages_touches_none_of_their_bytes() {
    for wiring in WIRINGS {
        let pool = PagePool::<u32>::new(wiring, PAGE_LEN, 0).unwrap();
        let (mut marked, mut blank) = (pool.area(1).unwrap(), pool.area(1).unwrap());
        marked[0] = 7;
        marked.swap_page(0, &mut blank, 0);
        let mut resident = [0; PAGE_LEN];
        // SAFETY: the area is mapped, and there is room for a byte for each of its system pages.
        let outcome = unsafe {
            libc::mincore(marked.as_mut_ptr().cast(), size_of_val(&marked[..]), resident.as_mut_ptr())
        };
        assert_eq!(
            (outcome, resident.iter().all(|flags| flags & 1 == 0)),
            (0, rewires(wiring)),
            "{wiring:?}"
        );
        assert_eq!((marked[0], blank[0]), (0, 7));
    }
}

#[test]
fn rewired_partitioning_orders_by_bucket_and_can_go_on_within_any_stretch() {
    let (simd, coarse) = (Simd::detect().unwrap(), Radix::new(KeyRange::ALL, 3));
    for (wiring, len) in
        WIRINGS.into_iter().flat_map(|wiring| [0, 5, 40_000, 300_000].map(|len| (wiring, len)))
    {
        let mut rng = Rng::with_seed(len as u64);
        let keys: Vec<_> = (0..len).map(|_| rng.u64(..) >> rng.u32(..3)).collect();
        let mut partitioner = RewiredPartitioner::new(&coarse, len, wiring, PAGE_LEN, rng.bool()).unwrap();
        partitioner.push(simd, Run { keys: &keys, rows: &row_ids(len) });
        let (mut pairs, ends) = partitioner.finish().unwrap();
        for (bucket, &end) in ends.iter().enumerate() {
            let positions = bucket.checked_sub(1).map_or(0, |before| ends[before])..end;
            assert!(pairs.run().keys[positions.clone()].iter().all(|&key| coarse.bucket(key) == bucket));
            pairs.partition(simd, positions, &Radix::new(coarse.keys(bucket), 4));
        }
        assert!(pairs.run().keys.is_sorted_by_key(|&key| coarse.finer(4).bucket(key)));
        assert_same_pairs(&keys, pairs.run().keys, pairs.run().rows);
        assert_eq!(pairs.copied_bytes() == 0, rewires(wiring) || len == 0, "{wiring:?}");
    }
}
