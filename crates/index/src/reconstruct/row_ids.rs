//! Reconstruction by row id: only the key is cracked, and each attribute is fetched from the table.
//!
//! With nearby clustering, the table is first range-partitioned along with the key. Cracking never
//! moves a row out of its partition, so a query's fetches stay within a few (Schuhknecht, Jindal and
//! Dittrich, "The Uncracked Pieces in Database Cracking", PVLDB 2013).

use knapdb_kernels::{HugeBuffer, Key, KeyRange, OutOfMemory, RowId, Storage};

use super::{Projector, Table};
use crate::published::column::CrackerColumn;
use crate::published::cracking::coarse::COARSE_BITS;

pub(super) struct ByRowId<'a, K: Key> {
    table: Table<'a, K>,
    column: CrackerColumn<K>,
    /// The partitioned attributes, if there are any. The column's row ids then point into these.
    nearby: Vec<HugeBuffer<u32>>,
}

impl<'a, K: Key> ByRowId<'a, K> {
    pub(super) fn plain(table: Table<'a, K>) -> Result<Self, OutOfMemory> {
        Ok(Self {
            column: table.tools.alone(|tools| table.source.copied(tools.workers))?,
            table,
            nearby: Vec::new(),
        })
    }

    pub(super) fn nearby(table: Table<'a, K>) -> Result<Self, OutOfMemory> {
        table.tools.alone(|tools| {
            // Partitioning is stable, so every attribute comes out in the same order.
            let partition = |attribute: &&'a [u32]| {
                let map = table.source.carrying(attribute).partitioned(COARSE_BITS, tools.workers)?.storage;
                let mut values = HugeBuffer::zeroed(map.run().len())?;
                values.iter_mut().zip(map.run().rows).for_each(|(value, carried)| *value = carried.0);
                Ok(values)
            };
            let nearby = table.attributes.iter().map(partition).collect::<Result<_, _>>()?;
            let mut column = table.source.partitioned(COARSE_BITS, tools.workers)?;
            (0..).zip(column.storage.run_mut().rows).for_each(|(position, row)| *row = RowId(position));
            Ok(Self { table: table.clone(), column, nearby })
        })
    }
}

impl<K: Key> Projector<K> for ByRowId<'_, K> {
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory> {
        self.column.crack_range(range, 0, self.table.tools.cracker());
        let rows = &self.column.storage.run().rows[self.column.bounds.positions(range)];
        let sum = |&attribute: &usize| {
            let values = self.nearby.get(attribute).map_or(self.table.attributes[attribute], |values| values);
            rows.iter().map(|row| u64::from(values[row.0 as usize])).sum()
        };
        Ok(attributes.iter().map(sum).collect())
    }

    fn bytes(&self) -> usize {
        self.column.status().bytes + self.nearby.iter().map(|values| size_of_val(&values[..])).sum::<usize>()
    }
}
