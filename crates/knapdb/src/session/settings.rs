//! The settings, by name: their defaults, and how each is read and shown.

use std::num::NonZeroUsize;
use std::time::Duration;

use knapdb_index::{Budget, Pacing, Strategy};
use knapdb_join::Algorithm;
use knapdb_kernels::CrackKernel;

use crate::session::memory::share_of_memory;
use crate::{Error, ErrorKind, Result};

const MAX_THREADS: usize = 1024;
const MAX_CACHED_SHAPES: usize = 100_000;
const DEFAULT_CACHED_SHAPES: usize = 256;
const DEFAULT_BUDGET_SCANS: f64 = 1.2;
const DEFAULT_MEMORY_PERCENT: f64 = 25.0;
const DEFAULT_QUERY_PERCENT: f64 = 60.0;
const SIZE_FORMS: &str = "a size, such as '4GB', or a share of all memory, such as '25%'";
const STOCK_JOIN: &str = "datafusion";
const TIME_UNITS: [(&str, f64); 5] = [("ns", 1e-9), ("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0)];
const SIZE_UNITS: [(&str, u64); 10] = [
    ("", 1),
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("tb", 1_000_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
];

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) store: knapdb_store::Settings,
    pub(crate) cached_shapes: usize,
    /// `None` leaves every join to DataFusion.
    pub(crate) join: Option<Algorithm>,
    pub(crate) query_memory_bytes: usize,
    pub(crate) integers_wrap: bool,
    pub(crate) enforces_keys: bool,
    /// These are shown as they were given.
    budget: String,
    index_memory: String,
    query_memory: String,
}

impl Default for Settings {
    fn default() -> Self {
        let store = knapdb_store::Settings {
            strategy: Strategy::Auto,
            crack_kernel: CrackKernel::default(),
            pacing: Pacing::default(),
            budget: scans(DEFAULT_BUDGET_SCANS),
            background: true,
            index_memory_bytes: share_of_memory(DEFAULT_MEMORY_PERCENT),
            min_index_rows: knapdb_store::Settings::MIN_INDEX_ROWS,
            threads: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
        };
        let (budget, index_memory) = (DEFAULT_BUDGET_SCANS.to_string(), format!("{DEFAULT_MEMORY_PERCENT}%"));
        Self {
            store,
            cached_shapes: DEFAULT_CACHED_SHAPES,
            join: Some(Algorithm::Auto),
            integers_wrap: false,
            enforces_keys: false,
            budget,
            index_memory,
            query_memory_bytes: share_of_memory(DEFAULT_QUERY_PERCENT),
            query_memory: format!("{DEFAULT_QUERY_PERCENT}%"),
        }
    }
}

struct Setting {
    name: &'static str,
    /// What it takes, for an error message.
    takes: fn() -> String,
    get: fn(&Settings) -> String,
    /// Is given the value in lower case, and returns `None` if it is wrong.
    set: fn(&mut Settings, &str) -> Option<()>,
}

const SETTINGS: [Setting; 13] = [
    Setting {
        name: "strategy",
        takes: || format!("one of {}", Strategy::ALL.map(Strategy::name).join(", ")),
        get: |settings| settings.store.strategy.to_string(),
        set: |settings, value| value.parse().ok().map(|strategy| settings.store.strategy = strategy),
    },
    Setting {
        name: "budget",
        takes: || "a multiple of a scan from 1 up, such as 1.2, or a time, such as '50ms'".into(),
        get: |settings| settings.budget.clone(),
        set: |settings, value| parse_budget(value).map(|budget| settings.store.budget = budget),
    },
    Setting {
        name: "background",
        takes: || "true or false".into(),
        get: |settings| settings.store.background.to_string(),
        set: |settings, value| value.parse().ok().map(|background| settings.store.background = background),
    },
    Setting {
        name: "index_memory",
        takes: || SIZE_FORMS.into(),
        get: |settings| settings.index_memory.clone(),
        set: |settings, value| parse_size(value).map(|bytes| settings.store.index_memory_bytes = bytes),
    },
    Setting {
        name: "query_memory",
        takes: || SIZE_FORMS.into(),
        get: |settings| settings.query_memory.clone(),
        set: |settings, value| parse_size(value).map(|bytes| settings.query_memory_bytes = bytes),
    },
    Setting {
        name: "min_index_rows",
        takes: || "a whole number from 0 up".into(),
        get: |settings| settings.store.min_index_rows.to_string(),
        set: |settings, value| value.parse().ok().map(|rows| settings.store.min_index_rows = rows),
    },
    Setting {
        name: "join",
        takes: || format!("one of {}, {STOCK_JOIN}", Algorithm::ALL.map(Algorithm::name).join(", ")),
        get: |settings| settings.join.map_or(STOCK_JOIN, Algorithm::name).into(),
        set: |settings, value| {
            let algorithm = Algorithm::ALL.into_iter().find(|algorithm| algorithm.name() == value);
            (algorithm.is_some() || value == STOCK_JOIN).then(|| settings.join = algorithm)
        },
    },
    Setting {
        name: "threads",
        takes: || format!("a whole number from 1 to {MAX_THREADS}"),
        get: |settings| settings.store.threads.to_string(),
        set: |settings, value| {
            let threads = value.parse().ok().filter(|threads: &NonZeroUsize| threads.get() <= MAX_THREADS);
            threads.map(|threads| settings.store.threads = threads)
        },
    },
    Setting {
        name: "crack_kernel",
        takes: || format!("one of {}", CrackKernel::ALL.map(CrackKernel::name).join(", ")),
        get: |settings| settings.store.crack_kernel.name().into(),
        set: |settings, value| {
            let kernel = CrackKernel::ALL.into_iter().find(|kernel| kernel.name() == value);
            kernel.map(|kernel| settings.store.crack_kernel = kernel)
        },
    },
    Setting {
        name: "pacing",
        takes: || Pacing::FORMS.into(),
        get: |settings| settings.store.pacing.to_string(),
        set: |settings, value| value.parse().ok().map(|pacing| settings.store.pacing = pacing),
    },
    Setting {
        name: "cached_shapes",
        takes: || format!("a whole number from 0 to {MAX_CACHED_SHAPES}"),
        get: |settings| settings.cached_shapes.to_string(),
        set: |settings, value| {
            value
                .parse()
                .ok()
                .filter(|&shapes| shapes <= MAX_CACHED_SHAPES)
                .map(|shapes| settings.cached_shapes = shapes)
        },
    },
    Setting {
        name: "integer_overflow",
        takes: || "error or wrap".into(),
        get: |settings| if settings.integers_wrap { "wrap" } else { "error" }.into(),
        set: |settings, value| {
            ["error", "wrap"].contains(&value).then(|| settings.integers_wrap = value == "wrap")
        },
    },
    Setting {
        name: "enforce_keys",
        takes: || "true or false".into(),
        get: |settings| settings.enforces_keys.to_string(),
        set: |settings, value| value.parse().ok().map(|enforces| settings.enforces_keys = enforces),
    },
];

/// The setting called `name`, with or without `knapdb.` before it.
fn find(name: &str) -> Result<&'static Setting> {
    let lower = name.trim().to_lowercase();
    let found =
        SETTINGS.iter().find(|setting| setting.name == lower.strip_prefix("knapdb.").unwrap_or(&lower));
    let names = || Settings::names().collect::<Vec<_>>().join(", ");
    found.ok_or_else(|| {
        Error::new(ErrorKind::Setting, format_args!("unknown setting {name:?}; the settings are {}", names()))
    })
}

