//! The tables that keys are looked up in.
//!
//! A probe goes in rounds over a slice of keys. Each round takes every key that is not finished one
//! link further, with no branch on what it loads, so the loads of many keys overlap. A round finds a
//! few matches for each key at most, which is what bounds a batch however many duplicates there are.

mod chains;
mod histogram;
mod shared;

use std::ops::Range;

use knapdb_kernels::{Key, KeyRange, Simd, ask_for_all};

use self::chains::Chains;
use self::histogram::Histogram;
use self::shared::Shared;
use crate::{Column, Crew, Error, Partitioned, Plan};

/// The most keys in one probe.
pub const PROBE_ROWS: usize = 4096;
/// Keys that are asked for before they are needed: about as many misses as a core keeps in flight.
const READ_AHEAD_ROWS: usize = 32;
/// A partition is read whole before its probes if they are at least this share of its rows.
const WARMING_SHARE: usize = 8;

/// The keys of one side, ready to be probed.
pub struct Table<K: Key> {
    plan: Plan<K>,
    keys: Column,
    partitions: Vec<Range<usize>>,
    links: Links<K>,
}

enum Links<K: Key> {
    Array(KeyRange<K>, Chains),
    Chained(Chains),
    Histogram(Histogram<K>),
    Shared(Shared),
}

/// Pairs of rows with equal keys.
#[derive(Default)]
pub struct Matches {
    /// Positions in the table's side, as it is partitioned.
    pub build: Vec<u32>,
    /// Positions in the other side.
    pub probe: Vec<u32>,
}

/// A slice of keys on its way through a table. It can be used again.
#[derive(Default)]
pub struct Probe {
    partition: usize,
    /// Where the slice starts in its side.
    start: u32,
    /// The keys that are not finished, by their place in the slice, and the link that each is at.
    rows: Vec<u32>,
    links: Vec<u32>,
}

impl Probe {
    /// Whether all matches have been found.
    pub fn is_done(&self) -> bool {
        self.rows.is_empty()
    }

    /// Takes each key one link on. `visit` writes up to `MOST` matches of a key at a link, and
    /// returns how many, and the next link or zero.
    #[inline(always)]
    fn round<const MOST: usize>(
        &mut self,
        matches: &mut Matches,
        ask: impl Fn(u32),
        visit: impl Fn(usize, u32, &mut [u32; MOST]) -> (usize, u32),
    ) {
        let (mut found, mut kept) = (matches.build.len(), 0);
        let room = found + MOST * self.rows.len();
        matches.build.resize(room, 0);
        matches.probe.resize(room, 0);
        let (rows, links, build, probe) =
            (&mut self.rows[..], &mut self.links[..], &mut matches.build[..], &mut matches.probe[..]);
        for at in 0..rows.len() {
            ask(links.get(at + READ_AHEAD_ROWS).copied().unwrap_or(0));
            let (row, mut positions) = (rows[at], [0; MOST]);
            let (count, next) = visit(row as usize, links[at], &mut positions);
            build[found..][..MOST].copy_from_slice(&positions);
            probe[found..][..MOST].fill(self.start + row);
            (rows[kept], links[kept]) = (row, next);
            (found, kept) = (found + count, kept + usize::from(next != 0));
        }
        matches.build.truncate(found);
        matches.probe.truncate(found);
        self.rows.truncate(kept);
        self.links.truncate(kept);
    }

    /// Takes each key from the slot that it is at to that slot's first link, or drops it.
    #[inline(always)]
    fn enter(&mut self, heads: &[u32]) {
        let (rows, links, mut kept) = (&mut self.rows[..], &mut self.links[..], 0);
        for at in 0..rows.len() {
            knapdb_kernels::ask_for(heads, links.get(at + READ_AHEAD_ROWS).copied().unwrap_or(0) as usize);
            let link = heads[links[at] as usize];
            (rows[kept], links[kept]) = (at as u32, link);
            kept += usize::from(link != 0);
        }
        self.rows.truncate(kept);
        self.links.truncate(kept);
    }
}

