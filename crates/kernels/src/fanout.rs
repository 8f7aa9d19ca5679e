//! Rules that send each key to a bucket. All but [`Digit`] keep order: a greater key never gets an
//! earlier bucket.

use crate::{Key, KeyRange, Simd};

/// The most buckets that splitters can make.
const MAX_BUCKETS: usize = 4096;
/// A search may look this far past its start.
const SEARCH_TABLE_LEN: usize = 2 * MAX_BUCKETS;
const SLOTS: usize = 1 << 14;
/// Bits of a float's fraction that tell slots apart on the logarithmic scale.
const LOG_FRACTION_BITS: u32 = 7;
/// Keys that are classified at a time for a histogram.
const COUNT_ROWS: usize = 512;

/// A way to send each key to a bucket.
pub trait Rule<K>: Send + Sync {
    /// How many buckets there are.
    fn buckets(&self) -> usize;

    /// Writes the bucket of each key.
    fn classify(&self, simd: Simd, keys: &[K], buckets: &mut [u32]);

    /// Adds one to the count of each key's bucket.
    fn count(&self, simd: Simd, keys: &[K], counts: &mut [usize]) {
        let mut buckets = [0; COUNT_ROWS];
        for keys in keys.chunks(COUNT_ROWS) {
            self.classify(simd, keys, &mut buckets);
            buckets[..keys.len()].iter().for_each(|&bucket| counts[bucket as usize] += 1);
        }
    }
}

#[inline(always)]
fn classify_each<K: Key>(simd: Simd, keys: &[K], buckets: &mut [u32], bucket_of: impl Fn(K) -> usize) {
    simd.vectorize(
        #[inline(always)]
        move || {
            for (&key, bucket) in keys.iter().zip(buckets) {
                *bucket = bucket_of(key) as u32;
            }
        },
    );
}

/// Buckets by some bits of a key's distance from `base`, whatever the bits above them are.
#[derive(Clone, Copy, Debug)]
pub struct Digit<K> {
    /// The least key.
    pub base: K,
    /// The lowest bit of the digit.
    pub shift: u32,
    /// Its width.
    pub bits: u32,
}

impl<K: Key> Digit<K> {
    /// The key's distance from the base, without the bits below the digit.
    #[inline(always)]
    pub fn prefix(self, key: K) -> u64 {
        key.wrapping_sub(self.base).shift_right(self.shift).widen()
    }
}

impl<K: Key> Rule<K> for Digit<K> {
    fn buckets(&self) -> usize {
        1 << self.bits
    }

    fn classify(&self, simd: Simd, keys: &[K], buckets: &mut [u32]) {
        let (digit, mask) = (*self, self.buckets() - 1);
        classify_each(simd, keys, buckets, move |key| digit.prefix(key) as usize & mask);
    }
}

/// Buckets of equal width, a power of two. Keys outside the domain go to the nearer end.
#[derive(Clone, Copy, Debug)]
pub struct Radix<K> {
    domain: KeyRange<K>,
    shift: u32,
}

impl<K: Key> Radix<K> {
    /// The narrowest buckets of which at most 2<sup>`bits`</sup> cover `domain`; `bits` is 1 to 31.
    pub fn new(domain: KeyRange<K>, bits: u32) -> Self {
        let used_bits = u64::BITS - domain.span().widen().leading_zeros();
        Self { domain, shift: used_bits.saturating_sub(bits.clamp(1, 31)) }
    }

    /// Buckets of 2<sup>`shift`</sup> keys over `domain`; `shift` is less than the key's width.
    pub fn with_shift(domain: KeyRange<K>, shift: u32) -> Self {
        Self { domain, shift }
    }

    /// The same domain with each bucket cut into 2<sup>`bits`</sup>, or into single keys if sooner.
    pub fn finer(self, bits: u32) -> Self {
        Self { shift: self.shift.saturating_sub(bits), ..self }
    }

    /// Each bucket spans 2<sup>`shift`</sup> keys.
    pub fn shift(self) -> u32 {
        self.shift
    }

    /// How many buckets there are.
    pub fn buckets(self) -> usize {
        self.bucket(self.domain.high) + 1
    }

    /// The bucket of `key`.
    #[inline(always)]
    pub fn bucket(self, key: K) -> usize {
        let inside = key.max(self.domain.low).min(self.domain.high);
        inside.wrapping_sub(self.domain.low).shift_right(self.shift).widen() as usize
    }

