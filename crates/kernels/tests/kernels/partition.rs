//! Partitioning, in every form.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_kernels::*;

use crate::{assert_same_pairs, columns, near, row_ids};

fn fanouts<K: Key>(rng: &mut Rng, keys: &[K]) -> [Fanout<K>; 3] {
    let domain =
        keys.iter().min().zip(keys.iter().max()).map_or(KeyRange::ALL, |(&a, &b)| KeyRange::new(a, b));
    let mut cuts: Vec<_> = (0..rng.usize(..600)).map(|_| near(rng, keys)).collect();
    cuts.retain(|&cut| domain.low <= cut && cut < domain.high);
    cuts.sort_unstable();
    cuts.dedup();
    [
        Fanout::Radix(Radix::new(domain, rng.u32(1..=10))),
        Fanout::Splitters(Splitters::new(domain, &cuts)),
        Fanout::Splitters(Splitters::rounded(domain, &cuts)),
    ]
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
                let mut partitioner = Partitioner::new(fanout.clone(), &Pool::new(keys.len()));
                let cut = rng.usize(..=keys.len());
                partitioner.reserve(cut).unwrap();
                partitioner.push_run(simd, Run { keys: &keys, rows: &rows }.slice(..cut));
                partitioner.reserve(keys.len() - cut).unwrap();
                partitioner.push(simd, &keys[cut..], RowId(cut as u32));
                for (bucket, expected) in expected.iter().enumerate() {
                    let mut seen = Vec::<RowId>::new();
                    partitioner.for_each_run::<true>(bucket, |_, rows| seen.extend(rows));
                    assert_eq!((partitioner.len(bucket), &seen), (seen.len(), &expected.1), "{simd:?}");
                }
                let finished: Vec<_> = partitioner.finish().iter().map(contents).collect();
                assert_eq!(finished, expected, "{simd:?}");

                let mut pairs = Pairs::zeroed(keys.len()).unwrap();
                let mut rest = pairs.run_mut();
                let places = expected.iter().map(|bucket| rest.take_front(bucket.0.len())).collect();
                let mut scatterer = Scatterer::new(&*fanout, places);
                scatterer.push(simd, Run { keys: &keys, rows: &rows });
                scatterer.finish();
                assert!(pairs.run().rows.iter().eq(expected.iter().flat_map(|bucket| &bucket.1)), "{simd:?}");
                assert_same_pairs(&keys, pairs.run().keys, pairs.run().rows);
            }
        }
    }
}

#[test]
fn partitioning_is_stable_and_readable_at_every_step() {
    partitions_agree::<u32>();
    partitions_agree::<u64>();
}

fn packs_agree<K: Key>() {
    for (mut rng, keys) in columns::<K>() {
        for percent in [0, 3, 50, 100] {
            let word = |_| (0..64).fold(0, |word, bit| word | u64::from(rng.u32(..100) < percent) << bit);
            let mask: Vec<_> = (0..keys.len().div_ceil(64)).map(word).collect();
            let marked = keys.iter().zip(77..).enumerate().filter(|&(at, _)| Mask::is_set(&mask, at));
            let expected: Vec<_> = marked.map(|(_, (&key, row))| (key, RowId(row))).collect();
            for simd in Simd::available() {
                let mut packed = Vec::new();
                simd.pack(&keys, RowId(77), &mask, &mut |run| {
                    packed.extend(run.keys.iter().copied().zip(run.rows.iter().copied()))
                });
                assert!(packed == expected, "{simd:?}, {percent}% of {} keys", keys.len());
            }
        }
    }
}

#[test]
fn packing_keeps_the_marked_rows_in_order() {
    packs_agree::<u32>();
    packs_agree::<u64>();
}

fn splits_agree<K: Key>() {
    for (mut rng, original) in columns::<K>() {
        let halves = Arc::new(Fanout::Radix(Radix::new(KeyRange::ALL, 1)));
        let pieces = Radix::new(KeyRange::<K>::ALL, rng.u32(1..=8));
        for simd in Simd::available() {
            let pool = Pool::new(original.len());
            let mut partitioner = Partitioner::new(halves.clone(), &pool);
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
        let mut partitioner = Partitioner::new(fanout.clone(), &pool);
        partitioner.reserve(100_000).unwrap();
        partitioner.push(Simd::PORTABLE, &vec![5; 100_000], RowId(0));
        drop(partitioner.finish());
        pool.bytes()
    });
    assert!(sizes[0] >= 800_000 && sizes == [sizes[0]; 3], "{sizes:?}");
}

fn techniques_agree<K: Key>() {
    use Technique::*;
    for (mut rng, keys) in columns::<K>() {
        let radix = Radix::new(KeyRange::ALL, rng.u32(1..=10));
        let input: Vec<_> = (0..).zip(keys).map(|(row, key)| [key, K::truncate(row)]).collect();
        let mut expected = input.clone();
        expected.sort_by_key(|entry| radix.bucket(entry[0]));
        for simd in Simd::available() {
            for technique in
                [Plain, PlainPrefetched, Buffered(1), Buffered(3), Streamed(2), Prefetched(4), MicroRows]
            {
                let mut output = HugeBuffer::zeroed(input.len()).unwrap();
                let ends = simd.partition_by(technique, radix, &input, &mut output).unwrap();
                assert!(output[..] == expected[..], "{simd:?}, {technique:?}");
                assert_eq!(ends[0], expected.partition_point(|entry| radix.bucket(entry[0]) == 0));
            }
        }
    }
}

#[test]
fn each_step_of_the_study_is_a_stable_sort_by_bucket() {
    techniques_agree::<u32>();
    techniques_agree::<u64>();
}

fn columns_scatter<K: Key>() {
    for (mut rng, values) in columns::<K>() {
        let (fanout, mut expected) = (rng.u32(1..70), vec![Vec::new(); 70]);
        let buckets: Vec<_> = values.iter().map(|_| rng.u32(..fanout)).collect();
        buckets.iter().zip(&values).for_each(|(&bucket, &value)| expected[bucket as usize].push(value));
        for simd in Simd::available() {
            let mut output = HugeBuffer::zeroed(values.len()).unwrap();
            let (mut rest, cut) = (&mut output[..], rng.usize(..=values.len()));
            let mut scatterer = ColumnScatterer::new(
                expected.iter().map(|bucket| rest.split_off_mut(..bucket.len()).unwrap()).collect(),
            )
            .unwrap();
            scatterer.push(simd, &buckets[..cut], &values[..cut]);
            scatterer.push(simd, &buckets[cut..], &values[cut..]);
            scatterer.finish();
            assert!(output[..] == expected.concat(), "{simd:?}");
        }
    }
}

#[test]
fn a_column_is_scattered_in_order() {
    columns_scatter::<u32>();
    columns_scatter::<u64>();
}
