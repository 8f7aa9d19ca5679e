//! Sets of a column's values, as a filter describes them.

/// A value of an indexable type, in SQL order. A column and its filters use one variant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Point {
    /// The integer that Arrow stores, or for a float its [`f64_code`](crate::f64_code) or
    /// [`f32_code`](crate::f32_code).
    Number(i128),
    /// The bytes of a string.
    Text(Box<[u8]>),
}

impl Point {
    /// The least value above this one, if there is any.
    pub fn next(&self) -> Option<Self> {
        match self {
            Self::Number(number) => number.checked_add(1).map(Self::Number),
            Self::Text(text) => Some(Self::Text([text, &[0][..]].concat().into())),
        }
    }
}

/// Any union of intervals. NULL is in no set.
///
/// ```text
/// edges:        3       8             20
/// values:  ---- [=======) ----------- [=========     each edge starts or ends an interval
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValueSet {
    starts_inside: bool,
    /// Strictly rising.
    edges: Vec<Point>,
}

impl ValueSet {
    /// No value.
    pub const NONE: Self = Self { starts_inside: false, edges: Vec::new() };
    /// Every value.
    pub const ALL: Self = Self { starts_inside: true, edges: Vec::new() };

    /// The values from `first` on; none if there is no first.
    pub fn starting_at(first: Option<Point>) -> Self {
        Self { starts_inside: false, edges: first.into_iter().collect() }
    }

    /// These numbers alone.
    pub fn of_numbers(mut numbers: Vec<i128>) -> Self {
        numbers.sort_unstable();
        numbers.dedup();
        let runs = numbers.chunk_by(|a, b| a + 1 == *b);
        Self {
            starts_inside: false,
            edges: runs
                .flat_map(|run| [Some(run[0]), run[run.len() - 1].checked_add(1)])
                .flatten()
                .map(Point::Number)
                .collect(),
        }
    }

    /// The values that are not in the set.
    #[must_use]
    pub fn complement(self) -> Self {
        Self { starts_inside: !self.starts_inside, ..self }
    }

    /// The values in any of `sets`.
    pub fn union(sets: impl IntoIterator<Item = Self>) -> Self {
        let (mut depth, mut steps) = (0isize, Vec::new());
        for set in sets {
            depth += isize::from(set.starts_inside);
            let signs = if set.starts_inside { [-1, 1] } else { [1, -1] };
            steps.extend(set.edges.into_iter().zip(signs.into_iter().cycle()));
        }
        steps.sort_unstable();
        let mut union = Self { starts_inside: depth > 0, edges: Vec::new() };
        for steps in steps.chunk_by(|a, b| a.0 == b.0) {
            let was_inside = depth > 0;
            depth += steps.iter().map(|step| step.1).sum::<isize>();
            if was_inside != (depth > 0) {
                union.edges.push(steps[0].0.clone());
            }
        }
        union
    }

    /// The values in all of `sets`.
    pub fn intersection(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::union(sets.into_iter().map(Self::complement)).complement()
    }

    /// Whether the set holds a value. `is_reached` says whether an edge is at or below that value.
    pub(crate) fn holds(&self, is_reached: impl Fn(&Point) -> bool) -> bool {
        self.starts_inside == self.edges.partition_point(is_reached).is_multiple_of(2)
    }

    /// Each interval's first value and the first value past it, `None` where it is unbounded.
    pub(crate) fn intervals(&self) -> impl Iterator<Item = (Option<&Point>, Option<&Point>)> {
        let mut ends = self.starts_inside.then_some(None).into_iter().chain(self.edges.iter().map(Some));
        std::iter::from_fn(move || Some((ends.next()?, ends.next().flatten())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A random set, with its members among 0 to 15 as bits.
    fn random(rng: &mut fastrand::Rng, depth: u32) -> (ValueSet, u16) {
        let parts = |rng: &mut fastrand::Rng| (0..rng.usize(..4)).map(|_| random(rng, depth - 1)).unzip();
        match if depth == 0 { 0 } else { rng.u32(..4) } {
            0 => {
                let first = rng.u8(..16);
                (ValueSet::starting_at(Some(Point::Number(first.into()))), u16::MAX << first)
            }
            1 => {
                let (set, bits) = random(rng, depth - 1);
                (set.complement(), !bits)
            }
            2 => {
                let (sets, bits): (Vec<_>, Vec<u16>) = parts(rng);
                (ValueSet::union(sets), bits.iter().fold(0, |a, b| a | b))
            }
            _ => {
                let (sets, bits): (Vec<_>, Vec<u16>) = parts(rng);
                (ValueSet::intersection(sets), bits.iter().fold(u16::MAX, |a, b| a & b))
            }
        }
    }

    #[test]
    fn sets_combine_as_bits_do() {
        for seed in 0..2000 {
            let (set, bits) = random(&mut fastrand::Rng::with_seed(seed), 4);
            for number in 0..16 {
                let (point, expected) = (Point::Number(number), (bits >> number) & 1 == 1);
                let within = |(from, to): (Option<_>, Option<_>)| {
                    from <= Some(&point) && to.is_none_or(|to| &point < to)
                };
                assert_eq!(set.holds(|edge| *edge <= point), expected, "seed {seed}");
                assert_eq!(set.intervals().any(within), expected, "seed {seed}");
            }
        }
    }
}
