//! The numbers at which a formula that only rises, or only falls, takes its next value.
//!
//! They are found by halving, with the formula itself, so they are exact. `floor(x / 5.0)` then costs a row one
//! multiplication and one comparison.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;

use super::coder::ranked;
use crate::Point;
use crate::batch::Batch;
use crate::error::{Decline, Error};
use crate::number::{Number, array_of, values_of, whole_below, with_number};
use crate::question::Formula;

const MAX_CUTS: usize = 1 << 12;
/// So that no two cuts are in one cell, though the first and the last lie anywhere in their steps.
const CELLS_A_CUT: usize = 3;
/// Up to here, a float has every whole number.
const MAX_WHOLE: u128 = 1 << f64::MANTISSA_DIGITS;

/// Equal parts of a column's range, each with at most one cut.
#[derive(Clone, Copy)]
struct Cell {
    cut: f64,
    /// Below the cut, and from it on.
    codes: [u32; 2],
}

pub(super) struct Cuts {
    position: usize,
    low: f64,
    cells_a_unit: f64,
    cells: Vec<Cell>,
    of_null: u32,
}

/// The values that the numbers of `points` stand for, in a column of this type.
fn column_of(
    data_type: &DataType,
    points: impl Iterator<Item = Option<i128>> + Clone,
) -> Result<ArrayRef, Error> {
    let sign = 1 << (8 * data_type.primitive_width().unwrap_or(1).min(size_of::<f64>()) - 1);
    let stored = |number: i128| if data_type.is_floating() && number < 0 { sign - number } else { number };
    array_of(data_type, points.map(|point| point.map(stored)))
}

impl Cuts {
    /// Also returns the values of their codes. The formula's one input lies between the numbers of these `ends`.
    pub(super) fn find(
        formula: &Formula,
        input: &DataType,
        ends: [i128; 2],
        has_nulls: bool,
    ) -> Result<(Self, ArrayRef), Error> {
        let float = |number: i128| Point::Number(number).float(input);
        let is_exact = |&end: &i128| {
            if input.is_floating() { float(end).is_finite() } else { end.unsigned_abs() < MAX_WHOLE }
        };
        ends.iter().all(is_exact).then_some(()).ok_or(Decline::TooLarge)?;
        let evaluate = |points: &[Option<i128>]| {
            let values =
                formula.evaluator.evaluate(vec![column_of(input, points.iter().copied())?], points.len());
            Ok::<_, Error>(values.ok_or(Decline::Fails)?)
        };
        let with_results = |points: Vec<i128>| {
            let values = evaluate(&points.iter().copied().map(Some).collect::<Vec<_>>())?;
            let results: Vec<i128> = with_number!(values.data_type(), T => {
                values_of::<T>(&values).iter().map(|value| value.code().into()).collect()
            }, _ => return Err(Decline::Fails.into()));
            (values.null_count() == 0)
                .then(|| points.into_iter().zip(results).collect::<Vec<_>>())
                .ok_or(Error::from(Decline::Fails))
        };

        // Each is two numbers that have different results.
        let (both, mut cuts) = (with_results(ends.into())?, Vec::new());
        let mut open = vec![[both[0], both[1]]];
        loop {
            open.retain(|[low, high]| low.1 != high.1);
            cuts.extend(open.extract_if(.., |[low, high]| low.0 + 1 == high.0).map(|[_, high]| high.0));
            if open.is_empty() {
                break;
            } else if open.len() + cuts.len() > MAX_CUTS {
                return Err(Decline::TooManyGroups.into());
            }
            let middles = with_results(open.iter().map(|[low, high]| low.0.midpoint(high.0)).collect())?;
            open = open
                .into_iter()
                .zip(middles)
                .flat_map(|([low, high], middle)| [[low, middle], [middle, high]])
                .collect();
        }
        cuts.sort_unstable();

        let firsts =
            [ends[0]].into_iter().chain(cuts.iter().copied()).map(Some).chain(has_nulls.then_some(None));
        let (values, codes) = ranked(&evaluate(&firsts.collect::<Vec<_>>())?)?;
        let (low, len) = (float(ends[0]), CELLS_A_CUT * (cuts.len() + 1));
        let cells_a_unit =
            Some(len as f64 / (float(ends[1]) - low)).filter(|cells| cells.is_finite()).unwrap_or(0.0);
        let mut own = Self {
            position: formula.inputs[0],
            low,
            cells_a_unit,
            cells: Vec::new(),
            of_null: codes[codes.len() - 1],
        };
        let mut passed = 0;
        for cell in 0..len {
            let within =
                cuts[passed..].iter().take_while(|&&cut| own.cell(float(cut), len) as usize == cell).count();
            let cut = match within {
                0 => f64::NAN,
                1 => float(cuts[passed]),
                _ => return Err(Decline::TooManyGroups.into()),
            };
            own.cells.push(Cell { cut, codes: [codes[passed], codes[passed + within]] });
            passed += within;
        }
        assert_eq!(passed, cuts.len(), "a greater number is never in an earlier cell");
        Ok((own, values))
    }

    /// Of so many. A NULL may hide any number.
    #[inline(always)]
    fn cell(&self, number: f64, cells: usize) -> u32 {
        whole_below((number - self.low) * self.cells_a_unit, cells)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.cells[..])
    }

    pub(super) fn read(&self, batch: Batch, codes: &mut [u32]) {
        let (numbers, cells) = (batch.floats(self.position), &self.cells[..]);
        let (low, cells_a_unit, len) = (self.low, self.cells_a_unit, cells.len());
        batch.simd.convert(&numbers, codes, move |number| whole_below((number - low) * cells_a_unit, len));
        for (code, &number) in codes.iter_mut().zip(&*numbers) {
            let Cell { cut, codes } = &cells[*code as usize];
            *code = codes[usize::from(number >= *cut)];
        }
        if let Some(valid) = batch.validity(self.position) {
            (!valid.inner()).set_indices().for_each(|row| codes[row] = self.of_null);
        }
    }
}
