//! A scalar function that only the front end calls, with arguments of the right types.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, Datum, Scalar};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));

/// The one kernel that makes a value of a NULL.
pub(super) const ROW_KEY_NAME: &str = "row_key";

/// Its argument, and never as one value for all rows.
pub(crate) const PER_ROW: Kernel =
    Kernel { name: "per_row", returns: DataType::clone, run: |arguments| arguments.array(0) };

/// Its result is NULL only where an argument is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel {
    pub(super) name: &'static str,
    /// The type of the result, from that of the first argument.
    pub(super) returns: fn(&DataType) -> DataType,
    pub(super) run: fn(&Arguments) -> Result<ArrayRef>,
}

pub(super) struct Arguments<'a> {
    pub(super) values: &'a [ColumnarValue],
    pub(super) rows: usize,
}

impl Arguments<'_> {
    pub(super) fn array(&self, at: usize) -> Result<ArrayRef> {
        match &self.values[at] {
            ColumnarValue::Array(array) => Ok(Arc::clone(array)),
            ColumnarValue::Scalar(value) => value.to_array_of_size(self.rows),
        }
    }

    /// For Arrow's kernels, which need not repeat a constant.
    pub(super) fn datum(&self, at: usize) -> Result<Box<dyn Datum>> {
        Ok(match &self.values[at] {
            ColumnarValue::Array(array) => Box::new(Arc::clone(array)),
            ColumnarValue::Scalar(value) => Box::new(Scalar::new(value.to_array()?)),
        })
    }

    /// What `kernel` gives, with NULL for each row at which it fails. The first argument is a NULL of its type.
    pub(super) fn tried(&self, kernel: Kernel) -> Result<ArrayRef> {
        (kernel.run)(self).or_else(|_| {
            let of_row = |row: usize| {
                let cell = |value: &ColumnarValue| match value {
                    ColumnarValue::Array(array) => ScalarValue::try_from_array(array, row),
                    ColumnarValue::Scalar(constant) => Ok(constant.clone()),
                };
                let cells = self.values.iter().map(cell).collect::<Result<_>>()?;
                value_of_call(kernel, cells).or_else(|_| cell(&self.values[0]))
            };
            ScalarValue::iter_to_array((0..self.rows).map(of_row).collect::<Result<Vec<_>>>()?)
        })
    }

    /// The argument, if it is a constant text.
    pub(super) fn text(&self, at: usize) -> Option<&str> {
        if let ColumnarValue::Scalar(value) = &self.values[at] { value.try_as_str()? } else { None }
    }
}

impl Kernel {
    pub(super) fn udf(self) -> Arc<ScalarUDF> {
        Arc::new(self.into())
    }

    pub(crate) fn call(self, args: impl Into<Vec<Expr>>) -> Expr {
        Expr::ScalarFunction(ScalarFunction::new_udf(self.udf(), args.into()))
    }

    /// The kernel that `expr` calls, and its arguments.
    pub(crate) fn of(expr: &Expr) -> Option<(Self, &[Expr])> {
        let Expr::ScalarFunction(call) = expr else { return None };
        call.func.inner().downcast_ref().map(|kernel| (*kernel, &call.args[..]))
    }

    /// The first argument of `expr`, if that is a call of this one.
    pub(crate) fn operand_of(self, expr: &Expr) -> Option<&Expr> {
        Self::of(expr).filter(|(kernel, _)| *kernel == self)?.1.first()
    }
}

pub(crate) fn value_of_call(kernel: Kernel, arguments: Vec<ScalarValue>) -> Result<ScalarValue> {
    let values: Vec<_> = arguments.into_iter().map(ColumnarValue::Scalar).collect();
    ScalarValue::try_from_array(&(kernel.run)(&Arguments { values: &values, rows: 1 })?, 0)
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        Ok((self.returns)(&arg_types[0]))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name, (self.returns)(args.arg_fields[0].data_type()), is_nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // The optimizer tries a join's test on a NULL that has no type.
        if self.name != ROW_KEY_NAME && args.args.iter().any(|value| value.data_type().is_null()) {
            return ScalarValue::try_from(args.return_type()).map(ColumnarValue::Scalar);
        }
        let is_constant =
            *self != PER_ROW && args.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_)));
        let rows = if is_constant { 1 } else { args.number_rows };
        let result = (self.run)(&Arguments { values: &args.args, rows })?;
        Ok(match is_constant {
            true => ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?),
            false => ColumnarValue::Array(result),
        })
    }
}
