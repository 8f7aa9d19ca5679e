//! Which files a table was read from, and how they were then.

use std::path::PathBuf;

use knapdb_files::{Options, Stamp};

/// One way to read one path.
#[derive(PartialEq)]
pub(crate) struct Reading {
    /// Absolute.
    pub(crate) path: PathBuf,
    pub(crate) options: Options,
}

/// A reading of files as they were at one moment.
#[derive(PartialEq)]
pub(crate) struct Version {
    pub(crate) reading: Reading,
    pub(crate) stamp: Stamp,
}

impl Version {
    pub(crate) fn is_current(&self) -> bool {
        Stamp::of(&self.reading.path).is_ok_and(|stamp| stamp == self.stamp)
    }
}
