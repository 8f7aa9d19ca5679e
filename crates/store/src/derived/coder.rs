//! Numbers for the distinct values of some arrays, in the order that they come.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{SortOptions, concat, sort_to_indices, take};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use hashbrown::HashMap;

use crate::batch::unpacked;
use crate::error::{Decline, Error};
use crate::number::{Number, values_of, with_number};
use crate::strings::{Strings, UNKNOWN};

const HASH_FACTOR: u64 = 0x9E37_79B9_7F4A_7C15;
/// With so few codes, a table is kept nearly empty, and the first place tried is nearly always right.
const FEW_CODES: usize = 1 << 10;
const FREE: u32 = u32::MAX;

trait Word: Copy + Default + Eq {
    fn hash(self) -> u64;
}

impl Word for u64 {
    #[inline(always)]
    fn hash(self) -> u64 {
        (self ^ (self >> 32)).wrapping_mul(HASH_FACTOR)
    }
}

impl Word for u128 {
    #[inline(always)]
    fn hash(self) -> u64 {
        ((self as u64).hash() ^ (self >> 64) as u64).hash()
    }
}

/// Open addressing. It takes under half the time of a general table, and is asked once for every row.
struct Table<W> {
    places: Vec<(W, u32)>,
    len: usize,
}

impl<W: Word> Table<W> {
    fn with_places(places: usize) -> Self {
        Self { places: vec![(W::default(), FREE); places], len: 0 }
    }

    #[inline(always)]
    fn place(&self, word: W) -> usize {
        let mut at = (word.hash() >> (self.places.len().leading_zeros() + 1)) as usize;
        while self.places[at].0 != word && self.places[at].1 != FREE {
            at = (at + 1) & (self.places.len() - 1);
        }
        at
    }

    #[inline(always)]
    fn code(&mut self, word: W, new: impl FnOnce() -> u32) -> u32 {
        match self.places[self.place(word)].1 {
            FREE => self.insert(word, new()),
            known => known,
        }
    }

    #[cold]
    fn insert(&mut self, word: W, code: u32) -> u32 {
        if self.len * if self.len < FEW_CODES { 16 } else { 3 } >= self.places.len() {
            let old = std::mem::replace(self, Self::with_places(2 * self.places.len()));
            old.places.into_iter().filter(|old| old.1 != FREE).for_each(|old| _ = self.insert(old.0, old.1));
        }
        let at = self.place(word);
        (self.places[at], self.len) = ((word, code), self.len + 1);
        code
    }
}

pub(super) struct Coder {
    narrow: Table<u64>,
    wide: Table<u128>,
    long: HashMap<Vec<u8>, u32>,
    null: Option<u32>,
    /// The value of each code.
    values: Vec<ArrayRef>,
    pub(super) len: usize,
    /// The dictionary of the last array that had one, and the codes of those of its values that have come.
    dictionary: Option<(ArrayRef, Vec<u32>)>,
}

impl Coder {
    pub(super) fn new() -> Self {
        let (long, null, values, len, dictionary) = Default::default();
        Self {
            narrow: Table::with_places(2),
            wide: Table::with_places(2),
            long,
            null,
            values,
            len,
            dictionary,
        }
    }

