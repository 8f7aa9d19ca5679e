//! From the cells of each shard to the groups of a table.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, new_empty_array};
use arrow::compute::{concat, take};
use arrow::datatypes::Schema;

use super::lanes::Lane;
use super::{Layout, Tallies};
use crate::derived::ranked;
use crate::question::View;
use crate::{Error, Stat, Total};

/// The groups of a view, in the order of their keys, with NULL last.
#[derive(Clone)]
pub struct Answer {
    /// How many there are.
    pub groups: usize,
    /// The values of each key, in no dictionary.
    pub keys: Vec<ArrayRef>,
    /// Those of each aggregate.
    pub totals: Vec<Vec<Total>>,
}

impl Answer {
    pub(crate) fn bytes(&self) -> usize {
        let keys: usize = self.keys.iter().map(|key| key.get_array_memory_size()).sum();
        keys + self.groups * self.totals.len() * size_of::<Total>()
    }
}

/// Those of one shard.
pub(crate) struct Groups {
    len: usize,
    keys: Vec<ArrayRef>,
    /// For each aggregate, how many values it has and their total.
    lanes: Vec<[Lane; 2]>,
}

impl Groups {
    /// The cells of `tallies` that have rows. `keys` has the value of each code.
    pub(crate) fn new(layout: &Layout, keys: &[ArrayRef], tallies: &Tallies) -> Result<Self, Error> {
        let counts = (0..).zip(tallies.lanes[0].counts());
        let cells: Vec<u32> = counts.filter(|(_, rows)| **rows > 0).map(|(cell, _)| cell).collect();
        let mut stride = tallies.cells as u32;
        let key = |values: &ArrayRef| {
            let len = (values.len() as u32).max(1);
            stride /= len;
            take(values, &UInt32Array::from_iter_values(cells.iter().map(|cell| cell / stride % len)), None)
        };
        let keys = keys.iter().map(key).collect::<Result<_, _>>()?;
        let compact = |lane: usize| {
            let mut compact = tallies.lanes[lane].blank(cells.len());
            compact.merge_each(&tallies.lanes[lane], cells.iter().map(|&cell| cell as usize).enumerate());
            compact
        };
        let lanes = layout.sources.iter().map(|&(count, total)| [count, total].map(compact)).collect();
        Ok(Self { len: cells.len(), keys, lanes })
    }

    fn merged(all: Vec<Self>) -> Result<Self, Error> {
        let (rows, first) = (all.iter().map(|groups| groups.len).sum::<usize>(), &all[0]);
        let key =
            |at: usize| ranked(&concat(&all.iter().map(|groups| &*groups.keys[at]).collect::<Vec<_>>())?);
        let keys = (0..first.keys.len()).map(key).collect::<Result<Vec<_>, _>>()?;
        let ranks = |row: usize| keys.iter().map(move |(_, ranks)| ranks[row]);
        let mut order: Vec<_> = (0..rows).collect();
        order.sort_by(|&a, &b| ranks(a).cmp(ranks(b)));
        let (mut places, mut firsts) = (vec![0; rows], Vec::new());
        for same in order.chunk_by(|&a, &b| ranks(a).eq(ranks(b))) {
            same.iter().for_each(|&row| places[row] = firsts.len());
            firsts.push(same[0]);
        }
        let mut lanes: Vec<_> =
            first.lanes.iter().map(|both| both.each_ref().map(|lane| lane.blank(firsts.len()))).collect();
        let mut places = &places[..];
        for groups in &all {
            let own = places.split_off(..groups.len).unwrap_or_default();
            for (lane, other) in lanes.iter_mut().flatten().zip(groups.lanes.iter().flatten()) {
                lane.merge_each(other, own.iter().copied().zip(0..));
            }
        }
        let key = |(values, ranks): &(ArrayRef, Vec<u32>)| {
            take(values, &UInt32Array::from_iter_values(firsts.iter().map(|&row| ranks[row])), None)
        };
        Ok(Self { len: firsts.len(), keys: keys.iter().map(key).collect::<Result<_, _>>()?, lanes })
    }

    /// The answer, from the groups of `all` shards.
    pub(crate) fn answer(mut all: Vec<Self>, view: &View, table: &Schema) -> Result<Arc<Answer>, Error> {
        all.retain(|groups| groups.len > 0);
        let Some(Self { len, keys, lanes }) =
            (if all.len() > 1 { Some(Self::merged(all)?) } else { all.pop() })
        else {
            let groups = usize::from(view.keys.is_empty());
            let keys = view.keys.iter().map(|key| new_empty_array(key.value_type(table))).collect();
            let totals =
                view.aggregates.iter().map(|aggregate| vec![aggregate.stat.of_nothing(); groups]).collect();
            return Ok(Arc::new(Answer { groups, keys, totals }));
        };
        let totals = view.aggregates.iter().zip(lanes).map(|(aggregate, [counts, totals])| {
            let is_float = aggregate.of.as_ref().is_some_and(|of| of.value_type(table).is_floating());
            let total = |(cell, &count): (usize, &u32)| {
                if count > 0 || aggregate.stat == Stat::Count {
                    totals.total(cell, is_float)
                } else {
                    Total::Null
                }
            };
            counts.counts().iter().enumerate().map(total).collect()
        });
        Ok(Arc::new(Answer { groups: len, keys, totals: totals.collect() }))
    }
}
