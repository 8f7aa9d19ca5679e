//! The arguments that make a database: its settings and its tables.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use knapdb::{Database, Source};

use crate::output::printable;
use crate::session::{milliseconds, warn};
use crate::tell;

const BAR_STEPS: u64 = 1000;

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// Change a setting, such as threads=2 or budget=50ms
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    set: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub(crate) struct Sources {
    /// A file, a folder, a glob or NAME=PATH, to load as a table
    #[arg(value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// Say how to read the sources, such as delimiter=';' or date_order=dmy
    #[arg(long, value_name = "OPTION=VALUE", value_parser = parse_pair)]
    read: Vec<(String, String)>,
    #[command(flatten)]
    settings: Settings,
    /// Spread the sources over these workers, with commas between them. They may then be s3:// URLs
    #[cfg(feature = "network")]
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    workers: Vec<String>,
}

fn parse_pair(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// A table's name and path. The argument is `NAME=PATH`, unless a file or folder has that very name.
fn named(argument: &Path) -> (String, &Path) {
    let is_name = |name: &str| !name.is_empty() && !name.contains(['/', '\\', '*']);
    match argument.to_str().and_then(|text| text.split_once('=')) {
        Some((name, path)) if is_name(name) && !argument.exists() => (name.into(), Path::new(path)),
        _ => (Source::new(argument).name(), argument),
    }
}

impl Settings {
    pub(crate) fn open(&self) -> Result<Database> {
        let db = Database::new()?;
        self.set.iter().try_for_each(|(name, value)| db.set(name, value.trim_matches('\'')))?;
        Ok(db)
    }
}

impl Sources {
    pub(crate) fn open(&self, timer: bool) -> Result<Database> {
        let (db, tables) = (self.settings.open()?, self.tables()?);
        #[cfg(feature = "network")]
        if !self.workers.is_empty() {
            return crate::network::spread(&db, &self.workers, &tables, &self.read).map(|()| db);
        }
        for (name, path) in tables {
            let began = Instant::now();
            ensure!(!path.starts_with("s3://"), "{path:?} is read only by workers; name them with --workers");
            self.load(&db, &name, path)?;
            if timer {
                tell(format_args!("Loaded {name} in {}", milliseconds(began.elapsed())));
            }
        }
        Ok(db)
    }

    fn tables(&self) -> Result<Vec<(String, &Path)>> {
        ensure!(
            self.read.is_empty() || !self.sources.is_empty(),
            "--read is for sources named as arguments; in SQL, write read_file('path', option => 'value')"
        );
        let tables: Vec<_> = self.sources.iter().map(|argument| named(argument)).collect();
        let names: Vec<_> = tables.iter().map(|(name, _)| name.to_lowercase()).collect();
        for (at, name) in names.iter().enumerate() {
            if let Some(first) = names[..at].iter().position(|other| other == name) {
                bail!(
                    "{:?} and {:?} would both be the table {name}; name one with NAME=PATH",
                    self.sources[first],
                    self.sources[at]
                );
            }
        }
        Ok(tables)
    }

    fn load(&self, db: &Database, name: &str, path: &Path) -> Result<()> {
        let style = ProgressStyle::with_template("loading {msg} {wide_bar} {percent}%")?;
        let bar = ProgressBar::new(BAR_STEPS).with_style(style).with_message(printable(name).into_owned());
        let (moving, paused) = (bar.clone(), bar.clone());
        let source = (self.read.iter())
            .fold(Source::new(path).named(name), |source, (name, value)| source.option(name, value))
            .on_progress(move |done| moving.set_position((done * BAR_STEPS as f64) as u64))
            .on_warning(move |warning| paused.suspend(|| warn(warning)));
        let loaded = db.load(source);
        bar.finish_and_clear();
        Ok(loaded.map(drop)?)
    }
}
