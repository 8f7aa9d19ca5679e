//! Column names: made unique within a file, and matched between files.

use std::collections::{HashMap, HashSet};

/// Names a blank column by its place, as `column_3`, and numbers repeats, as `a_2`.
pub(crate) fn unique<'a>(written: impl Iterator<Item = &'a str> + Clone) -> Vec<String> {
    let all: HashSet<_> = written.clone().collect();
    let (mut taken, mut repeats) = (HashSet::new(), HashMap::new());
    let name = |(place, written): (usize, &str)| {
        let stem = if written.is_empty() { format!("column_{}", place + 1) } else { written.to_owned() };
        let mut name = stem.clone();
        while (name != written && all.contains(&*name)) || !taken.insert(name.clone()) {
            let number = repeats.entry(stem.clone()).or_insert(1_usize);
            *number += 1;
            name = format!("{stem}_{number}");
        }
        name
    };
    written.enumerate().map(name).collect()
}

/// The columns of several files, in the order in which they first appear.
#[derive(Default)]
pub(crate) struct Union {
    pub(crate) names: Vec<String>,
    exact: HashMap<String, usize>,
    folded: HashMap<String, usize>,
}

impl Union {
    /// Adds a file's unique names and returns the place of each. A name that is not yet known takes
    /// the place of one that differs only in case, unless the file has that too.
    pub(crate) fn add<'a>(&mut self, names: impl Iterator<Item = &'a str> + Clone) -> Vec<usize> {
        let mut used: HashSet<_> = names.clone().filter_map(|name| self.exact.get(name).copied()).collect();
        let place = |name: &str| {
            if let Some(&place) = self.exact.get(name) {
                return place;
            }
            let new = self.names.len();
            let alike = *self.folded.entry(name.to_lowercase()).or_insert(new);
            if used.insert(alike) && alike != new {
                return alike;
            }
            self.exact.insert(name.to_owned(), new);
            self.names.push(name.to_owned());
            new
        };
        names.map(place).collect()
    }
}
