//! Filters over a slice of keys: count, totals, a bit mask, or the matching rows.

use crate::mask::WORD_BITS;
use crate::simd::Kernel;
use crate::vector::{READ_AHEAD_BYTES, Vector, read_ahead};
use crate::{Key, KeyRange, RowId, Simd};

/// Keys whose half-words can be added up in one lane without overflow, with room to spare.
const SUM_RUN_KEYS: usize = 1 << 16;

/// The count, sum, least and greatest of some keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    /// How many keys.
    pub count: u64,
    /// Their exact sum.
    pub sum: u128,
    /// The least key, or `u64::MAX` if there is none.
    pub min: u64,
    /// The greatest key, or 0 if there is none.
    pub max: u64,
}

impl Default for Totals {
    fn default() -> Self {
        Self { count: 0, sum: 0, min: u64::MAX, max: 0 }
    }
}

impl Totals {
    /// The totals of `count` copies of `key`.
    #[inline]
    pub fn repeated(key: impl Key, count: u64) -> Self {
        let key = key.widen();
        match count {
            0 => Self::default(),
            _ => Self { count, sum: u128::from(key) * u128::from(count), min: key, max: key },
        }
    }

    /// What is left without `removed`, the totals of some of its keys, if that can be told.
    pub fn without(self, removed: Self) -> Option<Self> {
        let keeps_ends = self.min == self.max || (self.min < removed.min && removed.max < self.max);
        match self.count - removed.count {
            0 => Some(Self::default()),
            count => (keeps_ends || removed.count == 0).then_some(Self {
                count,
                sum: self.sum - removed.sum,
                ..self
            }),
        }
    }

    /// Takes in the totals of other keys.
    #[inline]
    pub fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
    }
}

impl Simd {
    /// How many keys are in `range`.
    pub fn count<K: Key>(self, keys: &[K], range: KeyRange<K>) -> u64 {
        K::dispatch(self, Count { keys, range })
    }

    /// Appends each of `values` that has a flag other than zero beside it.
    pub fn keep_flagged(self, flags: &[u32], values: &[u32], out: &mut Vec<u32>) {
        // Both conversions reuse the vector, and compile to nothing.
        let mut rows: Vec<_> = std::mem::take(out).into_iter().map(RowId).collect();
        self.select(flags, bytemuck::cast_slice(values), KeyRange::new(1, u32::MAX), &mut rows);
        *out = rows.into_iter().map(|row| row.0).collect();
    }

    /// The totals of the keys in `range`, which must not wrap.
    pub fn totals<K: Key>(self, keys: &[K], range: KeyRange<K>) -> Totals {
        let mut totals = Totals::default();
        for keys in keys.chunks(SUM_RUN_KEYS) {
            totals.merge(K::dispatch(self, Sum { keys, range }));
        }
        totals
    }

    /// Sets bit `i` of `mask` if `keys[i]` is in `range`, and leaves the other bits alone.
    ///
    /// # Panics
    /// If `mask` has fewer bits than there are keys.
    pub fn mark<K: Key>(self, keys: &[K], range: KeyRange<K>, mask: &mut [u64]) {
        let mask = &mut mask[..keys.len().div_ceil(WORD_BITS)];
        K::dispatch(self, Mark { keys, range, mask });
    }

    /// Appends to `found`, in order, the rows whose key is in `range`.
    ///
    /// # Panics
    /// If `keys` and `rows` differ in length.
    pub fn select<K: Key>(self, keys: &[K], rows: &[RowId], range: KeyRange<K>, found: &mut Vec<RowId>) {
        assert_eq!(keys.len(), rows.len());
        K::dispatch(self, Select { keys, rows, range, found });
    }
}

/// A range in every lane.
struct Window<K: Key, V: Vector<K>> {
    cpu: V,
    low: V::Keys,
    span: V::Keys,
    /// Whether the keys are too many for the caller to have asked for them all.
    reads_ahead: bool,
}

impl<K: Key, V: Vector<K>> Window<K, V> {
    #[inline(always)]
    fn new(cpu: V, range: KeyRange<K>, keys: &[K]) -> Self {
        let reads_ahead = size_of_val(keys) > 2 * READ_AHEAD_BYTES;
        Self { cpu, low: cpu.splat(range.low), span: cpu.splat(range.span()), reads_ahead }
    }

    #[inline(always)]
    fn holds(&self, keys: V::Keys) -> V::Mask {
        self.cpu.at_most(self.cpu.sub(keys, self.low), self.span)
    }

    /// The matches among the first `LANES` keys, as bits.
    #[inline(always)]
    fn bits(&self, keys: &[K]) -> u32 {
        self.cpu.bits(self.holds(self.cpu.read(keys)))
    }

    /// The matches among 64 keys, as bits.
    #[inline(always)]
    fn word(&self, keys: &[K; WORD_BITS]) -> u64 {
        if self.reads_ahead {
            read_ahead(keys);
        }
        let mut word = 0;
        for lane in (0..WORD_BITS).step_by(V::LANES) {
            word |= u64::from(self.bits(&keys[lane..])) << lane;
        }
        word
    }
}

