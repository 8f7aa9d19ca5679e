//! Files to load, and how to read them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use knapdb_files::{Loaded, Options, Stamp};
use knapdb_index::Workers;

use crate::operators::version::{Reading, Version};
use crate::session::runtime::Task;
use crate::{Error, ErrorKind, Result};

type OnWarning = Arc<dyn Fn(&str) + Send + Sync>;

/// A file, a folder or a glob to load as one table. Any path converts into one.
///
/// It may be CSV, JSON, Parquet, Arrow or `.xlsx`, and text may be compressed with gzip or zstd. The
/// format, dialect and types are found from the contents, unless an [option](Self::option) says.
#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    name: Option<String>,
    options: BTreeMap<String, String>,
    on_progress: Option<Arc<dyn Fn(f64) + Send + Sync>>,
    on_warning: Option<OnWarning>,
}

impl Source {
    /// The files at `path`, in which a leading `~/` is the home folder.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let (name, options, on_progress, on_warning) = Default::default();
        Self { path: at_home(path.as_ref()), name, options, on_progress, on_warning }
    }

    /// Names the table.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Settles something that would be guessed, such as `delimiter` or `date_order`. A wrong name or
    /// value fails the load, with a list of the right ones.
    #[must_use]
    pub fn option(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.options.insert(name.to_lowercase(), value.to_string());
        self
    }

    /// Has `report` told, from any thread, what share of the load is done, from 0 to 1.
    #[must_use]
    pub fn on_progress(self, report: impl Fn(f64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Some(Arc::new(report)), ..self }
    }

    /// Has `report` told of each doubt about the files, such as dates whose day and month cannot be
    /// told apart.
    #[must_use]
    pub fn on_warning(self, report: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { on_warning: Some(Arc::new(report)), ..self }
    }

    /// The table's name. Unless one was given, it is the file's stem in lower case, with `_` for
    /// all but letters and digits: `flights-3m.parquet` is `flights_3m`.
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| knapdb_files::table_name(&self.path))
    }

    /// Its files as they are now.
    pub(crate) fn version(&self) -> Result<Version> {
        let path = std::path::absolute(&self.path).map_err(|error| Error::new(ErrorKind::File, error))?;
        let stamp = Stamp::of(&path).map_err(|error| Error::new(ErrorKind::File, error))?;
        Ok(Version { reading: Reading { path, options: self.parsed_options()? }, stamp })
    }

    fn parsed_options(&self) -> Result<Options> {
        let mut options = Options::default();
        for (name, value) in &self.options {
            options.set(name, value).map_err(|error| Error::new(ErrorKind::Setting, error))?;
        }
        Ok(options)
    }

    pub(crate) fn read(&self, workers: &Workers, task: &Task) -> Result<Loaded> {
        let options = self.parsed_options()?;
        let loaded = task.watch(|is_cancelled| {
            let progress = |done| {
                self.on_progress.iter().for_each(|report| report(done));
                !is_cancelled()
            };
            knapdb_files::load(&self.path, &options, workers, &progress)
                .map_err(|error| Error::new(ErrorKind::File, error))
        })?;
        for warning in &loaded.warnings {
            self.on_warning.as_ref().map_or_else(|| task.warn(warning), |report| report(warning));
        }
        Ok(loaded)
    }
}

impl<P: AsRef<Path>> From<P> for Source {
    fn from(path: P) -> Self {
        Self::new(path)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Source")
            .field("path", &self.path)
            .field("name", &self.name)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

/// `path`, with the home folder in place of a leading `~`.
pub(crate) fn at_home(path: &Path) -> PathBuf {
    let expanded = path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    expanded.unwrap_or_else(|| path.to_owned())
}
