//! A small number for each row, which stands for its value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};

use super::cuts::Cuts;
use crate::batch::Batch;
use crate::number::with_width;
use crate::shard::Shard;
use crate::strips::Strips;

/// Codes that are stored, in as few bytes as hold them.
pub(super) enum Stored {
    One(Strips<u8>),
    Two(Strips<u16>),
    Four(Strips<u32>),
}

impl Stored {
    fn add_to(&self, batch: Batch, times: u32, cells: &mut [u32]) {
        macro_rules! add {
            ($strips:ident) => {
                batch.read_strips($strips, cells, |cell, code| *cell = then(*cell, times, code.into()))
            };
        }
        match self {
            Self::One(strips) => add!(strips),
            Self::Two(strips) => add!(strips),
            Self::Four(strips) => add!(strips),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::One(strips) => strips.bytes(),
            Self::Two(strips) => strips.bytes(),
            Self::Four(strips) => strips.bytes(),
        }
    }
}

#[inline(always)]
fn then(cell: u32, times: u32, code: u32) -> u32 {
    cell.wrapping_mul(times).wrapping_add(code)
}

/// Codes that cost no memory: a whole number's distance from the column's least, in steps of `grain`.
#[derive(Clone, Copy)]
pub(super) struct Steps {
    pub(super) position: usize,
    /// A multiple of the grain.
    pub(super) least: i128,
    pub(super) grain: u64,
    /// Without the one for NULL, which comes last.
    pub(super) len: u32,
}

impl Steps {
    pub(super) fn len_with_null(self, shard: &Shard) -> u32 {
        self.len + u32::from(shard.nulls(self.position) > 0)
    }

    #[allow(clippy::unnecessary_cast, reason = "it is for every width")]
    fn read(self, batch: Batch, codes: &mut [u32]) {
        let Self { position, grain, len, .. } = self;
        if grain == 1 {
            with_width!(batch.shard.field(position).data_type(), T => {
                let least = self.least as T;
                batch.read(position, codes, move |code, value: T| *code = value.wrapping_sub(least) as u32);
            });
        } else {
            // The product is the quotient or one less, and takes far less time.
            let (least, inverse) = (self.least as u64, u128::from(u64::MAX / grain));
            batch.read(position, codes, |code, time: u64| {
                let distance = time.wrapping_sub(least);
                let near = ((u128::from(distance) * inverse) >> u64::BITS) as u64;
                *code = (near + u64::from(distance - near * grain >= grain)) as u32;
            });
        }
        if let Some(valid) = batch.validity(position) {
            (!valid.inner()).set_indices().for_each(|row| codes[row] = len);
        }
    }
}

pub(super) enum Method {
    Steps(Steps),
    Cuts(Cuts),
    Stored(Stored),
    /// A formula's code for each combination of those of its inputs.
    Table(Vec<u32>, Option<Steps>),
}

/// What is learned of an expression.
pub(crate) struct Derived {
    /// The value of each code, in SQL order with NULL last. Some may be in no row.
    pub(crate) values: ArrayRef,
    pub(super) method: Method,
}

impl Derived {
    pub(crate) fn bytes(&self) -> usize {
        self.values.get_array_memory_size()
            + match &self.method {
                Method::Steps(_) => 0,
                Method::Cuts(cuts) => cuts.bytes(),
                Method::Stored(codes) => codes.bytes(),
                Method::Table(table, _) => size_of_val(&table[..]),
            }
    }
}

/// A derived column, with all that it takes to read it.
#[derive(Clone)]
pub(crate) struct Coded {
    pub(super) derived: Arc<Derived>,
    /// For a table that has no steps of its own.
    pub(super) inputs: Vec<Coded>,
}

impl Coded {
    pub(crate) fn values(&self) -> &ArrayRef {
        &self.derived.values
    }

    pub(crate) fn len(&self) -> usize {
        self.derived.values.len()
    }

    /// Makes each of `cells` so many `times` as much, plus its row's code.
    pub(crate) fn add_to(&self, batch: Batch, times: u32, cells: &mut [u32]) {
        let method = &self.derived.method;
        if let Method::Stored(codes) = method {
            return codes.add_to(batch, times, cells);
        } else if times == 0 {
            return self.fill(batch, cells);
        }
        let mut codes = vec![0; batch.len()];
        self.fill(batch, &mut codes);
        batch.simd.update(&codes, cells, |cell, code| *cell = then(*cell, times, code));
    }

    fn fill(&self, batch: Batch, codes: &mut [u32]) {
        match &self.derived.method {
            Method::Stored(stored) => stored.add_to(batch, 0, codes),
            Method::Steps(steps) => steps.read(batch, codes),
            Method::Cuts(cuts) => cuts.read(batch, codes),
            Method::Table(table, steps) => {
                steps.inspect(|steps| steps.read(batch, codes));
                for (at, input) in self.inputs.iter().enumerate() {
                    input.add_to(batch, if at == 0 { 0 } else { input.len() as u32 }, codes);
                }
                let table = &table[..];
                codes.iter_mut().for_each(|code| *code = table[*code as usize]);
            }
        }
    }

    pub(crate) fn read(&self, batch: Batch) -> Vec<u32> {
        let mut codes = vec![0; batch.len()];
        self.fill(batch, &mut codes);
        codes
    }

    /// Whether its codes stand for `values`.
    pub(crate) fn has_values(&self, values: &ArrayRef) -> bool {
        Arc::ptr_eq(self.values(), values) || self.values() == values
    }
}
