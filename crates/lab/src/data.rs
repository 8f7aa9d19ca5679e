//! Columns of keys, over the whole domain of their type.

use fastrand::Rng;
use knapdb_index::Workers;
use knapdb_kernels::{HugeBuffer, Key, OutOfMemory, SEGMENT_ROWS};

const SKEWED_SHARE: f64 = 0.9;
const DISTINCT_KEYS: u64 = 1000;
/// How far a clustered key may be from its place in the sorted order.
const CLUSTER_ROWS: u64 = 100_000;

/// How keys are spread over the domain and over the rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    /// Any key is as likely as another
    Uniform,
    /// 90% of the rows lie in the middle tenth
    Skewed,
    /// Key k is drawn in proportion to 1/k
    Zipf,
    /// 1,000 distinct keys, evenly spaced
    Duplicates,
    /// Evenly spread, in order
    Sorted,
    /// In order, but for a shuffle within 100,000 rows
    Clustered,
}

impl Data {
    /// Every one.
    pub const ALL: [Self; 6] =
        [Self::Uniform, Self::Skewed, Self::Zipf, Self::Duplicates, Self::Sorted, Self::Clustered];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Skewed => "skewed",
            Self::Zipf => "zipf",
            Self::Duplicates => "duplicates",
            Self::Sorted => "sorted",
            Self::Clustered => "clustered",
        }
    }

    /// A column of `rows` keys. The same seed gives the same keys on any number of threads.
    pub fn generate<K: Key>(
        self,
        rows: usize,
        seed: u64,
        workers: &Workers,
    ) -> Result<HugeBuffer<K>, OutOfMemory> {
        let mut keys = HugeBuffer::zeroed(rows)?;
        let mut seeds = Rng::with_seed(seed);
        let mut segments: Vec<_> =
            keys.chunks_mut(SEGMENT_ROWS).enumerate().map(|chunk| (chunk, seeds.fork())).collect();
        workers.each(&mut segments, |((segment, keys), rng)| {
            for (row, key) in (*segment * SEGMENT_ROWS..).zip(keys.iter_mut()) {
                *key = self.key(rng, row as u64, rows as u64);
            }
        });
        Ok(keys)
    }

    fn key<K: Key>(self, rng: &mut Rng, row: u64, rows: u64) -> K {
        const TENTH: u64 = u64::MAX / 10;
        let wide = match self {
            Self::Uniform => rng.u64(..),
            Self::Skewed if rng.f64() < SKEWED_SHARE => u64::MAX / 2 - TENTH / 2 + rng.u64(..TENTH),
            Self::Skewed => (u64::MAX / 2 + TENTH / 2).wrapping_add(rng.u64(..9 * TENTH)),
            Self::Zipf => return K::truncate(((rng.f64() * f64::from(K::BITS)).exp2() - 1.0) as u64),
            Self::Duplicates => rng.u64(..DISTINCT_KEYS) * (u64::MAX / DISTINCT_KEYS),
            Self::Sorted => row * (u64::MAX / rows),
            Self::Clustered => {
                let step = u64::MAX / (rows + CLUSTER_ROWS);
                row * step + rng.u64(..CLUSTER_ROWS * step)
            }
        };
        K::truncate(wide >> (u64::BITS - K::BITS))
    }
}

#[cfg(test)]
mod tests {
    use knapdb_kernels::Simd;

    use super::*;

    fn keys(data: Data) -> Vec<u32> {
        data.generate(200_000, 1, &Workers::single(Simd::PORTABLE)).unwrap().to_vec()
    }

    fn percent(keys: &[u32], low: f64, high: f64) -> usize {
        let inside =
            keys.iter().filter(|&&key| (low..high).contains(&(f64::from(key) / f64::from(u32::MAX))));
        (inside.count() * 100 + keys.len() / 2) / keys.len()
    }

    #[test]
    fn each_shape_is_what_its_name_says() {
        assert_eq!(percent(&keys(Data::Uniform), 0.2, 0.5), 30);
        assert_eq!(percent(&keys(Data::Skewed), 0.45, 0.55), 90);
        assert_eq!(percent(&keys(Data::Zipf), 0.0, 1.0 / 65536.0), 50);
        assert_eq!(keys(Data::Duplicates).into_iter().collect::<std::collections::HashSet<_>>().len(), 1000);
        assert!(keys(Data::Sorted).is_sorted());
        let clustered = keys(Data::Clustered);
        assert!(!clustered.is_sorted() && clustered.iter().zip(&clustered[100_000..]).all(|(a, b)| a <= b));
    }
}
