//! Range indexes over columns of keys, behind one trait. No Arrow, no I/O.
//!
//! A [`Strategy`] opens a [`RangeIndex`] over some [`Keys`]. Opening costs nothing: the index is
//! built by the queries that use it, each within its [`Budget`], and by calls to
//! [`RangeIndex::advance`].
//!
//! ```
//! # use std::sync::Arc;
//! # use knapdb_index::*;
//! # use knapdb_kernels::{KeyRange, Simd};
//! let workers = Workers::single(Simd::detect()?);
//! let keys = Arc::new(PlainKeys::new(workers.simd(), vec![7u32, 1, 9, 4, 4]));
//! let index = "stochastic".parse::<Strategy>()?.open(keys, Options::default());
//! let mut query = Query::new(&workers, Budget::scans(1.2));
//! assert_eq!(index.aggregate(&[KeyRange::new(4, 8)], Wanted::KEYS, &mut query).keys.sum, 15);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! It is a part of `knapdb` and has no stable interface of its own.

mod auto;
mod budget;
mod deleted;
mod filter;
mod holistic;
mod index;
mod keys;
mod measure;
mod published;
mod reconstruct;
mod scan;
mod strategy;
mod stripes;
mod workers;

pub use budget::{Budget, Query};
pub use deleted::Deleted;
pub use filter::{Marker, Overlap, holds, touching};
pub use holistic::{Usage, Weight};
pub use index::{Aggregates, GATHER_COST_ROWS, PieceView, RangeIndex, State, Status, Wanted};
pub use keys::{Keys, PlainKeys, SegmentInfo, is_clustered, sample_rows};
pub use measure::{Folded, Measure};
pub use published::progressive::{Pacing, UnknownPacing};
pub use reconstruct::{Projector, Reconstruction};
pub use strategy::{Options, Strategy, UnknownStrategy};
pub use workers::Workers;
