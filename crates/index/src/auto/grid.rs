//! Where every key belongs: its bucket, and its piece within the bucket.
//!
//! The grid is fixed before any row moves. A piece is then a known range of keys from the start,
//! so a column can be summarised piece by piece in table order, with no random reads.

use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{Fanout, Key, KeyRange, Radix, Rule, Simd, Splitters};

use crate::{Keys, sample_rows};

/// With more buckets, their write-combining buffers fall out of cache.
const MAX_BUCKET_BITS: u32 = 10;
/// A bucket of this many rows is split in the second-level cache.
const BUCKET_ROWS: usize = 1 << 16;
/// A SIMD scan finishes a piece of this size sooner than a search would.
const PIECE_ROWS: usize = 1024;
/// Small columns get small buckets and pieces, down to this many of each.
const MIN_BUCKETS: usize = 8;
const MIN_PIECES: usize = 64;
const SAMPLES_PER_BUCKET: usize = 8;
/// Equal widths are given up if a bucket draws this many times its share of the sample.
const MAX_IMBALANCE: usize = 4;

/// The rows that a piece is meant to hold at most, in a column of `rows`.
pub(super) fn piece_rows(rows: usize) -> usize {
    (rows / MIN_PIECES).clamp(1, PIECE_ROWS)
}

pub(super) struct Grid<K> {
    pub(super) fanout: Arc<Fanout<K>>,
    pub(super) domain: KeyRange<K>,
    /// The rows that a piece is meant to hold at most.
    pub(super) piece_rows: usize,
    /// Piece `p` of bucket `b` has the number `b << piece_bits | p`.
    piece_bits: u32,
    /// For splitters: each bucket's first key, and the width of its pieces as a shift.
    origins: Vec<(K, u32)>,
}

/// A query's ranges, as whole pieces and what is left over at their edges.
pub(super) struct Cut<K> {
    pub(super) pieces: Vec<Range<usize>>,
    pub(super) edges: Vec<KeyRange<K>>,
}

impl<K: Key> Grid<K> {
    pub(super) fn plan(keys: &dyn Keys<K>, domain: KeyRange<K>) -> Self {
        let all_rows = keys.rows();
        let rows = all_rows - keys.segments().iter().map(|segment| segment.nulls).sum::<usize>();
        let bucket_bits = (rows / BUCKET_ROWS).max(MIN_BUCKETS).ilog2().min(MAX_BUCKET_BITS);
        let piece_rows = piece_rows(rows);
        let wanted = (SAMPLES_PER_BUCKET << bucket_bits).saturating_mul(all_rows) / rows;
        let picked = sample_rows(keys.segments(), wanted);
        let mut sample: Vec<_> = picked.into_iter().filter_map(|row| keys.get(row)).collect();

        let radix = Radix::new(domain, bucket_bits);
        let mut drawn = vec![0; radix.buckets()];
        sample.iter().for_each(|&key| drawn[radix.bucket(key)] += 1);
        let share = (sample.len() / radix.buckets()).max(1);
        let piece_bits_for = |buckets: usize| rows.div_ceil(buckets * piece_rows).next_power_of_two().ilog2();
        if radix.shift() == 0 || drawn.iter().all(|&drawn| drawn <= share * MAX_IMBALANCE) {
            let piece_bits = piece_bits_for(radix.buckets()).max(1).min(radix.shift());
            return Self {
                fanout: Arc::new(Fanout::Radix(radix)),
                domain,
                piece_rows,
                piece_bits,
                origins: Vec::new(),
            };
        }

        sample.sort_unstable();
        let share = sample.len().div_ceil(1 << bucket_bits);
        let cuts = balanced_cuts(&sample, share, domain);
        let rounded = Fanout::Splitters(Splitters::rounded(domain, &cuts));
        let fanout = Arc::new(match is_balanced(&rounded, &sample, share) {
            true => rounded,
            false => Fanout::Splitters(Splitters::new(domain, &cuts)),
        });
        // A bucket's width is no power of two, so up to half of its pieces go unused.
        let piece_bits = piece_bits_for(1 << bucket_bits) + 1;
        let origin = |bucket| (fanout.keys(bucket).low, Radix::new(fanout.keys(bucket), piece_bits).shift());
        let origins = (0..fanout.buckets()).map(origin).collect();
        Self { fanout, domain, piece_rows, piece_bits, origins }
    }

    pub(super) fn buckets(&self) -> usize {
        self.fanout.buckets()
    }

    /// Piece numbers set aside for each bucket.
    pub(super) fn pieces_per_bucket(&self) -> usize {
        1 << self.piece_bits
    }

    /// One more than the greatest piece number.
    pub(super) fn piece_numbers(&self) -> usize {
        self.buckets() << self.piece_bits
    }

    /// The rule that splits `bucket` into its pieces.
    pub(super) fn pieces_of(&self, bucket: usize) -> Radix<K> {
        let shift = match &*self.fanout {
            Fanout::Radix(radix) => radix.shift() - self.piece_bits,
            Fanout::Splitters(_) => self.origins[bucket].1,
        };
        Radix::with_shift(self.fanout.keys(bucket), shift)
    }

    /// The number of the piece that holds `key`, and that piece's keys.
    fn piece(&self, key: K) -> (usize, KeyRange<K>) {
        let bucket = self.fanout.bucket(key);
        let pieces = self.pieces_of(bucket);
        let piece = pieces.bucket(key);
        (bucket << self.piece_bits | piece, pieces.keys(piece))
    }

