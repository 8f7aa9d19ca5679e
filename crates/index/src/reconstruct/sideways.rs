//! Sideways cracking: each attribute that is asked for gets a cracker map, a copy of the key with
//! that attribute beside it. A tape logs the cracks, and a map that is behind replays them, so all
//! maps hold a range's rows in the same order. Partial sideways cracking maps only the ranges that
//! queries have asked for.
//!
//! Idreos, Kersten and Manegold, "Self-organizing Tuple Reconstruction in Column-stores", SIGMOD
//! 2009. The chunked forms are from Schuhknecht, Jindal and Dittrich, "An Experimental Evaluation
//! and Analysis of Database Cracking", VLDB Journal 2016.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use knapdb_kernels::{Cracker, Key, KeyRange, OutOfMemory, Pairs, Storage};

use super::{Projector, Table, fetch, sum};
use crate::published::column::CrackerColumn;
use crate::published::cracking::coarse::COARSE_BITS;
use crate::published::segments::Segments;
use crate::published::stretches::Stretches;
use crate::workers::Padded;

/// The maps of some rows, and their tape.
struct Maps<K: Key> {
    tape: Vec<KeyRange<K>>,
    /// By attribute, each with how much of the tape it has replayed.
    maps: BTreeMap<usize, (CrackerColumn<K>, usize)>,
}

impl<K: Key> Maps<K> {
    fn new() -> Self {
        Self { tape: Vec::new(), maps: BTreeMap::new() }
    }

    /// Adds each attribute's sum over `range` to `sums`. `make` makes a map that is missing.
    fn add_sums(
        &mut self,
        (range, attributes): (KeyRange<K>, &[usize]),
        cracker: Cracker,
        make: impl Fn(usize) -> Result<CrackerColumn<K>, OutOfMemory>,
        sums: &mut [u64],
    ) -> Result<(), OutOfMemory> {
        if self.tape.last() != Some(&range) {
            self.tape.push(range);
        }
        for (&attribute, total) in attributes.iter().zip(sums) {
            let (map, replayed) = match self.maps.entry(attribute) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert((make(attribute)?, 0)),
            };
            self.tape[*replayed..].iter().for_each(|&range| map.crack_range(range, 0, cracker));
            *replayed = self.tape.len();
            *total += sum(cracker.simd, &map.storage.run().rows[map.bounds.positions(range)]);
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.maps.values().map(|(map, _)| map.status().bytes).sum()
    }
}

pub(super) struct Sideways<'a, K: Key> {
    table: Table<'a, K>,
    chunks: Vec<Padded<(Segments<'a, K>, Maps<K>)>>,
    is_coarse: bool,
}

impl<'a, K: Key> Sideways<'a, K> {
    pub(super) fn new(table: Table<'a, K>, chunks: usize, is_coarse: bool) -> Self {
        let chunks =
            table.source.chunks(chunks).into_iter().map(|chunk| Padded((chunk, Maps::new()))).collect();
        Self { table, chunks, is_coarse }
    }
}

impl<K: Key> Projector<K> for Sideways<'_, K> {
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory> {
        let (Table { attributes: values, tools, .. }, is_coarse) = (self.table.clone(), self.is_coarse);
        let parts = tools.workers.map_at_home(&mut self.chunks, |Padded((chunk, maps))| {
            let make = |attribute: usize| {
                let source = chunk.carrying(values[attribute]);
                tools.alone(|tools| {
                    if is_coarse {
                        source.partitioned(COARSE_BITS, tools.workers)
                    } else {
                        source.copied(tools.workers)
                    }
                })
            };
            let mut sums = vec![0; attributes.len()];
            maps.add_sums((range, attributes), tools.cracker(), make, &mut sums).map(|()| sums)
        });
        let parts = parts.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok((0..attributes.len()).map(|place| parts.iter().map(|sums| sums[place]).sum()).collect())
    }

    fn bytes(&self) -> usize {
        self.chunks.iter().map(|Padded((_, maps))| maps.bytes()).sum()
    }
}

pub(super) struct Partial<'a, K: Key> {
    table: Table<'a, K>,
    /// Keys and row ids. It is never cracked within an area, so all maps of an area start alike.
    chunk_map: CrackerColumn<K>,
    areas: Stretches<K, Maps<K>>,
}

impl<'a, K: Key> Partial<'a, K> {
    pub(super) fn new(table: Table<'a, K>) -> Result<Self, OutOfMemory> {
        Ok(Self {
            chunk_map: table.tools.alone(|tools| table.source.copied(tools.workers))?,
            table,
            areas: Stretches::new(),
        })
    }
}

impl<K: Key> Projector<K> for Partial<'_, K> {
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory> {
        let (cracker, mut sums) = (self.table.tools.cracker(), vec![0; attributes.len()]);
        for gap in self.areas.gaps(range) {
            self.chunk_map.crack_range(gap, 0, cracker);
            self.areas.insert(gap, Maps::new());
        }
        for (area, maps) in self.areas.touching_mut(range) {
            let make = |attribute: usize| {
                let run = self.chunk_map.storage.run().slice(self.chunk_map.bounds.positions(*area));
                let mut map = Pairs::zeroed(run.len())?;
                map.run_mut().keys.copy_from_slice(run.keys);
                fetch(self.table.attributes[attribute], run.rows, map.run_mut().rows);
                Ok(CrackerColumn::new(map, *area))
            };
            maps.add_sums((range.intersect(*area).unwrap_or(range), attributes), cracker, make, &mut sums)?;
        }
        Ok(sums)
    }

    fn bytes(&self) -> usize {
        self.chunk_map.status().bytes
            + self.areas.touching(KeyRange::ALL).map(|(_, maps)| maps.bytes()).sum::<usize>()
    }
}
