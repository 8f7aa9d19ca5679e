//! Running DataFusion's futures from blocking code, and cancelling them.

use std::num::NonZeroUsize;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use crate::{Error, ErrorKind, Result};

pub(crate) struct Runtime {
    /// `None` only while it is dropped.
    tokio: Option<tokio::runtime::Runtime>,
    handle: Handle,
    cancel: watch::Sender<()>,
}

/// One statement's use of the runtime. It is cancelled by any call made after it began.
#[derive(Clone)]
pub(crate) struct Task {
    runtime: Arc<Runtime>,
    cancel: watch::Receiver<()>,
}

impl Runtime {
    pub(crate) fn new(threads: NonZeroUsize) -> Result<Arc<Self>> {
        let tokio = Builder::new_multi_thread()
            .worker_threads(threads.get())
            .thread_name("knapdb-sql")
            .enable_time()
            .build();
        let tokio = tokio.map_err(|error| {
            Error::new(ErrorKind::Resources, format_args!("cannot start a thread: {error}"))
        })?;
        Ok(Arc::new(Self {
            handle: tokio.handle().clone(),
            tokio: Some(tokio),
            cancel: watch::Sender::new(()),
        }))
    }

    pub(crate) fn task(self: &Arc<Self>) -> Task {
        Task { runtime: Arc::clone(self), cancel: self.cancel.subscribe() }
    }

    pub(crate) fn cancel_all(&self) {
        self.cancel.send_replace(());
    }
}

impl Drop for Runtime {
    /// A plain drop would wait for running tasks, and panics inside another runtime.
    fn drop(&mut self) {
        if let Some(tokio) = self.tokio.take() {
            tokio.shutdown_background();
        }
    }
}

impl Task {
    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancel.has_changed().unwrap_or(true)
    }

    /// Waits for `work`, unless the statement is cancelled first.
    pub(crate) fn wait<T: Send, E: Into<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>> + Send,
    ) -> Result<T> {
        let (mut cancel, work) = (self.cancel.clone(), Box::pin(work));
        let run = move || {
            self.runtime.handle.block_on(async {
                tokio::select! {
                    biased;
                    _ = cancel.changed() => Err(Error::cancelled()),
                    outcome = work => outcome.map_err(Into::into),
                }
            })
        };
        if Handle::try_current().is_err() {
            return run();
        }
        // Tokio refuses to block a thread of the caller's own runtime.
        std::thread::scope(|scope| scope.spawn(run).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
