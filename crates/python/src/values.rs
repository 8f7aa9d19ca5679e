//! Arrow's values as Python's.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, make_array};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
    UInt64Type,
};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDate, PyDateTime, PyDelta, PyDict, PyList, PyTzInfo};

use crate::errors::data_error;

const MICROSECONDS_IN_SECOND: i128 = 1_000_000;
const MICROSECONDS_IN_DAY: i128 = 86_400 * MICROSECONDS_IN_SECOND;
/// A `timedelta` has no months.
const DAYS_IN_MONTH: i128 = 30;

type Object<'py> = Bound<'py, PyAny>;

/// The type of the values, however they are encoded.
pub(crate) fn plain(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain(values),
        DataType::RunEndEncoded(_, values) => plain(values.data_type()),
        other => other,
    }
}

/// An object for each row.
pub(crate) fn objects<'py>(py: Python<'py>, array: &ArrayRef) -> PyResult<Vec<Object<'py>>> {
    use DataType::*;
    let as_type = |data_type: &DataType| cast(array, data_type).map_err(data_error);
    let each = |object: &dyn Fn(usize) -> PyResult<Object<'py>>| {
        let nulls = array.logical_nulls();
        let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        (0..array.len())
            .map(|row| if is_null(row) { Ok(py.None().into_bound(py)) } else { object(row) })
            .collect()
    };
    macro_rules! converted {
        ($data_type:expr, $($values:tt)*) => {{
            let array = as_type(&$data_type)?;
            let values = array.$($values)*;
            each(&|row| values.value(row).into_bound_py_any(py))
        }};
    }
    match array.data_type() {
        Null => Ok(vec![py.None().into_bound(py); array.len()]),
        Boolean => converted!(Boolean, as_boolean()),
        UInt64 => converted!(UInt64, as_primitive::<UInt64Type>()),
        integer if integer.is_integer() => converted!(Int64, as_primitive::<Int64Type>()),
        Float16 | Float32 | Float64 => converted!(Float64, as_primitive::<Float64Type>()),
        Utf8 | LargeUtf8 | Utf8View => converted!(Utf8View, as_string_view()),
        Binary | LargeBinary | BinaryView => converted!(BinaryView, as_binary_view()),
        FixedSizeBinary(_) => each(&|row| array.as_fixed_size_binary().value(row).into_bound_py_any(py)),
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => {
            let (texts, decimal) = (as_type(&Utf8)?, py.import("decimal")?.getattr("Decimal")?);
            each(&|row| decimal.call1((texts.as_string::<i32>().value(row),)))
        }
        Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..) | Duration(_) => {
            let (counts, moment) = (counts(array)?, moment(py, array.data_type())?);
            each(&|row| moment(counts.as_primitive::<Int64Type>().value(row)))
        }
        Interval(_) => {
            let intervals = as_type(&Interval(IntervalUnit::MonthDayNano))?;
            each(&|row| {
                let IntervalMonthDayNano { months, days, nanoseconds } =
                    intervals.as_primitive::<IntervalMonthDayNanoType>().value(row);
                let days = i128::from(months) * DAYS_IN_MONTH + i128::from(days);
                delta(py, days * MICROSECONDS_IN_DAY + microseconds(nanoseconds, TimeUnit::Nanosecond))
            })
        }
        Dictionary(..) | RunEndEncoded(..) => objects(py, &as_type(plain(array.data_type()))?),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            let lists = as_type(&LargeList(Arc::clone(item)))?;
            each(&|row| {
                PyList::new(py, objects(py, &lists.as_list::<i64>().value(row))?).map(Bound::into_any)
            })
        }
        Struct(fields) => {
            let columns = array
                .as_struct()
                .columns()
                .iter()
                .map(|column| objects(py, column))
                .collect::<PyResult<Vec<_>>>()?;
            each(&|row| {
                dictionary(
                    py,
                    fields.iter().map(|field| field.name()).zip(columns.iter().map(|column| &column[row])),
                )
            })
        }
        Map(..) => each(&|row| {
            let entries = array.as_map().value(row);
            dictionary(py, objects(py, entries.column(0))?.iter().zip(&objects(py, entries.column(1))?))
        }),
        Union(..) => each(&|row| Ok(objects(py, &array.as_union().value(row))?.remove(0))),
        other => Err(data_error(format_args!("its type is {other}"))),
    }
}

