//! One partition of a join's right input, on its way through the table.
//!
//! Without partitioning, each batch probes as it comes. With it, batches are collected into rounds as
//! large as the table, or as memory allows, since each round reads all of the table.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::filter;
use datafusion::arrow::compute::kernels::cmp::not_distinct;
use datafusion::arrow::datatypes::{SchemaRef, UInt32Type};
use datafusion::common::JoinSide;
use datafusion::common::cast::as_boolean_array;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::joins::utils::ColumnIndex;
use futures::TryStreamExt;
use knapdb_index::Workers;
use knapdb_join::{Matches, PROBE_ROWS, Probe};
use knapdb_kernels::Simd;

use super::Spec;
use super::build::{Shared, offload};
use super::input::Payload;
use super::side::{JoinKey, Side, buffer};
use crate::Result;

const MIN_ROUND_ROWS: usize = 1 << 20;
/// A round's rows exist as they came, and after each pass.
const ROUND_COPIES: usize = 3;

/// Some rows of a side, or none, in which case its columns are NULL.
type Picked<'a> = Option<(&'a Side, &'a UInt32Array)>;

pub(super) struct Prober<K: JoinKey> {
    spec: Arc<Spec>,
    shared: Arc<Shared<K>>,
    simd: Simd,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    memory: MemoryReservation,
    round: Option<Round<K>>,
    probe: Probe,
    ready: VecDeque<RecordBatch>,
    /// `None` until this partition is done. Then, if it was the last, the left side's positions and
    /// batches without a key that are still to be looked at.
    left_over: Option<(Range<usize>, Range<usize>)>,
}

struct Round<K: JoinKey> {
    side: Side,
    keys: ScalarBuffer<K>,
    /// The partitions that are left, each with its number, the next one last.
    partitions: Vec<(usize, Range<usize>)>,
    /// The partition that was last brought into the cache.
    warm: Option<usize>,
    /// The positions that are probing, and which of them have matched.
    slice: Range<usize>,
    matched: Vec<bool>,
}

