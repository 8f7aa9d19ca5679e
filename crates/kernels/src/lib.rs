//! The loops that touch every row, and the memory they write to.
//!
//! Every kernel is a method of [`Simd`], is written once over a vector trait, and runs on
//! AVX-512, AVX2 or portable code. This is the only crate of KnapDB with `unsafe` code.
//!
//! It is a part of `knapdb` and has no stable interface of its own.

#![allow(unsafe_code)]

mod chain;
mod crack;
mod fanout;
mod gather;
mod key;
mod mask;
mod memory;
mod partition;
mod scan;
mod simd;
mod split;
mod vector;

pub use chain::{BLOCK_ROWS, Chain, Pool};
pub use crack::crack_branching;
pub use fanout::{Fanout, MAX_BUCKETS, Radix, Splitters};
pub use gather::gather;
pub use key::{Key, KeyRange, MAX_SEGMENTS, RowId, SEGMENT_ROWS};
pub use mask::Mask;
pub use memory::{HugeBuffer, OutOfMemory};
pub use partition::Partitioner;
pub use scan::Totals;
pub use simd::{Simd, SimdError};
pub use split::SplitScratch;
