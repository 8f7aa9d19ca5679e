//! The machine types behind Arrow's numbers, dates, times and decimals.

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use bytemuck::Pod;
use knapdb_kernels::Simd;

use crate::Error;

/// An integer in the SQL order of `value`: the zeros are equal, and every NaN is the greatest.
#[inline(always)]
pub fn f64_code(value: f64) -> i64 {
    let magnitude = value.abs().to_bits() as i64;
    let code = if value < 0.0 { -magnitude } else { magnitude };
    code.min(f64::INFINITY.to_bits() as i64 + 1)
}

/// As [`f64_code`], in 32 bits.
#[inline(always)]
pub fn f32_code(value: f32) -> i32 {
    let magnitude = value.abs().to_bits() as i32;
    let code = if value < 0.0 { -magnitude } else { magnitude };
    code.min(f32::INFINITY.to_bits() as i32 + 1)
}

/// Maps a float's bits to an integer in IEEE total order, and back again.
#[inline(always)]
pub(crate) fn total_order(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The whole number from 0 and below `end` that `number` is nearest to. For NaN it is the last.
#[inline(always)]
pub(crate) fn whole_below(number: f64, end: usize) -> u32 {
    /// With this added, the lower bits of a float are its nearest whole number. A cast would not use vectors.
    const WHOLE: f64 = (1u64 << (f64::MANTISSA_DIGITS - 1)) as f64;
    let last = (end - 1) as f64;
    let number = if number < last { number } else { last };
    ((if number > 0.0 { number } else { 0.0 }) + WHOLE).to_bits() as u32
}

pub(crate) trait Number: ArrowNativeType + Pod {
    /// The narrowest integer that holds the code.
    type Code: Copy + Ord + Into<i128>;
    const IS_FLOAT: bool = false;
    /// What [`Number::word`] takes off, so that the result fits.
    const BIAS: i128 = 0;

    /// The number of its [`Point`](crate::Point).
    fn code(self) -> Self::Code;

    /// The nearest float. A greater value never has a smaller one.
    fn float(self) -> f64;

    /// The integer less its bias, or the bits of the float as an `f64`.
    #[inline(always)]
    fn word(self) -> i64 {
        self.code().into().wrapping_sub(Self::BIAS) as i64
    }
}

macro_rules! impl_integer {
    ($($type:ty: $bias:expr),*) => {$(
        impl Number for $type {
            type Code = Self;
            const BIAS: i128 = $bias;

            #[inline(always)]
            fn code(self) -> Self {
                self
            }
            #[inline(always)]
            fn float(self) -> f64 {
                self as f64
            }
        }
    )*};
}
impl_integer!(i8: 0, i16: 0, i32: 0, i64: 0, i128: 0, u8: 0, u16: 0, u32: 0, u64: 1 << 63);

macro_rules! impl_float {
    ($($type:ty: $code:ty = $function:ident),*) => {$(
        impl Number for $type {
            type Code = $code;
            const IS_FLOAT: bool = true;

            #[inline(always)]
            fn code(self) -> $code {
                $function(self)
            }
            #[inline(always)]
            fn float(self) -> f64 {
                self.into()
            }
            #[inline(always)]
            fn word(self) -> i64 {
                f64::from(self).to_bits() as i64
            }
        }
    )*};
}
impl_float!(f32: i32 = f32_code, f64: i64 = f64_code);

/// Evaluates `$number` with `$T` as the machine type of `$data_type`, or `$other` if it has none.
macro_rules! with_number {
    ($data_type:expr, $T:ident => $number:expr, _ => $other:expr) => {{
        use arrow::datatypes::DataType::*;
        macro_rules! with {
            ($type:ty) => {{
                #[allow(dead_code, reason = "a caller may only ask whether there is a type")]
                type $T = $type;
                $number
            }};
        }
        match $data_type {
            Int8 => with!(i8),
            Int16 => with!(i16),
            Int32 | Date32 | Time32(_) | Decimal32(..) => with!(i32),
            Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => with!(i64),
            Decimal128(..) => with!(i128),
            UInt8 => with!(u8),
            UInt16 => with!(u16),
            UInt32 => with!(u32),
            UInt64 => with!(u64),
            Float32 => with!(f32),
            Float64 => with!(f64),
            _ => $other,
        }
    }};
}
pub(crate) use with_number;

/// As [`with_number`], for work that only moves or subtracts: `$T` is an integer as wide as `$data_type`.
macro_rules! with_width {
    ($data_type:expr, $T:ident => $body:expr) => {{
        macro_rules! with {
            ($type:ty) => {{
                type $T = $type;
                $body
            }};
        }
        match $data_type.primitive_width() {
            Some(1) => with!(u8),
            Some(2) => with!(u16),
            Some(4) => with!(u32),
            Some(8) => with!(u64),
            _ => with!(i128),
        }
    }};
}
pub(crate) use with_width;

/// The values of an array whose machine type is `T`, shared and not copied.
pub(crate) fn values_of<T: Number>(array: &dyn Array) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// The [nearest floats](Number::float) of an array of numbers, be they NULL or not.
pub(crate) fn floats_of(simd: Simd, array: &dyn Array) -> Option<ScalarBuffer<f64>> {
    if *array.data_type() == DataType::Float64 {
        return Some(values_of(array));
    }
    let mut floats = vec![0.0; array.len()];
    with_number!(array.data_type(), T => simd.convert(&values_of::<T>(array), &mut floats, T::float), _ => return None);
    Some(floats.into())
}

/// An array of whole numbers, dates, times or decimals, from the integers that Arrow stores. They must fit.
pub(crate) fn array_of(
    data_type: &DataType,
    numbers: impl Iterator<Item = Option<i128>> + Clone,
) -> Result<ArrayRef, Error> {
    let (values, nulls) =
        (numbers.clone().map(Option::unwrap_or_default), numbers.map(|number| number.is_some()));
    let (nulls, buffer): (NullBuffer, Buffer) = (
        nulls.collect(),
        match data_type.primitive_width() {
            Some(1) => values.map(|number| number as i8).collect(),
            Some(2) => values.map(|number| number as i16).collect(),
            Some(4) => values.map(|number| number as i32).collect(),
            Some(8) => values.map(|number| number as i64).collect(),
            _ => values.collect(),
        },
    );
    Ok(make_array(
        ArrayData::builder(data_type.clone())
            .len(nulls.len())
            .add_buffer(buffer)
            .nulls(Some(nulls))
            .build()?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn float_codes_are_in_sql_order() {
        let rising = [f64::NEG_INFINITY, -1.5, -1e-40, 0.0, 1e-40, 2.0, f64::INFINITY, f64::NAN];
        assert!(rising.map(f64_code).is_sorted_by(|a, b| a < b));
        assert!(rising.map(|value| f32_code(value as f32)).is_sorted_by(|a, b| a < b));
        assert_eq!([-0.0, -f64::NAN].map(f64_code), [0.0, f64::NAN].map(f64_code));
        assert_eq!([-0.0, -f32::NAN].map(f32_code), [0.0, f32::NAN].map(f32_code));
    }
}
