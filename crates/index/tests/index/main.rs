//! Every strategy against a plain loop.

mod auto;
mod column;
mod conformance;
mod published;
mod reconstruct;
