//! How much a progressive index does with each query (Holanda, "Progressive Indexes", PhD thesis,
//! Leiden University, 2021).
//!
//! The cost model of a query is `t_answer + δ · t_phase`. A query answers first, so it knows the
//! first term. Each algorithm calibrates `t_phase` for each of its phases from its own steps.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use crate::budget::Cost;
use crate::{Budget, Query};

/// The share of the column to index with a query that misses its threshold anyway.
const CATCH_UP_SHARE: f64 = 0.25;
/// A decay ends no lower than this, since an exponential one cannot reach zero.
const LEAST_THRESHOLD: Duration = Duration::from_micros(1);

/// The rule for how much a progressive index does with each query.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Pacing {
    /// As much as fits the query's budget.
    #[default]
    Greedy,
    /// This share of the column.
    Fixed(f64),
    /// As much as fits a threshold of this many scans, which may be below one. A query that cannot
    /// meet it indexes a quarter of the column.
    Interactive(f64),
    /// As `Interactive`, with a threshold that falls evenly to the time of a full index over this
    /// many queries.
    Linear(f64, u32),
    /// As `Linear`, but the threshold falls by the same factor with each query.
    Exponential(f64, u32),
}

/// Text that names no pacing.
#[derive(Debug, thiserror::Error)]
#[error("unknown pacing {0:?}; use {forms}", forms = Pacing::FORMS)]
pub struct UnknownPacing(String);

pub(super) enum Allowance {
    Rows(usize),
    Until(Instant),
}

impl Allowance {
    /// The rows that it has room for. Work of unknown cost gets `least`, if there is any time left.
    pub(super) fn rows(&self, cost: &Cost, least: usize) -> usize {
        match *self {
            Self::Rows(0) => 0,
            Self::Rows(rows) => rows.max(least),
            Self::Until(deadline) => match deadline.checked_duration_since(Instant::now()) {
                Some(left) => cost.rows_in(left).unwrap_or(least),
                None => 0,
            },
        }
    }

    pub(super) fn charge(&mut self, done: usize) {
        if let Self::Rows(rows) = self {
            *rows = rows.saturating_sub(done);
        }
    }
}

impl Pacing {
    /// How each is written.
    pub const FORMS: &str =
        "greedy, fixed:SHARE, interactive:SCANS, linear:SCANS:QUERIES or exponential:SCANS:QUERIES";

    /// The threshold for query `number`, from 0, given the time of a scan and of a full index.
    fn threshold(self, number: u32, [scan, full_index]: [Duration; 2]) -> Option<f64> {
        let (scan, last) = (scan.as_secs_f64(), full_index.max(LEAST_THRESHOLD).as_secs_f64());
        let done = |queries: u32| f64::from(number.min(queries)) / f64::from(queries);
        match self {
            Self::Greedy | Self::Fixed(_) => None,
            Self::Interactive(scans) => Some(scans * scan),
            Self::Linear(scans, queries) => Some(scans * scan + (last - scans * scan) * done(queries)),
            Self::Exponential(scans, queries) => {
                Some(scans * scan * (last / (scans * scan)).powf(done(queries)))
            }
        }
    }

    /// What a query that has its answer may do to a column of `rows`, if anything.
    pub(super) fn allowance(
        self,
        number: u32,
        rows: usize,
        times: [Duration; 2],
        query: &Query,
    ) -> Option<Allowance> {
        let share = |share: f64| Allowance::Rows((rows as f64 * share).ceil() as usize);
        match (self, self.threshold(number, times)) {
            (Self::Fixed(delta), _) => Some(share(delta)),
            (_, None) => query.deadline(query.budget, times[0]).map(Allowance::Until),
            (_, Some(seconds)) => {
                let threshold = Budget::Time(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
                let ahead = query.deadline(threshold, times[0]).filter(|&deadline| deadline > Instant::now());
                Some(ahead.map_or(share(CATCH_UP_SHARE), Allowance::Until))
            }
        }
    }
}

impl FromStr for Pacing {
    type Err = UnknownPacing;

    fn from_str(text: &str) -> Result<Self, UnknownPacing> {
        let amount =
            |text: &str| text.parse().ok().filter(|amount: &f64| amount.is_finite() && *amount > 0.0);
        let decay =
            |scans, queries: &str| amount(scans).zip(queries.parse().ok().filter(|&queries| queries > 0));
        let pacing = match text.split(':').collect::<Vec<_>>()[..] {
            ["greedy"] => Some(Self::Greedy),
            ["fixed", share] => amount(share).filter(|&share| share <= 1.0).map(Self::Fixed),
            ["interactive", scans] => amount(scans).map(Self::Interactive),
            ["linear", scans, queries] => {
                decay(scans, queries).map(|(scans, queries)| Self::Linear(scans, queries))
            }
            ["exponential", scans, queries] => {
                decay(scans, queries).map(|(scans, queries)| Self::Exponential(scans, queries))
            }
            _ => None,
        };
        pacing.ok_or_else(|| UnknownPacing(text.to_owned()))
    }
}

impl fmt::Display for Pacing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Greedy => write!(formatter, "greedy"),
            Self::Fixed(share) => write!(formatter, "fixed:{share}"),
            Self::Interactive(scans) => write!(formatter, "interactive:{scans}"),
            Self::Linear(scans, queries) => write!(formatter, "linear:{scans}:{queries}"),
            Self::Exponential(scans, queries) => write!(formatter, "exponential:{scans}:{queries}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thresholds_fall_to_the_time_of_a_full_index() {
        let milliseconds = |text: &str| {
            let (pacing, times) = (text.parse::<Pacing>().unwrap(), [50, 1].map(Duration::from_millis));
            assert_eq!(pacing.to_string(), text);
            [0, 5, 10, 99].map(|number| (pacing.threshold(number, times).unwrap() * 1e3 + 0.01) as u32)
        };
        assert_eq!(milliseconds("interactive:0.8"), [40; 4]);
        assert_eq!(milliseconds("linear:2:10"), [100, 50, 1, 1]);
        assert_eq!(milliseconds("exponential:2:10"), [100, 10, 1, 1]);
        assert!(
            ["", "fixed", "fixed:2", "linear:1:0", "interactive:nan"]
                .iter()
                .all(|text| text.parse::<Pacing>().is_err())
        );
    }

    #[test]
    fn the_model_turns_time_into_rows() {
        let (cost, hour) = (Cost::default(), Duration::from_secs(3600));
        assert_eq!(Allowance::Until(Instant::now() + hour).rows(&cost, 7), 7);
        cost.learn(1, hour * 2 / 201);
        assert_eq!(Allowance::Until(Instant::now() + hour).rows(&cost, 7), 100);
    }
}
