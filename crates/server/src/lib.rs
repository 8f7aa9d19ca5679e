//! KnapDB over the PostgreSQL protocol, on the parts of `datafusion-postgres`: `pgwire` has the
//! messages and the login, and `datafusion-pg-catalog` plays `pg_catalog`.
//!
//! Each connection has a thread, on which its statements block, and a guest's handle to the
//! database. It is a part of the `knapdb` program and has no stable interface of its own.

mod catalog;
mod client;
mod clock;
mod connection;
mod control;
mod conversation;
mod errors;
mod login;
mod named;
mod parameters;
mod prepared;
mod results;
mod socket;
mod startup;
mod values;
mod variables;
mod verbs;
mod zone;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datafusion_postgres::pgwire::api::auth::Password;
use datafusion_postgres::pgwire::tokio::TlsAcceptor;
use knapdb::Database;
pub use knapdb::extend::Rights;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use crate::catalog::Catalog;
use crate::clock::Clock;

/// Sockets beyond the limit on connections: for those that log in, cancel, or are turned away.
const SPARE_SOCKETS: usize = 64;
/// A statement's tree is dropped by recursion, however deep it is. Only what is touched takes memory.
const STACK_BYTES_PER_STATEMENT_BYTE: usize = 256;
const MIN_STACK_BYTES: usize = 64 << 20;
/// After a failed `accept`, which is most likely for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How to serve.
pub struct Config {
    /// A host and a port.
    pub listen: String,
    /// Without one, only a loopback address is served.
    pub password: Option<String>,
    /// The certificate chain and the key, as PEM files. With them, clients must use TLS.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// What clients may do.
    pub rights: Rights,
    /// The most clients at once.
    pub max_connections: usize,
    /// The longest statement.
    pub max_statement_bytes: usize,
    /// The most time for a statement, with the sending of its rows.
    pub statement_timeout: Option<Duration>,
}

/// A server that has its address, and does not accept clients yet.
pub struct Server {
    listener: std::net::TcpListener,
    config: Config,
    password: Option<Password>,
    tls: Option<TlsAcceptor>,
}

/// The process number and the secret that a request to cancel names.
type CancelKey = (i32, Vec<u8>);

/// What the connections share.
struct Shared {
    db: Database,
    catalog: Catalog,
    config: Config,
    password: Option<Password>,
    tls: Option<TlsAcceptor>,
    seats: Semaphore,
    clocks: Mutex<HashMap<CancelKey, Weak<Clock>>>,
    /// Counts the statements that may have given a table other columns.
    definitions: AtomicU64,
    is_stopping: watch::Receiver<bool>,
    runtime: tokio::runtime::Handle,
}

impl Server {
    /// Checks `config` and takes its address.
    pub fn bind(config: Config) -> Result<Self> {
        let listener = std::net::TcpListener::bind(&config.listen)
            .with_context(|| format!("cannot listen on {}", config.listen))?;
        ensure!(
            config.password.is_some() || listener.local_addr()?.ip().is_loopback(),
            "{} can be reached from other machines; set KNAPDB_PASSWORD, or listen on 127.0.0.1",
            config.listen
        );
        listener.set_nonblocking(true)?;
        let password = config.password.as_deref().map(login::salted).transpose()?;
        let tls = config.tls.as_ref().map(|(chain, key)| login::acceptor(chain, key)).transpose()?;
        Ok(Self { listener, config, password, tls })
    }

    /// The address, with the port that the system chose if it was asked to.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Serves `db` until `stop` ends, and then until the running statements have.
    pub async fn run(self, db: Database, stop: impl Future<Output = ()>) -> Result<()> {
        let Self { listener, config, password, tls } = self;
        let (listener, (stopping, is_stopping)) = (TcpListener::from_std(listener)?, watch::channel(false));
        let all_sockets = config.max_connections + SPARE_SOCKETS;
        let sockets = Arc::new(Semaphore::new(all_sockets));
        let stack_bytes =
            MIN_STACK_BYTES.max(config.max_statement_bytes.saturating_mul(STACK_BYTES_PER_STATEMENT_BYTE));
        let shared = Arc::new(Shared {
            catalog: Catalog::install(&db)?,
            seats: Semaphore::new(config.max_connections),
            clocks: Mutex::default(),
            definitions: AtomicU64::default(),
            runtime: tokio::runtime::Handle::current(),
            db,
            config,
            password,
            tls,
            is_stopping,
        });
        let accept = async {
            while let Ok(permit) = Arc::clone(&sockets).acquire_owned().await {
                let shared = Arc::clone(&shared);
                let started = listener.accept().await.and_then(|(socket, _)| {
                    std::thread::Builder::new().name("knapdb-client".into()).stack_size(stack_bytes).spawn(
                        move || {
                            // A connection that breaks concerns nobody else.
                            _ = futures::executor::block_on(connection::serve(socket, &shared));
                            drop(permit);
                        },
                    )
                });
                if started.is_err() {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        };
        tokio::select! {
            () = accept => {}
            () = stop => {}
        }
        drop(listener);
        stopping.send_replace(true);
        drop(sockets.acquire_many(all_sockets.try_into()?).await?);
        Ok(())
    }
}
