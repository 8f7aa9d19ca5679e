//! Focus: which zones are worth a query's budget.
//!
//! While a query has to scan, most of its budget goes on that. So if queries keep to a few zones,
//! those are filled first, by a pass over the column that copies only their rows. Queries there
//! then scan nothing, and have their whole budget for the rest.
//!
//! In a long-tailed column the rest is put off. Zones are then filled as queries come near them, in
//! idle time, or once queries have cost as much as filling them would.

use super::zones::Zones;

/// The queries that are remembered.
const RECENT_QUERIES: usize = 8;
/// Queries keep to some zones if the share of them that stayed within exceeds the share of the
/// zones by this much. Chance alone seldom does that.
const MIN_LIFT: f64 = 0.5;
/// A stray query is cheaper to scan for than to start a pass for. So many are not.
const QUERIES_WORTH_A_PASS: usize = 4;
/// A pass after the first adds at least this share of the zones that are full, and this of all.
const GROWTH_SHARE: usize = 2;
const LEAST_PASS_SHARE: usize = 8;

pub(super) struct Focus {
    all: Zones,
    /// Queries that reach one of these are placed without regard to the rows, so they reach all.
    sparse: Zones,
    /// The zones of each recent query, the newest last, and whether those before it foretold them.
    recent: [(Zones, bool); RECENT_QUERIES],
    wanted: Zones,
    /// Zones that queries have come near but that are not wanted yet, and how many queries did.
    neared: (Zones, usize),
}

impl Focus {
    /// Wants all zones, until it is narrowed.
    pub(super) fn new(all: Zones, sparse: Zones) -> Self {
        Self { all, sparse, recent: Default::default(), wanted: all, neared: Default::default() }
    }

    fn expected(&self) -> Zones {
        let reached = self.recent.iter().fold(Zones::NONE, |all, &(reached, _)| all | reached);
        if (reached & self.sparse).is_empty() { reached } else { reached | self.sparse }
    }

    /// Takes in that a query reached some zones.
    pub(super) fn note(&mut self, reached: Zones) {
        if !reached.is_empty() {
            self.recent[0] = (reached, self.expected().covers(reached));
            self.recent.rotate_left(1);
        }
        let near = reached.widened(self.all) - self.wanted;
        if !near.is_empty() {
            self.neared = (self.neared.0 | near, self.neared.1 + 1);
            if self.neared.1 == QUERIES_WORTH_A_PASS {
                self.wanted = self.wanted | std::mem::take(&mut self.neared).0;
            }
        }
    }

    /// If recent queries kept to a few zones, it wants only those from now on, and says so.
    pub(super) fn narrow(&mut self) -> bool {
        let foretold = self.recent.iter().filter(|&&(_, was_foretold)| was_foretold).count();
        let zones = self.expected().widened(self.all);
        let lift = foretold as f64 / RECENT_QUERIES as f64 - zones.len() as f64 / self.all.len() as f64;
        if lift >= MIN_LIFT {
            self.wanted = zones;
        }
        lift >= MIN_LIFT
    }

    pub(super) fn want_all(&mut self) {
        self.wanted = self.all;
    }

    /// The zones to fill after those that are `full`; none if no other is wanted. Each pass reads
    /// the whole column, so a later one takes in the neighbours of what is wanted, and leaves no
    /// rest that is too small for a pass of its own.
    pub(super) fn next_pass(&self, full: Zones) -> Zones {
        let least = (full.len() / GROWTH_SHARE).max(self.all.len() / LEAST_PASS_SHARE);
        let mut zones = self.wanted - full;
        while !full.is_empty() && zones.len() < least && zones != zones.widened(self.all - full) {
            zones = zones.widened(self.all - full);
        }
        let rest = self.all - full;
        if !zones.is_empty() && (rest - zones).len() < least { rest } else { zones }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Zones = Zones(u64::MAX);

    fn narrows(sparse: Zones, zones: impl IntoIterator<Item = u32>) -> bool {
        let mut focus = Focus::new(ALL, sparse);
        zones.into_iter().any(|zone| {
            focus.note(Zones(1 << zone));
            focus.narrow()
        })
    }

    #[test]
    fn only_queries_that_keep_to_a_few_zones_narrow_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        assert!(narrows(Zones::NONE, [20; 6]) && narrows(Zones::NONE, [3, 60].repeat(4)));
        assert!(narrows(Zones(0xFF), 0..8) && !narrows(Zones::NONE, 0..64));
        assert!(!narrows(Zones::NONE, (0..1000).map(|_| rng.u32(..64))));
    }

    #[test]
    fn a_pass_starts_when_queries_come_near_and_takes_in_neighbours() {
        let mut focus = Focus::new(ALL, Zones::NONE);
        (0..RECENT_QUERIES).for_each(|_| focus.note(Zones(0b11)));
        assert!(focus.narrow());
        assert_eq!(
            [Zones::NONE, Zones(0b111)].map(|full| focus.next_pass(full)),
            [Zones(0b111), Zones::NONE]
        );
        for _ in 0..QUERIES_WORTH_A_PASS {
            assert_eq!(focus.next_pass(Zones(0b111)), Zones::NONE);
            focus.note(Zones(0b100));
        }
        assert_eq!(focus.next_pass(Zones(0b111)), Zones(0xFF << 3));
        assert_eq!(focus.next_pass(Zones(!0b1101_1000)), Zones(0b1101_1000));
    }
}
