//! Sequences of range queries (after Halim, Idreos, Karras and Yap, "Stochastic Database
//! Cracking", PVLDB 2012). Positions are shares of the domain, from 0 to 1.

use fastrand::Rng;
use knapdb_kernels::{Key, KeyRange};

/// Queries in one window of `sequential-zoom-in`, and in one stretch of `mixed`.
const STRETCH: usize = 1000;
const PERIOD: f64 = 100.0;
const SKEW_QUERY_SHARE: f64 = 0.8;
const SKEW_DOMAIN_SHARE: f64 = 0.2;
const NORMAL_DEVIATION: f64 = 0.125;

/// Where successive queries fall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Anywhere
    Random,
    /// From left to right
    Sequential,
    /// From left to right, each to a random point above its start
    SequentialRandom,
    /// From the middle third to the centre
    ZoomIn,
    /// From the centre outward
    ZoomOut,
    /// Successive windows, each zoomed into for 1,000 queries
    SequentialZoomIn,
    /// From both ends to the centre, in turn
    ZoomInAlternating,
    /// From the centre to both ends, in turn
    ZoomOutAlternating,
    /// 80% of the queries in the lowest fifth, then the rest above it
    Skew,
    /// Around the middle
    Normal,
    /// From left to right, again every 100 queries
    Periodic,
    /// Another pattern every 1,000 queries
    Mixed,
}

impl Pattern {
    /// Every one.
    pub const ALL: [Self; 12] = [
        Self::Random,
        Self::Sequential,
        Self::SequentialRandom,
        Self::ZoomIn,
        Self::ZoomOut,
        Self::SequentialZoomIn,
        Self::ZoomInAlternating,
        Self::ZoomOutAlternating,
        Self::Skew,
        Self::Normal,
        Self::Periodic,
        Self::Mixed,
    ];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        match self {
            Self::Random => "random",
            Self::Sequential => "sequential",
            Self::SequentialRandom => "sequential-random",
            Self::ZoomIn => "zoom-in",
            Self::ZoomOut => "zoom-out",
            Self::SequentialZoomIn => "sequential-zoom-in",
            Self::ZoomInAlternating => "zoom-in-alternating",
            Self::ZoomOutAlternating => "zoom-out-alternating",
            Self::Skew => "skew",
            Self::Normal => "normal",
            Self::Periodic => "periodic",
            Self::Mixed => "mixed",
        }
    }

    /// `count` ranges, each `width` of the domain wide unless the pattern sets both ends.
    pub fn ranges<K: Key>(self, count: usize, width: f64, seed: u64) -> Vec<KeyRange<K>> {
        let mut rng = Rng::with_seed(seed).fork();
        let range = |index| {
            let (start, width) = self.place(index, count, width, &mut rng);
            key_range(start, width)
        };
        (0..count).map(range).collect()
    }

    /// The start and the width of query `index` of `count`.
    fn place(self, index: usize, count: usize, width: f64, rng: &mut Rng) -> (f64, f64) {
        let (room, done) = (1.0 - width, index as f64 / count as f64);
        let sign = if index.is_multiple_of(2) { 1.0 } else { -1.0 };
        let around = |centre: f64, width: f64| (centre - width / 2.0, width);
        let start = match self {
            Self::Random => rng.f64() * room,
            Self::Sequential => done * room,
            Self::SequentialRandom => return (done * room, rng.f64() * (1.0 - done * room)),
            Self::ZoomIn => return around(0.5, (1.0 - done) / 3.0),
            Self::ZoomOut => return around(0.5, done),
            Self::SequentialZoomIn => {
                let window = 1.0 / count.div_ceil(STRETCH) as f64;
                let zoomed = (index % STRETCH) as f64 / STRETCH as f64;
                return around(((index / STRETCH) as f64 + 0.5) * window, (1.0 - zoomed) * window);
            }
            Self::ZoomInAlternating => (1.0 - sign * (1.0 - done)) * room / 2.0,
            Self::ZoomOutAlternating => (1.0 + sign * done) * room / 2.0,
            Self::Skew if done < SKEW_QUERY_SHARE => rng.f64() * SKEW_DOMAIN_SHARE * room,
            Self::Skew => (SKEW_DOMAIN_SHARE + rng.f64() * (1.0 - SKEW_DOMAIN_SHARE)) * room,
            Self::Normal => {
                let gaussian =
                    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
                (room / 2.0 + gaussian * NORMAL_DEVIATION).clamp(0.0, room)
            }
            Self::Periodic if room > 0.0 => index as f64 / PERIOD % room,
            Self::Periodic => 0.0,
            Self::Mixed => {
                let others = &Self::ALL[..Self::ALL.len() - 1];
                return others[index / STRETCH % others.len()].place(index % STRETCH, STRETCH, width, rng);
            }
        };
        (start, width)
    }
}

/// The keys from `start` on, `width` of the domain wide but at least one.
pub(crate) fn key_range<K: Key>(start: f64, width: f64) -> KeyRange<K> {
    let (keys, last) = (f64::from(K::BITS).exp2(), K::MAX.widen());
    let low = ((start * keys) as u64).min(last);
    KeyRange::new(low, low.saturating_add((width * keys - 1.0) as u64).min(last)).cast()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ends of four queries of width 0.2, in percent of the domain.
    fn percents(pattern: Pattern) -> Vec<(u32, u32)> {
        let percent = |key: u32| (f64::from(key) / f64::from(u32::MAX) * 100.0).round() as u32;
        pattern
            .ranges::<u32>(4, 0.2, 1)
            .iter()
            .map(|range| (percent(range.low), percent(range.high)))
            .collect()
    }

    #[test]
    fn fixed_patterns_follow_their_formulas() {
        assert_eq!(percents(Pattern::Sequential), [(0, 20), (20, 40), (40, 60), (60, 80)]);
        assert_eq!(percents(Pattern::ZoomIn), [(33, 67), (38, 62), (42, 58), (46, 54)]);
        assert_eq!(percents(Pattern::ZoomOut), [(50, 50), (38, 62), (25, 75), (13, 87)]);
        assert_eq!(percents(Pattern::ZoomInAlternating), [(0, 20), (70, 90), (20, 40), (50, 70)]);
        assert_eq!(percents(Pattern::ZoomOutAlternating), [(40, 60), (30, 50), (60, 80), (10, 30)]);
        assert_eq!(percents(Pattern::Periodic), [(0, 20), (1, 21), (2, 22), (3, 23)]);
    }

    #[test]
    fn no_range_wraps_at_any_width() {
        for pattern in Pattern::ALL {
            for width in [0.0, 1e-8, 0.5, 1.0] {
                assert!(pattern.ranges::<u32>(12_500, width, 1).iter().all(|range| range.low <= range.high));
                assert!(pattern.ranges::<u64>(12_500, width, 1).iter().all(|range| range.low <= range.high));
            }
        }
    }
}
