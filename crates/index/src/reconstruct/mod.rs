//! Tuple reconstruction: the published ways to fetch other columns for the rows that a cracked
//! column finds. Each answers "the sum of each of these attributes over this range of keys".

mod clustered;
mod covered;
mod row_ids;
mod sideways;

use std::sync::Arc;

use knapdb_kernels::{CrackKernel, Key, KeyRange, OutOfMemory, RowId, Simd};

use crate::published::Tools;
use crate::published::segments::Segments;
use crate::{Keys, Options, Workers};

/// A way to reconstruct tuples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconstruction {
    /// Standard cracking, and a fetch by row id for each attribute.
    RowId,
    /// A cracker map of the key and each attribute.
    Sideways,
    /// Cracker maps of only the ranges that queries have asked for.
    PartialSideways,
    /// All attributes are cracked along with the key.
    Covered,
    /// The table is range-partitioned along with the key, so fetches stay in cache.
    Nearby,
    /// P-SW-CSC: sideways cracking of a chunk on each thread.
    ChunkedSideways,
    /// P-SW-CCGI: the same, with maps that start range-partitioned.
    ChunkedCoarseSideways,
    /// P-PC-RPRS: the first query clusters the whole table by a parallel sort.
    Preclustered,
    /// P-LC-RPRS: an attribute is clustered when it is first asked for, by a fresh sort.
    LazilyClustered,
}

impl Reconstruction {
    /// Every way.
    pub const ALL: [Self; 9] = [
        Self::RowId,
        Self::Sideways,
        Self::PartialSideways,
        Self::Covered,
        Self::Nearby,
        Self::ChunkedSideways,
        Self::ChunkedCoarseSideways,
        Self::Preclustered,
        Self::LazilyClustered,
    ];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        match self {
            Self::RowId => "row-id",
            Self::Sideways => "sideways",
            Self::PartialSideways => "partial-sideways",
            Self::Covered => "covered",
            Self::Nearby => "nearby",
            Self::ChunkedSideways => "chunked-sideways",
            Self::ChunkedCoarseSideways => "chunked-coarse-sideways",
            Self::Preclustered => "preclustered",
            Self::LazilyClustered => "lazily-clustered",
        }
    }

    /// Does what this way does before its first query. Each of `attributes` has a value at the
    /// position of each row id of `keys`.
    pub fn start<'a, K: Key>(
        self,
        keys: &'a Arc<dyn Keys<K>>,
        attributes: &'a [&'a [u32]],
        kernel: CrackKernel,
        workers: &'a Workers,
    ) -> Result<Box<dyn Projector<K> + 'a>, OutOfMemory> {
        let source = Segments::new(keys, keys.domain().unwrap_or(KeyRange::ALL));
        let table = Table {
            source,
            attributes,
            tools: Tools { workers, options: Options { kernel, ..Options::default() } },
        };
        Ok(match self {
            Self::RowId => Box::new(row_ids::ByRowId::plain(table)?),
            Self::Nearby => Box::new(row_ids::ByRowId::nearby(table)?),
            Self::Sideways => Box::new(sideways::Sideways::new(table, 1, false)),
            Self::ChunkedSideways => Box::new(sideways::Sideways::new(table, workers.threads(), false)),
            Self::ChunkedCoarseSideways => Box::new(sideways::Sideways::new(table, workers.threads(), true)),
            Self::PartialSideways => Box::new(sideways::Partial::new(table)?),
            Self::Covered => Box::new(covered::Covered::new(table)?),
            Self::Preclustered => Box::new(clustered::Clustered::new(table, true)?),
            Self::LazilyClustered => Box::new(clustered::Clustered::new(table, false)?),
        })
    }
}

/// A way to reconstruct tuples that has started.
pub trait Projector<K> {
    /// The sum of each of `attributes` over the rows whose key is in `range`.
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory>;

    /// The memory that it holds.
    fn bytes(&self) -> usize;
}

#[derive(Clone)]
struct Table<'a, K> {
    source: Segments<'a, K>,
    attributes: &'a [&'a [u32]],
    tools: Tools<'a>,
}

/// The sum of values that travel in the place of row ids.
fn sum(simd: Simd, values: &[RowId]) -> u64 {
    simd.vectorize(
        #[inline(always)]
        || values.iter().map(|value| u64::from(value.0)).sum(),
    )
}

/// Fills `values` with those of `attribute` at `rows`.
fn fetch(attribute: &[u32], rows: &[RowId], values: &mut [RowId]) {
    values.iter_mut().zip(rows).for_each(|(value, row)| *value = RowId(attribute[row.0 as usize]));
}
