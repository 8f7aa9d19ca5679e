//! Says when a client's running statement must stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use datafusion_postgres::pgwire::error::PgWireError;
use futures::FutureExt;
use knapdb::ErrorKind;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::errors::{self, error, of_engine};

pub(crate) struct Clock {
    deadline: Mutex<Option<Instant>>,
    is_cancelled: AtomicBool,
    /// The client's socket again, to see whether it has hung up.
    socket: TcpStream,
}

impl Clock {
    pub(crate) fn new(socket: TcpStream) -> Self {
        Self { deadline: Mutex::default(), is_cancelled: AtomicBool::new(false), socket }
    }

    pub(crate) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub(crate) fn start(&self, timeout: Option<Duration>) {
        self.is_cancelled.store(false, Ordering::Relaxed);
        *self.deadline.lock() = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    }

    fn is_late(&self) -> bool {
        self.deadline.lock().is_some_and(|deadline| Instant::now() >= deadline)
    }

    pub(crate) fn should_stop(&self) -> bool {
        let readiness = || self.socket.ready(Interest::READABLE).now_or_never();
        let has_left = || readiness().is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()));
        self.is_cancelled.load(Ordering::Relaxed) || self.is_late() || has_left()
    }

    pub(crate) fn explain(&self, cause: knapdb::Error) -> PgWireError {
        match cause.kind() {
            ErrorKind::Cancelled if self.is_late() => {
                error(errors::CANCELLED, "canceling statement due to statement timeout")
            }
            ErrorKind::Cancelled => error(errors::CANCELLED, "canceling statement due to user request"),
            _ => of_engine(cause),
        }
    }
}