struct Count<'a, K> {
    keys: &'a [K],
    range: KeyRange<K>,
}

impl<K: Key> Kernel<K> for Count<'_, K> {
    type Output = u64;

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) -> u64 {
        let window = Window::new(cpu, self.range, self.keys);
        let (words, rest) = self.keys.as_chunks();
        let mut count = rest.iter().filter(|&&key| self.range.contains(key)).count() as u64;
        for keys in words {
            count += u64::from(window.word(keys).count_ones());
        }
        count
    }
}

/// At most [`SUM_RUN_KEYS`] keys.
struct Sum<'a, K> {
    keys: &'a [K],
    range: KeyRange<K>,
}

impl<K: Key> Kernel<K> for Sum<'_, K> {
    type Output = Totals;

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) -> Totals {
        let Self { keys, range } = self;
        let (window, high) = (Window::new(cpu, range, keys), cpu.splat(range.high));
        // A sum that wraps, and the sum of the high halves, which cannot, give the exact sum with
        // no widening. A key outside the range is further from either end than any key inside, so
        // the least distances need no mask.
        let (mut wrapped, mut high_halves) = (cpu.splat(K::MIN), cpu.splat(K::MIN));
        let (mut above_low, mut below_high) = (cpu.splat(K::MAX), cpu.splat(K::MAX));
        let mut totals = Totals::default();
        macro_rules! add_vectors {
            ($keys:expr) => {
                for keys in $keys.chunks_exact(V::LANES) {
                    let keys = cpu.read(keys);
                    let inside = window.holds(keys);
                    totals.count += u64::from(cpu.bits(inside).count_ones());
                    wrapped = cpu.add(wrapped, cpu.keep(inside, keys));
                    high_halves = cpu.add(high_halves, cpu.keep(inside, cpu.high_half(keys)));
                    above_low = cpu.min(above_low, cpu.sub(keys, window.low));
                    below_high = cpu.min(below_high, cpu.sub(high, keys));
                }
            };
        }
        let (words, rest) = keys.as_chunks::<WORD_BITS>();
        for keys in words {
            if window.reads_ahead {
                read_ahead(keys);
            }
            add_vectors!(keys);
        }
        add_vectors!(rest);

        if totals.count > 0 {
            let high_sum: u64 = cpu.lanes(high_halves).map(K::widen).sum();
            let high_sum = u128::from(high_sum) << (K::BITS / 2);
            let wrapped = cpu.lanes(wrapped).fold(K::MIN, K::wrapping_add);
            let low_sum = wrapped.wrapping_sub(K::truncate(high_sum as u64));
            totals.sum = high_sum + u128::from(low_sum.widen());
            totals.min = range.low.wrapping_add(cpu.lanes(above_low).fold(K::MAX, K::min)).widen();
            totals.max = range.high.wrapping_sub(cpu.lanes(below_high).fold(K::MAX, K::min)).widen();
        }
        for &key in rest.chunks_exact(V::LANES).remainder() {
            totals.merge(Totals::repeated(key, range.contains(key).into()));
        }
        totals
    }
}

struct Mark<'a, K> {
    keys: &'a [K],
    range: KeyRange<K>,
    mask: &'a mut [u64],
}

impl<K: Key> Kernel<K> for Mark<'_, K> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        let window = Window::new(cpu, self.range, self.keys);
        let (words, rest) = self.keys.as_chunks();
        for (keys, word) in words.iter().zip(&mut *self.mask) {
            *word |= window.word(keys);
        }
        for (bit, &key) in rest.iter().enumerate() {
            self.mask[words.len()] |= u64::from(self.range.contains(key)) << bit;
        }
    }
}

struct Select<'a, K> {
    keys: &'a [K],
    rows: &'a [RowId],
    range: KeyRange<K>,
    found: &'a mut Vec<RowId>,
}

impl<K: Key> Kernel<K> for Select<'_, K> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        let Self { keys, rows, range, found } = self;
        let window = Window::new(cpu, range, keys);
        found.reserve(keys.len());
        let (start, mut len) = (found.as_mut_ptr(), found.len());
        for (keys, rows) in keys.chunks_exact(V::LANES).zip(rows.chunks_exact(V::LANES)) {
            let picked = window.bits(keys);
            // SAFETY: there is room for a row for every key, and no more rows have been written
            // than keys read before this vector, so a whole vector still fits.
            unsafe { cpu.pack_rows(picked, cpu.read_rows(rows), start.add(len)) };
            len += picked.count_ones() as usize;
        }
        // SAFETY: `pack_rows` wrote every row up to `len`.
        unsafe { found.set_len(len) };
        let done = keys.len() - keys.len() % V::LANES;
        let rest = keys[done..].iter().zip(&rows[done..]);
        found.extend(rest.filter(|(key, _)| range.contains(**key)).map(|(_, row)| row));
    }
}
