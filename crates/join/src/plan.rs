//! Choosing how to join.

use std::sync::OnceLock;

use knapdb_kernels::{Key, KeyRange, SCATTER_BUFFER_ROWS};

use crate::Table;

/// Keys are dense if their range is at most this many times their number.
const DENSE_SPAN: u64 = 4;
/// With a probe side this many times larger, skew can make a table that outgrows the cache cheaper
/// than partitioning.
const LARGER_PROBE: usize = 8;
/// If this share of the probes is for a few keys, enough of them find an array's slot in the cache.
const ARRAY_HOT_SHARE: f64 = 0.25;
/// The same for a shared table, whose misses cost more.
const SHARED_HOT_SHARE: f64 = 0.75;
/// How many keys [`hot_share`] looks at.
pub const SAMPLE_KEYS: usize = 1 << 13;
const MIN_BITS: u32 = 2;
const MAX_BITS: u32 = 20;

/// A way to join.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    /// Whichever of the others, or a plain array, suits the input.
    #[default]
    Auto,
    /// One table that all threads share, with a latch in each bucket.
    NoPartition,
    /// Partitions that fit the cache, each with a table of chains.
    Radix,
    /// As `Radix`, in two passes even where one would do.
    RadixTwoPass,
    /// As `Radix`, with a histogram for a table and a SIMD probe.
    RadixHistogram,
}

impl Algorithm {
    /// Every one.
    pub const ALL: [Self; 5] =
        [Self::Auto, Self::NoPartition, Self::Radix, Self::RadixTwoPass, Self::RadixHistogram];

    /// The name that users give.
    pub fn name(self) -> &'static str {
        ["auto", "no-partition", "radix", "radix-two-pass", "radix-histogram"][self as usize]
    }
}

/// The sizes of one core's caches.
#[derive(Clone, Copy, Debug)]
pub struct Caches {
    /// Its own.
    pub second_bytes: usize,
    /// The one that it shares.
    pub last_bytes: usize,
}

impl Caches {
    /// Those of this machine, or usual ones if the system does not tell.
    pub fn detect() -> Self {
        static FOUND: OnceLock<Caches> = OnceLock::new();
        let read = |index, name| {
            std::fs::read_to_string(format!("/sys/devices/system/cpu/cpu0/cache/index{index}/{name}")).ok()
        };
        let bytes = |level: &str| {
            let index =
                (0..8).find(|&index| read(index, "level").is_some_and(|text| text.trim() == level))?;
            Some(
                read(index, "size")?
                    .trim()
                    .strip_suffix('K')?
                    .parse::<usize>()
                    .ok()
                    .filter(|&size| size > 0)?
                    << 10,
            )
        };
        *FOUND.get_or_init(|| Self {
            second_bytes: bytes("2").unwrap_or(1 << 20),
            last_bytes: bytes("3").unwrap_or(16 << 20),
        })
    }
}

/// The bits of the hash that each pass partitions on. With none, there is one partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fanout(pub [u32; 2]);

impl Fanout {
    /// Those of both passes.
    pub fn bits(self) -> u32 {
        self.0[0] + self.0[1]
    }
}

/// What is known of a join before it runs.
#[derive(Clone, Copy, Debug)]
pub struct Sizes<K> {
    /// The rows that the table is built over.
    pub build_rows: usize,
    /// About how many will probe it.
    pub probe_rows: usize,
    /// As [`dense_range`] gives it for the build side.
    pub dense: Option<KeyRange<K>>,
    /// As [`hot_share`] gives it for the probe side, or 0.
    pub hot_share: f64,
}

/// How one join runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan<K> {
    /// A slot for each key of this range.
    Array(KeyRange<K>),
    /// One shared table of latched buckets.
    Shared,
    /// A table of chains for each partition.
    Chained(Fanout),
    /// A histogram for each partition.
    Histogram(Fanout),
}

