//! Tables that are spread over several machines, on `datafusion-distributed`.
//!
//! A table's files are cut into *shares*. Each share has a home among the workers that answer, by
//! rendezvous hashing, and is loaded and indexed there as a table of its own. The coordinator
//! plans, and holds no rows. It is a part of the `knapdb` program and has no stable interface of its own.

mod channels;
mod columns;
mod coordinator;
mod exec;
mod holdings;
mod members;
mod planner;
mod sendable;
mod share;
mod storage;
mod table;
mod worker;

pub use coordinator::Coordinator;
pub use worker::Worker;
