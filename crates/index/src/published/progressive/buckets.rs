//! What the progressive sorts by ranges of keys share: buckets of linked blocks, which are split or
//! moved to their place in the final array.

use std::collections::BTreeMap;
use std::sync::Arc;

use knapdb_kernels::{
    Chain, Cracker, Fanout, Key, KeyRange, OutOfMemory, Pairs, Partitioner, Pool, Rule, Run, RunMut, Simd,
};

use super::span::Span;
use super::{Sorter, quicksort};
use crate::Status;
use crate::published::Started;
use crate::published::bounds::{Order, Piece};
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;

/// Copies up to `rows` rows of `chain` from position `done` on to the same positions of `place`,
/// and returns how many.
pub(super) fn copy_partly<K: Key>(
    chain: &Chain<K>,
    done: &mut usize,
    rows: usize,
    place: RunMut<K>,
) -> usize {
    let (rows, mut rest) = (rows.min(chain.len() - *done), place.narrow(*done..));
    chain.for_each_run::<true>(*done..*done + rows, |keys, rows| {
        rest.take_front(keys.len()).copy_from(Run { keys, rows })
    });
    *done += rows;
    rows
}

/// Pushes up to `rows` rows of `chain` from position `done` on, and returns how many.
pub(super) fn push_partly<K: Key>(
    chain: &Chain<K>,
    done: &mut usize,
    rows: usize,
    (partitioner, simd): (&mut Partitioner<K>, Simd),
) -> Result<usize, OutOfMemory> {
    let rows = rows.min(chain.len() - *done);
    partitioner.reserve(rows)?;
    chain.for_each_run::<true>(*done..*done + rows, |keys, rows| {
        partitioner.push_run(simd, Run { keys, rows })
    });
    *done += rows;
    Ok(rows)
}

/// How an algorithm refines.
pub(super) struct Policy<K> {
    /// Whether it turns to the bucket that a query fell in, or takes them in order.
    pub(super) follows_queries: bool,
    /// How to split a bucket that is not small. With none, it is moved and then quicksorted.
    pub(super) split: fn(KeyRange<K>) -> Option<Fanout<K>>,
}

pub(super) fn start<K: Key>(source: &Segments<K>, fanout: Fanout<K>, policy: Policy<K>) -> Started<K> {
    let (pool, mut column) =
        (Pool::new(source.rows()), CrackerColumn::new(Pairs::zeroed(source.rows())?, source.domain));
    column.bounds.put(Piece { order: Order::Absent, ..column.bounds.piece(K::MIN).clone() });
    let filling = Some(Filling::new(fanout, &pool));
    super::start(source, Buckets { policy, pool, column, waiting: BTreeMap::new(), filling, task: None })
}

struct Filling<K: Key> {
    fanout: Arc<Fanout<K>>,
    partitioner: Partitioner<K>,
}

impl<K: Key> Filling<K> {
    fn new(fanout: Fanout<K>, pool: &Arc<Pool<K>>) -> Self {
        let fanout = Arc::new(fanout);
        Self { partitioner: Partitioner::new(fanout.clone(), pool), fanout }
    }
}

/// The bucket that is being split, or else moved.
struct Task<K: Key> {
    piece: Piece<K>,
    chain: Chain<K>,
    done: usize,
}

struct Buckets<K: Key> {
    policy: Policy<K>,
    pool: Arc<Pool<K>>,
    /// The final array. A bucket's piece is absent until all its rows have been moved in.
    column: CrackerColumn<K>,
    /// The rows of the absent pieces, by first key.
    waiting: BTreeMap<K, Chain<K>>,
    /// The buckets that creation or the task is filling.
    filling: Option<Filling<K>>,
    task: Option<Task<K>>,
}

impl<K: Key> Buckets<K> {
    /// Makes the filled buckets pieces of their own.
    fn end_filling(&mut self) {
        let Some(Filling { fanout, partitioner }) = self.filling.take() else { return };
        let mut start = self.column.bounds.piece(fanout.keys(0).low).positions.start;
        for (bucket, chain) in partitioner.finish().into_iter().enumerate() {
            self.column.bounds.add(fanout.keys(bucket).low, start);
            start += chain.len();
            self.waiting.insert(fanout.keys(bucket).low, chain);
        }
    }

