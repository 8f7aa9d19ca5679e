//! Running DataFusion's futures from blocking code, and cancelling them.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use crate::rights::Rights;
use crate::{Error, ErrorKind, Result};

/// How often a statement asks whether it is interrupted.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Says whether a statement should stop.
pub(crate) type Interrupt = Arc<dyn Fn() -> bool + Send + Sync>;

tokio::task_local! {
    static CURRENT: Task;
}

pub(crate) struct Runtime {
    /// `None` only while it is dropped.
    tokio: Option<tokio::runtime::Runtime>,
    handle: Handle,
    cancel: watch::Sender<()>,
}

/// One statement's use of the runtime. It is cancelled by any call made after it began, or by its
/// own interrupt.
#[derive(Clone)]
pub(crate) struct Task(Arc<TaskState>);

struct TaskState {
    runtime: Arc<Runtime>,
    cancel: watch::Receiver<()>,
    /// With the time when it is next asked.
    interrupt: Option<(Interrupt, Mutex<Instant>)>,
    is_interrupted: AtomicBool,
    rights: Option<Rights>,
    warnings: Mutex<Vec<String>>,
}

impl Runtime {
    pub(crate) fn new(threads: NonZeroUsize) -> Result<Arc<Self>> {
        let tokio = Builder::new_multi_thread()
            .worker_threads(threads.get())
            .thread_name("knapdb-sql")
            .enable_all()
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

    pub(crate) fn task(self: &Arc<Self>, interrupt: Option<&Interrupt>, rights: Option<Rights>) -> Task {
        Task(Arc::new(TaskState {
            runtime: Arc::clone(self),
            cancel: self.cancel.subscribe(),
            interrupt: interrupt
                .map(|check| (Arc::clone(check), Mutex::new(Instant::now() + CHECK_INTERVAL))),
            is_interrupted: AtomicBool::new(false),
            rights,
            warnings: Mutex::default(),
        }))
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
    /// The one that waits for the calling future.
    pub(crate) fn current() -> Option<Self> {
        CURRENT.try_get().ok()
    }

    pub(crate) fn check_files(&self) -> Result<()> {
        self.0.rights.map_or(Ok(()), Rights::check_files)
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        let TaskState { cancel, interrupt, is_interrupted, .. } = &*self.0;
        if let Some((check, due)) = interrupt
            && *due.lock() <= Instant::now()
        {
            is_interrupted.fetch_or(check(), Ordering::Relaxed);
            *due.lock() = Instant::now() + CHECK_INTERVAL;
        }
        is_interrupted.load(Ordering::Relaxed) || cancel.has_changed().unwrap_or(true)
    }

    pub(crate) fn warn(&self, warning: &str) {
        self.0.warnings.lock().push(warning.to_owned());
    }

    pub(crate) fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.0.warnings.lock())
    }

    /// Waits for `work`, unless the statement is cancelled first.
    pub(crate) fn wait<T: Send, E: Into<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>> + Send,
    ) -> Result<T> {
        let (mut cancel, mut work) = (self.0.cancel.clone(), Box::pin(CURRENT.scope(self.clone(), work)));
        let mut run = move || {
            let mut alarms = pin!(async {
                while self.0.interrupt.is_some() {
                    tokio::time::sleep(CHECK_INTERVAL).await;
                }
                std::future::pending::<()>().await;
            });
            let mut cancelled = pin!(cancel.changed());
            self.0.runtime.handle.block_on(std::future::poll_fn(|context| {
                if cancelled.as_mut().poll(context).is_ready() || self.is_cancelled() {
                    return Poll::Ready(Err(Error::cancelled()));
                }
                let outcome = work.as_mut().poll(context).map_err(Into::into);
                if outcome.is_pending() {
                    _ = alarms.as_mut().poll(context);
                }
                outcome
            }))
        };
        if Handle::try_current().is_err() {
            return run();
        }
        // Tokio refuses to block a thread of the caller's own runtime.
        std::thread::scope(|scope| scope.spawn(run).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Runs `work`, any of whose threads may ask whether to stop, while this one asks the interrupt.
    pub(crate) fn watch<T: Send>(
        &self,
        work: impl FnOnce(&(dyn Fn() -> bool + Sync)) -> Result<T> + Send,
    ) -> Result<T> {
        let is_cancelled =
            || self.0.is_interrupted.load(Ordering::Relaxed) || self.0.cancel.has_changed().unwrap_or(true);
        let outcome = if self.0.interrupt.is_none() {
            work(&is_cancelled)
        } else {
            std::thread::scope(|scope| {
                let (working, ended) = mpsc::channel::<()>();
                let worker = scope.spawn(|| {
                    let _working = working;
                    work(&is_cancelled)
                });
                while ended.recv_timeout(CHECK_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout)
                    && !self.is_cancelled()
                {}
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        };
        if is_cancelled() { Err(Error::cancelled()) } else { outcome }
    }
}
