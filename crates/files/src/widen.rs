//! Types that hold the values of several others, and conversion to them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StringViewArray, StructArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, TimeUnit};
use arrow::error::ArrowError;
use arrow::util::display::ArrayFormatter;

/// The digits of the largest 64-bit integer.
const INTEGER_DIGITS: i16 = 20;

/// The types that may hold values of all `types`, best first. Whether one does depends on the values.
pub(crate) fn candidates(types: &[DataType]) -> Vec<DataType> {
    let common = |pick_unit: fn(TimeUnit, TimeUnit) -> TimeUnit| {
        types.iter().try_fold(DataType::Null, |wide, next| pair(&wide, next, pick_unit))
    };
    let text = (!types.iter().any(DataType::is_nested)).then_some(DataType::Utf8View);
    [common(Ord::max), common(Ord::min), text].into_iter().flatten().collect()
}

fn pair(a: &DataType, b: &DataType, pick_unit: fn(TimeUnit, TimeUnit) -> TimeUnit) -> Option<DataType> {
    use DataType::*;
    let both = |test: fn(&DataType) -> bool| test(a) && test(b);
    Some(match (a, b) {
        (same, other) if same == other => same.clone(),
        (Null, other) | (other, Null) => other.clone(),
        _ if both(DataType::is_integer) && *a != UInt64 && *b != UInt64 => Int64,
        _ if both(DataType::is_unsigned_integer) => UInt64,
        _ if both(DataType::is_numeric) => match (digits(a), digits(b)) {
            (Some((a_whole, a_scale)), Some((b_whole, b_scale))) => {
                let scale = a_scale.max(b_scale);
                let precision =
                    (a_whole.max(b_whole) + i16::from(scale)).min(DECIMAL128_MAX_PRECISION.into());
                Decimal128(precision as u8, scale)
            }
            _ => Float64,
        },
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Date32 | Date64, time @ Timestamp(_, None)) | (time @ Timestamp(_, None), Date32 | Date64) => {
            time.clone()
        }
        (Timestamp(a_unit, a_zone), Timestamp(b_unit, b_zone)) if a_zone.is_some() == b_zone.is_some() => {
            let zone = if a_zone == b_zone { a_zone.clone() } else { Some("+00:00".into()) };
            Timestamp(pick_unit(*a_unit, *b_unit), zone)
        }
        (Duration(a), Duration(b)) => Duration(pick_unit(*a, *b)),
        (Time32(_) | Time64(_), Time32(_) | Time64(_)) => Time64(TimeUnit::Nanosecond),
        _ if both(|data| matches!(data, Binary | LargeBinary | BinaryView | FixedSizeBinary(_))) => {
            LargeBinary
        }
        (List(a) | LargeList(a) | FixedSizeList(a, _), List(b) | LargeList(b) | FixedSizeList(b, _)) => {
            DataType::new_list(pair(a.data_type(), b.data_type(), pick_unit)?, true)
        }
        (Struct(a), Struct(b)) => {
            let mut fields: Vec<Field> = Vec::new();
            for next in a.iter().chain(b) {
                match fields.iter_mut().find(|field| field.name() == next.name()) {
                    Some(field) => field.set_data_type(pair(field.data_type(), next.data_type(), pick_unit)?),
                    None => fields.push(Field::new(next.name(), next.data_type().clone(), true)),
                }
            }
            Struct(fields.into())
        }
        (Map(a, _), Map(b, _)) => {
            let (Struct(a), Struct(b)) = (a.data_type(), b.data_type()) else { return None };
            let part = |at: usize, name, is_nullable| {
                let data_type = pair(a.get(at)?.data_type(), b.get(at)?.data_type(), pick_unit)?;
                Some(Field::new(name, data_type, is_nullable))
            };
            let parts = vec![part(0, "key", false)?, part(1, "value", true)?];
            Map(Arc::new(Field::new_struct("entries", parts, false)), false)
        }
        _ if both(|data| !data.is_nested()) => Utf8View,
        _ => return None,
    })
}

/// How many digits an exact number has before the point and after it.
fn digits(data_type: &DataType) -> Option<(i16, i8)> {
    match *data_type {
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale) => Some((i16::from(precision) - i16::from(scale), scale)),
        _ => data_type.is_integer().then_some((INTEGER_DIGITS, 0)),
    }
}

/// Whether `array` can be converted to `wide` and no value changes.
pub(crate) fn fits(array: &ArrayRef, wide: &DataType) -> bool {
    let Ok(converted) = convert(array, wide) else { return false };
    array.data_type() == wide
        || *wide == DataType::Utf8View
        || convert(&converted, array.data_type()).is_ok_and(|back| back == Arc::clone(array))
}

/// As Arrow's cast, but a value that cannot be converted is an error, and structs go by name.
pub(crate) fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    match (array.data_type(), to) {
        (same, _) if same == to => Ok(Arc::clone(array)),
        _ if array.logical_null_count() == array.len() => Ok(new_null_array(to, array.len())),
        // Arrow's cast to views takes a NULL among the values for empty text.
        (DataType::Dictionary(..), _) if array.as_any_dictionary().values().logical_null_count() > 0 => {
            let dictionary = array.as_any_dictionary();
            take(&convert(dictionary.values(), to)?, dictionary.keys(), None)
        }
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let array = array.as_struct();
            let children = fields.iter().map(|field| match array.column_by_name(field.name()) {
                Some(child) => convert(child, field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            });
            let children = children.collect::<Result<_, _>>()?;
            Ok(Arc::new(StructArray::try_new(fields.clone(), children, array.nulls().cloned())?))
        }
        (DataType::List(_), DataType::List(item)) => {
            let (_, offsets, values, nulls) = array.as_list::<i32>().clone().into_parts();
            let values = convert(&values, item.data_type())?;
            Ok(Arc::new(ListArray::try_new(Arc::clone(item), offsets, values, nulls)?))
        }
        (from, DataType::Utf8View) if from.is_nested() => {
            let shown = ArrayFormatter::try_new(array, &strict.format_options)?;
            let text = |row| array.is_valid(row).then(|| shown.value(row).try_to_string()).transpose();
            Ok(Arc::new((0..array.len()).map(text).collect::<Result<StringViewArray, _>>()?))
        }
        _ => cast_with_options(array, to, &strict),
    }
}
