//! What is learned besides indexes and covers, and the shelves that it is kept on.
//!
//! Whatever is learned of a shard is true of all its rows, deleted or not, so it outlives any change that leaves
//! the shard in place. A summary alone names the deletions that it has seen. What is learned of a snapshot goes with it.
//!
//! Locks are taken in this order, and none is held while anything is built: a shelf, the registry's lists, an
//! entry's state, a reservation.

mod joins;
mod learner;

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::Schema;
use parking_lot::Mutex;

pub use self::joins::JoinTable;
pub use self::learner::Obstacle;
pub(crate) use self::learner::{Learner, Price};
use crate::derived::Derived;
use crate::memory::{Demand, Reservation};
use crate::question::{Expression, Term, View, text_of_all};
use crate::strips::Strips;
use crate::summary::{Axis, Summary};
use crate::tally::Answer;

/// The most entries on one shelf that [pass](Key::is_passing).
const MAX_PASSING: usize = 256;

/// The kinds of things that are learned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A column's range index.
    Index,
    /// Copies of other columns in the order of an indexed one.
    Cover,
    /// The table that a join has built.
    JoinTable,
    /// An expression as a small code for each row.
    DerivedColumn,
    /// The rows that pass a term.
    KeptFilter,
    /// The rows in each of many narrow ranges of a moving term's subject.
    Axis,
    /// A view's totals for each such range.
    Summary,
    /// The result of a question.
    Answer,
}

impl Kind {
    /// As users see it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Index => "index",
            Self::Cover => "cover",
            Self::JoinTable => "join table",
            Self::DerivedColumn => "derived column",
            Self::KeptFilter => "kept filter",
            Self::Axis => "axis",
            Self::Summary => "grouped summary",
            Self::Answer => "answer",
        }
    }
}

/// One thing that is learned of a table, over all its shards.
#[derive(Clone, Debug)]
pub struct LearnedInfo {
    /// What it is.
    pub kind: Kind,
    /// What it is of.
    pub definition: String,
    /// The memory that it holds.
    pub bytes: usize,
    /// The queries that it has served.
    pub uses: u64,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Key {
    /// Codes that are worked out as they are read.
    Table(Expression),
    /// Codes that are stored.
    Codes(Expression),
    Filter(Term),
    Axis(Expression),
    Summary {
        /// How many of the shard's rows were deleted, which tells its snapshots apart.
        deleted: usize,
        view: Arc<View>,
        moving: Expression,
        kept: Vec<Term>,
    },
    Answer(Arc<View>, Vec<Term>),
    Join(JoinTable),
}

impl Key {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Table(_) | Self::Codes(_) => Kind::DerivedColumn,
            Self::Filter(_) => Kind::KeptFilter,
            Self::Axis(_) => Kind::Axis,
            Self::Summary { .. } => Kind::Summary,
            Self::Answer(..) => Kind::Answer,
            Self::Join(_) => Kind::JoinTable,
        }
    }

    /// Whether it may hang on the constants of a query, so that there is no end of such keys.
    fn is_passing(&self) -> bool {
        !matches!(self, Self::Codes(_) | Self::Axis(_) | Self::Join(_))
    }

    fn definition(&self, table: &Schema) -> String {
        let filtered = |text: String, terms: &[Term]| match terms {
            [] => text,
            _ => format!("{text} where {}", text_of_all(terms, table)),
        };
        match self {
            Self::Table(of) | Self::Codes(of) | Self::Axis(of) => of.text(table).to_owned(),
            Self::Filter(term) => term.text(table),
            Self::Summary { view, moving, kept, .. } => {
                filtered(format!("{} along {}", view.text(table), moving.text(table)), kept)
            }
            Self::Answer(view, terms) => filtered(view.text(table), terms),
            Self::Join(join) => join.text(table),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Structure {
    Derived(Arc<Derived>),
    Filter(Arc<Strips<u64>>),
    Axis(Arc<Axis>),
    Summary(Arc<Summary>),
    Answer(Arc<Answer>),
    /// Its type is known only to the operator that built it.
    Join(Arc<dyn Any + Send + Sync>),
}

/// What a shelf can hold.
pub(crate) trait Learnable: Sized {
    fn bytes(&self) -> usize;
    fn wrap(this: Arc<Self>) -> Structure;
    fn unwrap(structure: Structure) -> Option<Arc<Self>>;
}

macro_rules! learnable {
    ($($variant:ident: $type:ty),*) => {$(
        impl Learnable for $type {
            fn bytes(&self) -> usize {
                <$type>::bytes(self)
            }
            fn wrap(this: Arc<Self>) -> Structure {
                Structure::$variant(this)
            }
            fn unwrap(structure: Structure) -> Option<Arc<Self>> {
                if let Structure::$variant(this) = structure { Some(this) } else { None }
            }
        }
    )*};
}
learnable!(Derived: Derived, Filter: Strips<u64>, Axis: Axis, Summary: Summary, Answer: Answer);

/// A place on a shelf, for something that is learned or has been wanted.
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) held: Option<(Structure, Reservation)>,
    pub(crate) demand: Demand,
    /// What each use adds to that.
    saved_rows: f64,
    uses: u64,
    used_at: u64,
    /// What queries have put towards it since it was last built.
    paid: f64,
    is_building: bool,
    /// Whether it has turned out that it cannot be built.
    is_refused: bool,
}

