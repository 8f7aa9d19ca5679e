//! Telling which rows pass a question's terms, from whatever is learned of each.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use knapdb_kernels::{Mask, RowId, Simd};

use crate::batch::{BATCH_ROWS, Batch, Picked, unpacked};
use crate::crew::Crew;
use crate::derived::Coded;
use crate::filters::{Filters, Masks};
use crate::learned::{Key, Learner, Price};
use crate::question::{Expression, Term};
use crate::shard::LiveShard;
use crate::strips::Strips;
use crate::{Error, cost};

const WORD_BITS: usize = u64::BITS as usize;

/// The quickest way at hand to try a term on some rows.
pub(crate) enum Test<'a> {
    Kept(Arc<Strips<u64>>),
    /// With whether each code passes.
    Coded(Coded, Vec<bool>),
    Evaluated(&'a Term),
}

impl<'a> Test<'a> {
    /// It will be tried on a `share` of the rows. If the term `is_steady`, those that pass it are kept.
    pub(crate) fn new(term: &'a Term, learner: &Learner, share: f64, is_steady: bool) -> Result<Self, Error> {
        let (key, shard) = (Key::Filter(term.clone()), learner.shard);
        if !is_steady {
            return learner
                .find(&key)
                .map_or_else(|| Self::anew(term, learner, share), |kept| Ok(Self::Kept(kept)));
        }
        let price = Price { row_ns: cost::reading_ns(&term.subject, shard.schema()), bytes: shard.rows / 8 };
        let make = || {
            let (live, tests) =
                (LiveShard { shard: Arc::clone(shard), deleted: None }, [Self::anew(term, learner, 1.0)?]);
            Sieve::of(&live, tests)?.all(learner.crew)
        };
        learner
            .learn(&key, price, make)?
            .map_or_else(|| Self::anew(term, learner, share), |kept| Ok(Self::Kept(kept)))
    }

    fn anew(term: &'a Term, learner: &Learner, share: f64) -> Result<Self, Error> {
        let coded = match term.subject {
            Expression::Column(position) if learner.shard.field(position).data_type().is_primitive() => None,
            // The keys of a string serve as well as codes would, until those are there.
            Expression::Column(position) if learner.shard.field(position).data_type().is_string() => {
                learner.tabled(&term.subject, 0.0)?
            }
            Expression::Column(_) => learner.coded(&term.subject, share)?,
            Expression::Formula(_) => learner.tabled(&term.subject, share)?,
        };
        Ok(coded.map_or(Self::Evaluated(term), |coded| {
            let mut passes = vec![false; coded.len()];
            term.values.places_in(coded.values()).into_iter().for_each(|codes| passes[codes].fill(true));
            Self::Coded(coded, passes)
        }))
    }

    /// Puts those that cannot fail first, which are also the cheapest. The others keep their order.
    pub(crate) fn sort(tests: &mut [Self]) {
        tests.sort_by_key(|test| match test {
            Self::Kept(_) => 0,
            Self::Coded(..) => 1,
            Self::Evaluated(Term { subject: Expression::Column(_), .. }) => 2,
            Self::Evaluated(_) => 3,
        });
    }

    pub(crate) fn holds(&self, batch: Batch) -> Result<BooleanBuffer, Error> {
        Ok(match self {
            Self::Kept(kept) => batch.bits(kept),
            Self::Coded(coded, passes) => {
                let (codes, passes) = (coded.read(batch), &passes[..]);
                BooleanBuffer::collect_bool(codes.len(), |row| passes[codes[row] as usize])
            }
            Self::Evaluated(term) => term.values.holds_each(&unpacked(&batch.values(&term.subject)?)?),
        })
    }

    /// Takes the rows that fail out of `rows`. `batch` says what they are rows of.
    pub(crate) fn retain(&self, batch: Batch, rows: &mut Vec<RowId>) -> Result<(), Error> {
        let mut kept = Vec::with_capacity(rows.len());
        for some in rows.chunks(BATCH_ROWS) {
            kept.extend(
                self.holds(Batch { rows: Picked::Across(some), ..batch })?.set_indices().map(|at| some[at]),
            );
        }
        *rows = kept;
        Ok(())
    }

