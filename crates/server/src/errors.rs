//! Errors, with PostgreSQL's codes.

use std::fmt::Display;

use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError};
use knapdb::ErrorKind;

pub(crate) const PROTOCOL_VIOLATION: &str = "08P01";
pub(crate) const NOT_SUPPORTED: &str = "0A000";
pub(crate) const BAD_DATA: &str = "22000";
pub(crate) const OUT_OF_RANGE: &str = "22003";
pub(crate) const BAD_TIME: &str = "22007";
pub(crate) const TIME_OUT_OF_RANGE: &str = "22008";
pub(crate) const BAD_ENCODING: &str = "22021";
pub(crate) const BAD_VALUE: &str = "22023";
pub(crate) const BAD_TEXT: &str = "22P02";
pub(crate) const BAD_BINARY: &str = "22P03";
pub(crate) const IN_TRANSACTION: &str = "25001";
pub(crate) const READ_ONLY: &str = "25006";
pub(crate) const NO_SUCH_STATEMENT: &str = "26000";
pub(crate) const NOT_AUTHORIZED: &str = "28000";
pub(crate) const NO_SUCH_PORTAL: &str = "34000";
pub(crate) const SYNTAX: &str = "42601";
pub(crate) const TOO_MANY_CONNECTIONS: &str = "53300";
pub(crate) const PAST_A_LIMIT: &str = "54000";
pub(crate) const CANCELLED: &str = "57014";
pub(crate) const SHUTTING_DOWN: &str = "57P01";

fn with_severity(severity: &str, code: &str, message: impl Display) -> PgWireError {
    PgWireError::UserError(Box::new(ErrorInfo::new(severity.into(), code.into(), terminable(message))))
}

/// A zero byte would end a name or a message, and the client would misread all that follows.
pub(crate) fn terminable(text: impl Display) -> String {
    text.to_string().replace('\0', "\\0")
}

/// One that ends the statement.
pub(crate) fn error(code: &str, message: impl Display) -> PgWireError {
    with_severity("ERROR", code, message)
}

/// One that ends the connection.
pub(crate) fn fatal(code: &str, message: impl Display) -> PgWireError {
    with_severity("FATAL", code, message)
}

/// By the user, or for a timeout.
pub(crate) fn is_cancellation(cause: &PgWireError) -> bool {
    matches!(cause, PgWireError::UserError(info) if info.code == CANCELLED)
}

pub(crate) fn of_engine(cause: impl Into<knapdb::Error>) -> PgWireError {
    let cause = cause.into();
    let code = match cause.kind() {
        ErrorKind::Statement if cause.message().starts_with("syntax error") => SYNTAX,
        ErrorKind::Statement if cause.message().starts_with("unknown table") => "42P01",
        ErrorKind::Statement if cause.message().starts_with("unknown column") => "42703",
        ErrorKind::Statement => "42000",
        ErrorKind::Data => BAD_DATA,
        ErrorKind::File => "58030",
        ErrorKind::Setting => BAD_VALUE,
        ErrorKind::Resources => "53000",
        ErrorKind::Cancelled => CANCELLED,
        ErrorKind::Denied => "42501",
        _ => "XX000",
    };
    error(code, cause)
}
