//! Every strategy against a plain loop.

mod auto;
mod changes;
mod column;
mod conformance;
mod faults;
mod published;
mod reconstruct;
