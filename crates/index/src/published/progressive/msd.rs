//! `progressive-msd`: creation spreads rows over 64 buckets by their most significant bits.
//! Refinement splits a bucket again by its next bits, until it fits the first-level cache and is
//! sorted into the final array.
//!
//! Holanda, Raasveldt, Manegold and Mühleisen, "Progressive Indexes", PVLDB 2019.

use knapdb_kernels::{Fanout, Key, KeyRange, Radix};

use super::BUCKET_BITS;
use super::buckets::{self, Policy};
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

pub(crate) fn start<K: Key>(source: &Segments<K>, _tools: Tools) -> Started<K> {
    buckets::start(
        source,
        top_bits(source.domain),
        Policy { follows_queries: true, split: |keys| Some(top_bits(keys)) },
    )
}

fn top_bits<K: Key>(keys: KeyRange<K>) -> Fanout<K> {
    Fanout::Radix(Radix::new(keys, BUCKET_BITS))
}
