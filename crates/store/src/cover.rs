//! Copies of columns in the order of a key, so that a range of that key is contiguous in them.
//!
//! ```text
//! keys of a   [ 0 ..= 17 ][ 18 ..= 40 ][ 41 ..= 99 ]      from a sample: about as many rows in each
//! parts       [ a  b  c  ][ a  b       ][            ]      built a column a step, queried ones first
//! ```
//!
//! A part is a small shard of its own, and is filtered as any other. After partial sideways cracking
//! (Idreos, Kersten and Manegold, SIGMOD 2009).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Instant;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use knapdb_index::{Budget, Deleted, Query, Wanted, Workers};
use knapdb_kernels::{KeyRange, RowId, SEGMENT_ROWS};
use parking_lot::{Mutex, RwLock};

use crate::column::KeyedColumn;
use crate::index::ColumnIndex;
use crate::memory::Reservation;
use crate::query::into_table_order;
use crate::segment::{Segment, fetch};
use crate::shard::Shard;
use crate::{Error, is_indexable};

/// Fetching one column of a part takes well under a millisecond.
const PART_ROWS: usize = 1 << 15;
const MIN_PARTS: usize = 8;
const SAMPLES_PER_PART: usize = 8;
/// A part with more rows has a dominant key. Those rows lie densely in the table, and are not copied.
const MAX_PART_ROWS: usize = 4 * PART_ROWS;
/// A row id, and a share of the part's deletions.
const ROW_BYTES: usize = 5;
/// Validity bits, padding and bounds add at most this share to a column's values.
const OVERHEAD_SHARE: usize = 8;
const VIEW_BYTES: usize = 16;

pub(crate) struct Cover {
    key: Arc<KeyedColumn>,
    /// They tile the key's domain. Found by the first step.
    places: std::sync::OnceLock<Vec<Place>>,
    plan: Mutex<Roster>,
    pub(crate) reservation: Reservation,
    bytes: AtomicUsize,
    uses: AtomicU64,
}

#[derive(Default)]
struct Roster {
    /// The table's columns that every part is to have, in the order that they were asked for.
    columns: Arc<[usize]>,
    /// The places before this one have them all.
    swept: usize,
}

struct Place {
    keys: KeyRange<u64>,
    contents: RwLock<Contents>,
    building: Mutex<()>,
}

#[derive(Clone)]
enum Contents {
    Unbuilt,
    Built(Arc<Part>),
    /// It has no rows, or too many.
    Skipped,
}

pub(crate) struct Part {
    /// In table order. A row's id within the part is its position here.
    pub(crate) rows: Arc<[RowId]>,
    /// The first so many of the plan's.
    columns: Vec<usize>,
    pub(crate) shard: Arc<Shard>,
    /// Its share of the table's deletions, and how many those were.
    deleted: Mutex<(usize, Option<Arc<Deleted>>)>,
}

impl Part {
    /// Where the part has the table's `column`.
    pub(crate) fn position(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|&own| own == column)
    }

    /// Those of its rows that are among the table's `deleted` ones.
    pub(crate) fn deleted(&self, deleted: Option<&Deleted>) -> Option<Arc<Deleted>> {
        let (deleted, mut kept) = (deleted?, self.deleted.lock());
        if kept.0 != deleted.len() {
            let gone =
                (0..).zip(&*self.rows).filter(|(_, row)| deleted.contains(**row)).map(|(own, _)| RowId(own));
            *kept =
                (deleted.len(), Some(Arc::new(Deleted::default().and(gone))).filter(|own| !own.is_empty()));
        }
        kept.1.clone()
    }
}

/// The memory of a copy of `array`. Long strings in views are shared with the table.
fn copy_bytes(array: &ArrayRef) -> usize {
    match array.as_string_view_opt() {
        Some(views) => views.len() * VIEW_BYTES + size_of_val(views.data_buffers()),
        None => array.to_data().get_slice_memory_size().unwrap_or(0),
    }
}