    /// Takes the rows that fail out of the `mask` of a segment that has so many rows.
    pub(crate) fn narrow(
        &self,
        batch: Batch,
        segment: (usize, usize),
        mask: &mut Mask,
        list: &mut Vec<RowId>,
    ) -> Result<(), Error> {
        if let (Self::Kept(kept), None) = (self, batch.part) {
            mask.intersect(kept.get(segment.0));
            return Ok(());
        }
        for rows in Picked::masked(batch.simd, segment, mask, list) {
            let passing = self.holds(Batch { rows, ..batch })?;
            match rows {
                Picked::Stretch { first, .. } => {
                    let words = passing.bit_chunks().iter_padded().take(rows.len().div_ceil(WORD_BITS));
                    mask.words_from(first).iter_mut().zip(words).for_each(|(word, passing)| *word = passing);
                }
                _ => (!&passing).set_indices().for_each(|at| mask.remove(rows.row(at).offset())),
            }
        }
        Ok(())
    }
}

/// One thread's memory for sieving.
#[derive(Default)]
pub(crate) struct Scratch {
    pub(crate) masks: Masks,
    pub(crate) list: Vec<RowId>,
}

/// The rows of a shard that are not deleted and pass some terms, a segment at a time.
pub(crate) struct Sieve<'a> {
    /// The terms that are tried on a column's keys. These and the deletions go first.
    pub(crate) filters: Filters,
    /// The cheapest first.
    tests: Vec<Test<'a>>,
}

impl<'a> Sieve<'a> {
    pub(crate) fn of(live: &LiveShard, tests: impl IntoIterator<Item = Test<'a>>) -> Result<Self, Error> {
        let (mut keyed, mut others) = (Vec::new(), Vec::new());
        for test in tests {
            match &test {
                Test::Evaluated(term) if let Some(filter) = term.as_filter(live.shard.schema()) => {
                    keyed.push(filter)
                }
                _ => others.push(test),
            }
        }
        Test::sort(&mut others);
        Ok(Self { filters: Filters::new(live, &keyed)?, tests: others })
    }

    /// Also returns how many rows they have.
    pub(crate) fn segments(&self) -> (Vec<usize>, usize) {
        let segments: Vec<_> = self.filters.candidates().map(|(segment, _)| segment).collect();
        let rows = segments.iter().map(|&segment| self.filters.live.shard.segments[segment].rows()).sum();
        (segments, rows)
    }

    pub(crate) fn mask<'b>(
        &self,
        simd: Simd,
        segment: usize,
        masks: &'b mut Masks,
        list: &mut Vec<RowId>,
    ) -> Result<&'b Mask, Error> {
        let (shard, mask) = (&*self.filters.live.shard, self.filters.scan(simd, segment, masks));
        let (batch, rows) = (Batch::new(simd, shard, Picked::Across(&[])), shard.segments[segment].rows());
        self.tests.iter().try_for_each(|test| test.narrow(batch, (segment, rows), mask, list))?;
        Ok(mask)
    }

    /// A bit for each row of the shard.
    pub(crate) fn all(&self, crew: Crew) -> Result<Strips<u64>, Error> {
        let shard = &self.filters.live.shard;
        let mut strips = Strips::zeroed(shard.lens().map(|rows| rows.div_ceil(WORD_BITS)))?;
        let cost_ns =
            shard.rows as f64 * cost::SCAN_NS * (self.filters.filters.len() + self.tests.len()) as f64;
        crew.deal(
            cost_ns,
            strips.each_mut().enumerate(),
            Scratch::default,
            |Scratch { masks, list }, (segment, strip)| {
                strip.copy_from_slice(self.mask(crew.simd(), segment, masks, list)?.words());
                Ok(())
            },
        )?;
        Ok(strips)
    }
}
