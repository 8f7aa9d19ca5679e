//! Errors, each of which names the file at fault.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// What is wrong with a file, before its name is put in front.
pub(crate) type Cause = Box<dyn std::error::Error + Send + Sync>;

/// A file that cannot be read, or an option that cannot be set.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn of_file(path: &Path, cause: impl Display) -> Self {
        Self(format!("cannot read {path:?}: {cause}"))
    }

    pub(crate) fn of_option(message: String) -> Self {
        Self(message)
    }
}

/// Runs `work` on the file at `path`. Decoders panic on some damaged files, which is an error too.
pub(crate) fn guarded<T>(path: &Path, work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Error> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
        Err(format!("it seems damaged, for its decoder gave up ({text})").into())
    });
    outcome.map_err(|cause| Error::of_file(path, cause))
}
