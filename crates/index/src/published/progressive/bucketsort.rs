//! `progressive-bucketsort`: creation spreads rows over 64 buckets of equal height, whose bounds
//! come from a sample. Refinement moves them into the final array in order, and sorts each there
//! with progressive quicksort.
//!
//! Holanda, Raasveldt, Manegold and Mühleisen, "Progressive Indexes", PVLDB 2019.

use knapdb_kernels::{Fanout, Key, Splitters};

use super::BUCKET_BITS;
use super::buckets::{self, Policy};
use crate::published::segments::Segments;
use crate::published::{Started, Tools};
use crate::sample_rows;

const SAMPLES_PER_BUCKET: usize = 32;

pub(crate) fn start<K: Key>(source: &Segments<K>, _tools: Tools) -> Started<K> {
    let rows = sample_rows(source.keys.segments(), SAMPLES_PER_BUCKET << BUCKET_BITS);
    let mut sample: Vec<_> = rows.into_iter().filter_map(|row| source.keys.get(row)).collect();
    sample.sort_unstable();
    let quantiles =
        (1..1 << BUCKET_BITS).filter_map(|bucket| sample.get((bucket * sample.len()) >> BUCKET_BITS));
    let mut cuts: Vec<_> = quantiles.copied().filter(|&cut| cut < source.domain.high).collect();
    cuts.dedup();
    let fanout = Fanout::Splitters(Splitters::new(source.domain, &cuts));
    buckets::start(source, fanout, Policy { follows_queries: false, split: |_| None })
}
