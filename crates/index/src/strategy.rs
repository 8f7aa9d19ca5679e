//! The strategies, by name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use knapdb_kernels::Key;

use crate::auto::Auto;
use crate::scan::Scan;
use crate::{Keys, RangeIndex, is_clustered};

/// A way to index a column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// KnapDB's own: progressive buckets, refined into summarised pieces.
    #[default]
    Auto,
    /// No index.
    Scan,
}

/// Choices that apply across strategies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Index even a column that its segments' bounds would serve.
    pub force: bool,
}

/// A name that no strategy has.
#[derive(Debug, thiserror::Error)]
#[error("unknown strategy {0:?}; the strategies are {names}", names = Strategy::ALL.map(Strategy::name).join(", "))]
pub struct UnknownStrategy(String);

impl Strategy {
    /// Every strategy.
    pub const ALL: [Self; 2] = [Self::Auto, Self::Scan];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Scan => "scan",
        }
    }

    /// An index over `keys` that has not started. This reads no key.
    pub fn open<K: Key>(self, keys: Arc<dyn Keys<K>>, options: Options) -> Box<dyn RangeIndex<K>> {
        match (self, keys.domain()) {
            (Self::Scan, _) => Box::new(Scan::plain(keys)),
            (Self::Auto, Some(domain)) if options.force || !is_clustered(keys.segments()) => {
                Box::new(Auto::new(keys, domain))
            }
            (Self::Auto, _) => Box::new(Scan::bounded(keys)),
        }
    }

    /// About the most memory that an index of `rows` keys of type `K` comes to hold.
    pub fn peak_bytes<K: Key>(self, rows: usize) -> usize {
        match self {
            Self::Auto => Auto::<K>::peak_bytes(rows),
            Self::Scan => 0,
        }
    }
}

impl FromStr for Strategy {
    type Err = UnknownStrategy;

    fn from_str(name: &str) -> Result<Self, UnknownStrategy> {
        let found = Self::ALL.into_iter().find(|strategy| strategy.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| UnknownStrategy(name.to_owned()))
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