fn dictionary<'a, 'py: 'a>(
    py: Python<'py>,
    entries: impl Iterator<Item = (impl IntoPyObject<'py>, &'a Object<'py>)>,
) -> PyResult<Object<'py>> {
    let dictionary = PyDict::new(py);
    for (key, value) in entries {
        dictionary.set_item(key, value)?;
    }
    Ok(dictionary.into_any())
}

/// The integers that stand for dates or times, in 64 bits.
fn counts(array: &ArrayRef) -> PyResult<ArrayRef> {
    let is_narrow = array.data_type().primitive_width() == Some(size_of::<i32>());
    let integers =
        array.to_data().into_builder().data_type(if is_narrow { DataType::Int32 } else { DataType::Int64 });
    integers.build().and_then(|integers| cast(&make_array(integers), &DataType::Int64)).map_err(data_error)
}

type Moment<'py> = Box<dyn Fn(i64) -> PyResult<Object<'py>> + 'py>;

/// What makes a date, time, datetime or timedelta of such a count.
fn moment<'py>(py: Python<'py>, data_type: &DataType) -> PyResult<Moment<'py>> {
    let epoch = |zone| PyDateTime::new(py, 1970, 1, 1, 0, 0, 0, 0, zone).map(Bound::into_any);
    let after = |start: Object<'py>, unit| move |count| start.add(delta(py, microseconds(count, unit))?);
    Ok(match data_type {
        DataType::Date32 => {
            let start = PyDate::new(py, 1970, 1, 1)?;
            Box::new(move |days| start.add(delta(py, i128::from(days) * MICROSECONDS_IN_DAY)?))
        }
        DataType::Date64 => Box::new(after(PyDate::new(py, 1970, 1, 1)?.into_any(), TimeUnit::Millisecond)),
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let on_first_day = after(epoch(None)?, *unit);
            Box::new(move |count| on_first_day(count)?.call_method0("time"))
        }
        DataType::Timestamp(unit, None) => Box::new(after(epoch(None)?, *unit)),
        DataType::Timestamp(unit, Some(zone)) => {
            let utc = PyTzInfo::utc(py)?.to_owned();
            let zone = py.import("knapdb._types")?.call_method1("time_zone", (&**zone,))?;
            let in_utc = after(epoch(Some(&utc))?, *unit);
            Box::new(move |count| in_utc(count)?.call_method1("astimezone", (&zone,)))
        }
        &DataType::Duration(unit) => Box::new(move |count| delta(py, microseconds(count, unit))),
        other => return Err(data_error(format_args!("{other} is no date or time"))),
    })
}

/// Rounded down, for Python has nothing finer.
fn microseconds(count: i64, unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => i128::from(count) * MICROSECONDS_IN_SECOND,
        TimeUnit::Millisecond => i128::from(count) * 1000,
        TimeUnit::Microsecond => count.into(),
        TimeUnit::Nanosecond => count.div_euclid(1000).into(),
    }
}

fn delta(py: Python<'_>, microseconds: i128) -> PyResult<Object<'_>> {
    let days = microseconds.div_euclid(MICROSECONDS_IN_DAY).try_into().map_err(data_error)?;
    let rest = microseconds.rem_euclid(MICROSECONDS_IN_DAY);
    let [seconds, fraction] =
        [rest / MICROSECONDS_IN_SECOND, rest % MICROSECONDS_IN_SECOND].map(|part| part as i32);
    PyDelta::new(py, days, seconds, fraction, false).map(Bound::into_any)
}
