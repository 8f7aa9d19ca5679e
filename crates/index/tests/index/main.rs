//! Every strategy against a plain loop.

mod auto;
mod changes;
mod clustered;
mod column;
mod conformance;
mod faults;
mod focus;
mod published;
mod reconstruct;
