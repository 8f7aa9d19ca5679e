//! Floats as decimals. Arrow multiplies by a power of ten, which turns 4.07 into 4.070000000000001. Here a float
//! stands for the shortest digits that read back as it.

use std::fmt::LowerExp;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal256Array};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Float32Type, Float64Type, i256,
};
use datafusion::common::{Result, ScalarValue, exec_err};

use super::kernel::{Arguments, Kernel};

/// Any number of so many digits comes back from a DOUBLE unchanged.
pub(crate) const SURE_DIGITS: usize = f64::DIGITS as usize;
/// Below this, a product with a power of ten is within `MAX_PRODUCT_ERROR` of the true one.
const MAX_PLAIN_PRODUCT: f64 = 1e12;
const MAX_PRODUCT_ERROR: f64 = 1e-3;

/// A NULL of a decimal's type, and a float. A half is rounded away from zero.
pub(crate) const ROUNDED: Kernel =
    Kernel { name: "rounded_decimal", returns: DataType::clone, run: decimals::<false> };
pub(crate) const ROUNDED_OR_NULL: Kernel =
    Kernel { name: "tried_decimal", returns: DataType::clone, run: |arguments| arguments.tried(ROUNDED) };
/// The same, but it fails unless the float has few digits and all are kept.
pub(crate) const EXACT: Kernel =
    Kernel { name: "exact_decimal", returns: DataType::clone, run: decimals::<true> };
pub(super) const ALL: [Kernel; 3] = [ROUNDED, ROUNDED_OR_NULL, EXACT];

/// A whole number without zeros at its end, times a power of ten.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Digits {
    whole: i128,
    exponent: i32,
}

impl Digits {
    /// Of a text such as `-1.50e3`. `None` past 38 digits.
    pub(crate) fn written(text: &str) -> Option<Self> {
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (before, after) = number.split_once('.').unwrap_or((number, ""));
        let all = [before, after].concat();
        let kept = all.trim_end_matches('0');
        if matches!(kept, "" | "-") {
            return Some(Self { whole: 0, exponent: 0 });
        }
        let shift = i32::try_from(all.len() - kept.len()).ok()? - i32::try_from(after.len()).ok()?;
        Some(Self { whole: kept.parse().ok()?, exponent: exponent.parse::<i32>().ok()?.checked_add(shift)? })
    }

    /// `None` unless it is finite.
    pub(crate) fn of(float: impl LowerExp) -> Option<Self> {
        Self::written(&format!("{float:e}"))
    }

    /// Those of a literal that is read as a float, if that loses some.
    pub(crate) fn lost_in_float(text: &str) -> Option<Self> {
        if text.len() <= SURE_DIGITS || text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok() {
            return None;
        }
        let float = Self::of(text.parse::<f64>().ok()?);
        Self::written(text).filter(|&own| Some(own) != float)
    }

    fn count(self) -> u32 {
        self.whole.unsigned_abs().checked_ilog10().unwrap_or(0) + 1
    }

    /// In the narrowest type that holds it, if there is one.
    pub(crate) fn value(self) -> Option<ScalarValue> {
        let scale = i8::try_from(self.exponent.min(0).unsigned_abs()).ok()?;
        let (whole, _) = self.scaled(scale)?;
        let whole = whole.to_i128()?;
        let digits = Self { whole, exponent: 0 }.count().max(scale.unsigned_abs().into());
        let digits = u8::try_from(digits).ok().filter(|&digits| digits <= DECIMAL128_MAX_PRECISION)?;
        Some(ScalarValue::Decimal128(Some(whole), digits, scale))
    }

    /// Without its point at `scale`, and whether that is exact.
    fn scaled(self, scale: i8) -> Option<(i256, bool)> {
        let (whole, shift) = (i256::from_i128(self.whole), self.exponent.checked_add(scale.into())?);
        let Some(power) = i256::from_i128(10).checked_pow(shift.unsigned_abs()) else {
            return (shift < 0).then_some((i256::ZERO, false));
        };
        if shift >= 0 {
            return Some((whole.checked_mul(power)?, true));
        }
        let half = power / i256::from_i128(2) * whole.signum();
        Some(((whole + half) / power, whole % power == i256::ZERO))
    }
}

fn decimals<const IS_EXACT: bool>(arguments: &Arguments) -> Result<ArrayRef> {
    use DataType::*;
    let (to, floats) = (arguments.values[0].data_type(), arguments.array(1)?);
    let (Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale)) = to else {
        return exec_err!("{to} is no decimal");
    };
    let (reals, doubles) = (floats.as_primitive_opt::<Float32Type>(), cast(&floats, &Float64)?);
    let (doubles, power) = (doubles.as_primitive::<Float64Type>(), 10f64.powi(scale.into()));
    let convert = |row: usize| {
        let (float, product) = (doubles.value(row), doubles.value(row) * power);
        let is_plain =
            product.abs() < MAX_PLAIN_PRODUCT && (product.fract().abs() - 0.5).abs() > MAX_PRODUCT_ERROR;
        if is_plain && !IS_EXACT && reals.is_none() {
            return Ok(i256::from_i128(product.round() as i128));
        }
        let digits = reals.map_or_else(|| Digits::of(float), |reals| Digits::of(reals.value(row)));
        let digits = digits.filter(|digits| !IS_EXACT || digits.count() as usize <= SURE_DIGITS);
        match digits.and_then(|digits| digits.scaled(scale)) {
            Some((whole, is_exact)) if is_exact || !IS_EXACT => Ok(whole),
            _ => exec_err!("overflow: {float:e} does not fit {to}"),
        }
    };
    let wide = (0..floats.len()).map(|row| floats.is_valid(row).then(|| convert(row)).transpose());
    let wide = wide.collect::<Result<Decimal256Array>>()?;
    let wide = wide.with_precision_and_scale(DECIMAL256_MAX_PRECISION, scale)?;
    let narrow = cast_with_options(&wide, &to, &CastOptions::default())?;
    let lost = (narrow.null_count() > floats.null_count())
        .then(|| (0..floats.len()).find(|&row| narrow.is_null(row) && floats.is_valid(row)));
    lost.flatten().map_or(Ok(narrow), |row| exec_err!("overflow: {} does not fit {to}", doubles.value(row)))
}

#[test]
fn a_decimal_of_few_digits_comes_back_from_its_float() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let (places, more) = (random.i8(0..12), random.i8(0..12));
        let limit = 10i128.pow(random.u32(1..=15));
        let whole = random.i128(1 - limit..limit);
        let float: f64 = format!("{whole}e-{places}").parse().unwrap();
        let decimal = |whole| ScalarValue::Decimal128(whole, 38, places + more);
        for kernel in [ROUNDED, EXACT] {
            let back = super::value_of_call(kernel, vec![decimal(None), float.into()]).unwrap();
            assert_eq!(back, decimal(Some(whole * 10i128.pow(more as u32))), "{float}");
        }
    }
}
