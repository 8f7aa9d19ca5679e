//! The machine types behind Arrow's numbers, dates, times and decimals.

use arrow::array::Array;
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::ArrowNativeType;
use bytemuck::Pod;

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

pub(crate) trait Number: ArrowNativeType + Pod {
    /// The narrowest integer that holds the code.
    type Code: Copy + Ord + Into<i128>;
    const IS_FLOAT: bool = false;
    /// What [`Number::word`] takes off, so that the result fits.
    const BIAS: i128 = 0;

    /// The number of its [`Point`](crate::Point).
    fn code(self) -> Self::Code;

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

/// The values of an array whose machine type is `T`, shared and not copied.
pub(crate) fn values_of<T: Number>(array: &dyn Array) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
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
