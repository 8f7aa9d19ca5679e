//! Range indexes over columns of keys, behind one trait. No Arrow, no I/O.
//!
//! A [`Strategy`] opens a [`RangeIndex`] over some [`Keys`]. Opening costs nothing: the index is
//! built by the queries that use it, each within its [`Budget`], and by calls to
//! [`RangeIndex::advance`].
//!
//! It is a part of `knapdb` and has no stable interface of its own.

mod auto;
mod budget;
mod filter;
mod index;
mod keys;
mod measure;
mod scan;
mod strategy;
mod workers;

pub use budget::{Budget, Query};
pub use filter::{Overlap, holds, mark_any};
pub use index::{Aggregates, RangeIndex, State, Status, Wanted};
pub use keys::{Keys, PlainKeys, SegmentInfo, is_clustered, sample_rows};
pub use measure::{Folded, Measure};
pub use strategy::{Options, Strategy, UnknownStrategy};
pub use workers::Workers;
