//! The session: a database, its catalog and settings, and the running of each statement.

mod catalog;
pub(crate) mod database;
pub(crate) mod engine;
mod lists;
mod memory;
pub(crate) mod rights;
pub(crate) mod rows;
pub(crate) mod runtime;
mod settings;
mod shapes;
pub(crate) mod source;
pub(crate) mod statement;