impl<K: JoinKey> Prober<K> {
    pub(super) fn new(
        spec: Arc<Spec>,
        shared: Arc<Shared<K>>,
        simd: Simd,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<Self> {
        let memory = MemoryConsumer::new("KnapJoin probe").register(context.memory_pool());
        let input = Some(shared.right.execute(partition, context)?);
        Ok(Self {
            spec,
            shared,
            simd,
            input,
            memory,
            round: None,
            probe: Probe::default(),
            ready: VecDeque::new(),
            left_over: None,
        })
    }

    pub(super) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            // Even a join that returns nothing for long must let itself be cancelled.
            tokio::task::coop::consume_budget().await;
            if let Some(batch) = self.ready.pop_front() {
                return Ok(Some(batch));
            }
            if let Some(mut round) = self.round.take() {
                self.round = self.step(&mut round)?.then_some(round);
            } else if self.input.is_some() {
                self.round = self.next_round().await?;
            } else if !self.finish_left()? {
                return Ok(None);
            }
        }
    }

    async fn next_round(&mut self) -> Result<Option<Round<K>>> {
        let (table, mut batches, mut rows) = (&self.shared.built.table, Vec::new(), 0);
        let (fanout, enough) = (table.plan().fanout(), table.keys().len().max(MIN_ROUND_ROWS));
        self.memory.free();
        while let Some(input) = &mut self.input
            && rows < enough
        {
            let Some(batch) = input.try_next().await? else {
                self.input = None;
                break;
            };
            let (keyed, without_key) = self.spec.right.prepare(&batch)?;
            if let Some(rows) = without_key {
                self.add_without_key(JoinSide::Right, rows)?;
            }
            if fanout.bits() == 0 {
                let partitions = vec![(0, 0..keyed.rows.len)];
                return Ok(Some(Round {
                    side: Side::of(keyed.rows),
                    keys: keyed.keys.into(),
                    partitions,
                    warm: None,
                    slice: 0..0,
                    matched: Vec::new(),
                }));
            }
            let is_full =
                self.memory.try_grow(ROUND_COPIES * (keyed.keys.len() + keyed.rows.bytes())).is_err();
            rows += keyed.rows.len;
            batches.push(keyed);
            if is_full || self.ready.len() * PROBE_ROWS > enough {
                break;
            }
        }
        if rows == 0 {
            return Ok(None);
        }
        // The other partitions of the input keep the other cores busy.
        let partition = move |crew: knapdb_join::Crew| Side::partition::<K>(&batches, fanout, crew);
        let (side, mut keys) = offload(Arc::new(Workers::single(self.simd)), partition).await?;
        let mut partitions: Vec<_> = keys.partitions().enumerate().collect();
        partitions.reverse();
        Ok(Some(Round {
            side,
            keys: buffer(keys.columns.remove(0)).into(),
            partitions,
            warm: None,
            slice: 0..0,
            matched: Vec::new(),
        }))
    }

    /// Finds one batch of matches, and says whether the round has more.
    fn step(&mut self, round: &mut Round<K>) -> Result<bool> {
        let (shared, spec) = (Arc::clone(&self.shared), Arc::clone(&self.spec));
        let (table, returns_right) = (&shared.built.table, spec.returns_alone(JoinSide::Right));
        if self.probe.is_done() {
            while round.partitions.pop_if(|(_, rows)| Range::is_empty(rows)).is_some() {}
            let Some((partition, rows)) = round.partitions.last_mut() else { return Ok(false) };
            if round.warm.replace(*partition) != Some(*partition) {
                table.warm(*partition, rows.len());
            }
            round.slice = rows.start..rows.end.min(rows.start + PROBE_ROWS);
            rows.start = round.slice.end;
            round.matched.clear();
            round.matched.resize(round.slice.len(), false);
            table.start(
                self.simd,
                &mut self.probe,
                *partition,
                round.slice.start,
                &round.keys[round.slice.clone()],
            );
        }
        let mut matches = Matches::default();
        table.find(
            self.simd,
            &mut self.probe,
            &round.keys[round.slice.clone()],
            2 * PROBE_ROWS,
            &mut matches,
        );
        let [left, right] = self.confirm(
            [&shared.built.side, &round.side],
            [matches.build, matches.probe].map(UInt32Array::from),
        )?;

        for &position in left.values().iter().filter(|_| !shared.matched.is_empty()) {
            let (word, bit) = (&shared.matched[position as usize / 64], 1 << (position % 64));
            if word.load(Ordering::Relaxed) & bit == 0 {
                word.fetch_or(bit, Ordering::Relaxed);
            }
        }
        if spec.returns_pairs() {
            self.add(Some((&shared.built.side, &left)), Some((&round.side, &right)))?;
        }
        if let Some(wanted) = returns_right {
            right
                .values()
                .iter()
                .for_each(|&position| round.matched[position as usize - round.slice.start] = true);
            if self.probe.is_done() {
                let chosen = (round.slice.start as u32..)
                    .zip(&round.matched)
                    .filter(|(_, matched)| **matched == wanted);
                self.add(
                    None,
                    Some((
                        &round.side,
                        &UInt32Array::from(chosen.map(|(position, _)| position).collect::<Vec<_>>()),
                    )),
                )?;
            }
        }
        Ok(true)
    }

    /// Keeps the pairs whose values are equal, and not only their hashes, and that pass the filter.
    fn confirm(&self, sides: [&Side; 2], mut pairs: [UInt32Array; 2]) -> Result<[UInt32Array; 2]> {
        let keep = |pairs: &mut [UInt32Array; 2], kept: &BooleanArray| {
            for positions in pairs.iter_mut().filter(|_| kept.true_count() < kept.len()) {
                *positions = filter(positions, kept)?.as_primitive::<UInt32Type>().clone();
            }
            Result::<()>::Ok(())
        };
        let Spec { left, right, filter, .. } = &*self.spec;
        for key in (0..left.keys.len()).filter(|_| left.is_hashed) {
            let equal = not_distinct(
                &sides[0].take(left.columns.len() + key, &pairs[0])?,
                &sides[1].take(right.columns.len() + key, &pairs[1])?,
            )?;
            keep(&mut pairs, &equal)?;
        }
        if let Some(filter) = filter.as_ref().filter(|_| !pairs[0].is_empty()) {
            let batch = self.batch(
                filter.schema(),
                filter.column_indices(),
                Some((sides[0], &pairs[0])),
                Some((sides[1], &pairs[1])),
            )?;
            keep(
                &mut pairs,
                as_boolean_array(&filter.expression().evaluate(&batch)?.into_array(batch.num_rows())?)?,
            )?;
        }
        Ok(pairs)
    }

    fn batch(
        &self,
        schema: &SchemaRef,
        columns: &[ColumnIndex],
        left: Picked,
        right: Picked,
    ) -> Result<RecordBatch> {
        let len = left.or(right).map_or(0, |(_, positions)| positions.len());
        let arrays = columns.iter().zip(schema.fields()).map(|(column, field)| {
            let (picked, input) = if column.side == JoinSide::Left {
                (left, &self.spec.left)
            } else {
                (right, &self.spec.right)
            };
            picked.map_or_else(
                || Ok(new_null_array(field.data_type(), len)),
                |(side, positions)| side.take(input.position(column.index), positions),
            )
        });
        let arrays: Vec<ArrayRef> = arrays.collect::<Result<_>>()?;
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(schema),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(len)),
        )?)
    }

    fn add(&mut self, left: Picked, right: Picked) -> Result<()> {
        if left.or(right).is_some_and(|(_, positions)| !positions.is_empty()) {
            self.ready.push_back(self.batch(&self.spec.schema, &self.spec.output, left, right)?);
        }
        Ok(())
    }

    fn add_without_key(&mut self, side: JoinSide, rows: Payload) -> Result<()> {
        if self.spec.returns_alone(side) != Some(false) {
            return Ok(());
        }
        let (all, rows) = (UInt32Array::from_iter_values(0..rows.len as u32), Side::of(rows));
        if side == JoinSide::Left {
            self.add(Some((&rows, &all)), None)
        } else {
            self.add(None, Some((&rows, &all)))
        }
    }

    /// Adds one batch of the left side's rows that are returned alone, and says whether there may be more.
    fn finish_left(&mut self) -> Result<bool> {
        let (shared, Some(wanted)) = (Arc::clone(&self.shared), self.spec.returns_alone(JoinSide::Left))
        else {
            return Ok(false);
        };
        let built = &shared.built;
        let (positions, batches) =
            self.left_over.get_or_insert_with(|| match shared.probing.fetch_sub(1, Ordering::AcqRel) {
                1 => (0..built.table.keys().len(), 0..built.without_key.len()),
                _ => (0..0, 0..0),
            });
        if let Some(batch) = batches.next() {
            return self.add_without_key(JoinSide::Left, built.without_key[batch].clone()).map(|()| true);
        }
        let has_more = !Range::is_empty(positions);
        let is_wanted = |&position: &usize| {
            (shared.matched[position / 64].load(Ordering::Relaxed) >> (position % 64) & 1 == 1) == wanted
        };
        let chosen = UInt32Array::from(
            positions
                .take(2 * PROBE_ROWS)
                .filter(is_wanted)
                .map(|position| position as u32)
                .collect::<Vec<_>>(),
        );
        self.add(Some((&built.side, &chosen)), None).map(|()| has_more)
    }
}
