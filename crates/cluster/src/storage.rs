//! Files on a file system that all machines see, or in S3.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use knapdb::datafusion::parquet::file::metadata::ParquetMetaDataReader;
use knapdb_files::WILDCARDS;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path as Key;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::share::Share;

pub(crate) const S3: &str = "s3://";
/// A table is cut into at least half this many shares, if its row groups allow. With so many, each
/// worker's part comes near an equal one.
const SHARES_A_TABLE: u64 = 128;
const MAX_SHARE_BYTES: u64 = 1 << 30;
/// A smaller share would be scanned, and never indexed.
const MIN_SHARE_ROWS: i64 = 100_000;

/// A file with its size and version.
pub(crate) type Listed = (String, u64, String);

/// The buckets that have been used.
#[derive(Default)]
pub(crate) struct Storage(Mutex<HashMap<String, Arc<dyn ObjectStore>>>);

/// A share's file, where it can be read.
pub(crate) struct Fetched {
    pub(crate) root: PathBuf,
    pub(crate) file: PathBuf,
    download: Option<TempDir>,
}

fn file_version(facts: &Metadata) -> String {
    let age = facts.modified().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    format!("{} {}", facts.len(), age.unwrap_or_default().as_nanos())
}

fn object_version(object: &ObjectMeta) -> String {
    format!("{} {}", object.size, object.e_tag.clone().unwrap_or_else(|| object.last_modified.to_string()))
}

fn path_of(object: &ObjectMeta) -> &Path {
    Path::new(object.location.as_ref())
}

fn check_unchanged(share: &Share, version: &str) -> Result<()> {
    ensure!(
        share.version == version,
        "{:?} changed while it was read, or differs between the machines",
        share.file
    );
    Ok(())
}

impl Storage {
    /// The bucket of an `s3://` URL, and the key in it. Credentials come from the environment.
    fn bucket<'a>(&self, url: &'a str) -> Result<(Arc<dyn ObjectStore>, &'a str)> {
        let (name, key) = url[S3.len()..].split_once('/').unwrap_or((&url[S3.len()..], ""));
        let mut open = self.0.lock();
        if !open.contains_key(name) {
            open.insert(name.into(), Arc::new(AmazonS3Builder::from_env().with_bucket_name(name).build()?));
        }
        Ok((Arc::clone(&open[name]), key))
    }

    /// The files at `root`, and a warning if others are passed over.
    pub(crate) async fn list(&self, root: &str) -> Result<(Vec<Listed>, Option<String>)> {
        if !root.starts_with(S3) {
            let listed = |file: PathBuf| {
                let facts = file.metadata().with_context(|| format!("cannot read {file:?}"))?;
                Ok((
                    file.to_str().with_context(|| format!("{file:?} is not named in UTF-8"))?.to_owned(),
                    facts.len(),
                    file_version(&facts),
                ))
            };
            let (files, warning) = knapdb_files::data_files(Path::new(root))?;
            return Ok((files.into_iter().map(listed).collect::<Result<_>>()?, warning));
        }
        let ((bucket, key), failed) = (self.bucket(root)?, || format!("cannot read {root:?}"));
        let pattern =
            key.contains(WILDCARDS).then(|| glob::Pattern::new(key)).transpose().with_context(failed)?;
        let folder =
            key.split_once(WILDCARDS).map_or(key, |(start, _)| start.rsplit_once('/').unwrap_or_default().0);
        let mut objects: Vec<_> =
            bucket.list(Some(&Key::parse(folder)?)).try_collect().await.with_context(failed)?;
        let options = glob::MatchOptions {
            require_literal_separator: true,
            require_literal_leading_dot: true,
            case_sensitive: true,
        };
        objects.retain(|object| {
            let below = object.location.as_ref().strip_prefix(folder).unwrap_or_default();
            !knapdb_files::is_lock(path_of(object))
                && match &pattern {
                    Some(pattern) => pattern.matches_with(object.location.as_ref(), options),
                    None => {
                        knapdb_files::is_data_file(path_of(object))
                            && !below.split('/').any(|name| name.starts_with('.'))
                    }
                }
        });
        let (mut objects, warning) = match pattern {
            Some(_) => (objects, None),
            None => knapdb_files::without_companions(objects, path_of),
        };
        if objects.is_empty() && pattern.is_none() {
            objects.push(bucket.head(&Key::parse(key)?).await.with_context(failed)?);
        }
        ensure!(!objects.is_empty(), "no object matches {root:?}");
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        let start = root[..root.len() - key.len()].trim_end_matches('/');
        let listed = |object: &ObjectMeta| {
            (format!("{start}/{}", object.location), object.size, object_version(object))
        };
        Ok((objects.iter().map(listed).collect(), warning))
    }

    /// An object is downloaded under its own key, so that its ending and its folders still tell.
    pub(crate) async fn fetch(&self, root: &str, share: &Share) -> Result<Fetched> {
        if !share.file.starts_with(S3) {
            return Ok(Fetched { root: root.into(), file: share.file.clone().into(), download: None });
        }
        let ((bucket, key), download) = (self.bucket(&share.file)?, tempfile::tempdir()?);
        let key = Key::parse(key)?;
        let object = bucket.get(&key).await.with_context(|| format!("cannot read {:?}", share.file))?;
        check_unchanged(share, &object_version(&object.meta))?;
        let file = download.path().join(key.as_ref());
        std::fs::create_dir_all(file.parent().unwrap_or(download.path()))?;
        let (mut copy, mut chunks) = (File::create(&file)?, object.into_stream());
        while let Some(chunk) = chunks.try_next().await? {
            copy.write_all(&chunk)?;
        }
        let root = download.path().join(root.splitn(4, '/').nth(3).unwrap_or_default());
        Ok(Fetched { root, file, download: Some(download) })
    }
}

impl Fetched {
    /// Fails unless the file is still the one that the coordinator saw.
    pub(crate) fn check(&self, share: &Share) -> Result<()> {
        if self.download.is_some() {
            Ok(())
        } else {
            check_unchanged(share, &file_version(&self.file.metadata()?))
        }
    }
}

/// Large Parquet files on a file system are cut into runs of row groups. Any other file is one share.
pub(crate) fn shares(files: &[Listed]) -> Vec<Share> {
    // A power of two, so that the cuts stay where they are as files come and go.
    let share_bytes = (files.iter().map(|file| file.1).sum::<u64>() / SHARES_A_TABLE)
        .next_power_of_two()
        .min(MAX_SHARE_BYTES);
    let mut shares = Vec::new();
    for (file, bytes, version) in files {
        let share = |row_groups| Share { file: file.clone(), row_groups, version: version.clone() };
        let opened = (*bytes > share_bytes && !file.starts_with(S3)).then(|| File::open(file).ok()).flatten();
        let footer = opened.and_then(|opened| ParquetMetaDataReader::new().parse_and_finish(&opened).ok());
        let Some(footer) = footer.filter(|footer| footer.num_row_groups() > 1) else {
            shares.push(share(None));
            continue;
        };
        let (mut start, mut rows, mut bytes) = (0, 0, 0);
        for (group, end) in footer.row_groups().iter().zip(1..) {
            (rows, bytes) = (rows + group.num_rows(), bytes + group.compressed_size() as u64);
            if (rows >= MIN_SHARE_ROWS && bytes >= share_bytes) || end == footer.num_row_groups() {
                shares.push(share(Some(start..end)));
                (start, rows, bytes) = (end, 0, 0);
            }
        }
    }
    shares
}
