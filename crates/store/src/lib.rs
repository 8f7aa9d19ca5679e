//! Tables of Arrow segments, the keys of their columns, and the indexes over them.
//!
//! A [`Table`] hands out immutable [`Snapshot`]s. A snapshot answers [`Filter`]s with rows or with
//! aggregates, and on the way an [`Indexer`] decides which columns get an index.
//!
//! It is a part of `knapdb` and has no stable interface of its own.

mod column;
mod cover;
mod error;
mod index;
mod indexer;
mod kept;
mod keys;
mod measure;
mod memory;
mod number;
mod query;
mod reclaim;
mod registry;
mod segment;
mod settings;
mod shard;
mod slot;
mod snapshot;
mod strings;
mod table;
mod tuner;
mod value_set;

pub use column::is_indexable;
pub use error::Error;
pub use index::IndexInfo;
pub use indexer::{Indexer, OwnSettings};
pub use keys::keys_of;
pub use measure::{Stat, Total};
pub use number::{f32_code, f64_code};
pub use query::{Aggregate, Filter, Group, Report, Request, Selection, Top, with_places};
pub use segment::Survey;
pub use settings::Settings;
pub use snapshot::Snapshot;
pub use table::{Change, Table};
pub use tuner::Busy;
pub use value_set::{Point, ValueSet};
