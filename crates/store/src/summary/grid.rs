//! Buckets of about equal height, found without a search. A greater number is never in an earlier one.

use knapdb_kernels::Simd;

use crate::number::whole_below;

/// Equal steps between the ends of a sample. Their table stays in the second level of cache.
const STEPS: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Ruler {
    /// For a long tail, numbers are measured by their bits, from those of this size up.
    floor: Option<f64>,
    low: f64,
    steps_a_unit: f64,
}

impl Ruler {
    /// `sorted` are finite, and at least one. A few at either end are left beyond its reach.
    fn new(sorted: &[f64], floor: Option<f64>, buckets: usize) -> Self {
        let (plain, margin) = (Self { floor, low: 0.0, steps_a_unit: 1.0 }, sorted.len() / buckets / 2);
        let [low, high] = [margin, sorted.len() - 1 - margin].map(|at| plain.measure(sorted[at]));
        let steps_a_unit =
            Some((STEPS - 3) as f64 / (high - low)).filter(|steps| steps.is_normal()).unwrap_or(1.0);
        Self { floor, low, steps_a_unit }
    }

    #[inline(always)]
    fn measure(self, number: f64) -> f64 {
        let Some(floor) = self.floor else { return number };
        // The upper bits are enough, and processors convert those many at a time.
        let size = |number: f64| f64::from((number.to_bits() >> u32::BITS) as i32);
        let above = size(if number.abs() < floor { floor } else { number.abs() }) - size(floor);
        if number < 0.0 { -above } else { above }
    }

    /// NaN is in the last.
    #[inline(always)]
    fn step(self, number: f64) -> u32 {
        whole_below((self.measure(number) - self.low) * self.steps_a_unit + 1.0, STEPS)
    }

    /// It grows as the numbers crowd into a few steps.
    fn crowding(self, sorted: &[f64]) -> usize {
        sorted.chunk_by(|&a, &b| self.step(a) == self.step(b)).map(|run| run.len() * run.len()).sum()
    }
}

pub(super) struct Grid {
    ruler: Ruler,
    buckets: Box<[u16; STEPS]>,
}

impl Grid {
    pub(super) const BYTES: usize = size_of::<[u16; STEPS]>();

    pub(super) fn new(mut sample: Vec<f64>, buckets: usize) -> Self {
        sample.retain(|number| number.is_finite());
        sample.extend(sample.is_empty().then_some(0.0));
        sample.sort_unstable_by(f64::total_cmp);
        let floor = sample.iter().map(|number| number.abs()).filter(|&size| size > 0.0).reduce(f64::min);
        let [even, long_tailed] = [None, floor].map(|floor| Ruler::new(&sample, floor, buckets));
        let ruler =
            if even.crowding(&sample) <= 2 * long_tailed.crowding(&sample) { even } else { long_tailed };
        let (mut table, mut below) = (Box::new([0; STEPS]), 0);
        for (step, bucket) in (0..).zip(table.iter_mut()) {
            below += sample[below..].iter().take_while(|&&number| ruler.step(number) < step).count();
            *bucket = (below * buckets / sample.len()).min(buckets - 1) as u16;
        }
        Self { ruler, buckets: table }
    }

    pub(super) fn bucket(&self, number: f64) -> usize {
        self.buckets[self.ruler.step(number) as usize].into()
    }

    /// Fills `buckets` with those of `numbers`.
    pub(super) fn fill(&self, simd: Simd, numbers: &[f64], buckets: &mut [u16]) {
        let Ruler { floor, low, steps_a_unit } = self.ruler;
        match floor {
            None => simd.convert(numbers, buckets, move |number| {
                Ruler { floor: None, low, steps_a_unit }.step(number) as u16
            }),
            Some(floor) => {
                simd.convert(numbers, buckets, move |number| {
                    Ruler { floor: Some(floor), low, steps_a_unit }.step(number) as u16
                });
            }
        }
        buckets.iter_mut().for_each(|step| *step = self.buckets[usize::from(*step) % STEPS]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_in_order_and_about_as_high_for_any_tail() {
        let shapes: [fn(f64) -> f64; 4] =
            [|x| x * 24.0, |x| (x - 0.5) * 1e300, |x| (x * 60.0).exp(), |x| ((x - 0.5) * 80.0).sinh()];
        for (number, shape) in shapes.into_iter().enumerate() {
            let mut rng = fastrand::Rng::with_seed(number as u64);
            let mut draw = |count| (0..count).map(|_| shape(rng.f64())).collect::<Vec<_>>();
            let (grid, mut all) = (Grid::new(draw(16 * 256), 256), draw(100_000));
            all.extend([
                f64::NEG_INFINITY,
                f64::MIN,
                -0.0,
                0.0,
                f64::MIN_POSITIVE,
                f64::MAX,
                f64::INFINITY,
                f64::NAN,
            ]);
            all.sort_by(f64::total_cmp);
            let expected: Vec<_> = all.iter().map(|&number| grid.bucket(number) as u16).collect();
            assert!(
                expected.is_sorted() && grid.bucket(-f64::NAN) == grid.bucket(f64::NAN),
                "shape {number}"
            );
            assert!(
                expected.chunk_by(|a, b| a == b).all(|run| run.len() < 3 * all.len() / 256),
                "shape {number}"
            );
            for simd in Simd::available() {
                let mut buckets = vec![0; all.len()];
                grid.fill(simd, &all, &mut buckets);
                assert!(buckets == expected, "shape {number} on {simd:?}");
            }
        }
    }
}