    /// Writes each key's piece number. A key outside the domain gets an arbitrary number.
    pub(super) fn classify(&self, simd: Simd, keys: &[K], pieces: &mut [u32]) {
        match &*self.fanout {
            Fanout::Radix(radix) => radix.finer(self.piece_bits).classify(simd, keys, pieces),
            fanout => {
                fanout.classify(simd, keys, pieces);
                for (&key, number) in keys.iter().zip(pieces) {
                    let (low, shift) = self.origins[*number as usize];
                    *number =
                        *number << self.piece_bits | key.wrapping_sub(low).shift_right(shift).widen() as u32;
                }
            }
        }
    }

    /// Cuts `ranges` at the piece bounds. `held` gives the least and greatest key that a piece
    /// really holds, where that is known: a range that covers those covers the piece.
    pub(super) fn cut(
        &self,
        ranges: &[KeyRange<K>],
        held: impl Fn(usize, usize) -> Option<KeyRange<K>>,
    ) -> Cut<K> {
        let mut cut = Cut { pieces: Vec::new(), edges: Vec::new() };
        for range in ranges.iter().filter_map(|range| range.intersect(self.domain)) {
            let mut is_edge = |(number, keys): (usize, KeyRange<K>)| {
                let held = held(number >> self.piece_bits, number % self.pieces_per_bucket());
                let is_edge = !range.covers(held.unwrap_or(keys));
                cut.edges.extend(range.intersect(keys).filter(|_| is_edge));
                is_edge
            };
            let (first, last) = (self.piece(range.low), self.piece(range.high));
            let start = first.0 + usize::from(is_edge(first));
            let end = last.0 + 1 - usize::from(last.0 > first.0 && is_edge(last));
            if start < end {
                cut.pieces.push(start..end);
            }
        }
        cut
    }
}

/// Bucket bounds that give each bucket about `share` keys of the sorted `sample`. A key that draws
/// a share by itself gets a bucket to itself, and so do the outliers beyond each end of the sample.
fn balanced_cuts<K: Key>(sample: &[K], share: usize, domain: KeyRange<K>) -> Vec<K> {
    let before = |key: K| (key > domain.low).then(|| key.wrapping_sub(K::truncate(1)));
    let mut cuts: Vec<_> = sample.first().copied().and_then(before).into_iter().collect();
    let mut filled = 0;
    for equal in sample.chunk_by(K::eq) {
        if equal.len() >= share {
            cuts.extend(before(equal[0]));
        }
        filled += equal.len();
        if filled >= share {
            cuts.push(equal[0]);
            filled = 0;
        }
    }
    cuts.extend(sample.last());
    cuts.dedup();
    cuts.retain(|&cut| cut < domain.high);
    cuts
}

/// Whether no bucket draws far more than `share` of the sorted `sample`, and no key that draws a
/// share by itself has company. A bucket of one key may draw any number.
fn is_balanced<K: Key>(fanout: &Fanout<K>, sample: &[K], share: usize) -> bool {
    let mut rest = sample;
    (0..fanout.buckets()).map(|bucket| fanout.keys(bucket)).all(|keys| {
        let drawn;
        (drawn, rest) = rest.split_at(rest.iter().take_while(|&&key| key <= keys.high).count());
        keys.low == keys.high
            || (drawn.len() <= share * MAX_IMBALANCE
                && drawn.chunk_by(K::eq).all(|equal| equal.len() < share))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PlainKeys;

    fn plan(keys: &[u64]) -> Grid<u64> {
        let keys = PlainKeys::new(Simd::PORTABLE, keys.to_vec());
        Grid::plan(&keys, keys.domain().unwrap())
    }

    #[test]
    fn skewed_keys_get_balanced_buckets_and_a_dominant_key_its_own() {
        let mut rng = fastrand::Rng::with_seed(1);
        let key = |row| if row % 3 == 0 { 777 } else { rng.u64(..) >> rng.u32(..64) };
        let keys: Vec<_> = (0..1 << 21).map(key).collect();
        let grid = plan(&keys);
        let dominant = grid.fanout.bucket(777);
        assert_eq!(grid.fanout.keys(dominant), KeyRange::new(777, 777));
        let mut sizes = vec![0; grid.buckets()];
        keys.iter().for_each(|&key| sizes[grid.fanout.bucket(key)] += 1);
        sizes[dominant] = 0;
        assert!(sizes.iter().all(|&rows| rows < 4 * BUCKET_ROWS), "{sizes:?}");
    }

    #[test]
    fn outliers_get_buckets_apart_from_the_other_keys() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut keys: Vec<_> = (0..1 << 20).map(|_| (1 << 40) + rng.u64(..1 << 30)).collect();
        (keys[5], keys[6]) = (0, u64::MAX);
        let grid = plan(&keys);
        for outlier in [0, u64::MAX] {
            let bucket = grid.fanout.keys(grid.fanout.bucket(outlier));
            assert!(keys.iter().filter(|&&key| bucket.contains(key)).count() < keys.len() / 50);
        }
    }

    #[test]
    fn even_keys_need_no_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        let keys: Vec<_> = (0..1 << 20).map(|_| rng.u64(5000..90_000_000)).collect();
        assert!(matches!(*plan(&keys).fanout, Fanout::Radix(_)));
    }
}
