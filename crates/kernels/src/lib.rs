//! The loops that touch every row, and the memory they write to.
//!
//! Every SIMD kernel is given a [`Simd`], is written once over a vector trait, and runs on
//! AVX-512, AVX2 or portable code. It has all of KnapDB's `unsafe` code but one call in `python`.
//!
//! It is a part of `knapdb` and has no stable interface of its own.

#![allow(unsafe_code)]

mod chain;
mod combine;
mod crack;
mod fanout;
mod gather;
mod key;
mod mask;
mod memory;
mod pack;
mod partition;
mod rewire;
mod run;
mod scan;
mod scatter;
mod simd;
mod sort;
mod split;
mod study;
mod vector;

pub use chain::{BLOCK_ROWS, Chain, Pool};
pub use crack::{CrackKernel, Cracker, crack_swapping};
pub use fanout::{Digit, Fanout, Radix, Rule, Splitters};
pub use gather::{ask_for, ask_for_all, gather};
pub use key::{Key, KeyRange, MAX_SEGMENTS, RowId, SEGMENT_ROWS};
pub use mask::Mask;
pub use memory::{HUGE_PAGE_BYTES, HugeBuffer, OutOfMemory};
pub use partition::{Partitioner, Scatterer};
pub use rewire::{Area, PagePool, RewiredPairs, RewiredPartitioner, RewiredVec, Wiring};
pub use run::{Pairs, Run, RunMut, Storage};
pub use scan::Totals;
pub use scatter::{ColumnScatterer, SCATTER_BUFFER_ROWS};
pub use simd::{Simd, SimdError};
pub use sort::{comparison_sort, partition_in_place, radix_sort};
pub use split::SplitScratch;
pub use study::Technique;
