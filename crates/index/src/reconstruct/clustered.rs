//! Clustered tables: attributes are copied in the order of the key, which a parallel sort finds.
//! P-PC-RPRS copies them all at the start. P-LC-RPRS copies each when it is first asked for, and
//! sorts afresh to do so.
//!
//! Schuhknecht, Jindal and Dittrich, "An Experimental Evaluation and Analysis of Database
//! Cracking", VLDB Journal 2016.

use std::collections::BTreeMap;

use knapdb_kernels::{HugeBuffer, Key, KeyRange, OutOfMemory, RowId, SEGMENT_ROWS, Storage};

use super::{Projector, Table, fetch, sum};
use crate::published::full::sorted_in_parallel;

pub(super) struct Clustered<'a, K: Key> {
    table: Table<'a, K>,
    /// Sorted, or empty until an attribute is clustered.
    keys: HugeBuffer<K>,
    clustered: BTreeMap<usize, HugeBuffer<RowId>>,
}

impl<'a, K: Key> Clustered<'a, K> {
    pub(super) fn new(table: Table<'a, K>, is_eager: bool) -> Result<Self, OutOfMemory> {
        let wanted: Vec<_> = (0..table.attributes.len()).filter(|_| is_eager).collect();
        let mut clustered = Self { table, keys: HugeBuffer::zeroed(0)?, clustered: BTreeMap::new() };
        clustered.cluster(&wanted).map(|()| clustered)
    }

    fn cluster(&mut self, attributes: &[usize]) -> Result<(), OutOfMemory> {
        let missing: Vec<_> =
            attributes.iter().filter(|attribute| !self.clustered.contains_key(attribute)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let workers = self.table.tools.workers;
        let sorted = sorted_in_parallel(&self.table.source, workers)?;
        let run = sorted.run();
        if self.keys.is_empty() {
            self.keys = HugeBuffer::zeroed(run.len())?;
            self.keys.copy_from_slice(run.keys);
        }
        for &attribute in missing {
            let (mut values, share) =
                (HugeBuffer::zeroed(run.len())?, run.len().div_ceil(workers.threads()).max(1));
            let mut tasks: Vec<_> = run.rows.chunks(share).zip(values.chunks_mut(share)).collect();
            workers.map_at_home(&mut tasks, |(rows, values)| {
                fetch(self.table.attributes[attribute], rows, values)
            });
            self.clustered.insert(attribute, values);
        }
        Ok(())
    }
}

impl<K: Key> Projector<K> for Clustered<'_, K> {
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory> {
        self.cluster(attributes)?;
        let workers = self.table.tools.workers;
        let positions = self.keys.partition_point(|&key| key < range.low)
            ..self.keys.partition_point(|&key| key <= range.high);
        let total = |attribute: &usize| {
            let tasks: Vec<_> = self.clustered[attribute][positions.clone()].chunks(SEGMENT_ROWS).collect();
            workers
                .map(workers.threads_for(positions.len()), &tasks, |values| sum(workers.simd(), values))
                .iter()
                .sum()
        };
        Ok(attributes.iter().map(total).collect())
    }

    fn bytes(&self) -> usize {
        self.keys.len() * (size_of::<K>() + self.clustered.len() * size_of::<u32>())
    }
}
