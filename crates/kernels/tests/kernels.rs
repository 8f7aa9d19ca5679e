//! Each back end against the portable one, and that one against a plain loop.

use std::sync::Arc;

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

fn cracks_agree<K: Key>() {
    for (mut rng, original) in columns::<K>() {
        for pivot in [K::MIN, K::MAX, near(&mut rng, &original), near(&mut rng, &original)] {
            for simd in Simd::available().into_iter().map(Some).chain([None]) {
                let (mut keys, mut rows) = (original.clone(), row_ids(original.len()));
                let below = match simd {
                    Some(simd) => simd.crack(&mut keys, &mut rows, pivot),
                    None => crack_branching(&mut keys, &mut rows, pivot),
                };
                assert!(keys[..below].iter().all(|&key| key < pivot), "{simd:?}");
                assert!(keys[below..].iter().all(|&key| key >= pivot), "{simd:?}");
                assert_same_pairs(&original, &keys, &rows);
            }
        }
    }
}

#[test]
fn cracking_splits_at_the_pivot_and_loses_nothing() {
    cracks_agree::<u32>();
    cracks_agree::<u64>();
}

fn fanouts<K: Key>(rng: &mut Rng, keys: &[K]) -> [Fanout<K>; 2] {
    let domain =
        keys.iter().min().zip(keys.iter().max()).map_or(KeyRange::ALL, |(&a, &b)| KeyRange::new(a, b));
    let mut cuts: Vec<_> = (0..rng.usize(..600)).map(|_| near(rng, keys)).collect();
    cuts.retain(|&cut| domain.low <= cut && cut < domain.high);
    cuts.sort_unstable();
    cuts.dedup();
    [Fanout::Radix(Radix::new(domain, rng.u32(1..=10))), Fanout::Splitters(Splitters::new(domain, &cuts))]
}

fn contents<K: Key>(chain: &Chain<K>) -> (Vec<K>, Vec<RowId>) {
    let mut all = (Vec::new(), Vec::new());
    chain.for_each_run::<true>(0..chain.len(), |keys, rows| {
        all.0.extend(keys);
        all.1.extend(rows);
    });
    all
}

fn partitions_agree<K: Key>() {
    for (mut rng, keys) in columns::<K>() {
        let rows = row_ids(keys.len());
        for fanout in fanouts(&mut rng, &keys).map(Arc::new) {
            let bounds: Vec<_> = (0..fanout.buckets()).map(|bucket| fanout.keys(bucket)).collect();
            let mut expected = vec![(Vec::new(), Vec::new()); bounds.len()];
            for (&key, &row) in keys.iter().zip(&rows) {
                let bucket = bounds.partition_point(|bounds| bounds.high < key);
                assert!(bounds[bucket].contains(key) && fanout.bucket(key) == bucket);
                expected[bucket].0.push(key);
                expected[bucket].1.push(row);
            }
            for simd in Simd::available() {
                let mut partitioner = Partitioner::new(&fanout, &Pool::new(keys.len()));
                let cut = rng.usize(..=keys.len());
                partitioner.reserve(cut).unwrap();
                partitioner.push_rows(simd, &keys[..cut], &rows[..cut]);
                partitioner.reserve(keys.len() - cut).unwrap();
                partitioner.push(simd, &keys[cut..], RowId(cut as u32));
                for (bucket, expected) in expected.iter().enumerate() {
                    let mut seen = Vec::<RowId>::new();
                    partitioner.for_each_run::<true>(bucket, |_, rows| seen.extend(rows));
                    assert_eq!((partitioner.len(bucket), &seen), (seen.len(), &expected.1), "{simd:?}");
                }
                let finished: Vec<_> = partitioner.finish().iter().map(contents).collect();
                assert_eq!(finished, expected, "{simd:?}");
            }
        }
    }
}

#[test]
fn partitioning_is_stable_and_readable_at_every_step() {
    partitions_agree::<u32>();
    partitions_agree::<u64>();
}

fn splits_agree<K: Key>() {
    for (mut rng, original) in columns::<K>() {
        let halves = Arc::new(Fanout::Radix(Radix::new(KeyRange::ALL, 1)));
        let pieces = Radix::new(KeyRange::<K>::ALL, rng.u32(1..=8));
        for simd in Simd::available() {
            let pool = Pool::new(original.len());
            let mut partitioner = Partitioner::new(&halves, &pool);
            partitioner.reserve(original.len()).unwrap();
            partitioner.push(simd, &original, RowId(0));
            let (chain, ends) =
                simd.split(&partitioner.finish(), pieces, &pool, &mut Default::default()).unwrap();
            let (keys, rows) = contents(&chain);
            assert_same_pairs(&original, &keys, &rows);
            for (position, &key) in keys.iter().enumerate() {
                assert!(pieces.keys(ends.partition_point(|&end| end <= position)).contains(key), "{simd:?}");
            }
        }
    }
}

#[test]
fn splitting_orders_by_piece() {
    splits_agree::<u32>();
    splits_agree::<u64>();
}

#[test]
fn a_dropped_chain_gives_its_blocks_back() {
    let (pool, fanout) = (Pool::<u32>::new(100_000), Arc::new(Fanout::Radix(Radix::new(KeyRange::ALL, 2))));
    let sizes = [(); 3].map(|()| {
        let mut partitioner = Partitioner::new(&fanout, &pool);
        partitioner.reserve(100_000).unwrap();
        partitioner.push(Simd::PORTABLE, &vec![5; 100_000], RowId(0));
        drop(partitioner.finish());
        pool.bytes()
    });
    assert!(sizes[0] >= 800_000 && sizes == [sizes[0]; 3], "{sizes:?}");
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
