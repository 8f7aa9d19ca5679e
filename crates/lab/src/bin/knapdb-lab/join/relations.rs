//! The relations of Balkesen et al.: R has each key once, and every row of S has one of R's keys.

use anyhow::Result;
use fastrand::Rng;
use knapdb_index::Workers;
use knapdb_kernels::{HugeBuffer, Key, SEGMENT_ROWS};

/// A prime above any number of rows, so that multiplying by it shuffles them.
const STRIDE: u64 = 4_294_967_311;

pub(super) struct Relation<K: Key> {
    pub(super) keys: HugeBuffer<K>,
    pub(super) payloads: HugeBuffer<K>,
}

#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// Of R and of S.
    pub(super) rows: [usize; 2],
    pub(super) zipf: f64,
    pub(super) is_sparse: bool,
    pub(super) seed: u64,
}

/// What a pair of payloads adds to the checksum.
#[inline(always)]
pub(super) fn mix<K: Key>(r: K, s: K) -> u64 {
    (r.widen() | 1).wrapping_mul(s.widen() ^ 0x9E37_79B9)
}

impl Shape {
    /// The key and the payload of R's row of this rank. Sparse keys have equal low bits, as far as they can.
    fn row<K: Key>(self, rank: u64) -> (K, K) {
        let number = rank * (STRIDE % self.rows[0] as u64) % self.rows[0] as u64;
        let spare_bits =
            if self.is_sparse { (self.rows[0] as u64).leading_zeros() - (u64::BITS - K::BITS) } else { 0 };
        (K::truncate(number << spare_bits), K::truncate(number * 7 + 3))
    }

    /// A rank drawn in proportion to 1 / rank<sup>z</sup>, by inverting the continuous distribution.
    fn rank(self, rng: &mut Rng) -> u64 {
        let (end, power) = (self.rows[0] as f64 + 1.0, 1.0 - self.zipf);
        match self.zipf {
            0.0 => rng.u64(..self.rows[0] as u64),
            1.0 => end.powf(rng.f64()) as u64 - 1,
            _ => ((1.0 + rng.f64() * (end.powf(power) - 1.0)).powf(power.recip()) as u64).saturating_sub(1),
        }
        .min(self.rows[0] as u64 - 1)
    }

    /// R, S and the checksum of their join.
    pub(super) fn generate<K: Key>(self, workers: &Workers) -> Result<(Relation<K>, Relation<K>, u64)> {
        let empty = |rows| {
            anyhow::Ok(Relation::<K> { keys: HugeBuffer::zeroed(rows)?, payloads: HugeBuffer::zeroed(rows)? })
        };
        let (mut r, mut s, mut rng) = (empty(self.rows[0])?, empty(self.rows[1])?, Rng::with_seed(self.seed));
        // Each row goes to a random place among those before it, which shuffles them all.
        for rank in 0..self.rows[0] {
            let place = rng.usize(..=rank);
            r.keys[rank] = r.keys[place];
            r.keys[place] = K::truncate(rank as u64);
        }
        r.keys
            .iter_mut()
            .zip(&mut *r.payloads)
            .for_each(|(key, payload)| (*key, *payload) = self.row(key.widen()));
        let chunks = s.keys.chunks_mut(SEGMENT_ROWS).zip(s.payloads.chunks_mut(SEGMENT_ROWS));
        let mut tasks: Vec<_> = chunks.map(|chunk| (chunk, rng.fork())).collect();
        let checksums = workers.map_at_home(&mut tasks, |((keys, payloads), rng)| {
            let mut checksum = 0u64;
            for (key, payload) in keys.iter_mut().zip(payloads.iter_mut()) {
                let partner;
                ((*key, partner), *payload) = (self.row(self.rank(rng)), K::truncate(rng.u64(..)));
                checksum = checksum.wrapping_add(mix(partner, *payload));
            }
            checksum
        });
        Ok((r, s, checksums.into_iter().fold(0, u64::wrapping_add)))
    }
}
