//! Giving each row the code of its value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, new_empty_array};
use arrow::compute::concat;
use bytemuck::Pod;
use knapdb_kernels::{Mask, RowId, Simd};

use super::MAX_CODES;
use super::coder::{Coder, ranked};
use super::codes::{Derived, Method, Stored};
use crate::batch::{BATCH_ROWS, Batch, Picked};
use crate::crew::Crew;
use crate::error::Decline;
use crate::question::Expression;
use crate::shard::Shard;
use crate::strips::Strips;
use crate::{Error, cost};

const SAMPLE_ROWS: usize = BATCH_ROWS;
/// If fewer of a sample's rows than one in so many repeat a value, there are over half of [`MAX_CODES`].
const RARE_REPEATS: usize = 64;

struct Storing<'a> {
    crew: Crew<'a>,
    shard: &'a Shard,
    expression: &'a Expression,
    only: Option<&'a Strips<u64>>,
    /// The sorted values of a sample. If the rows have no others, no code needs to be changed.
    seen: ArrayRef,
}

/// The sorted values of a sample of all rows, or `only` of some. `None` if it shows that there are too many.
pub(super) fn sampled(
    simd: Simd,
    shard: &Shard,
    expression: &Expression,
    only: Option<&Strips<u64>>,
) -> Result<Option<ArrayRef>, Error> {
    let mut sample = shard.sample(SAMPLE_ROWS);
    sample.retain(|row| only.is_none_or(|only| Mask::is_set(only.get(row.segment()), row.offset())));
    if sample.is_empty() {
        return Ok(Some(new_empty_array(expression.value_type(shard.schema()))));
    }
    let (seen, _) = ranked(&Batch::new(simd, shard, Picked::Across(&sample)).values(expression)?)?;
    let is_large = sample.len() > SAMPLE_ROWS / 2 && shard.rows > MAX_CODES / 4;
    Ok(Some(seen).filter(|seen| !is_large || (sample.len() - seen.len()) * RARE_REPEATS >= sample.len()))
}

/// The codes of all rows, or `only` of some. Those of the others are then arbitrary.
pub(super) fn store(
    crew: Crew,
    shard: &Shard,
    expression: &Expression,
    only: Option<&Strips<u64>>,
) -> Result<Derived, Error> {
    let seen = sampled(crew.simd(), shard, expression, only)?.ok_or(Decline::TooManyGroups)?;
    let storing = Storing { crew, shard, expression, only, seen };
    if let Some(narrow) = storing.attempt(Stored::One)? {
        return Ok(narrow);
    }
    match storing.attempt(Stored::Two)? {
        Some(middling) => Ok(middling),
        None => storing.attempt(Stored::Four)?.ok_or(Decline::TooManyGroups.into()),
    }
}

struct Hand<'a, T> {
    coder: Coder,
    done: Vec<(usize, &'a mut [T])>,
    list: Vec<RowId>,
}

impl Storing<'_> {
    fn batches<'a>(
        &self,
        segment: usize,
        list: &'a mut Vec<RowId>,
    ) -> impl Iterator<Item = Picked<'a>> + use<'a> {
        let (rows, mut mask) = (self.shard.segments[segment].rows(), Mask::default());
        mask.fill(rows);
        self.only.inspect(|only| mask.intersect(only.get(segment)));
        Picked::masked(self.crew.simd(), (segment, rows), &mask, list)
    }

    /// `None` if the codes do not fit a `T`.
    fn attempt<T: Pod + Send + Sync + Into<u32>>(
        &self,
        wrap: fn(Strips<T>) -> Stored,
    ) -> Result<Option<Derived>, Error> {
        let Self { crew, shard, expression, seen, .. } = self;
        let room = MAX_CODES.min(1usize.checked_shl(8 * size_of::<T>() as u32).unwrap_or(usize::MAX));
        if seen.len() > room {
            return Ok(None);
        }
        let narrowed = |code: u32| bytemuck::pod_read_unaligned::<T>(narrow_bytes(&code, size_of::<T>()));
        let mut strips = Strips::<T>::zeroed(shard.lens())?;
        let start = || Hand { coder: Coder::new(), done: Vec::new(), list: Vec::new() };
        let cost_ns = shard.rows as f64 * cost::CODING_NS;
        let hands = crew.deal(cost_ns, strips.each_mut().enumerate(), start, |hand, (segment, strip)| {
            if hand.done.is_empty() {
                hand.coder.code(seen, &mut vec![0; seen.len()])?;
            }
            let mut codes = [0; BATCH_ROWS];
            for rows in self.batches(segment, &mut hand.list) {
                let codes = &mut codes[..rows.len()];
                hand.coder.code(&Batch::new(crew.simd(), shard, rows).values(expression)?, codes)?;
                match rows {
                    Picked::Stretch { first, len, .. } => {
                        crew.simd().convert(codes, &mut strip[first..][..len], narrowed)
                    }
                    _ => (0..)
                        .zip(&*codes)
                        .for_each(|(at, &code)| strip[rows.row(at).offset()] = narrowed(code)),
                }
            }
            hand.done.push((segment, strip));
            if hand.coder.len > room { Err(Decline::TooManyGroups.into()) } else { Ok(()) }
        });
        let hands = match hands {
            Err(Error::Declined(Decline::TooManyGroups)) => return Ok(None),
            other => other?,
        };
        let own = hands.iter().map(|hand| hand.coder.values()).collect::<Result<Vec<_>, _>>()?;
        let (values, ranks) = ranked(&concat(&own.iter().map(Arc::as_ref).collect::<Vec<_>>())?)?;
        if values.len() > room {
            return Ok(None);
        }
        let (mut ranks, mut stale) = (&ranks[..], Vec::new());
        for hand in hands {
            let own = ranks.split_off(..hand.coder.len).unwrap_or_default();
            if !own.iter().copied().eq(0..own.len() as u32) {
                stale.extend(hand.done.into_iter().map(|(segment, strip)| (segment, strip, own)));
            }
        }
        crew.deal(cost_ns, stale.into_iter(), Vec::new, |list, (segment, strip, ranks)| {
            let change = |code: &mut T| *code = narrowed(ranks[(*code).into() as usize]);
            for rows in self.batches(segment, list) {
                match rows {
                    Picked::Stretch { first, len, .. } => strip[first..][..len].iter_mut().for_each(change),
                    _ => (0..rows.len()).for_each(|at| change(&mut strip[rows.row(at).offset()])),
                }
            }
            Ok(())
        })?;
        Ok(Some(Derived { values, method: Method::Stored(wrap(strips)) }))
    }
}

/// The `len` least significant bytes of `code`.
#[inline(always)]
fn narrow_bytes(code: &u32, len: usize) -> &[u8] {
    let bytes = bytemuck::bytes_of(code);
    if cfg!(target_endian = "little") { &bytes[..len] } else { &bytes[bytes.len() - len..] }
}