impl<K: Key> Plan<K> {
    /// The plan of `algorithm` for such a join.
    pub fn new(algorithm: Algorithm, sizes: Sizes<K>, caches: Caches) -> Self {
        let table_bytes = Table::bytes_for(Self::Chained(Fanout::default()), sizes.build_rows);
        let bits =
            table_bytes.div_ceil(caches.second_bytes).next_power_of_two().ilog2().clamp(MIN_BITS, MAX_BITS);
        // One pass serves while the write-combining buffers of two columns stay in cache.
        let most_at_once = (caches.second_bytes / (2 * SCATTER_BUFFER_ROWS * size_of::<K>())).max(1).ilog2();
        let two_passes = Fanout([bits.div_ceil(2), bits / 2]);
        let fanout = if bits <= most_at_once { Fanout([bits, 0]) } else { two_passes };
        let is_hot = |share| sizes.probe_rows / LARGER_PROBE >= sizes.build_rows && sizes.hot_share >= share;
        let is_shared_cached = 2 * Table::bytes_for(Self::Shared, sizes.build_rows) <= caches.last_bytes;
        match algorithm {
            Algorithm::Auto
                if let Some(range) = sizes.dense
                    && (table_bytes <= caches.last_bytes || is_hot(ARRAY_HOT_SHARE)) =>
            {
                Self::Array(range)
            }
            Algorithm::Auto if is_shared_cached || is_hot(SHARED_HOT_SHARE) => Self::Shared,
            Algorithm::NoPartition => Self::Shared,
            Algorithm::Auto | Algorithm::Radix => Self::Chained(fanout),
            Algorithm::RadixTwoPass => Self::Chained(two_passes),
            Algorithm::RadixHistogram => Self::Histogram(fanout),
        }
    }

    /// How both sides are partitioned.
    pub fn fanout(self) -> Fanout {
        match self {
            Self::Array(_) | Self::Shared => Fanout::default(),
            Self::Chained(fanout) | Self::Histogram(fanout) => fanout,
        }
    }

    /// What users see of it.
    pub fn describe(self) -> String {
        let passes = if self.fanout().0[1] > 0 { " in two passes" } else { "" };
        match self {
            Self::Array(_) => "array".into(),
            Self::Shared => "no-partition".into(),
            Self::Chained(fanout) => format!("radix ({} partitions{passes})", 1 << fanout.bits()),
            Self::Histogram(fanout) => format!("radix-histogram ({} partitions{passes})", 1 << fanout.bits()),
        }
    }
}

/// The range of the keys of `chunks`, taken as signed, if they fill much of it. It may wrap.
pub fn dense_range<'a, K: Key>(chunks: impl Iterator<Item = &'a [K]>, rows: usize) -> Option<KeyRange<K>> {
    let (sign, mut low, mut high) = (K::truncate(1 << (K::BITS - 1)), K::MAX, K::MIN);
    let most = (rows as u64 * DENSE_SPAN).min(crate::MAX_ROWS as u64);
    for keys in chunks.flat_map(|keys| keys.chunks(SAMPLE_KEYS)) {
        (low, high) = keys
            .iter()
            .map(|key| key.wrapping_add(sign))
            .fold((low, high), |(low, high), key| (low.min(key), high.max(key)));
        (high.wrapping_sub(low).widen() < most).then_some(())?;
    }
    (low <= high).then(|| KeyRange::new(low.wrapping_sub(sign), high.wrapping_sub(sign)))
}

/// About the share of `keys` that are so frequent that a small sample has them twice.
pub fn hot_share<K: Key>(keys: &[K]) -> f64 {
    let mut sample: Vec<_> = keys.iter().step_by(keys.len().div_ceil(SAMPLE_KEYS).max(1)).collect();
    sample.sort_unstable();
    sample.chunk_by(|a, b| a == b).map(<[_]>::len).filter(|&rows| rows > 1).sum::<usize>() as f64
        / sample.len().max(1) as f64
}

#[test]
fn auto_goes_by_sizes_range_and_skew() {
    let (caches, dense) = (
        Caches { second_bytes: 1 << 20, last_bytes: 32 << 20 },
        dense_range([&[u64::MAX, 1][..]].into_iter(), 2),
    );
    let plan = |build_rows, probe_rows, dense, hot_share| {
        Plan::new(Algorithm::Auto, Sizes { build_rows, probe_rows, dense, hot_share }, caches)
    };
    assert_eq!(plan(2, 1 << 30, dense, 0.0), Plan::Array(KeyRange::new(u64::MAX, 1)));
    assert_eq!([plan(1 << 16, 1 << 16, None, 0.0), plan(1 << 24, 1 << 28, None, 0.9)], [Plan::Shared; 2]);
    assert_eq!(
        [None, dense].map(|dense| plan(1 << 24, 1 << 28, dense, 0.0)),
        [Plan::Chained(Fanout([8, 0])); 2]
    );
    assert!(matches!(plan(1 << 24, 1 << 28, dense, 0.4), Plan::Array(_)));
    assert_eq!(
        [26, 30].map(|bits| plan(1 << bits, 1 << bits, None, 0.0)),
        [[10, 0], [7, 7]].map(|bits| Plan::Chained(Fanout(bits)))
    );
    assert_eq!((dense_range([&[0u32, 99][..]].into_iter(), 2), hot_share(&[1u32, 1, 1, 2])), (None, 0.75));
}
