//! A portal's parameters as the engine's values.

use std::sync::Arc;

use datafusion_postgres::arrow_pg::datatypes::df::deserialize_parameters_with_server_types;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::portal::{Format, Portal};
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::ScalarValue;
use knapdb::arrow::datatypes::DataType;
use knapdb::datafusion::common::ParamValues;

use crate::client::Client;
use crate::errors::{self, error, of_engine};
use crate::extended::Prepared;

/// A value keeps the type that its client gave it. `arrow-pg` would round it to that of the column
/// that it is compared with, and so change the answer.
pub(crate) fn values(client: &Client, portal: &Portal<Arc<Prepared>>) -> PgWireResult<Vec<ScalarValue>> {
    let (prepared, count) = (&portal.statement.statement, portal.parameter_len());
    if count != prepared.given.len()
        || matches!(&portal.parameter_format, Format::Individual(formats) if formats.len() != count)
    {
        let wanted = prepared.given.len();
        return Err(error(
            errors::PROTOCOL_VIOLATION,
            format_args!("the statement takes {wanted} parameter(s), but was given {count}"),
        ));
    }
    let is_open = |at: usize| prepared.given[at].is_none() && portal.parameters[at].is_some();
    let is_binary = |at: usize| portal.parameter_format.is_binary(at);
    // Text without a type is read as a quoted literal would be, so it needs no plan to tell its type.
    let described =
        (0..count).any(|at| is_open(at) && is_binary(at)).then(|| prepared.describe(client)).transpose()?;
    let types: Vec<_> = (0..count)
        .map(|at| {
            Some(
                described
                    .filter(|_| is_binary(at))
                    .map_or(&Type::TEXT, |described| &described.parameters[at]),
            )
        })
        .collect();
    let ParamValues::List(values) = deserialize_parameters_with_server_types(portal, &[], &types)? else {
        return Err(error(errors::PROTOCOL_VIOLATION, "parameters have no names"));
    };
    values.into_iter().map(|value| usual(value.value)).collect()
}

/// Drivers choose a number's width by its size. One width for all lets one cached plan serve them.
fn usual(value: ScalarValue) -> PgWireResult<ScalarValue> {
    match value {
        _ if value.is_null() => Ok(ScalarValue::Null),
        ScalarValue::Int16(_) | ScalarValue::Int32(_) => value.cast_to(&DataType::Int64).map_err(of_engine),
        ScalarValue::Decimal128(Some(digits), _, scale) => {
            let precision = digits.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
            Ok(ScalarValue::Decimal128(Some(digits), precision.max(scale.unsigned_abs()), scale))
        }
        other => Ok(other),
    }
}