    /// The keys of the domain that go to `bucket`.
    #[inline]
    pub fn keys(self, bucket: usize) -> KeyRange<K> {
        let low = self.domain.low.widen() + ((bucket as u64) << self.shift);
        let high = low.saturating_add((1 << self.shift) - 1).min(self.domain.high.widen());
        KeyRange::new(low, high).cast()
    }
}

impl<K: Key> Rule<K> for Radix<K> {
    fn buckets(&self) -> usize {
        Radix::buckets(*self)
    }

    fn classify(&self, simd: Simd, keys: &[K], buckets: &mut [u32]) {
        let radix = *self;
        classify_each(simd, keys, buckets, move |key| radix.bucket(key));
    }
}

/// Buckets with any bounds. A table of slots finds the first bucket that a key can be in, and a
/// short branch-free search does the rest.
pub struct Splitters<K> {
    domain: KeyRange<K>,
    buckets: usize,
    /// Each bucket's greatest key; from the last bucket on, the greatest key there is.
    lasts: Box<[K; SEARCH_TABLE_LEN]>,
    scale: Scale<K>,
    first_bucket: Box<[u16; SLOTS]>,
    /// Halvings needed to search the most crowded slot.
    depth: u32,
}

/// How keys are spread over slots. Long-tailed keys crowd a linear scale.
#[derive(Clone, Copy)]
enum Scale<K> {
    Linear(Radix<K>),
    Logarithmic { base: K },
}

#[inline(always)]
fn log_slot<K: Key>(base: K, key: K) -> usize {
    let distance = key.max(base).wrapping_sub(base).widen() as f32 + 1.0;
    let shift = f32::MANTISSA_DIGITS - 1 - LOG_FRACTION_BITS;
    ((distance.to_bits() - 1f32.to_bits()) >> shift) as usize
}

impl<K: Key> Scale<K> {
    #[inline(always)]
    fn slot(self, key: K) -> usize {
        match self {
            Self::Linear(radix) => radix.bucket(key),
            Self::Logarithmic { base } => log_slot(base, key),
        }
    }

    /// The scale over `spread` that tells `cuts` apart best.
    fn best(spread: KeyRange<K>, cuts: &[K]) -> Self {
        let linear = Self::Linear(Radix::new(spread, SLOTS.ilog2()));
        let logarithmic = Self::Logarithmic { base: cuts.first().copied().unwrap_or(spread.low) };
        if linear.depth(cuts) <= logarithmic.depth(cuts) { linear } else { logarithmic }
    }

    /// A cut after the last key of a slot needs no search.
    fn depth(self, cuts: &[K]) -> u32 {
        let is_inside = |&&cut: &&K| cut.next().is_some_and(|next| self.slot(next) == self.slot(cut));
        let crowds = cuts.chunk_by(|&a, &b| self.slot(a) == self.slot(b));
        usize::BITS
            - crowds.map(|crowd| crowd.iter().filter(is_inside).count()).max().unwrap_or(0).leading_zeros()
    }

    /// The greatest key whose slot is at most `slot`.
    fn last_key(self, slot: usize) -> K {
        let with_bit = |key: u64, bit: u32| {
            let higher = key | 1 << bit;
            if self.slot(K::truncate(higher)) <= slot { higher } else { key }
        };
        K::truncate((0..K::BITS).rev().fold(0, with_bit))
    }
}

impl<K: Key> Splitters<K> {
    /// Cuts `domain` after each key of `cuts`.
    ///
    /// # Panics
    /// Unless the cuts rise strictly, lie before the domain's last key and make at most
    /// 4,096 buckets.
    pub fn new(domain: KeyRange<K>, cuts: &[K]) -> Self {
        Self::on_scale(domain, cuts, Scale::best(spread(domain, cuts), cuts))
    }

    /// As [`Splitters::new`], but each cut moves to an end of its slot, so that no key needs a
    /// search. Cuts that share a slot become one. The first and the last move apart.
    pub fn rounded(domain: KeyRange<K>, cuts: &[K]) -> Self {
        // A slot to spare at each end keeps outliers apart from the keys between the cuts.
        let KeyRange { low, high } = spread(domain, cuts).cast::<u64>();
        let margin = (high - low) / (SLOTS as u64 / 4) + 1;
        let wider = KeyRange::new(low.saturating_sub(margin), high.saturating_add(margin));
        let scale = Scale::best(wider.intersect(domain.cast()).map_or(domain, KeyRange::cast), cuts);
        let before_first = cuts.first().and_then(|&first| scale.slot(first.next()?).checked_sub(1));
        let slots = before_first.into_iter().chain(cuts.iter().skip(1).map(|&cut| scale.slot(cut)));
        let mut cuts: Vec<_> = slots.map(|slot| scale.last_key(slot)).collect();
        cuts.dedup();
        cuts.retain(|&cut| cut < domain.high);
        Self::on_scale(domain, &cuts, scale)
    }

