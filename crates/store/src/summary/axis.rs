//! The bucket of each row along a subject with many values, and the rows of each bucket.
//!
//! ```text
//! one segment:  buckets  2 0 2 1 0 2        for each row
//!               listed   1 4 | 3 | 0 2 5    its rows, bucket by bucket
//!               starts   0     2   3     6
//! ```
//!
//! Each segment is listed alone, in cache, so making an axis moves nothing across the table.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use knapdb_kernels::{RowId, ask_for};
use parking_lot::Mutex;

use super::grid::Grid;
use crate::batch::{Batch, Picked, unpacked};
use crate::derived::Coded;
use crate::error::Decline;
use crate::learned::{Key, Learner, Price};
use crate::number::floats_of;
use crate::question::{Expression, Term};
use crate::shard::Shard;
use crate::sieve::Test;
use crate::strips::Strips;
use crate::{Error, Point, ValueSet, cost};

const MAX_BUCKETS: usize = 1 << 13;
const MIN_BUCKETS: usize = 4;
const MIN_BUCKET_ROWS: usize = 256;
const SAMPLED_ROWS_A_BUCKET: usize = 16;
/// The rows of so many edges are remembered, for the other views of a frame.
const RECENT_EDGES: usize = 4;
/// Unless they are of more of the finest buckets than this.
const MAX_RECENT_BUCKETS: usize = 16;
/// A list of rows is asked for so many segments before it is read.
const READ_AHEAD_SEGMENTS: usize = 8;

/// A bucket that a set holds in part.
#[derive(Clone, PartialEq)]
pub(super) struct Edge {
    /// The axis's own that it is made of.
    pub(super) buckets: Range<usize>,
    /// As much of the set as bears on it.
    pub(super) values: ValueSet,
}

/// What is put into buckets.
enum Scale {
    Numbers(DataType),
    /// The codes of these values.
    Codes(ArrayRef),
}

pub(crate) struct Axis {
    scale: Scale,
    grid: Grid,
    /// A power of two. One more, with this number, is for NULL.
    pub(super) len: usize,
    buckets: Strips<u16>,
    listed: Strips<u16>,
    /// By bucket, and then by segment.
    starts: Strips<u32>,
    recent: Mutex<Vec<(Edge, Arc<Vec<RowId>>)>>,
    rows: usize,
}

/// How many buckets an axis of `shard` has, without the one for NULL.
pub(super) fn buckets_of(shard: &Shard) -> usize {
    1 << (shard.rows / MIN_BUCKET_ROWS).clamp(MIN_BUCKETS, MAX_BUCKETS).ilog2()
}

fn floats(
    batch: Batch,
    subject: &Expression,
    coded: Option<&Coded>,
) -> Result<(ScalarBuffer<f64>, Option<NullBuffer>), Error> {
    let Some(coded) = coded else {
        let values = unpacked(&batch.values(subject)?)?;
        return Ok((floats_of(batch.simd, &values).ok_or(Decline::Fails)?, values.logical_nulls()));
    };
    let (codes, null) = (coded.read(batch), (coded.len() - coded.values().null_count()) as u32);
    let valid = (coded.values().null_count() > 0).then(|| codes.iter().map(|&code| code < null).collect());
    Ok((codes.iter().map(|&code| f64::from(code)).collect(), valid))
}

impl Learner<'_> {
    pub(super) fn axis(
        &self,
        subject: &Expression,
        coded: Option<&Coded>,
    ) -> Result<Option<Arc<Axis>>, Error> {
        let (table, key) = (self.shard.schema(), Key::Axis(subject.clone()));
        let coded = match (subject.value_type(table).is_primitive(), coded) {
            (true, _) => None,
            (false, None) => return Ok(None),
            (false, coded) => coded,
        };
        let price = Price { row_ns: cost::LISTING_NS, bytes: 2 * size_of::<u16>() * self.shard.rows };
        self.learn(&key, price, || Axis::new(self, subject, coded))
    }
}

impl Axis {
    fn new(learner: &Learner, subject: &Expression, coded: Option<&Coded>) -> Result<Self, Error> {
        let (crew, shard, len) = (learner.crew, &**learner.shard, buckets_of(learner.shard));
        let (simd, segments) = (crew.simd(), shard.segments.len());
        let sample = shard.sample(SAMPLED_ROWS_A_BUCKET * len);
        let (sample, valid) = floats(Batch::new(simd, shard, Picked::Across(&sample)), subject, coded)?;
        let sample = valid
            .map_or_else(|| sample.to_vec(), |valid| valid.valid_indices().map(|row| sample[row]).collect());
        let grid = Grid::new(sample, len);

        let (mut buckets, mut listed) = (Strips::zeroed(shard.lens())?, Strips::zeroed(shard.lens())?);
        let mut own_starts = Strips::<u32>::zeroed(shard.lens().map(|_| len + 1))?;
        let work = buckets.each_mut().zip(listed.each_mut()).zip(own_starts.each_mut()).enumerate();
        crew.deal(
            shard.rows as f64 * cost::LISTING_NS,
            work,
            || [0u32; 2 * MAX_BUCKETS],
            |next, (segment, ((buckets, listed), starts))| {
                for rows in Picked::whole(segment, buckets.len()) {
                    let ((floats, valid), first) =
                        (floats(Batch::new(simd, shard, rows), subject, coded)?, rows.row(0).offset());
                    grid.fill(simd, &floats, &mut buckets[first..first + floats.len()]);
                    valid.inspect(|valid| {
                        (!valid.inner()).set_indices().for_each(|row| buckets[first + row] = len as u16)
                    });
                }
                let place = |bucket: u16| usize::from(bucket) % (2 * MAX_BUCKETS);
                next[..=len].fill(0);
                buckets.iter().for_each(|&bucket| next[place(bucket)] += 1);
                next[..=len].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
                starts.copy_from_slice(&next[..=len]);
                for (row, &bucket) in buckets.iter().enumerate() {
                    listed[next[place(bucket)] as usize] = row as u16;
                    next[place(bucket)] += 1;
                }
                Ok(())
            },
        )?;
        let mut starts = Strips::zeroed((0..=len).map(|_| segments))?;
        let mut by_bucket: Vec<_> = starts.each_mut().collect();
        // A cache line of each segment's at a time.
        for (first, some) in (0..).step_by(16).zip(by_bucket.chunks_mut(16)) {
            for segment in 0..segments {
                some.iter_mut()
                    .zip(&own_starts.get(segment)[first..])
                    .for_each(|(starts, &start)| starts[segment] = start);
            }
        }
        let scale = coded.map_or_else(
            || Scale::Numbers(subject.value_type(shard.schema()).clone()),
            |coded| Scale::Codes(Arc::clone(coded.values())),
        );
        Ok(Self { scale, grid, len, buckets, listed, starts, recent: Mutex::default(), rows: shard.rows })
    }

