//! Tables of Arrow segments, the keys of their columns, and the indexes over them.
//!
//! A [`Table`] hands out immutable [`Snapshot`]s. A snapshot answers [`Filter`]s with rows and
//! [`Question`]s with groups, and on the way an [`Indexer`] decides what is learned.
//!
//! It is a part of `knapdb` and has no stable interface of its own.

mod batch;
mod column;
mod cost;
mod cover;
mod crew;
mod derived;
mod error;
mod filters;
mod habits;
mod index;
mod indexer;
mod keys;
mod learned;
mod measure;
mod memory;
mod number;
mod pass;
mod query;
mod question;
mod reclaim;
mod registry;
mod segment;
mod settings;
mod shard;
mod sieve;
mod slot;
mod snapshot;
mod strings;
mod strips;
mod summary;
mod table;
mod tally;
mod tuner;
mod value_set;

pub use column::is_indexable;
pub use error::{Decline, Error};
pub use index::IndexInfo;
pub use indexer::{Indexer, OwnSettings};
pub use keys::keys_of;
pub use learned::{JoinTable, Kind, LearnedInfo, Obstacle};
pub use measure::{Stat, Total};
pub use number::{f32_code, f64_code};
pub use query::{Report, Request, Selection, Top, with_places};
pub use question::{
    Aggregate, Evaluator, Expression, Filter, Formula, Question, Term, View, is_groupable, value_type,
};
pub use segment::Survey;
pub use settings::Settings;
pub use snapshot::Snapshot;
pub use table::{Change, Table};
pub use tally::Answer;
pub use tuner::Busy;
pub use value_set::{Point, ValueSet};