impl<K: Key> Table<K> {
    /// Takes the keys out of `side`, which `plan` has partitioned, and links them.
    pub fn new(plan: Plan<K>, side: &mut Partitioned, crew: Crew) -> Result<Self, Error> {
        let (keys, partitions) = (side.columns.remove(0), side.partitions().collect::<Vec<_>>());
        let links = match plan {
            Plan::Array(range) => Links::Array(range, Chains::by_value(keys.values(), range, crew)?),
            Plan::Shared => Links::Shared(Shared::new::<K>(keys.values(), crew)?),
            Plan::Chained(fanout) => {
                Links::Chained(Chains::by_hash::<K>(keys.values(), &partitions, fanout.bits(), crew)?)
            }
            Plan::Histogram(fanout) => {
                Links::Histogram(Histogram::new(keys.values(), &partitions, fanout.bits(), crew)?)
            }
        };
        Ok(Self { plan, keys, partitions, links })
    }

    /// The most memory that a table of `rows` keys holds, with the keys.
    pub fn bytes_for(plan: Plan<K>, rows: usize) -> usize {
        let word = size_of::<u32>();
        rows * size_of::<K>()
            + match plan {
                Plan::Array(range) => (range.span().widen() as usize + rows) * word,
                Plan::Shared => Shared::bytes_for::<K>(rows),
                Plan::Chained(_) => 2 * rows * word,
                Plan::Histogram(_) => rows * (size_of::<K>() + 2 * word),
            }
    }

    /// How it was built.
    pub fn plan(&self) -> Plan<K> {
        self.plan
    }

    /// Its keys, by position.
    pub fn keys(&self) -> &[K] {
        self.keys.values()
    }

    /// Brings a partition into the cache, if it is about to get enough probes to be worth that.
    pub fn warm(&self, partition: usize, probe_rows: usize) {
        let rows = self.partitions[partition].clone();
        match &self.links {
            _ if probe_rows * WARMING_SHARE < rows.len() => {}
            Links::Chained(chains) => {
                ask_for_all(&self.keys()[rows.clone()]);
                chains.warm(rows);
            }
            Links::Histogram(histogram) => histogram.warm(rows),
            Links::Array(..) | Links::Shared(_) => {}
        }
    }

    /// Starts a probe with up to [`PROBE_ROWS`] keys of `partition`, from position `start` of their side.
    pub fn start(&self, simd: Simd, probe: &mut Probe, partition: usize, start: usize, keys: &[K]) {
        let (rows, used) = (&self.partitions[partition], self.plan.fanout().bits());
        let len = if rows.is_empty() { 0 } else { keys.len() };
        (probe.partition, probe.start) = (partition, start as u32);
        probe.rows.clear();
        probe.rows.extend(0..len as u32);
        probe.links.resize(len, 0);
        match &self.links {
            Links::Array(range, chains) => chains.start_by_value(simd, probe, *range, keys),
            Links::Chained(chains) => chains.start_by_hash(simd, probe, rows, used, keys),
            Links::Histogram(histogram) => histogram.start(simd, probe, rows, used, keys),
            Links::Shared(shared) => shared.start(simd, probe, keys),
        }
    }

    /// Goes on with the probe of the same `keys`, until it is done or `matches` has at least `enough`.
    pub fn find(&self, simd: Simd, probe: &mut Probe, keys: &[K], enough: usize, matches: &mut Matches) {
        simd.vectorize(
            #[inline(always)]
            || {
                while !probe.is_done() && matches.build.len() < enough {
                    match &self.links {
                        Links::Array(_, chains) => chains.round_by_value(probe, matches),
                        Links::Chained(chains) => chains.round_by_hash(probe, self.keys(), keys, matches),
                        Links::Histogram(histogram) => histogram.round(
                            probe,
                            &self.partitions[probe.partition],
                            self.plan.fanout().bits(),
                            keys,
                            matches,
                        ),
                        Links::Shared(shared) => shared.round(probe, keys, matches),
                    }
                }
            },
        );
    }
}
