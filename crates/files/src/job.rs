//! One load as it runs: its threads, its progress and its warnings.

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use knapdb_index::Workers;
use parking_lot::Mutex;

use crate::error::{Cause, guarded};
use crate::input::Input;
use crate::{Error, Loaded, Options};

const MAX_WARNINGS: usize = 20;
/// A file goes to one thread if a thread's share of the load is this many times its size.
const FILES_PER_THREAD: u64 = 4;
/// So does a file of up to this size.
const SMALL_FILE_BYTES: u64 = 1 << 18;

pub(crate) struct Job<'a> {
    /// The file, folder or glob that was asked for.
    pub(crate) path: &'a Path,
    pub(crate) options: &'a Options,
    pub(crate) workers: &'a Workers,
    /// Those to read of a Parquet file, if not all.
    pub(crate) row_groups: Option<Range<usize>>,
    progress: &'a (dyn Fn(f64) -> bool + Sync),
    all_bytes: u64,
    done_bytes: AtomicU64,
    is_cancelled: AtomicBool,
    warnings: Mutex<Vec<(PathBuf, String)>>,
}

impl<'a> Job<'a> {
    pub(crate) fn new(
        path: &'a Path,
        options: &'a Options,
        workers: &'a Workers,
        progress: &'a (dyn Fn(f64) -> bool + Sync),
        all_bytes: u64,
    ) -> Self {
        let (done_bytes, is_cancelled, warnings) = Default::default();
        Self {
            path,
            options,
            workers,
            row_groups: None,
            progress,
            all_bytes,
            done_bytes,
            is_cancelled,
            warnings,
        }
    }

    /// Reports `bytes` more as done, and fails if the load is cancelled.
    pub(crate) fn advance(&self, bytes: u64) -> io::Result<()> {
        let done = self.done_bytes.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        let share = (done as f64 / self.all_bytes.max(1) as f64).min(1.0);
        if self.is_cancelled.load(Ordering::Relaxed) || !(self.progress)(share) {
            self.is_cancelled.store(true, Ordering::Relaxed);
            return Err(io::Error::other("cancelled"));
        }
        Ok(())
    }

    pub(crate) fn warn(&self, path: &Path, warning: impl Display) {
        self.warnings.lock().push((path.to_owned(), warning.to_string()));
    }

    /// `work` of each file, in order. Small files are dealt out to the threads, and then each large
    /// one gets them all.
    pub(crate) fn each_file<'f, F: AsRef<Input> + Sync, R: Send>(
        &self,
        files: &'f [F],
        work: impl Fn(&'f F, &Workers) -> Result<R, Cause> + Sync,
    ) -> Result<Vec<R>, Error> {
        let (threads, alone) = (self.workers.threads(), Workers::single(self.workers.simd()));
        let small_bytes = (self.all_bytes / threads as u64 / FILES_PER_THREAD).max(SMALL_FILE_BYTES);
        let run = |file: &'f F, workers| guarded(&file.as_ref().path, || work(file, workers));
        let files: Vec<_> = files.iter().collect();
        let small = self.workers.map(threads, &files, |&file| {
            (files.len() > 1 && file.as_ref().bytes <= small_bytes).then(|| run(file, &alone))
        });
        files.iter().zip(small).map(|(file, done)| done.unwrap_or_else(|| run(file, self.workers))).collect()
    }

    /// Adds the warnings to a table, in an order that does not depend on the threads.
    pub(crate) fn finish(self, loaded: Result<Loaded, Error>) -> Result<Loaded, Error> {
        if self.advance(if loaded.is_ok() { self.all_bytes } else { 0 }).is_err() {
            return Err(Error::of_file(self.path, "the load was cancelled"));
        }
        let mut warnings = self.warnings.into_inner();
        warnings.sort_by(|(a, _), (b, _)| (a != self.path, a).cmp(&(b != self.path, b)));
        let left_out = warnings.len().saturating_sub(MAX_WARNINGS);
        let shown = warnings.iter().take(MAX_WARNINGS).map(|(path, warning)| format!("{path:?}: {warning}"));
        let rest = (left_out > 0).then(|| format!("{:?}: further warnings not shown: {left_out}", self.path));
        Ok(Loaded { warnings: shown.chain(rest).collect(), ..loaded? })
    }
}