    /// Does the next thing, to up to `rows` rows. `None` if nothing is left.
    fn work(&mut self, queried: K, rows: usize, cracker: Cracker) -> Result<Option<usize>, OutOfMemory> {
        if let Some(Task { piece, chain, done }) = &mut self.task {
            let rows = match &mut self.filling {
                Some(filling) => push_partly(chain, done, rows, (&mut filling.partitioner, cracker.simd))?,
                None => copy_partly(chain, done, rows, self.column.rows_of(piece)),
            };
            if let Some(Task { piece, .. }) = self.task.take_if(|task| task.done == task.chain.len())
                && self.filling.is_none()
            {
                self.column.bounds.put(Piece { order: Order::Unsorted, ..piece });
            }
            return Ok(Some(rows));
        }
        self.end_filling();
        let (bounds, from) =
            (&self.column.bounds, if self.policy.follows_queries { queried } else { K::MIN });
        let Some(piece) = bounds.unsorted_near(from) else { return Ok(None) };
        let Some(chain) = self.waiting.remove(&piece.keys.low) else {
            return quicksort::sort_partly(&mut self.column, piece, rows, cracker).map(Some);
        };
        let fanout =
            if piece.is_finished(bounds.small_rows) { None } else { (self.policy.split)(piece.keys) };
        self.filling = fanout.map(|fanout| Filling::new(fanout, &self.pool));
        self.task = Some(Task { piece, chain, done: 0 });
        Ok(Some(0))
    }
}

impl<K: Key> Sorter<K> for Buckets<K> {
    fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory> {
        self.filling.iter_mut().try_for_each(|filling| filling.partitioner.reserve(rows))
    }

    fn add(&mut self, run: Run<K>, cracker: Cracker) {
        self.filling.iter_mut().for_each(|filling| filling.partitioner.push_run(cracker.simd, run));
    }

    fn refine(&mut self, queried: K, rows: usize, cracker: Cracker) -> Result<usize, OutOfMemory> {
        let mut done = 0;
        while done < rows
            && let Some(more) = self.work(queried, rows - done, cracker)?
        {
            done += more;
        }
        Ok(done)
    }

    fn parts<'a>(&'a self, range: Option<KeyRange<K>>, parts: &mut Vec<Span<'a, K>>) -> bool {
        let range = range.unwrap_or(KeyRange::ALL);
        let is_touched = |keys: KeyRange<K>| keys.intersect(range).is_some();
        self.column.view(range, |piece| parts.push(Span::Piece(piece)));
        for piece in self.column.bounds.pieces(range) {
            parts.extend(self.waiting.get(&piece.keys.low).map(|chain| Span::Chain(piece.keys, chain, 0)));
        }
        if let Some(Task { piece, chain, done }) =
            self.task.as_ref().filter(|task| is_touched(task.piece.keys))
        {
            // A bucket that is being moved is read where it was until all of it has arrived.
            parts.push(Span::Chain(piece.keys, chain, if self.filling.is_some() { *done } else { 0 }));
        }
        if let Some(Filling { fanout, partitioner }) = &self.filling {
            let touched = (0..fanout.buckets()).filter(|&bucket| is_touched(fanout.keys(bucket)));
            parts.extend(touched.map(|bucket| Span::Filling(fanout.keys(bucket), partitioner, bucket)));
        }
        true
    }

    fn status(&self) -> Status {
        let status = quicksort::sorting_status(&self.column);
        let filling = self.filling.as_ref().map_or(0, |filling| filling.fanout.buckets() - 1);
        Status { pieces: status.pieces + filling, bytes: status.bytes + self.pool.bytes(), ..status }
    }

    fn take_sorted(&mut self) -> Option<Pairs<K>> {
        quicksort::take_sorted(&mut self.column)
    }
}
