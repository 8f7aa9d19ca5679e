//! Sets of a column's values, as a filter describes them.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;

use crate::number::{Number, array_of, values_of, with_number};
use crate::strings::Strings;

const SHOWN_INTERVALS: usize = 4;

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
    /// Its number. A string is above them all.
    pub(crate) fn number(&self) -> i128 {
        if let Self::Number(number) = self { *number } else { i128::MAX }
    }

    /// Its bytes. A number is below them all.
    pub(crate) fn text(&self) -> &[u8] {
        if let Self::Text(text) = self { text } else { &[] }
    }

    /// The float that it is nearest to, in a column of numbers of this type. Past infinity it is NaN.
    pub(crate) fn float(&self, data_type: &DataType) -> f64 {
        let (number, size) = (self.number(), self.number().unsigned_abs());
        let size = match data_type {
            DataType::Float32 => f32::from_bits(size.min(f32::NAN.to_bits().into()) as u32).into(),
            DataType::Float64 => f64::from_bits(size.min(f64::NAN.to_bits().into()) as u64),
            _ => return number as f64,
        };
        match (number < 0, size.is_nan()) {
            (true, true) => f64::NEG_INFINITY,
            (true, false) => -size,
            (false, _) => size,
        }
    }

    /// How many of the `sorted` values are below it. Only the last may be NULL.
    pub(crate) fn place_in(&self, sorted: &ArrayRef) -> usize {
        let (len, number) = (sorted.len() - sorted.null_count(), self.number());
        with_number!(sorted.data_type(), T => {
            values_of::<T>(sorted)[..len].partition_point(|value| Into::<i128>::into(value.code()) < number)
        }, _ => match Strings::of(sorted) {
            Some(strings) => strings.first_reaching(len, self.text()),
            None => (0..len).filter(|&row| i128::from(sorted.as_boolean().value(row)) < number).count(),
        })
    }

    fn shown(&self, data_type: &DataType) -> String {
        let formatted = |number: i128| {
            let bits = 8 * data_type.primitive_width()? as u32 - u32::from(!data_type.is_unsigned_integer());
            (number.unsigned_abs() < 1 << bits).then_some(())?;
            array_value_to_string(&array_of(data_type, [Some(number)].into_iter()).ok()?, 0).ok()
        };
        match *self {
            Self::Text(ref text) => format!("{:?}", String::from_utf8_lossy(text)),
            _ if data_type.is_floating() => self.float(data_type).to_string(),
            Self::Number(number) => formatted(number).unwrap_or_else(|| number.to_string()),
        }
    }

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
        self.is_inside_before(self.edges.partition_point(is_reached))
    }

    /// Whether it holds each of `values`, which are groupable and in no dictionary.
    pub(crate) fn holds_each(&self, values: &ArrayRef) -> BooleanBuffer {
        let held = with_number!(values.data_type(), T => {
            let numbers = values_of::<T>(values);
            let number = |row: usize| -> i128 { numbers[row].code().into() };
            match self.intervals().take(2).collect::<Vec<_>>()[..] {
                [(from, to)] => {
                    let range = from.map_or(i128::MIN, Point::number)..to.map_or(i128::MAX, Point::number);
                    BooleanBuffer::collect_bool(values.len(), |row| (range.start <= number(row)) & (number(row) < range.end))
                }
                _ => BooleanBuffer::collect_bool(values.len(), |row| self.holds(|edge| edge.number() <= number(row))),
            }
        }, _ => match Strings::of(values) {
            Some(strings) => BooleanBuffer::collect_bool(values.len(), |row| self.holds(|edge| edge.text() <= strings.get(row))),
            None => match ([0, 1].map(|flag| self.holds(|edge| edge.number() <= flag)), values.as_boolean().values()) {
                ([false, true], flags) => flags.clone(),
                (holds, flags) => flags.iter().map(|flag| holds[usize::from(flag)]).collect(),
            },
        });
        values.nulls().map_or_else(|| held.clone(), |nulls| &held & nulls.inner())
    }

    /// The places of its values among `sorted` ones, of which only the last may be NULL. No range is empty.
    pub(crate) fn places_in(&self, sorted: &ArrayRef) -> Vec<Range<usize>> {
        let (len, place) = (sorted.len() - sorted.null_count(), |point: &Point| point.place_in(sorted));
        let ranges = self.intervals().map(|(from, to)| from.map_or(0, place)..to.map_or(len, place));
        ranges.filter(|range| !range.is_empty()).collect()
    }

    pub(crate) fn edges(&self) -> &[Point] {
        &self.edges
    }

    /// A set that has only some of its `edges`, and agrees with it up to the next ones on either side.
    pub(crate) fn around(&self, edges: Range<usize>) -> Self {
        Self { starts_inside: self.is_inside_before(edges.start), edges: self.edges[edges].to_vec() }
    }

    /// Whether it holds the values that are past exactly so many `edges`.
    pub(crate) fn is_inside_before(&self, edges: usize) -> bool {
        self.starts_inside == edges.is_multiple_of(2)
    }

    /// As users see it, with the first few of its intervals.
    pub(crate) fn text(&self, data_type: &DataType) -> String {
        let end =
            |point: Option<&Point>| point.map_or_else(|| "…".to_owned(), |point| point.shown(data_type));
        let interval = |(from, to): (Option<&Point>, Option<&Point>)| match to.is_some()
            && from.and_then(Point::next).as_ref() == to
        {
            true => end(from),
            false => format!("[{}, {})", end(from), end(to)),
        };
        let mut all = self.intervals().map(interval);
        let first: Vec<_> = all.by_ref().take(SHOWN_INTERVALS).collect();
        format!("{{{}{}}}", first.join(", "), all.next().map_or("", |_| ", …"))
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
