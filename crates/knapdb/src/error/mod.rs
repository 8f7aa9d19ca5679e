//! One error type, whose message is one line that names the cause.

mod advice;

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::parser::ParserError;

use self::advice::{plain, reworded};

/// A longer message is cut short: it may quote a whole statement or plan.
const MAX_MESSAGE_CHARS: usize = 1000;
/// How alike a name must be to be suggested, from 0 to 1.
const MIN_LIKENESS: f64 = 0.7;
const MAX_LISTED_NAMES: usize = 12;

/// A result whose error is KnapDB's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something failed. It prints as one line, with no control characters.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    position: Option<(u64, u64)>,
}

/// The broad cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The statement is malformed, names something that does not exist, or is not supported.
    Statement,
    /// A value does not fit where it is put: a failed cast, an overflow, a NULL.
    Data,
    /// A file is missing, unreadable or damaged.
    File,
    /// A setting has a wrong name or value.
    Setting,
    /// There is not enough memory, or the system refused a thread.
    Resources,
    /// [`Database::cancel`](crate::Database::cancel) was called.
    Cancelled,
    /// A server does not let its clients do that.
    Denied,
    /// A fault in KnapDB or a library under it.
    Internal,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let (text, mut message) = (message.to_string(), String::new());
        let mut characters = text.trim().chars();
        for character in characters.by_ref().take(MAX_MESSAGE_CHARS) {
            match character {
                '\n' => message.push(' '),
                _ if character.is_control() => message.extend(character.escape_default()),
                _ => message.push(character),
            }
        }
        message.extend(characters.next().map(|_| '…'));
        Self { kind, message, position: None }
    }

    pub(crate) fn statement(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Statement, message)
    }

    pub(crate) fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "cancelled")
    }

    pub(crate) fn at(self, position: Option<(u64, u64)>) -> Self {
        Self { position: self.position.or(position.filter(|&(line, _)| line > 0)), ..self }
    }

    pub(crate) fn reworded(self, reword: impl FnOnce(&str) -> String) -> Self {
        Self::new(self.kind, reword(&self.message)).at(self.position)
    }

    /// It names what it is in, and loses its position there.
    pub(crate) fn inside(self, what: impl fmt::Display) -> Self {
        Self::new(self.kind, format_args!("{what}: {}", self.message))
    }

    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What went wrong, without the position.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The line and column in the statement, each counted from 1, where they are known.
    pub fn position(&self) -> Option<(u64, u64)> {
        self.position
    }

    fn of_datafusion(error: &DataFusionError) -> Self {
        Self::as_datafusion_words_it(error).reworded(plain)
    }

    fn as_datafusion_words_it(error: &DataFusionError) -> Self {
        use DataFusionError as Df;
        match error {
            Df::Diagnostic(diagnostic, inner) => Self::of_datafusion(inner)
                .at(diagnostic.span.map(|span| (span.start.line, span.start.column))),
            Df::Context(_, inner) => Self::of_datafusion(inner),
            Df::Shared(inner) => Self::of_datafusion(inner),
            Df::Collection(errors) if !errors.is_empty() => Self::of_datafusion(&errors[0]),
            Df::External(inner) => Self::of_foreign(&**inner),
            Df::ArrowError(inner, _) => Self::of_arrow(inner),
            Df::SQL(inner, _) => Self::of_parser(inner),
            Df::SchemaError(inner, _) => Self::of_schema(inner),
            Df::Plan(message) => Self::statement(reworded(message).as_ref().unwrap_or(message)),
            Df::NotImplemented(message) => Self::statement(format_args!("not supported: {message}")),
            Df::Configuration(message) => Self::new(ErrorKind::Setting, message),
            Df::Execution(message) => Self::new(ErrorKind::Data, message),
            Df::ResourcesExhausted(message) => Self::new(ErrorKind::Resources, message),
            Df::IoError(_) | Df::ObjectStore(_) | Df::ParquetError(_) => {
                Self::new(ErrorKind::File, error.message())
            }
            Df::Internal(message) => {
                Self::new(ErrorKind::Internal, format_args!("internal error: {message}"))
            }
            _ => Self::new(ErrorKind::Internal, error.strip_backtrace()),
        }
    }

    fn of_foreign(error: &(dyn std::error::Error + 'static)) -> Self {
        let own = error.downcast_ref().cloned().or_else(|| error.downcast_ref().map(Self::of_datafusion));
        own.unwrap_or_else(|| Self::new(ErrorKind::Data, error))
    }

    fn of_arrow(error: &ArrowError) -> Self {
        match error {
            ArrowError::ExternalError(inner) => Self::of_foreign(&**inner),
            _ => Self::new(ErrorKind::Data, error),
        }
    }

    fn of_parser(error: &ParserError) -> Self {
        let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
            return Self::statement("the statement is nested too deeply");
        };
        let placed = text.rsplit_once(" at Line: ").and_then(|(message, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((message, Some((line.parse().ok()?, column.parse().ok()?))))
        });
        let (message, position) = placed.unwrap_or((text, None));
        Self::statement(format_args!("syntax error: {message}")).at(position)
    }

    fn of_schema(error: &SchemaError) -> Self {
        let SchemaError::FieldNotFound { field, valid_fields } = error else { return Self::statement(error) };
        let is_misqualified = valid_fields.iter().any(|valid| valid.name == field.name);
        let shown = |column: &datafusion::common::Column| {
            if is_misqualified { column.flat_name() } else { column.name.clone() }
        };
        let hint = hint(&shown(field), "columns", valid_fields.iter().map(shown).collect());
        let position = field.spans().first().map(|span| (span.start.line, span.start.column));
        Self::statement(format_args!("unknown column {:?}{hint}", field.flat_name())).at(position)
    }

    fn of_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
        Self::new(ErrorKind::Internal, format_args!("internal error: {}", text.unwrap_or("a panic")))
    }
}

