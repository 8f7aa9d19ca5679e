//! How coarsely an expression looks at a timestamp. One of days is evaluated once for each day, and not for each row.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::datetime::date_part::DatePartFunc;
use datafusion::functions::datetime::date_trunc::DateTruncFunc;
use datafusion::logical_expr::Expr;

use crate::sql::functions::intervals::{DAY_NS, unit_ns};
use crate::sql::functions::zones::UTC;

const HOUR_NS: i64 = DAY_NS / 24;
const OF_DAYS: [&str; 9] = ["day", "dow", "doy", "isodow", "isoyear", "month", "quarter", "week", "year"];

fn is_utc(of: &DataType) -> bool {
    matches!(of, DataType::Timestamp(_, zone) if zone.as_deref().is_none_or(|zone| zone == UTC || zone == "UTC"))
}

/// Whether it is the column, on the same clock.
fn is_time(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_utc(cast.field.data_type()) && is_time(&cast.expr),
        other => matches!(other, Expr::Column(_)),
    }
}

/// The span within which `part` does not tell one time from another, if it takes the column.
fn span_ns(part: &Expr) -> Option<i64> {
    match part {
        Expr::Cast(cast) if *cast.field.data_type() == DataType::Date32 => {
            is_time(&cast.expr).then_some(DAY_NS)
        }
        Expr::ScalarFunction(call)
            if call.func.inner().is::<DatePartFunc>() || call.func.inner().is::<DateTruncFunc>() =>
        {
            let [unit, time] = &call.args[..] else { return None };
            match &*unit.as_literal().filter(|_| is_time(time))?.try_as_str()??.to_lowercase() {
                "minute" => Some(HOUR_NS / 60),
                "hour" => Some(HOUR_NS),
                other => OF_DAYS.contains(&other).then_some(DAY_NS),
            }
        }
        _ => None,
    }
}

/// The [grain](knapdb_store::Formula::grain) of `expr`, whose only column has the type `input`.
pub(super) fn of(expr: &Expr, input: &DataType) -> i64 {
    let (DataType::Timestamp(unit, _), true) = (input, is_utc(input)) else { return 1 };
    let mut finest_ns = DAY_NS;
    _ = expr.apply(|part| {
        let own_ns = span_ns(part).or(matches!(part, Expr::Column(_)).then_some(0));
        finest_ns = finest_ns.min(own_ns.unwrap_or(DAY_NS));
        Ok(if own_ns.is_some() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    });
    (finest_ns / unit_ns(*unit)).max(1)
}
