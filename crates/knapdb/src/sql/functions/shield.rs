//! Functions that return their argument, and so hide it from DataFusion's rewrites.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    TypeSignature, Volatility,
};

pub(crate) static SHIELD: LazyLock<Arc<ScalarUDF>> =
    LazyLock::new(|| Arc::new(Shield(Signature::any(1, Volatility::Immutable)).into()));

/// `opaque(x, n, opaque())` is `x`, and nothing that is known of `x` is known of it. The number tells equal
/// columns apart, and the inner call keeps it from counting as a constant.
pub(crate) static OPAQUE: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let forms = vec![TypeSignature::Nullary, TypeSignature::Any(3)];
    Arc::new(Opaque(Signature::one_of(forms, Volatility::Volatile)).into())
});

/// What is inside a shield, or else `expr` itself.
pub(crate) fn unshielded(expr: &Expr) -> &Expr {
    match expr {
        Expr::ScalarFunction(call) if call.func.inner().is::<Shield>() => unshielded(&call.args[0]),
        _ => expr,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Shield(Signature);

impl ScalarUDFImpl for Shield {
    fn name(&self) -> &str {
        "as_written"
    }

    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        Ok(args[0].schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        Ok(arg_types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::clone(&args.arg_fields[0]))
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.swap_remove(0))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Opaque(Signature);

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        "opaque"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        Ok(arg_types.first().cloned().unwrap_or(DataType::Null))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(args.arg_fields.first().cloned().unwrap_or_else(|| Field::new("", DataType::Null, true).into()))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.into_iter().next().unwrap_or(ColumnarValue::Scalar(ScalarValue::Null)))
    }
}
