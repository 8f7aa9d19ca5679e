//! A part of a table, which one worker holds.

use std::collections::BTreeMap;
use std::hash::Hasher;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;
use url::Url;

/// Where a table's rows come from.
#[derive(Clone, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub(crate) struct Origin {
    pub(crate) table: String,
    /// An absolute path or an `s3://` URL: a file, a folder or a glob.
    pub(crate) root: String,
    pub(crate) options: BTreeMap<String, String>,
}

/// A file, or some row groups of one.
#[derive(Clone, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub(crate) struct Share {
    pub(crate) file: String,
    pub(crate) row_groups: Option<Range<usize>>,
    /// It changes when the file does.
    pub(crate) version: String,
}

impl Share {
    /// The worker with the highest score for it (Thaler and Ravishankar, "Using Name-Based Mappings
    /// to Increase Hit Rates", 1998). Losing any other worker does not move it.
    pub(crate) fn home(&self, workers: &[Url]) -> usize {
        let score = |worker: &Url| {
            let mut hash =
                XxHash64::with_seed(self.row_groups.as_ref().map_or(0, |groups| groups.start as u64));
            [worker.as_str(), &self.file].iter().for_each(|text| hash.write(text.as_bytes()));
            hash.finish()
        };
        (0..workers.len()).max_by_key(|&at| score(&workers[at])).unwrap_or(0)
    }
}

#[test]
fn shares_spread_evenly_and_only_a_lost_worker_s_move() {
    let workers: Vec<Url> = (1..=4).map(|port| format!("http://host:{port}").parse().unwrap()).collect();
    let mut counts = [0; 4];
    for number in 0..4000 {
        let share = Share {
            file: format!("/{}", number / 40),
            row_groups: Some(number % 40..40),
            version: String::new(),
        };
        let home = share.home(&workers);
        counts[home] += 1;
        assert!(home == 3 || home == share.home(&workers[..3]));
    }
    assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
}
