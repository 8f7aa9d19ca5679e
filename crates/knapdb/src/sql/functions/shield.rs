//! A function that returns its argument, and so hides it from DataFusion's rewrites.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

pub(crate) static SHIELD: LazyLock<Arc<ScalarUDF>> =
    LazyLock::new(|| Arc::new(Shield(Signature::any(1, Volatility::Immutable)).into()));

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
