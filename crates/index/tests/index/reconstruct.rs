//! Every way to reconstruct tuples, against a plain loop.

use std::sync::Arc;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::{CrackKernel, KeyRange, Simd};

use crate::conformance::workers;

fn table(rng: &mut Rng, rows: usize, last_key: u32) -> (Vec<u32>, Vec<Vec<u32>>) {
    let mut column = |last| (0..rows).map(|_| rng.u32(..=last)).collect::<Vec<_>>();
    (column(last_key), (0..4).map(|_| column(u32::MAX)).collect())
}

#[test]
fn every_way_gives_the_sums_of_a_scan() {
    let workers = workers(Simd::detect().unwrap(), 3);
    for (rows, last_key) in [(0, 9), (1, 9), (500, 0), (3000, 40), (150_000, u32::MAX)] {
        let mut rng = Rng::with_seed(rows as u64);
        let (keys, attributes) = table(&mut rng, rows, last_key);
        let column: Arc<dyn Keys<u32>> = Arc::new(PlainKeys::new(workers.simd(), keys.clone()));
        let attributes: Vec<_> = attributes.iter().map(Vec::as_slice).collect();
        for way in Reconstruction::ALL {
            let mut projector =
                way.start(&column, &attributes, rng.choice(CrackKernel::ALL).unwrap(), &workers).unwrap();
            for _ in 0..40 {
                let low = rng.u32(..=last_key);
                let range = KeyRange::new(low, low.saturating_add(rng.u32(..=last_key / 3 + 1)));
                let asked: Vec<_> = (0..rng.usize(..3)).map(|_| rng.usize(..4)).collect();
                let sum = |&attribute: &usize| {
                    let matching =
                        keys.iter().zip(attributes[attribute]).filter(|pair| range.contains(*pair.0));
                    matching.map(|pair| u64::from(*pair.1)).sum()
                };
                assert_eq!(
                    projector.sums(range, &asked).unwrap(),
                    asked.iter().map(sum).collect::<Vec<u64>>(),
                    "{way:?}"
                );
            }
        }
    }
}

#[test]
fn each_way_copies_what_it_is_meant_to() {
    const ROWS: usize = 1_000_000;
    let (workers, (keys, attributes)) =
        (workers(Simd::PORTABLE, 2), table(&mut Rng::with_seed(1), ROWS, u32::MAX));
    let column: Arc<dyn Keys<u32>> = Arc::new(PlainKeys::new(workers.simd(), keys));
    let attributes: Vec<_> = attributes.iter().map(Vec::as_slice).collect();
    let bytes_a_row = Reconstruction::ALL.map(|way| {
        let mut projector = way.start(&column, &attributes, CrackKernel::Simd, &workers).unwrap();
        projector.sums(KeyRange::new(5, u32::MAX / 12), &[0, 2]).unwrap();
        projector.bytes() / ROWS
    });
    assert_eq!(bytes_a_row, [8, 16, 9, 20, 24, 16, 16, 20, 12]);
}
