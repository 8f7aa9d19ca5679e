//! Writing aside, and moving into place only what is whole.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use url::Url;

use super::folders::true_name;

/// A hidden folder on the target's file system. It is removed when this is dropped.
pub(super) struct Staging {
    _folder: tempfile::TempDir,
    /// What is written in the target's place.
    path: PathBuf,
    pub(super) url: Url,
    /// With links followed.
    target: PathBuf,
}

impl Staging {
    pub(super) fn new(written: &Path, is_folder: bool) -> io::Result<Self> {
        let target = written.canonicalize().or_else(|_| std::path::absolute(written))?;
        let no_file = || io::Error::other("it names no file or folder");
        if target.exists() && !target.is_file() && !target.is_dir() {
            return Err(no_file());
        }
        let home = target.ancestors().find(|folder| folder.is_dir()).ok_or_else(no_file)?;
        let folder = tempfile::Builder::new().prefix(".knapdb-").tempdir_in(home)?;
        let path = folder.path().join(written.file_name().unwrap_or("rows".as_ref()));
        let url = if is_folder { Url::from_directory_path(&path) } else { Url::from_file_path(&path) };
        Ok(Self { _folder: folder, url: url.map_err(|()| no_file())?, path, target })
    }

    pub(super) fn publish(&self) -> io::Result<()> {
        publish(&self.path, &self.target)
    }
}

/// Moves a file over `target`, or a folder's files into it. A query with no rows may have written neither.
fn publish(staged: &Path, target: &Path) -> io::Result<()> {
    if staged.is_dir() {
        return fs::read_dir(staged)?.try_for_each(|entry| {
            let entry = entry?;
            publish(&entry.path(), &target.join(true_name(entry.file_name())))
        });
    }
    if !staged.exists() {
        return Ok(());
    }
    File::options().write(true).open(staged)?.sync_all()?;
    match fs::metadata(target) {
        Ok(old) => fs::set_permissions(staged, old.permissions())?,
        Err(_) => target.parent().map_or(Ok(()), fs::create_dir_all)?,
    }
    fs::rename(staged, target)
}
