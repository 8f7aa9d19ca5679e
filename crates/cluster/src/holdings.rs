//! The shares that one worker has loaded.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use knapdb::arrow::array::RecordBatchIterator;
use knapdb::datafusion::catalog::TableProvider;
use knapdb::datafusion::execution::SessionState;
use knapdb::{Database, extend};
use knapdb_files::Options;
use parking_lot::Mutex;

use crate::share::{Origin, Share};
use crate::storage::{S3, Storage};

/// A share that nobody has asked for in this long is dropped: its file is gone, or its home has moved.
const IDLE_LIFE: Duration = Duration::from_secs(24 * 3600);

/// A share in memory. Its table is in no catalog, and goes when this does.
pub(crate) struct Held {
    pub(crate) table: Arc<dyn TableProvider>,
    pub(crate) rows: usize,
    pub(crate) warnings: Vec<String>,
}

type Loading = Shared<BoxFuture<'static, Result<Arc<Held>, String>>>;

pub(crate) struct Holdings {
    pub(crate) db: Database,
    pub(crate) state: SessionState,
    /// Folders with their links followed, and `s3://` prefixes.
    allowed: Vec<PathBuf>,
    storage: Storage,
    /// With when each was last asked for.
    shares: Mutex<HashMap<(Origin, Share), (Loading, Instant)>>,
    loads: AtomicU64,
}

impl Holdings {
    pub(crate) fn new(db: Database, allowed: &[String]) -> Result<Arc<Self>> {
        let resolved = |place: &String| match place.starts_with(S3) {
            true => Ok(PathBuf::from(place)),
            false => Path::new(place).canonicalize().with_context(|| format!("cannot allow {place:?}")),
        };
        let (allowed, state) =
            (allowed.iter().map(resolved).collect::<Result<_>>()?, extend::session(&db).state());
        let (storage, shares, loads) = Default::default();
        Ok(Arc::new(Self { db, state, allowed, storage, shares, loads }))
    }

    /// The share, loaded if need be. A load goes on even if whoever asked first stops waiting.
    pub(crate) async fn get(self: &Arc<Self>, origin: &Origin, share: &Share) -> Result<Arc<Held>> {
        let key = (origin.clone(), share.clone());
        let loading = {
            let mut shares = self.shares.lock();
            if !shares.contains_key(&key) {
                let is_stale = |old: &Share| old.file == share.file && old.version != share.version;
                shares.retain(|(_, old), (_, used)| !is_stale(old) && used.elapsed() < IDLE_LIFE);
            }
            let (loading, used) = shares.entry(key.clone()).or_insert_with(|| {
                let task = tokio::spawn(Arc::clone(self).load(origin.clone(), share.clone()));
                let loaded = task.map(|done| {
                    done.map_err(Into::into).flatten().map(Arc::new).map_err(|cause| format!("{cause:#}"))
                });
                (loaded.boxed().shared(), Instant::now())
            });
            *used = Instant::now();
            loading.clone()
        };
        loading.await.inspect_err(|_| drop(self.shares.lock().remove(&key))).map_err(|cause| anyhow!(cause))
    }

    /// It says the same of a file that is missing, so that nothing is learnt of what lies outside.
    fn check_allowed(&self, file: &str) -> Result<()> {
        let resolved = if file.starts_with(S3) {
            Some(PathBuf::from(file)).filter(|_| !file.split('/').any(|part| part == ".."))
        } else {
            Path::new(file).canonicalize().ok()
        };
        ensure!(
            resolved.is_some_and(|resolved| self.allowed.iter().any(|place| resolved.starts_with(place))),
            "a worker cannot read {file:?}: it is missing there, or not under that worker's --allow"
        );
        Ok(())
    }

    async fn load(self: Arc<Self>, origin: Origin, share: Share) -> Result<Held> {
        self.check_allowed(&share.file)?;
        let fetched = self.storage.fetch(&origin.root, &share).await?;
        let read = move || {
            let (mut options, _busy) = (Options::default(), extend::busy(&self.db));
            origin.options.iter().try_for_each(|(name, value)| options.set(name, value))?;
            let loaded = knapdb_files::load_part(
                &fetched.root,
                &fetched.file,
                share.row_groups.clone(),
                &options,
                &extend::workers(&self.db),
            );
            fetched.check(&share)?;
            // Once more, in case a link was turned meanwhile.
            self.check_allowed(&share.file)?;
            let (loaded, name) = (loaded?, format!("share_{}", self.loads.fetch_add(1, Ordering::Relaxed)));
            let rows = loaded.batches.iter().map(|batch| batch.num_rows()).sum();
            self.db.register(
                &name,
                RecordBatchIterator::new(loaded.batches.into_iter().map(Ok), loaded.schema),
            )?;
            let table =
                extend::session(&self.db).deregister_table(name)?.context("a share's table has vanished")?;
            Ok(Held { table, rows, warnings: loaded.warnings })
        };
        tokio::task::spawn_blocking(read).await?
    }
}
