//! The choice of an index to refine in idle time.
//!
//! Petraki, Idreos and Manegold, "Holistic Indexing in Main-memory Column-stores", SIGMOD 2015.

use fastrand::Rng;

use crate::published::bounds::small_rows;

/// What is known of a cracker index that is not yet optimal.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its rows.
    pub rows: usize,
    /// Its pieces.
    pub pieces: usize,
    /// The queries that have used it. With none it is in the potential set, and else the actual.
    pub queries: u64,
    /// Those of them that found their bounds there already.
    pub exact_hits: u64,
}

/// A rule for which index comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// The one whose pieces are furthest from fitting the first-level cache.
    W1,
    /// That distance, times its queries.
    W2,
    /// That distance, times the queries that had to crack it.
    W3,
    /// Any.
    W4,
}

impl Weight {
    /// Every rule.
    pub const ALL: [Self; 4] = [Self::W1, Self::W2, Self::W3, Self::W4];
    /// The random cracks that a worker makes before it chooses again.
    pub const CRACKS: usize = 16;

    /// The name that users give.
    pub fn name(self) -> &'static str {
        ["w1", "w2", "w3", "w4"][self as usize]
    }

    /// The place of the next index to refine: an actual one, or failing that any potential one.
    pub fn choose(self, indexes: &[Usage], rng: &mut Rng) -> Option<usize> {
        let weigh = |(place, usage): (usize, &Usage)| {
            let distance = (usage.rows / usage.pieces.max(1)).saturating_sub(small_rows(usage.rows)) as u128;
            let weight = match self {
                Self::W1 => distance,
                Self::W2 => distance * u128::from(usage.queries),
                Self::W3 => distance * u128::from(usage.queries.saturating_sub(usage.exact_hits)),
                Self::W4 => 0,
            };
            ((usage.queries > 0).then_some(weight), rng.u32(..), place)
        };
        indexes.iter().enumerate().map(weigh).max().map(|(.., place)| place)
    }
}

#[test]
fn each_weight_has_its_own_favourite_and_potential_indexes_come_last() {
    let usage = |pieces, queries, exact_hits| Usage { rows: 1 << 26, pieces, queries, exact_hits };
    let (indexes, mut rng) =
        ([usage(0, 0, 0), usage(2, 1, 0), usage(8, 100, 95), usage(8, 50, 0)], Rng::with_seed(1));
    assert_eq!(
        [Weight::W1, Weight::W2, Weight::W3].map(|weight| weight.choose(&indexes, &mut rng)),
        [1, 2, 3].map(Some)
    );
    let chosen: std::collections::BTreeSet<_> =
        (0..50).filter_map(|_| Weight::W4.choose(&indexes, &mut rng)).collect();
    assert!(chosen.into_iter().eq(1..4));
    assert_eq!([1, 0].map(|len| Weight::W1.choose(&indexes[..len], &mut rng)), [Some(0), None]);
}