    fn most_recent_rows(&self) -> usize {
        MAX_RECENT_BUCKETS * self.rows / self.len
    }

    pub(crate) fn bytes(&self) -> usize {
        let recent = RECENT_EDGES * self.most_recent_rows() * size_of::<RowId>();
        self.buckets.bytes() + self.listed.bytes() + self.starts.bytes() + Grid::BYTES + recent
    }

    /// The bucket of each row, where each is made of `1 << shift` of its own.
    pub(super) fn read(&self, batch: Batch, shift: u32) -> Vec<u32> {
        let mut buckets = vec![0; batch.len()];
        batch.read_strips(&self.buckets, &mut buckets, |out, bucket| *out = u32::from(bucket) >> shift);
        buckets
    }

    /// The values of earlier buckets are all below `point`, and those of later ones are not.
    fn bucket(&self, point: &Point) -> usize {
        self.grid.bucket(match &self.scale {
            Scale::Numbers(data_type) => point.float(data_type),
            Scale::Codes(values) => point.place_in(values) as f64,
        })
    }

    /// The buckets that `set` holds whole, and those that it may hold in part. Each is `1 << shift` of its own.
    pub(super) fn split(&self, set: &ValueSet, shift: u32) -> (Vec<Range<usize>>, Vec<Edge>) {
        let buckets: Vec<_> = set.edges().iter().map(|point| self.bucket(point) >> shift).collect();
        let (mut whole, mut edges, mut passed, mut next) = (Vec::new(), Vec::new(), 0, 0);
        for run in buckets.chunk_by(|a, b| a == b) {
            whole.extend(set.is_inside_before(passed).then_some(next..run[0]));
            next = run[0] + 1;
            edges.push(Edge {
                buckets: run[0] << shift..next << shift,
                values: set.around(passed..passed + run.len()),
            });
            passed += run.len();
        }
        whole.extend(set.is_inside_before(passed).then_some(next..self.len >> shift));
        (whole, edges)
    }

    /// The rows of `edge` that its set holds, deleted or not, and how many were read to find them.
    pub(super) fn rows(
        &self,
        edge: &Edge,
        subject: &Expression,
        learner: &Learner,
    ) -> Result<(Arc<Vec<RowId>>, usize), Error> {
        if let Some((_, rows)) = self.recent.lock().iter().find(|recent| recent.0 == *edge) {
            return Ok((Arc::clone(rows), 0));
        }
        let term = Term { subject: subject.clone(), values: edge.values.clone() };
        let (test, crew, shard) = (Test::new(&term, learner, 0.0, false)?, learner.crew, &**learner.shard);
        let [starts, ends] = [edge.buckets.start, edge.buckets.end].map(|bucket| self.starts.get(bucket));
        let read: usize = starts.iter().zip(ends).map(|(start, end)| (end - start) as usize).sum();
        let step = (starts.len() * crate::batch::BATCH_ROWS).div_ceil(read.max(1));
        let tasks = (0..starts.len()).step_by(step).map(|first| first..starts.len().min(first + step));
        let found = crew.deal(read as f64 * cost::FETCH_NS, tasks, Vec::new, |found, segments| {
            let mut rows = Vec::new();
            for segment in segments {
                let later = (segment + READ_AHEAD_SEGMENTS).min(starts.len() - 1);
                ask_for(self.listed.get(later), starts[later] as usize);
                let listed = &self.listed.get(segment)[starts[segment] as usize..ends[segment] as usize];
                rows.extend(listed.iter().map(|&offset| RowId::new(segment, offset.into())));
            }
            test.retain(Batch::new(crew.simd(), shard, Picked::Across(&[])), &mut rows)?;
            found.append(&mut rows);
            Ok(())
        })?;
        let rows = Arc::new(found.concat());
        if rows.len() <= self.most_recent_rows() {
            let mut recent = self.recent.lock();
            recent.insert(0, (edge.clone(), Arc::clone(&rows)));
            recent.truncate(RECENT_EDGES);
        }
        Ok((rows, read))
    }
}