/// The end of a message about an unknown `name`: the nearest of the `known`, or else a list of them.
pub(crate) fn hint(name: &str, plural: &str, mut known: Vec<String>) -> String {
    let likeness = |other: &String| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => String::new(),
        Some(nearest) if likeness(nearest) >= MIN_LIKENESS => format!("; did you mean {nearest:?}?"),
        Some(_) => {
            known.dedup();
            let more = if known.len() > MAX_LISTED_NAMES { ", …" } else { "" };
            format!("; the {plural} are {}{more}", known[..known.len().min(MAX_LISTED_NAMES)].join(", "))
        }
    }
}

/// Turns a panic into an error. Tables are immutable and a poisoned index is not used, so what a
/// panic leaves behind is sound.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| Err(Error::of_panic(&*payload)))
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((line, column)) = self.position {
            write!(formatter, "line {line}, column {column}: ")?;
        }
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::of_datafusion(&error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::of_arrow(&error).reworded(plain)
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

#[doc(hidden)]
impl From<knapdb_join::Error> for Error {
    fn from(error: knapdb_join::Error) -> Self {
        if error == knapdb_join::Error::Cancelled {
            Self::cancelled()
        } else {
            Self::new(ErrorKind::Resources, error)
        }
    }
}

#[doc(hidden)]
impl From<knapdb_store::Error> for Error {
    fn from(error: knapdb_store::Error) -> Self {
        use knapdb_store::Error as Store;
        let kind = match &error {
            Store::Null(_) | Store::NotSummable(_) | Store::Declined(_) | Store::Arrow(_) => ErrorKind::Data,
            Store::NotIndexable(..) | Store::NoStrategy => ErrorKind::Statement,
            Store::NoRoom { .. } | Store::Thread(_) | Store::OutOfMemory(_) => ErrorKind::Resources,
            Store::Cancelled => ErrorKind::Cancelled,
        };
        Self::new(kind, error)
    }
}
