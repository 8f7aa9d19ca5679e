//! The thread that finishes indexes while no query runs (after Petraki, Idreos and Manegold,
//! "Holistic Indexing in Main-memory Column-stores", SIGMOD 2015).

mod quota;
mod work;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Error;
use crate::registry::Registry;

/// How long no query must have run before the cores count as idle.
const IDLE_AFTER: Duration = Duration::from_millis(5);
/// A summary is built whole or not at all, so none is begun between the frames of a drag.
const PAUSE_AFTER: Duration = Duration::from_millis(100);

pub(crate) struct Tuner {
    signals: Arc<Signals>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Signals {
    started: AtomicU64,
    ended: AtomicU64,
    has_work: AtomicBool,
    stop: AtomicBool,
}

/// A query in progress. The tuner keeps away while there is one.
pub struct Busy(Arc<Signals>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, Ordering::Relaxed);
    }
}

impl Tuner {
    pub(crate) fn start(registry: Arc<Registry>) -> Result<Self, Error> {
        let signals = Arc::<Signals>::default();
        let shared = Arc::clone(&signals);
        let thread =
            thread::Builder::new().name("knapdb-tuner".into()).spawn(move || run(&shared, &registry));
        Ok(Self { signals, thread: Some(thread.map_err(|error| Error::Thread(error.to_string()))?) })
    }

    pub(crate) fn busy(&self) -> Busy {
        self.signals.started.fetch_add(1, Ordering::Relaxed);
        Busy(Arc::clone(&self.signals))
    }

    /// Says that there may be work.
    pub(crate) fn wake(&self) {
        if !self.signals.has_work.swap(true, Ordering::SeqCst)
            && let Some(thread) = &self.thread
        {
            thread.thread().unpark();
        }
    }
}

impl Drop for Tuner {
    fn drop(&mut self) {
        self.signals.stop.store(true, Ordering::SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            // The thread catches the panics of its steps, so joining has no error to pass on.
            thread.join().unwrap_or(());
        }
    }
}

fn run(signals: &Signals, registry: &Registry) {
    let (quota, mut rng) = (quota::cores(), fastrand::Rng::new());
    while !signals.stop.load(Ordering::SeqCst) {
        if !signals.has_work.load(Ordering::SeqCst) {
            thread::park();
            continue;
        }
        let (ended, since) = (signals.ended.load(Ordering::Relaxed), Instant::now());
        let is_over =
            || signals.started.load(Ordering::Relaxed) != ended || signals.stop.load(Ordering::SeqCst);
        rest(signals, IDLE_AFTER);
        while !is_over() {
            // Cleared before looking, so that work which arrives meanwhile is not missed.
            signals.has_work.store(false, Ordering::SeqCst);
            let (began, context) = (Instant::now(), registry.context());
            let is_pause = since.elapsed() >= PAUSE_AFTER;
            let has_worked = (is_pause && work::prepare_drag(registry, &context, &is_over))
                || work::one_slice(registry, &context, &mut rng);
            if !has_worked {
                if is_pause || !context.settings.background || registry.dragged.lock().is_empty() {
                    break;
                }
                signals.has_work.store(true, Ordering::SeqCst);
                rest(signals, IDLE_AFTER);
                continue;
            }
            signals.has_work.store(true, Ordering::SeqCst);
            rest(signals, quota::pause(quota, context.workers.threads(), began.elapsed()));
        }
    }
}

/// Sleeps for `time`, unless told to stop.
fn rest(signals: &Signals, time: Duration) {
    let end = Instant::now() + time;
    while let Some(left) =
        end.checked_duration_since(Instant::now()).filter(|_| !signals.stop.load(Ordering::SeqCst))
    {
        thread::park_timeout(left);
    }
}
