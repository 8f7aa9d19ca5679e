//! Running DataFusion's futures from blocking code, and cancelling them.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use crate::error::guarded;
use crate::session::memory::{self, Gauge};
use crate::session::rights::Rights;
use crate::sql::limits::MAX_STACK_BYTES;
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
    /// The stack that views and prepared statements may add to what any statement needs.
    kept_stack_bytes: AtomicUsize,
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
    /// What its own text needs.
    stack_bytes: AtomicUsize,
    began: Instant,
    gauge: Gauge,
    is_out_of_memory: AtomicBool,
}

impl Runtime {
    pub(crate) fn new(threads: NonZeroUsize) -> Result<Arc<Self>> {
        let tokio = Builder::new_multi_thread()
            .worker_threads(threads.get())
            .thread_name("knapdb-sql")
            .thread_stack_size(MAX_STACK_BYTES)
            .enable_all()
            .build();
        let tokio = tokio.map_err(|error| {
            Error::new(ErrorKind::Resources, format_args!("cannot start a thread: {error}"))
        })?;
        Ok(Arc::new(Self {
            handle: tokio.handle().clone(),
            tokio: Some(tokio),
            cancel: watch::Sender::new(()),
            kept_stack_bytes: 0.into(),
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
            stack_bytes: 0.into(),
            began: Instant::now(),
            gauge: Gauge::default(),
            is_out_of_memory: false.into(),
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

    /// Once true, it stays so. A brief statement cannot take much, and does not ask.
    fn is_out_of_memory(&self) -> bool {
        let TaskState { began, gauge, is_out_of_memory, .. } = &*self.0;
        let is_now = began.elapsed() > CHECK_INTERVAL && gauge.is_running_out(memory::left_bytes());
        is_out_of_memory.fetch_or(is_now, Ordering::Relaxed) || is_now
    }

    /// Checks the text of its statement, and runs `work` with the stack that this needs.
    pub(crate) fn for_statement<T>(&self, sql: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.stack_bytes.store(crate::sql::limits::stack_bytes(sql)?, Ordering::Relaxed);
        self.with_stack(|| guarded(work))
    }

    /// Notes that its statement's plan is kept, and may become part of any later one.
    pub(crate) fn keep_stack(&self) {
        let own = self.0.stack_bytes.load(Ordering::Relaxed);
        let add = |kept: usize| Some((kept + own).min(MAX_STACK_BYTES));
        _ = self.0.runtime.kept_stack_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
    }

    fn with_stack<T>(&self, work: impl FnOnce() -> T) -> T {
        let [own, kept] = [&self.0.stack_bytes, &self.0.runtime.kept_stack_bytes]
            .map(|bytes| bytes.load(Ordering::Relaxed));
        // With some to spare, so that the waits within `work` need no stack of their own.
        stacker::maybe_grow(own + kept, own + kept + MAX_STACK_BYTES / 8, work)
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
                if self.is_out_of_memory() {
                    return Poll::Ready(Err(out_of_memory()));
                }
                let outcome = self.with_stack(|| work.as_mut().poll(context)).map_err(Into::into);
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
        let is_cancelled = || {
            let is_interrupted = self.0.is_interrupted.load(Ordering::Relaxed);
            is_interrupted || self.0.cancel.has_changed().unwrap_or(true) || self.is_out_of_memory()
        };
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
        match is_cancelled() {
            true if self.is_out_of_memory() => Err(out_of_memory()),
            true => Err(Error::cancelled()),
            false => outcome,
        }
    }
}

fn out_of_memory() -> Error {
    Error::new(ErrorKind::Resources, "the rows do not fit in the memory that this machine has left")
}
