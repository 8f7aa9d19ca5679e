//! `percentile_cont`. DataFusion's own keeps six digits of the way between two values.

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err};

use super::kernel::{Arguments, Kernel};

/// A NULL of the result's type, a list of DOUBLE, and a fraction.
pub(crate) const PERCENTILE: Kernel =
    Kernel { name: "percentile_of", returns: DataType::clone, run: percentiles };
pub(super) const ALL: [Kernel; 1] = [PERCENTILE];

fn percentiles(arguments: &Arguments) -> Result<ArrayRef> {
    let (lists, fractions, mut values) = (arguments.array(1)?, arguments.array(2)?, Vec::new());
    let each =
        lists.as_list::<i32>().iter().zip(fractions.as_primitive::<Float64Type>()).map(|row| match row {
            (_, Some(fraction)) if !(0.0..=1.0).contains(&fraction) => {
                exec_err!("a percentile is a fraction from 0 to 1, and not {fraction}")
            }
            (Some(list), Some(fraction)) => {
                values.clear();
                values.extend(list.as_primitive::<Float64Type>().iter().flatten());
                Ok(percentile(&mut values, fraction))
            }
            _ => Ok(None),
        });
    Ok(cast(&each.collect::<Result<Float64Array>>()?, &arguments.values[0].data_type())?)
}

fn percentile(values: &mut [f64], fraction: f64) -> Option<f64> {
    let place = fraction * values.len().checked_sub(1)? as f64;
    let (_, &mut low, above) = values.select_nth_unstable_by(place as usize, f64::total_cmp);
    let Some(high) = above.iter().copied().min_by(f64::total_cmp).filter(|_| place.fract() > 0.0) else {
        return Some(low);
    };
    let (way, gap) = (place.fract(), high - low);
    Some(if gap.is_finite() { low + gap * way } else { low * (1.0 - way) + high * way })
}
