//! A statement as text and as tokens.

pub(crate) mod lexer;
mod nested_queries;
pub(crate) mod parameters;
pub(crate) mod precedence;
pub(crate) mod read_file;
pub(crate) mod script;
pub(crate) mod tokens;