    /// Fills `codes` with those of `array`. All arrays have one groupable type.
    pub(super) fn code(&mut self, array: &ArrayRef, codes: &mut [u32]) -> Result<(), Error> {
        assert_eq!(array.len(), codes.len());
        if array.as_any_dictionary_opt().is_some() {
            return self.code_dictionary(array, codes);
        }
        let (mut firsts, nulls) = (Vec::new(), array.nulls().filter(|nulls| nulls.null_count() > 0));
        let Self { narrow, wide, long, null, len, .. } = self;
        let mut new = |row: usize| {
            firsts.push(row as u32);
            (*len + firsts.len() - 1) as u32
        };
        macro_rules! each {
            ($row:ident => $code:expr) => {
                for ($row, code) in codes.iter_mut().enumerate() {
                    let is_null = nulls.is_some_and(|nulls| nulls.is_null($row));
                    *code = if is_null { *null.get_or_insert_with(|| new($row)) } else { $code };
                }
            };
        }
        with_number!(array.data_type(), T => {
            let values = values_of::<T>(array);
            let values = &values[..];
            let number = |row: usize| -> i128 { values[row].code().into() };
            match size_of::<T>() > size_of::<u64>() {
                true => each!(row => wide.code(number(row) as u128, || new(row))),
                false => each!(row => narrow.code(number(row) as u64, || new(row))),
            }
        }, _ => match Strings::of(array) {
            Some(strings) => each!(row => match strings.short(row) {
                UNKNOWN => *long.entry_ref(strings.get(row)).or_insert_with(|| new(row)),
                short => wide.code(short, || new(row)),
            }),
            None => {
                let bits = array.as_boolean_opt().ok_or(Decline::Fails)?;
                each!(row => narrow.code(bits.value(row).into(), || new(row)))
            }
        });
        if !firsts.is_empty() || self.values.is_empty() {
            self.len += firsts.len();
            self.values.push(compact(take(array, &UInt32Array::from(firsts), None)?));
        }
        Ok(())
    }

    /// Only the values that rows have get codes.
    fn code_dictionary(&mut self, array: &ArrayRef, codes: &mut [u32]) -> Result<(), Error> {
        let (dictionary, values) = (array.as_any_dictionary(), array.as_any_dictionary().values());
        if array.is_empty() || values.is_empty() {
            return self.code(&unpacked(array)?, codes);
        }
        let known = self.dictionary.take().filter(|(last, _)| last.to_data().ptr_eq(&values.to_data()));
        let mut known = known.map_or_else(|| vec![FREE; values.len() + 1], |(_, known)| known);
        let (mut keys, mut firsts) = (dictionary.normalized_keys(), Vec::new());
        for row in array.nulls().map(|nulls| !nulls.inner()).iter().flat_map(|nulls| nulls.set_indices()) {
            keys[row] = values.len();
        }
        for (row, &key) in keys.iter().enumerate() {
            if known[key] == FREE {
                known[key] = 0;
                firsts.push(row as u32);
            }
        }
        if !firsts.is_empty() {
            let (mut new, firsts) = (vec![0; firsts.len()], UInt32Array::from(firsts));
            self.code(&unpacked(&take(array, &firsts, None)?)?, &mut new)?;
            firsts.values().iter().zip(new).for_each(|(&row, code)| known[keys[row as usize]] = code);
        }
        codes.iter_mut().zip(keys).for_each(|(code, key)| *code = known[key]);
        self.dictionary = Some((Arc::clone(values), known));
        Ok(())
    }

    /// The value of each code. At least one array must have been coded.
    pub(super) fn values(&self) -> Result<ArrayRef, Error> {
        Ok(concat(&self.values.iter().map(Arc::as_ref).collect::<Vec<_>>())?)
    }
}

/// `array`, keeping no other strings alive, and with one zero and one NaN.
fn compact(array: ArrayRef) -> ArrayRef {
    macro_rules! plain {
        ($arrow:ty, $float:ty) => {
            Arc::new(
                array
                    .as_primitive::<$arrow>()
                    .unary::<_, $arrow>(|x| if x.is_nan() { <$float>::NAN } else { x + 0.0 }),
            )
        };
    }
    match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::Float32 => plain!(Float32Type, f32),
        DataType::Float64 => plain!(Float64Type, f64),
        _ => array,
    }
}

/// The distinct values of `array` in SQL order with NULL last, and the place of each row's among them.
pub(crate) fn ranked(array: &ArrayRef) -> Result<(ArrayRef, Vec<u32>), Error> {
    let (mut coder, mut codes) = (Coder::new(), vec![0; array.len()]);
    coder.code(array, &mut codes)?;
    let values = coder.values()?;
    let order = sort_to_indices(&values, Some(SortOptions { descending: false, nulls_first: false }), None)?;
    let mut ranks = vec![0; order.len()];
    (0..).zip(order.values()).for_each(|(rank, &code)| ranks[code as usize] = rank);
    codes.iter_mut().for_each(|code| *code = ranks[*code as usize]);
    Ok((compact(take(&values, &order, None)?), codes))
}
