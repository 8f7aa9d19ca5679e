//! The right answers to a run's queries, found with none of the code under test.

use knapdb_index::Workers;
use knapdb_kernels::{Key, KeyRange, SEGMENT_ROWS, Totals};

/// What a query of the standard run returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// The keys in the range.
    pub count: u64,
    /// Their sum.
    pub sum: u128,
}

impl From<Totals> for Answer {
    fn from(totals: Totals) -> Self {
        Self { count: totals.count, sum: totals.sum }
    }
}

impl Answer {
    /// The answer that is all of `keys`.
    pub fn of<K: Key>(keys: impl Iterator<Item = K>) -> Self {
        let mut answer = Self::default();
        keys.for_each(|key| answer.add(Self { count: 1, sum: key.widen().into() }));
        answer
    }

    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
    }
}

/// Answers all `ranges` in one pass, by totalling the keys between each two of their ends.
pub fn expected_answers<K: Key>(keys: &[K], ranges: &[KeyRange<K>], workers: &Workers) -> Vec<Answer> {
    expected_sums(keys, |row| keys[row].widen(), ranges, workers)
}

/// As [`expected_answers`], but adds up `value` of each matching row's position.
pub fn expected_sums<K: Key>(
    keys: &[K],
    value: impl Fn(usize) -> u64 + Sync,
    ranges: &[KeyRange<K>],
    workers: &Workers,
) -> Vec<Answer> {
    let ends_of = |range: &KeyRange<K>| [u128::from(range.low.widen()), u128::from(range.high.widen()) + 1];
    let mut ends: Vec<_> =
        ranges.iter().flat_map(ends_of).filter_map(|end| u64::try_from(end).ok()).collect();
    ends.sort_unstable();
    ends.dedup();
    let segments: Vec<_> = (0..).step_by(SEGMENT_ROWS).zip(keys.chunks(SEGMENT_ROWS)).collect();
    let start = || vec![Answer::default(); ends.len() + 1];
    let gaps = workers.fold(workers.threads(), &segments, start, |gaps, &(first, keys)| {
        for (row, key) in (first..).zip(keys) {
            gaps[ends.partition_point(|&end| end <= key.widen())]
                .add(Answer { count: 1, sum: value(row).into() });
        }
    });
    let (mut below, mut running) = (Vec::new(), Answer::default());
    for gap in 0..=ends.len() {
        gaps.iter().for_each(|gaps| running.add(gaps[gap]));
        below.push(running);
    }
    let answer = |range| {
        let [from, to] =
            ends_of(range).map(|wanted| below[ends.partition_point(|&end| u128::from(end) < wanted)]);
        Answer { count: to.count - from.count, sum: to.sum - from.sum }
    };
    ranges.iter().map(answer).collect()
}

/// A digest of answers and their order, small enough for any JSON reader to hold exactly.
pub fn checksum(answers: &[Answer]) -> u64 {
    let words =
        answers.iter().flat_map(|answer| [answer.count, answer.sum as u64, (answer.sum >> 64) as u64]);
    let digest = words.fold(0, |digest, word| fastrand::Rng::with_seed(digest ^ word).u64(..));
    digest >> (u64::BITS - f64::MANTISSA_DIGITS)
}

#[cfg(test)]
mod tests {
    use knapdb_kernels::Simd;

    use super::*;

    #[test]
    fn it_totals_ranges_up_to_the_last_key() {
        let ranges =
            [KeyRange::new(0, 5), KeyRange::new(5, 5), KeyRange::new(6, u64::MAX), KeyRange::new(1, 4)];
        let answers = expected_answers(&[5, 0, 9, 5, u64::MAX], &ranges, &Workers::single(Simd::PORTABLE));
        let expected = [(3, 10), (2, 10), (2, u128::from(u64::MAX) + 9), (0, 0)];
        assert_eq!(answers, expected.map(|(count, sum)| Answer { count, sum }));
        assert_ne!(checksum(&answers), checksum(&answers[..3]));
    }
}
