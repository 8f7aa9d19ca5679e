//! Each back end against the portable one, and that one against a plain loop.

mod crack;
mod partition;
mod rewire;

use fastrand::Rng;
use knapdb_kernels::*;

const LENGTHS: [usize; 14] = [0, 1, 3, 15, 16, 17, 63, 64, 129, 256, 257, 1000, 4099, 70_001];

/// Keys of every length, drawn from: all keys, a few, one, the extremes, and a long tail.
fn columns<K: Key>() -> impl Iterator<Item = (Rng, Vec<K>)> {
    (0..5u64).flat_map(|shape| {
        LENGTHS.into_iter().map(move |len| {
            let seed = shape << 32 | len as u64;
            println!("seed {seed}, {} bits", K::BITS);
            let mut rng = Rng::with_seed(seed);
            let mut key = || match shape {
                0 => rng.u64(..),
                1 => rng.u64(100..110),
                2 => u64::MAX,
                3 => rng.u64(..4).wrapping_sub(2),
                _ => rng.u64(..) >> rng.u32(..64),
            };
            let keys = (0..len).map(|_| K::truncate(key())).collect();
            (rng, keys)
        })
    })
}

fn near<K: Key>(rng: &mut Rng, keys: &[K]) -> K {
    let key = rng.choice(keys).copied().unwrap_or(K::MIN);
    key.wrapping_add(K::truncate(rng.u64(..3).wrapping_sub(1)))
}

fn row_ids(len: usize) -> Vec<RowId> {
    (0..len as u32).map(RowId).collect()
}

fn filters_agree<K: Key>() {
    for (mut rng, keys) in columns::<K>() {
        let rows = row_ids(keys.len());
        let drawn = (0..6).map(|_| KeyRange::new(near(&mut rng, &keys), near(&mut rng, &keys)));
        for range in drawn.chain([KeyRange::ALL]) {
            let KeyRange { low, high } = range;
            let wanted =
                |key: K| if low <= high { low <= key && key <= high } else { low <= key || key <= high };
            let expected: Vec<_> = rows.iter().copied().filter(|row| wanted(keys[row.0 as usize])).collect();
            let mut expected_mask = vec![0; keys.len().div_ceil(64)];
            let mut expected_totals = Totals::default();
            for row in &expected {
                expected_mask[row.0 as usize / 64] |= 1 << (row.0 % 64);
                expected_totals.merge(Totals::repeated(keys[row.0 as usize], 1));
            }
            for simd in Simd::available() {
                assert_eq!(simd.count(&keys, range), expected.len() as u64, "{simd:?}");
                let mut found = vec![RowId(7)];
                simd.select(&keys, &rows, range, &mut found);
                assert_eq!((found[0], &found[1..]), (RowId(7), &expected[..]), "{simd:?}");
                let mut mask = vec![0; expected_mask.len()];
                simd.mark(&keys, range, &mut mask);
                assert_eq!(mask, expected_mask, "{simd:?}");
                if low <= high {
                    assert_eq!(simd.totals(&keys, range), expected_totals, "{simd:?}");
                }
            }
        }
    }
}

#[test]
fn filters_agree_with_a_plain_loop() {
    filters_agree::<u32>();
    filters_agree::<u64>();
}

/// Checks that `keys` and `rows` are `original` in some order, each key still beside its row.
fn assert_same_pairs<K: Key>(original: &[K], keys: &[K], rows: &[RowId]) {
    assert!(keys.iter().zip(rows).all(|(&key, row)| original[row.0 as usize] == key));
    let mut sorted = rows.to_vec();
    sorted.sort_unstable();
    assert_eq!(sorted, row_ids(original.len()));
}

#[test]
fn gather_reads_across_segments() {
    let segments: Vec<Vec<i16>> =
        (0..5).map(|segment| (0..100).map(|row| segment * 100 + row).collect()).collect();
    let mut rng = Rng::with_seed(1);
    let rows: Vec<_> = (0..300).map(|_| RowId::new(rng.usize(..5), rng.usize(..100))).collect();
    let mut values = Vec::new();
    gather(&segments, &rows, &mut values, |value| value as usize);
    assert!(values.into_iter().eq(rows.iter().map(|row| row.segment() * 100 + row.offset())));
}

#[test]
fn buffers_are_zeroed_aligned_and_refused_when_too_large() {
    for len in [0, 1, 1000, 1 << 20] {
        let mut buffer = HugeBuffer::<u64>::zeroed(len).unwrap();
        assert_eq!((buffer.len(), buffer.as_ptr().addr() % 64), (len, 0));
        assert!(buffer.iter().all(|&word| word == 0));
        buffer.fill(3);
        assert_eq!(buffer.iter().sum::<u64>(), 3 * len as u64);
    }
    assert!(HugeBuffer::<u64>::zeroed(usize::MAX / 32).is_err());
    assert!(HugeBuffer::<u64>::zeroed(usize::MAX).is_err());
}

#[test]
fn a_mask_lists_its_rows_at_any_density() {
    let (mut rng, mut mask) = (Rng::with_seed(2), Mask::default());
    for rows in [0, 1, 64, 65, 1000, SEGMENT_ROWS] {
        for percent in [0, 1, 10, 90, 100] {
            let kept: Vec<_> = (0..rows).map(|_| rng.u32(..100) < percent).collect();
            let expected = (0..rows).filter(|&row| kept[row]).map(|row| RowId::new(MAX_SEGMENTS - 1, row));
            let expected: Vec<_> = expected.collect();
            mask.fill(rows);
            mask.retain(|row| kept[row]);
            for simd in Simd::available() {
                let mut listed = Vec::new();
                mask.append_rows(simd, MAX_SEGMENTS - 1, &mut listed);
                assert_eq!((mask.count(simd), &listed), (expected.len(), &expected), "{simd:?}");
            }
        }
    }
}
