//! Grouped summaries: a view's totals for each bucket of a moving term's subject, under the other terms.
//!
//! A subject with few values has a bucket for each. Any other has an [`Axis`], and the rows of the buckets at a
//! set's edges are read one by one. Above the buckets is a tree, so no total is ever found by subtraction.

mod axis;
mod grid;

use std::ops::Range;
use std::sync::{Arc, Weak};

use arrow::array::ArrayRef;
use parking_lot::Mutex;

pub(crate) use self::axis::Axis;
use self::axis::{Edge, buckets_of};
use crate::batch::{BATCH_ROWS, Batch, Picked};
use crate::derived::Coded;
use crate::learned::{Key, Learner, Price};
use crate::pass::{Bucketing, Pass};
use crate::question::{Expression, Question, Term, are_same};
use crate::shard::LiveShard;
use crate::sieve::{Sieve, Test};
use crate::tally::{Groups, Layout, MAX_TALLY_BYTES, Recipe, Tallies};
use crate::{Error, Obstacle, cost};

/// A node of the tree has the totals of so many below it.
const FAN_OUT: usize = 8;
/// A summary may take so much for each row of its shard, or else the least.
const BYTES_A_ROW: usize = 2;
const LEAST_BYTES: usize = 256 << 10;
/// Past this, buckets are made wider, since adding rows to them would wait for memory.
const CACHED_BYTES: usize = 12 << 20;
/// But not for that reason alone to fewer than these.
const ENOUGH_BUCKETS: usize = 256;
/// To read the rows of more than one bucket in so many takes as long as a pass.
const BUCKETS_AN_EDGE: usize = 8;
/// The totals of so many edges are remembered, for a drag that moves only one of two.
const RECENT_EDGES: usize = 3;

enum Buckets {
    /// One for each of these values.
    Values(ArrayRef),
    /// Each is `1 << shift` of the axis's. The summary is of no use once that has been evicted.
    Ranges { axis: Weak<Axis>, shift: u32 },
}

pub(crate) struct Summary {
    buckets: Buckets,
    layout: Layout,
    /// The value of each code of each key.
    keys: Vec<ArrayRef>,
    groups: usize,
    /// The first has each bucket's groups, and each later one those of its nodes.
    levels: Vec<Tallies>,
    recent: Mutex<Vec<(Edge, Tallies)>>,
}

impl Summary {
    pub(crate) fn bytes(&self) -> usize {
        let (levels, recent) =
            (self.levels.iter().map(Tallies::bytes), self.groups * self.layout.kinds.cell_bytes());
        levels.sum::<usize>() + RECENT_EDGES * recent
    }

    /// Adds the totals of some buckets to `sum`.
    fn add_to(&self, sum: &mut Tallies, Range { mut start, mut end }: Range<usize>) {
        for (height, level) in self.levels.iter().enumerate() {
            let above = start.div_ceil(FAN_OUT)..end / FAN_OUT;
            let above = if above.is_empty() || height + 1 == self.levels.len() { 0..0 } else { above };
            for node in (start..end)
                .take_while(|node| !above.contains(&(node / FAN_OUT)))
                .chain(if above.is_empty() { 0..0 } else { above.end * FAN_OUT..end })
            {
                sum.merge(0, level, node * self.groups..(node + 1) * self.groups);
            }
            (start, end) = (above.start, above.end);
        }
    }
}

/// One question, as summaries of one shard may serve it.
pub(crate) struct Summaries<'a> {
    pub(crate) learner: &'a Learner<'a>,
    pub(crate) live: &'a LiveShard,
    pub(crate) question: Question<'a>,
}