impl State {
    pub(crate) fn bytes(&self) -> Option<usize> {
        self.held.as_ref().map(|(_, reservation)| reservation.bytes())
    }

    /// What it holds, if anything, for a query at `now`.
    fn serve(&mut self, now: u64) -> Option<Structure> {
        let structure = self.held.as_ref()?.0.clone();
        if self.used_at < now {
            (self.uses, self.used_at) = (self.uses + 1, now);
            self.demand.add(self.saved_rows, now);
        }
        Some(structure)
    }
}

/// A copy starts empty, since it is for other rows.
#[derive(Default)]
pub(crate) struct Shelf(Mutex<Vec<Arc<Entry>>>);

impl Clone for Shelf {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Shelf {
    fn matching(&self, is_wanted: impl Fn(&Key) -> bool) -> Vec<Arc<Entry>> {
        self.0.lock().iter().filter(|entry| is_wanted(&entry.key)).cloned().collect()
    }

    fn entry(&self, key: &Key, now: u64) -> Arc<Entry> {
        let mut entries = self.0.lock();
        if let Some(known) = entries.iter().find(|entry| entry.key == *key) {
            return Arc::clone(known);
        }
        let state = Mutex::new(State { used_at: now.saturating_sub(1), ..State::default() });
        let entry = Arc::new(Entry { key: key.clone(), state });
        entries.push(Arc::clone(&entry));
        let is_full = entries.len().is_multiple_of(MAX_PASSING / 8);
        drop(entries);
        if is_full {
            self.trim(usize::MAX, &entry);
        }
        entry
    }

    /// Forgets the passing entries that were used longest ago, until the rest are few and take at most `bytes`.
    fn trim(&self, bytes: usize, spared: &Arc<Entry>) {
        let mut entries = self.0.lock();
        entries.sort_by_cached_key(|entry| {
            (!Arc::ptr_eq(entry, spared), std::cmp::Reverse(entry.state.lock().used_at))
        });
        let (mut count, mut held) = (0, 0);
        let forgotten = entries.extract_if(.., |entry| {
            let state = entry.state.lock();
            let (is_passing, own) =
                (entry.key.is_passing() || state.held.is_none(), state.bytes().unwrap_or(0));
            (count, held) = if is_passing { (count + 1, held + own) } else { (count, held) };
            is_passing && !Arc::ptr_eq(entry, spared) && (count > MAX_PASSING || (own > 0 && held > bytes))
        });
        let forgotten: Vec<_> = forgotten.collect();
        drop(entries);
        drop(forgotten);
    }

    pub(crate) fn describe(&self, table: &Schema) -> Vec<LearnedInfo> {
        let describe = |entry: Arc<Entry>| {
            let (bytes, uses) =
                Some(entry.state.lock()).and_then(|state| Some((state.bytes()?, state.uses)))?;
            Some(LearnedInfo { kind: entry.key.kind(), definition: entry.key.definition(table), bytes, uses })
        };
        self.matching(|_| true).into_iter().filter_map(describe).collect()
    }
}
