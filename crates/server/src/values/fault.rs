//! Why a value cannot pass.

use datafusion_postgres::pgwire::api::Type;

use crate::errors;

pub(crate) enum Fault {
    /// Text that is no value of its type.
    Syntax,
    /// Bytes that are no value of their type.
    Layout,
    Range,
    NotUtf8,
    /// A value that the other side has no form for, and why.
    NoForm(&'static str),
}

impl Fault {
    /// PostgreSQL's code, and a message.
    pub(crate) fn explain(&self, of: &Type) -> (&'static str, String) {
        let name = of.name().strip_prefix('_').map_or(of.name().to_owned(), |item| format!("{item}[]"));
        let is_time =
            matches!(*of, Type::DATE | Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::INTERVAL);
        match self {
            Self::Syntax => (
                if is_time { errors::BAD_TIME } else { errors::BAD_TEXT },
                format!("invalid input syntax for type {name}"),
            ),
            Self::Layout => (errors::BAD_BINARY, format!("incorrect binary data for type {name}")),
            Self::Range => (
                if is_time { errors::TIME_OUT_OF_RANGE } else { errors::OUT_OF_RANGE },
                format!("value out of range for type {name}"),
            ),
            Self::NotUtf8 => (errors::BAD_ENCODING, "the text is not valid UTF-8".into()),
            Self::NoForm(reason) => (errors::BAD_DATA, (*reason).into()),
        }
    }
}

impl From<std::fmt::Error> for Fault {
    fn from(_: std::fmt::Error) -> Self {
        Self::NoForm("the value is not of its column's type")
    }
}