impl Summaries<'_> {
    fn deleted(&self) -> usize {
        self.live.shard.rows - self.live.rows()
    }

    fn key(&self, moving: &Expression) -> Key {
        let (view, kept) = (Arc::clone(self.question.view), self.question.others(moving).cloned().collect());
        Key::Summary { deleted: self.deleted(), view, moving: moving.clone(), kept }
    }

    /// The subject along which the summary with `key` serves the question, if it does.
    fn moving<'b>(&self, key: &'b Key) -> Option<&'b Expression> {
        let Key::Summary { deleted, view, moving, kept } = key else { return None };
        let is_its = *deleted == self.deleted() && are_same(self.question.others(moving), kept);
        (is_its && (Arc::ptr_eq(view, self.question.view) || view == self.question.view)).then_some(moving)
    }

    /// The groups, and how many rows were read for them, if there is a summary that serves.
    pub(crate) fn look_up(&self) -> Result<Option<(Groups, usize)>, Error> {
        let read = |key: &Key, summary: Arc<Summary>| match self.moving(key) {
            Some(moving) => self.read(&summary, moving),
            None => Ok(None),
        };
        self.learner.find_with(|key| self.moving(key).is_some(), read)
    }

    fn codes_of_keys(&self, share: f64) -> Result<Option<Vec<Coded>>, Error> {
        let codes = self.question.view.keys.iter().map(|key| self.learner.coded(key, share));
        codes.collect::<Result<Vec<_>, _>>().map(|codes| codes.into_iter().collect())
    }

    pub(crate) fn read(
        &self,
        summary: &Summary,
        moving: &Expression,
    ) -> Result<Option<(Groups, usize)>, Error> {
        let (mut sum, mut read) = (summary.layout.kinds.blank(summary.groups), 0);
        let whole = match (self.question.term_on(moving), &summary.buckets) {
            (None, _) => std::iter::once(0..summary.levels[0].cells() / summary.groups).collect(),
            (Some(term), Buckets::Values(values)) => term.values.places_in(values),
            (Some(term), Buckets::Ranges { axis, shift }) => {
                let own = self.learner.find::<Axis>(&Key::Axis(moving.clone()));
                let own = own.filter(|own| axis.ptr_eq(&Arc::downgrade(own)));
                let keys = self.codes_of_keys(0.0)?;
                let keys = keys.filter(|keys| {
                    keys.iter().zip(&summary.keys).all(|(key, values)| key.has_values(values))
                });
                let (Some(axis), Some(keys)) = (own, keys) else {
                    self.learner.forget(&self.key(moving));
                    return Ok(None);
                };
                let (whole, edges) = axis.split(&term.values, *shift);
                if edges.len() > 2.max((axis.len >> shift) / BUCKETS_AN_EDGE) {
                    return Ok(self.learner.note_obstacle(Obstacle::TooManyEdges));
                }
                let recipe = Recipe::new(self.question.view, keys, self.learner, 0.0)?;
                for edge in edges {
                    let known = summary.recent.lock().extract_if(.., |recent| recent.0 == edge).next();
                    let tallies = match known {
                        Some((_, tallies)) => tallies,
                        None => self.edge(&axis, &edge, moving, &recipe, &mut read)?,
                    };
                    sum.merge(0, &tallies, 0..summary.groups);
                    let mut recent = summary.recent.lock();
                    recent.insert(0, (edge, tallies));
                    recent.truncate(RECENT_EDGES);
                }
                whole
            }
        };
        whole.into_iter().for_each(|buckets| summary.add_to(&mut sum, buckets));
        Ok(Some((Groups::new(&summary.layout, &summary.keys, &sum)?, read)))
    }

    fn tests<'b>(&'b self, moving: &'b Expression, is_steady: bool) -> Result<Vec<Test<'b>>, Error> {
        let test =
            |term: &'b Term| Test::new(term, self.learner, if is_steady { 1.0 } else { 0.0 }, is_steady);
        let mut tests = self.question.others(moving).map(test).collect::<Result<Vec<_>, _>>()?;
        Test::sort(&mut tests);
        Ok(tests)
    }

    /// The totals of the rows in `edge` that pass all terms.
    fn edge(
        &self,
        axis: &Axis,
        edge: &Edge,
        moving: &Expression,
        recipe: &Recipe,
        read: &mut usize,
    ) -> Result<Tallies, Error> {
        let ((rows, listed), tests) = (axis.rows(edge, moving, self.learner)?, self.tests(moving, false)?);
        *read += listed.max(rows.len());
        let (crew, live, kinds) = (self.learner.crew, self.live, &recipe.layout.kinds);
        let cost_ns = rows.len() as f64 * cost::FETCH_NS * (recipe.keys.len() + tests.len()).max(1) as f64;
        let all = crew.deal(
            cost_ns,
            rows.chunks(BATCH_ROWS),
            || kinds.blank(recipe.groups),
            |tallies, rows| {
                let (batch, mut rows) =
                    (Batch::new(crew.simd(), &live.shard, Picked::Across(&[])), rows.to_vec());
                live.deleted.iter().for_each(|deleted| rows.retain(|&row| !deleted.contains(row)));
                recipe.add_passing(batch, rows, &tests, tallies)
            },
        )?;
        Ok(kinds.sum(recipe.groups, all))
    }

    /// The summary along `moving`, made in one pass if it is not there and may be.
    pub(crate) fn learn(&self, moving: &Expression) -> Result<Option<Arc<Summary>>, Error> {
        let (learner, shard, view) = (self.learner, &self.live.shard, self.question.view);
        let (key, row_ns) = (self.key(moving), cost::tallying_ns(self.question) + cost::SCAN_NS);
        if let Some(known) = learner.find(&key) {
            return Ok(Some(known));
        } else if !learner.pay(&key, row_ns, 1.0) {
            return Ok(None);
        }
        let Some(keys) = self.codes_of_keys(1.0)? else { return Ok(None) };
        let recipe = Recipe::new(view, keys, learner, 1.0)?;
        let bucket_bytes = recipe.groups * recipe.layout.kinds.cell_bytes();
        let room = (BYTES_A_ROW * shard.rows).clamp(LEAST_BYTES, MAX_TALLY_BYTES) / bucket_bytes;

        // Numbers that are not close together seldom have few values, and an axis needs no codes of them.
        let is_number =
            moving.value_type(shard.schema()).is_primitive() && matches!(moving, Expression::Column(_));
        let coded = learner.coded(moving, if is_number { 0.0 } else { 1.0 })?;
        let (buckets, len, digits): (_, _, Box<Bucketing>) = match coded {
            Some(coded) if coded.len() <= room.min(4 * buckets_of(shard).max(ENOUGH_BUCKETS)) => (
                Buckets::Values(Arc::clone(coded.values())),
                coded.len(),
                Box::new(move |batch| coded.read(batch)),
            ),
            _ if room <= buckets_of(shard).min(2 * BUCKETS_AN_EDGE) => {
                return Ok(learner.note_obstacle(Obstacle::TooManyGroups));
            }
            coded => {
                let Some(axis) = learner.axis(moving, coded.as_ref())? else { return Ok(None) };
                let most = (room - 1).min(ENOUGH_BUCKETS.max(CACHED_BYTES / bucket_bytes)).min(axis.len);
                let shift = axis.len.ilog2() - most.ilog2();
                let buckets = Buckets::Ranges { axis: Arc::downgrade(&axis), shift };
                (buckets, (axis.len >> shift) + 1, Box::new(move |batch| axis.read(batch, shift)))
            }
        };
        learner.learn(&key, Price { row_ns, bytes: len * bucket_bytes }, || {
            let sieve = Sieve::of(self.live, self.tests(moving, true)?)?;
            let pass = Pass { crew: learner.crew, sieve: &sieve, recipe: &recipe, row_ns };
            let (mut levels, groups) = (vec![pass.run(Some((len, &*digits)))?], recipe.groups);
            while let [.., top] = &levels[..]
                && top.cells() >= 2 * FAN_OUT * groups
            {
                let nodes = top.cells() / groups / FAN_OUT;
                let mut above = top.blank(nodes * groups);
                (0..nodes * FAN_OUT).for_each(|node| {
                    above.merge(node / FAN_OUT * groups, top, node * groups..(node + 1) * groups)
                });
                levels.push(above);
            }
            let (layout, keys) = (Layout::new(view, shard), recipe.key_values());
            Ok(Summary { buckets, layout, keys, groups, levels, recent: Mutex::default() })
        })
    }
}