impl Cover {
    pub(crate) fn new(key: &Arc<KeyedColumn>, reservation: Reservation) -> Self {
        let (places, plan, bytes, uses) = Default::default();
        Self { key: Arc::clone(key), places, plan, reservation, bytes, uses }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn columns(&self) -> Vec<usize> {
        self.plan.lock().columns.to_vec()
    }

    /// The queries that have read any of its parts.
    pub(crate) fn uses(&self) -> u64 {
        self.uses.load(Ordering::Relaxed)
    }

    /// Whether its parts are to have all of `columns`.
    pub(crate) fn is_for(&self, columns: &[usize]) -> bool {
        let plan = self.plan.lock();
        columns.iter().all(|column| plan.columns.contains(column))
    }

    /// Plans to copy `columns` too, if they can be, and `reserve` grants the bytes of the whole.
    pub(crate) fn extend(&self, columns: &[usize], reserve: impl FnOnce(usize) -> bool) -> bool {
        let (segments, mut plan) = (self.key.segments_of_table(), self.plan.lock());
        let added = columns.iter().filter(|column| !plan.columns.contains(column));
        let all: Arc<[_]> = plan.columns.iter().chain(added).copied().collect();
        let (mut rows, mut bytes) = (0, 0);
        // Every so many segments stand for the rest, since this is asked again while memory is short.
        for segment in segments.iter().step_by(segments.len().div_ceil(MIN_PARTS * SAMPLES_PER_PART)) {
            rows += segment.rows();
            bytes += all.iter().map(|&column| copy_bytes(segment.batch.column(column))).sum::<usize>();
        }
        let all_rows: usize = self.key.infos().iter().map(|info| info.rows).sum();
        let values = (bytes as f64 / rows as f64 * all_rows as f64) as usize;
        let is_flat = |data_type: &DataType| is_indexable(data_type) || *data_type == DataType::Boolean;
        let is_granted = all.iter().all(|&column| is_flat(segments[0].batch.column(column).data_type()))
            && reserve((values + values / OVERHEAD_SHARE + all_rows * ROW_BYTES).max(self.bytes()));
        if is_granted {
            *plan = Roster { columns: all, swept: 0 };
        }
        is_granted
    }

    fn places(&self) -> &[Place] {
        self.places.get_or_init(|| {
            let rows: usize = self.key.infos().iter().map(|info| info.rows).sum();
            let (mut sample, _) = self.key.draw((rows / PART_ROWS).max(MIN_PARTS) * SAMPLES_PER_PART);
            sample.sort_unstable();
            let mut lows: Vec<_> =
                [0].into_iter().chain(sample.into_iter().step_by(SAMPLES_PER_PART).skip(1)).collect();
            lows.dedup();
            let highs = lows[1..].iter().map(|low| low - 1).chain([self.key.last_key]);
            let place = |(&low, high)| Place {
                keys: KeyRange::new(low, high),
                contents: RwLock::new(Contents::Unbuilt),
                building: Mutex::new(()),
            };
            lows.iter().zip(highs).map(place).collect()
        })
    }

    /// The places that `ranges` reach into, once each, with the ranges that do.
    fn reached<'a>(
        places: &'a [Place],
        ranges: &'a [KeyRange<u64>],
    ) -> impl Iterator<Item = (&'a Place, &'a [KeyRange<u64>])> {
        let first = ranges
            .first()
            .map_or(places.len(), |range| places.partition_point(|place| place.keys.high < range.low));
        let before_end = places[first..]
            .iter()
            .take_while(|place| ranges.last().is_some_and(|range| place.keys.low <= range.high));
        before_end
            .map(|place| (place, knapdb_index::touching(ranges, place.keys)))
            .filter(|(_, ranges)| !ranges.is_empty())
    }

    /// The parts that have `columns` for some of `ranges`, and the rest of those ranges.
    pub(crate) fn split(
        &self,
        ranges: &[KeyRange<u64>],
        columns: &[usize],
    ) -> (Vec<Arc<Part>>, Vec<KeyRange<u64>>) {
        let Some(places) = self.places.get() else { return (Vec::new(), ranges.to_vec()) };
        let (mut parts, mut rest) = (Vec::new(), Vec::<KeyRange<u64>>::new());
        for (place, ranges) in Self::reached(places, ranges) {
            if let Contents::Built(part) = &*place.contents.read()
                && columns.iter().all(|&column| part.position(column).is_some())
            {
                parts.push(Arc::clone(part));
                continue;
            }
            for range in ranges.iter().filter_map(|range| range.intersect(place.keys)) {
                match rest.last_mut() {
                    Some(last) if last.high + 1 == range.low => last.high = range.high,
                    _ => rest.push(range),
                }
            }
        }
        self.uses.fetch_add((!parts.is_empty()).into(), Ordering::Relaxed);
        (parts, rest)
    }