impl Settings {
    pub(crate) fn names() -> impl Iterator<Item = &'static str> {
        SETTINGS.iter().map(|setting| setting.name)
    }

    pub(crate) fn get(&self, name: &str) -> Result<String> {
        Ok((find(name)?.get)(self))
    }

    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let (Setting { name, takes, set, .. }, value) = (find(name)?, value.trim());
        let wrong = || {
            Error::new(ErrorKind::Setting, format_args!("{name} cannot be {value:?}; it takes {}", takes()))
        };
        set(self, &value.to_lowercase()).ok_or_else(wrong)?;
        match *name {
            "budget" => value.clone_into(&mut self.budget),
            "index_memory" => value.clone_into(&mut self.index_memory),
            "query_memory" => value.clone_into(&mut self.query_memory),
            _ => {}
        }
        Ok(())
    }
}

fn scans(multiple: f64) -> Budget {
    Budget::Scans { multiple, floor: knapdb_store::Settings::BUDGET_FLOOR }
}

/// A finite number that is not negative, and the unit after it.
fn amount(value: &str) -> Option<(f64, &str)> {
    let digits = value.trim_end_matches(|character: char| character.is_alphabetic() || character == '%');
    let number = digits.trim().parse().ok().filter(|number| (0.0..f64::INFINITY).contains(number))?;
    Some((number, &value[digits.len()..]))
}

fn parse_budget(value: &str) -> Option<Budget> {
    match amount(value)? {
        (multiple, "") => (multiple >= 1.0).then(|| scans(multiple)),
        (number, unit) => {
            let (_, seconds) = TIME_UNITS.into_iter().find(|&(name, _)| name == unit)?;
            Duration::try_from_secs_f64(number * seconds).ok().map(Budget::Time)
        }
    }
}

fn parse_size(value: &str) -> Option<usize> {
    match amount(value)? {
        (percent, "%") => (percent <= 100.0).then(|| share_of_memory(percent)),
        (number, unit) => SIZE_UNITS
            .into_iter()
            .find(|&(name, _)| name == unit)
            .map(|(_, bytes)| (number * bytes as f64) as usize),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn budgets_and_sizes_are_read_with_their_units() {
        assert_eq!(parse_budget("1.5"), Some(scans(1.5)));
        assert_eq!(parse_budget("50 ms"), Some(Budget::Time(Duration::from_millis(50))));
        assert_eq!(parse_budget("1ns"), Some(Budget::Time(Duration::from_nanos(1))));
        assert_eq!(["0.9", "-1s", "inf", "nan", "5h", "ms", "1e99s"].map(parse_budget), [None; 7]);
        assert_eq!(["0", "1.5kb", "2 mib", "0%"].map(parse_size), [0, 1500, 2 << 20, 0].map(Some));
        assert_eq!(["101%", "-1gb", "gb", "4 parsecs"].map(parse_size), [None; 4]);
    }

    #[test]
    fn every_setting_takes_the_value_that_it_shows() {
        let mut settings = Settings::default();
        for name in Settings::names() {
            settings.set(name, &Settings::default().get(name).unwrap()).unwrap();
        }
        assert_eq!(settings.store, Settings::default().store);
    }
}