    fn on_scale(domain: KeyRange<K>, cuts: &[K], scale: Scale<K>) -> Self {
        assert!(cuts.len() < MAX_BUCKETS && cuts.is_sorted_by(|a, b| a < b));
        assert!(cuts.iter().all(|&cut| domain.low <= cut && cut < domain.high));
        let mut lasts = Box::new([K::MAX; SEARCH_TABLE_LEN]);
        lasts[..cuts.len()].copy_from_slice(cuts);
        let (mut first_bucket, mut filled) = (Box::new([cuts.len() as u16; SLOTS]), 0);
        for (bucket, &cut) in (0..).zip(cuts) {
            let end = scale.slot(cut) + 1;
            first_bucket[std::mem::replace(&mut filled, end)..end].fill(bucket);
        }
        Self { domain, buckets: cuts.len() + 1, lasts, scale, first_bucket, depth: scale.depth(cuts) }
    }

    #[inline(always)]
    fn search(&self, slot: usize, key: K, depth: u32) -> usize {
        let mut bucket = usize::from(self.first_bucket[slot % SLOTS]);
        for level in (0..depth).rev() {
            let last = self.lasts[(bucket + (1 << level) - 1) % SEARCH_TABLE_LEN];
            bucket += usize::from(last < key) << level;
        }
        bucket
    }

    fn keys(&self, bucket: usize) -> KeyRange<K> {
        let after = |earlier: usize| self.lasts[earlier].wrapping_add(K::truncate(1));
        let low = bucket.checked_sub(1).map_or(self.domain.low, after);
        KeyRange::new(low, self.lasts[bucket].min(self.domain.high))
    }

    fn classify(&self, simd: Simd, keys: &[K], buckets: &mut [u32]) {
        // Each scale gets a loop of its own, which the compiler can vectorize.
        match self.scale {
            Scale::Linear(radix) => radix.classify(simd, keys, buckets),
            Scale::Logarithmic { base } => classify_each(simd, keys, buckets, move |key| log_slot(base, key)),
        }
        // The usual depths get a loop of their own, with the search unrolled.
        macro_rules! search_all {
            ($depth:expr) => {
                for (&key, slot) in keys.iter().zip(buckets) {
                    *slot = self.search(*slot as usize, key, $depth) as u32;
                }
            };
        }
        match self.depth {
            0 => search_all!(0),
            1 => search_all!(1),
            2 => search_all!(2),
            3 => search_all!(3),
            depth => search_all!(depth),
        }
    }
}

/// The keys from the first cut to the last.
fn spread<K: Key>(domain: KeyRange<K>, cuts: &[K]) -> KeyRange<K> {
    cuts.first().zip(cuts.last()).map_or(domain, |(&low, &high)| KeyRange::new(low, high))
}

/// Either rule for choosing a key's bucket.
pub enum Fanout<K> {
    /// For evenly spread keys: a shift.
    Radix(Radix<K>),
    /// For skewed keys: a search.
    Splitters(Splitters<K>),
}

impl<K: Key> Fanout<K> {
    /// The bucket of `key`.
    #[inline]
    pub fn bucket(&self, key: K) -> usize {
        match self {
            Self::Radix(radix) => radix.bucket(key),
            Self::Splitters(splitters) => splitters.search(splitters.scale.slot(key), key, splitters.depth),
        }
    }

    /// The keys of the domain that go to `bucket`.
    #[inline]
    pub fn keys(&self, bucket: usize) -> KeyRange<K> {
        match self {
            Self::Radix(radix) => radix.keys(bucket),
            Self::Splitters(splitters) => splitters.keys(bucket),
        }
    }
}

impl<K: Key> Rule<K> for Fanout<K> {
    fn buckets(&self) -> usize {
        match self {
            Self::Radix(radix) => radix.buckets(),
            Self::Splitters(splitters) => splitters.buckets,
        }
    }

    fn classify(&self, simd: Simd, keys: &[K], buckets: &mut [u32]) {
        match self {
            Self::Radix(radix) => radix.classify(simd, keys, buckets),
            Self::Splitters(splitters) => splitters.classify(simd, keys, buckets),
        }
    }
}