    pub(crate) fn is_settled(&self) -> bool {
        let Some(places) = self.places.get() else { return false };
        let mut plan = self.plan.lock();
        plan.swept += places[plan.swept..].iter().take_while(|place| place.has(plan.columns.len())).count();
        plan.swept == places.len()
    }

    /// Takes at least one step, and more until `deadline`. The parts for `queried` come first.
    pub(crate) fn advance(
        &self,
        index: &ColumnIndex,
        queried: &[KeyRange<u64>],
        workers: &Workers,
        deadline: Instant,
    ) -> Result<(), Error> {
        let places = self.places();
        let (columns, swept) = {
            let plan = self.plan.lock();
            (Arc::clone(&plan.columns), plan.swept)
        };
        let order = Self::reached(places, queried).map(|(place, _)| place).chain(&places[swept..]);
        let (open, is_owed) =
            (Mutex::new(order.filter(|place| !place.has(columns.len()))), AtomicBool::new(true));
        let may_go_on = || is_owed.swap(false, Ordering::Relaxed) || Instant::now() < deadline;
        let mut outcomes: Vec<_> = (0..workers.threads()).map(|_| Ok(())).collect();
        workers.each(&mut outcomes, |outcome| {
            let alone = Workers::single(workers.simd());
            *outcome = (|| {
                for place in std::iter::from_fn(|| open.lock().next()) {
                    let Some(_building) = place.building.try_lock() else { continue };
                    while !place.has(columns.len()) {
                        if !may_go_on() {
                            return Ok(());
                        }
                        let contents = self.grown(place, &columns, index, &alone)?;
                        *place.contents.write() = contents;
                    }
                }
                Ok(())
            })();
        });
        outcomes.into_iter().collect()
    }

    /// The contents of `place` with the next of `columns`.
    fn grown(
        &self,
        place: &Place,
        columns: &[usize],
        index: &ColumnIndex,
        workers: &Workers,
    ) -> Result<Contents, Error> {
        let (table, mut fields, mut arrays) = (self.key.segments_of_table(), Vec::new(), Vec::new());
        let contents = place.contents.read().clone();
        let rows = if let Contents::Built(part) = contents {
            fields.extend(part.shard.segments[0].batch.schema_ref().fields().iter().cloned());
            arrays.extend(part.shard.segments.iter().map(|segment| segment.batch.columns().to_vec()));
            Arc::clone(&part.rows)
        } else {
            let query = &mut Query::new(workers, Budget::NONE);
            if !(1..=MAX_PART_ROWS)
                .contains(&(index.aggregate(&[place.keys], Wanted::default(), query).keys.count as usize))
            {
                return Ok(Contents::Skipped);
            }
            let rows = into_table_order(workers.simd(), index.select(&[place.keys], query), table.len());
            self.bytes.fetch_add(rows.len() * ROW_BYTES, Ordering::Relaxed);
            arrays.resize(rows.len().div_ceil(SEGMENT_ROWS), Vec::new());
            rows.into()
        };
        let column = columns[fields.len()];
        fields.push(Arc::clone(&table[0].batch.schema_ref().fields()[column]));
        let (schema, mut segments) = (Arc::new(Schema::new(fields)), Vec::new());
        for (mut arrays, rows) in arrays.into_iter().zip(rows.chunks(SEGMENT_ROWS)) {
            arrays.extend(fetch(table, rows, &[column])?);
            self.bytes.fetch_add(copy_bytes(&arrays[arrays.len() - 1]), Ordering::Relaxed);
            segments.push(Arc::new(Segment::new(
                &schema,
                &RecordBatch::try_new(Arc::clone(&schema), arrays)?,
                workers.simd(),
            )?));
        }
        let columns = columns[..schema.fields().len()].to_vec();
        Ok(Contents::Built(Arc::new(Part {
            rows,
            columns,
            shard: Shard::new(&segments, 1),
            deleted: Mutex::default(),
        })))
    }
}

impl Place {
    /// Whether it needs no step to have the plan's first so many columns.
    fn has(&self, columns: usize) -> bool {
        match &*self.contents.read() {
            Contents::Unbuilt => false,
            Contents::Built(part) => part.columns.len() >= columns,
            Contents::Skipped => true,
        }
    }
}
