//! The tables that keys are looked up in.
//!
//! A probe goes in rounds over a slice of keys. Each round takes every key that is not finished one
//! link further. Neither a branch nor the address of a store depends on what it loads, so the loads
//! of many keys overlap; SIMD then packs the matches and the keys that go on. A round finds a few
//! matches for each key at most, which is what bounds a batch however many duplicates there are.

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
/// The most matches that a key finds at one link.
const MAX_HITS: usize = 3;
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
    /// What a round has found for each of those keys: its next link, and the links that match.
    nexts: Vec<u32>,
    hits: [Vec<u32>; MAX_HITS],
}

impl Probe {
    /// Whether all matches have been found.
    pub fn is_done(&self) -> bool {
        self.rows.is_empty()
    }

    /// Takes each key one link on. `visit` gives, for a key at a link, the position plus one of each
    /// match, and the next link. Zero stands for none.
    #[inline(always)]
    fn round<const HITS: usize>(
        &mut self,
        simd: Simd,
        matches: &mut Matches,
        ask: impl Fn(u32),
        visit: impl Fn(usize, u32) -> ([u32; HITS], u32),
    ) {
        let len = self.rows.len();
        self.nexts.resize(len, 0);
        let mut hits = self.hits.each_mut().map(|hits| {
            hits.resize(hits.len().max(len), 0);
            &mut hits[..len]
        });
        let (rows, links, nexts) = (&self.rows[..], &self.links[..len], &mut self.nexts[..len]);
        for at in 0..len {
            ask(links.get(at + READ_AHEAD_ROWS).copied().unwrap_or(0));
            let found;
            (found, nexts[at]) = visit(rows[at] as usize, links[at]);
            hits.iter_mut().zip(found).for_each(|(hits, hit)| hits[at] = hit);
        }
        let before = matches.build.len();
        for hits in &hits[..HITS] {
            simd.keep_flagged(hits, hits, &mut matches.build);
            simd.keep_flagged(hits, rows, &mut matches.probe);
        }
        matches.build[before..].iter_mut().for_each(|link| *link -= 1);
        matches.probe[before..].iter_mut().for_each(|row| *row += self.start);
        self.move_on(simd);
    }

    /// Takes each key from the slot that it is at to that slot's first link.
    #[inline(always)]
    fn enter(&mut self, simd: Simd, heads: &[u32]) {
        let slots = &self.links[..];
        self.nexts.clear();
        self.nexts.extend(slots.iter().enumerate().map(|(at, &slot)| {
            knapdb_kernels::ask_for(heads, slots.get(at + READ_AHEAD_ROWS).copied().unwrap_or(0) as usize);
            heads[slot as usize]
        }));
        self.move_on(simd);
    }

    /// Drops the keys that have no next link.
    fn move_on(&mut self, simd: Simd) {
        self.links.clear();
        simd.keep_flagged(&self.nexts, &self.rows, &mut self.links);
        std::mem::swap(&mut self.rows, &mut self.links);
        self.links.clear();
        simd.keep_flagged(&self.nexts, &self.nexts, &mut self.links);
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
                        Links::Array(_, chains) => chains.round_by_value(simd, probe, matches),
                        Links::Chained(chains) => {
                            chains.round_by_hash(simd, probe, self.keys(), keys, matches)
                        }
                        Links::Histogram(histogram) => histogram.round(
                            simd,
                            probe,
                            &self.partitions[probe.partition],
                            self.plan.fanout().bits(),
                            keys,
                            matches,
                        ),
                        Links::Shared(shared) => shared.round(simd, probe, keys, matches),
                    }
                }
            },
        );
    }
}
