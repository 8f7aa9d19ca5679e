//! The strategies, by name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use knapdb_kernels::{CrackKernel, Key, Pairs};

use crate::auto::Auto;
use crate::published::cracking::{adaptive, buffered, coarse, merge, rewired, standard, stochastic};
use crate::published::progressive::{bucketsort, lsd, msd, quicksort};
use crate::published::{Published, Start, chunked, full, hybrid, latched};
use crate::scan::Scan;
use crate::{Keys, Pacing, RangeIndex, is_clustered};

/// The bounds of a published algorithm's pieces, its buffers and its half-empty blocks come to about
/// this share of one copy of the column.
const OVERHEAD_SHARE: usize = 8;
/// However few the rows, each bucket has a block and a buffer. `auto` then has few buckets.
const FIXED_BYTES: usize = 8 << 20;
/// `progressive-msd` splits where queries fall, and can leave thousands of buckets with a block each.
const SPLIT_BUCKETS_BYTES: usize = 32 << 20;

/// Lists the published strategies, each with its name, what starts it, and the copies of the column
/// that it can hold at once, perhaps with some more bytes however few the rows.
macro_rules! strategies {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $start:path, $copies:literal $(+ $extra:ident)?;)*) => {
        /// A way to index a column.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum Strategy {
            /// KnapDB's own: progressive buckets, refined into summarised pieces.
            #[default]
            Auto,
            /// No index.
            Scan,
            $($(#[$doc])* $variant,)*
        }

        impl Strategy {
            /// Every strategy.
            pub const ALL: [Self; 2 + [$($name),*].len()] = [Self::Auto, Self::Scan, $(Self::$variant),*];

            /// The name that users give.
            pub fn name(self) -> &'static str {
                match self {
                    Self::Auto => "auto",
                    Self::Scan => "scan",
                    $(Self::$variant => $name,)*
                }
            }

            fn published<K: Key>(self) -> Option<(Start<K>, usize, usize)> {
                match self {
                    Self::Auto | Self::Scan => None,
                    $(Self::$variant => Some(($start, $copies, FIXED_BYTES $(+ $extra)?)),)*
                }
            }
        }
    };
}

strategies! {
    /// A comparison sort, then binary search.
    Sort = "sort", full::sort, 3;
    /// An in-place radix sort, then binary search.
    RadixSort = "radix-sort", full::radix, 1;
    /// A radix sort and a bulk-loaded B+-tree.
    Btree = "btree", full::btree, 1;
    /// Standard cracking.
    Crack = "crack", standard::crack, 1;
    /// Buffered swapping.
    BufferedCrack = "buffered-crack", buffered::start, 1;
    /// Hybrid cracking with cracked initial partitions.
    HybridCrackSort = "hybrid-crack-sort", hybrid::crack_sort, 2;
    /// Hybrid cracking with radix-clustered initial partitions.
    HybridRadixSort = "hybrid-radix-sort", hybrid::radix_then_sort, 2;
    /// Hybrid cracking with sorted initial partitions.
    HybridSortSort = "hybrid-sort-sort", hybrid::sort_sort, 2;
    /// Stochastic cracking, MDD1R.
    Stochastic = "stochastic", stochastic::plain, 1;
    /// MDD1R with a cap on swaps.
    ProgressiveStochastic = "progressive-stochastic", stochastic::progressive, 1;
    /// The coarse-granular index.
    Coarse = "coarse", coarse::start, 1;
    /// Rewired radix cracking.
    RewiredRadix = "rewired-radix", rewired::start, 2;
    /// Adaptive adaptive indexing.
    AdaptiveAdaptive = "adaptive-adaptive", adaptive::start, 1;
    /// P-SC: standard cracking for concurrent queries.
    LatchedCrack = "latched-crack", latched::crack, 1;
    /// P-CGI: the coarse-granular index for concurrent queries.
    LatchedCoarse = "latched-coarse", latched::coarse, 1;
    /// P-CSC: standard cracking of a chunk on each thread.
    ChunkedCrack = "chunked-crack", chunked::crack, 1;
    /// P-CCGI: a coarse-granular index of a chunk on each thread.
    ChunkedCoarse = "chunked-coarse", chunked::coarse, 1;
    /// P-RPRS: a parallel range partitioning and radix sort.
    PartitionedSort = "partitioned-sort", full::partitioned, 1;
    /// P-CRS: a sort of a chunk on each thread.
    ChunkedSort = "chunked-sort", chunked::sort, 1;
    /// Partition and merge.
    MergeCrack = "merge-crack", merge::plain, 1;
    /// Refined partition and merge.
    RefinedMergeCrack = "refined-merge-crack", merge::refined, 1;
    /// Progressive quicksort.
    ProgressiveQuicksort = "progressive-quicksort", quicksort::start, 1;
    /// Progressive radix sort from the most significant digit.
    ProgressiveMsd = "progressive-msd", msd::start, 3 + SPLIT_BUCKETS_BYTES;
    /// Progressive radix sort from the least significant digit.
    ProgressiveLsd = "progressive-lsd", lsd::start, 3;
    /// Progressive bucket sort, with buckets of equal height.
    ProgressiveBucketsort = "progressive-bucketsort", bucketsort::start, 2;
}

/// Choices that apply across strategies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// `auto` indexes at once even a column that its segments' bounds would serve.
    pub force: bool,
    /// The loop that a published strategy cracks with.
    pub kernel: CrackKernel,
    /// The cracking threshold: a query filters a piece of at most this many rows, and leaves it whole.
    pub min_piece_rows: usize,
    /// How much a progressive strategy does with each query.
    pub pacing: Pacing,
    /// Whether a query waits for a latch that a step in the background holds, as in the publications.
    /// If not, it scans.
    pub waits_for_steps: bool,
}

impl Options {
    /// Filtering this many rows takes about as long as adding a bound to the cracker index.
    pub const MIN_PIECE_ROWS: usize = 1024;
}

impl Default for Options {
    fn default() -> Self {
        Self {
            force: false,
            kernel: CrackKernel::default(),
            min_piece_rows: Self::MIN_PIECE_ROWS,
            pacing: Pacing::default(),
            waits_for_steps: false,
        }
    }
}

/// A name that no strategy has.
#[derive(Debug, thiserror::Error)]
#[error("unknown strategy {0:?}; the strategies are {names}", names = Strategy::ALL.map(Strategy::name).join(", "))]
pub struct UnknownStrategy(String);

impl Strategy {
    /// An index over `keys` that has not started. This reads no key.
    pub fn open<K: Key>(self, keys: Arc<dyn Keys<K>>, options: Options) -> Box<dyn RangeIndex<K>> {
        match (self.published(), keys.domain()) {
            _ if self == Self::Scan => Box::new(Scan::plain(keys)),
            (Some((start, ..)), Some(domain)) => Box::new(Published::new(keys, domain, options, start)),
            (None, Some(domain)) => {
                let is_clustered = !options.force && is_clustered(keys.segments());
                Box::new(Auto::new(keys, domain, is_clustered))
            }
            _ => Box::new(Scan::bounded(keys)),
        }
    }

    /// About the most memory that an index of `rows` keys of type `K` comes to hold.
    pub fn peak_bytes<K: Key>(self, rows: usize) -> usize {
        let copy = rows * Pairs::<K>::ROW_BYTES;
        match self.published::<K>() {
            Some((_, copies, fixed_bytes)) => copies * copy + copy / OVERHEAD_SHARE + fixed_bytes,
            None if self == Self::Auto => Auto::<K>::peak_bytes(rows) + FIXED_BYTES / 16,
            None => 0,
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
