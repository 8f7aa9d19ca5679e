//! What the lab can run: a strategy of KnapDB, or a baseline of its own.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use knapdb_index::{Options, PlainKeys, Query, RangeIndex, Strategy, Wanted};
use knapdb_kernels::{HugeBuffer, Key, KeyRange};
use knapdb_lab::Answer;

use super::baselines::{Baseline, Sums};
use crate::bench::{Chosen, chosen};

pub(super) type PlainColumn<K> = Arc<PlainKeys<HugeBuffer<K>>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Contender {
    Strategy(Strategy),
    Baseline(Baseline),
}

pub(super) enum Opened<'a, K> {
    Index(Box<dyn RangeIndex<K>>),
    Baseline(Mutex<Sums<'a, K>>),
}

impl Contender {
    pub(super) const SCAN: Self = Self::Strategy(Strategy::Scan);

    /// `all` leaves out the baselines.
    pub(super) fn parse(text: &str) -> Result<Chosen<Self>> {
        let baselines = Baseline::ALL.into_iter().filter(|_| text != "all").map(Self::Baseline);
        chosen(
            text,
            &Strategy::ALL.map(Self::Strategy).into_iter().chain(baselines).collect::<Vec<_>>(),
            Self::name,
        )
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Strategy(strategy) => strategy.name(),
            Self::Baseline(baseline) => baseline.name(),
        }
    }

    pub(super) fn peak_bytes<K: Key>(self, rows: usize) -> usize {
        match self {
            Self::Strategy(strategy) => strategy.peak_bytes::<K>(rows),
            Self::Baseline(baseline) => baseline.peak_bytes::<K>(rows),
        }
    }

    pub(super) fn open<K: Key>(self, column: &PlainColumn<K>, options: Options) -> Opened<'_, K> {
        match self {
            Self::Strategy(strategy) => Opened::Index(strategy.open(column.clone(), options)),
            Self::Baseline(baseline) => Opened::Baseline(Mutex::new(baseline.start(column.as_slice()))),
        }
    }
}

impl<K: Key> Opened<'_, K> {
    pub(super) fn ask(&self, range: KeyRange<K>, mut query: Query) -> Answer {
        match self {
            Self::Index(index) => index.aggregate(&[range], Wanted::KEYS, &mut query).keys.into(),
            Self::Baseline(sums) => sums.lock().unwrap_or_else(PoisonError::into_inner)(range),
        }
    }
}
