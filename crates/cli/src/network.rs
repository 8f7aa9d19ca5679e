//! `knapdb serve`, `knapdb worker` and `--workers`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::builder::RangedU64ValueParser;
use knapdb::Database;
use knapdb_cluster::{Coordinator, Worker};
use knapdb_server::{Config, Rights, Server};
use tokio::runtime::{Builder, Runtime};

use crate::session::warn;
use crate::sources::{Settings, Sources};
use crate::tell;

#[derive(clap::Args)]
pub(crate) struct ServeArgs {
    #[command(flatten)]
    sources: Sources,
    /// The address to listen on; any but a loopback one needs KNAPDB_PASSWORD
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5432")]
    listen: String,
    /// Require TLS, with this certificate chain in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse every statement that creates, changes, drops or writes anything
    #[arg(long)]
    read_only: bool,
    /// Let clients read and write every file that the server can
    #[arg(long)]
    allow_files: bool,
    /// Let clients change the settings that they share, such as index_memory and threads
    #[arg(long)]
    allow_settings: bool,
    /// The most clients at once
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000))]
    max_connections: usize,
    /// The longest statement
    #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1 << 24))]
    max_statement_bytes: usize,
    /// The most time for a statement and the sending of its rows; 0 is no limit
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    statement_timeout: u32,
}

#[derive(clap::Args)]
pub(crate) struct WorkerArgs {
    /// The address to listen on; any but a loopback one needs KNAPDB_TOKEN
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7070")]
    listen: String,
    /// Read only under this folder or s3:// prefix; it may be given again
    #[arg(long, value_name = "DIR", default_value = ".")]
    allow: Vec<String>,
    #[command(flatten)]
    settings: Settings,
}

/// An empty one is none.
fn secret(name: &str) -> Result<Option<String>> {
    match std::env::var(name) {
        Err(std::env::VarError::NotUnicode(_)) => bail!("{name} is not valid UTF-8"),
        value => Ok(value.ok().filter(|value| !value.is_empty())),
    }
}

/// Ends at Ctrl-C or SIGTERM, from now on. A second one ends the process at once.
fn stop_signal(runtime: &Runtime) -> Result<impl Future<Output = ()> + use<>> {
    let _context = runtime.enter();
    #[cfg(unix)]
    let mut next = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        async move || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    };
    #[cfg(not(unix))]
    let next = async || tokio::signal::ctrl_c().await.unwrap_or(());
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let handle = runtime.handle().clone();
    std::thread::Builder::new().spawn(move || {
        handle.block_on(next());
        tell("Stopping once the running statements have ended");
        stop.send(()).unwrap_or(());
        handle.block_on(next());
        std::process::exit(1);
    })?;
    Ok(async { stopped.await.unwrap_or(()) })
}

/// Runs `work`, and leaves the runtime and its tables for the system to take back.
fn finish(runtime: Runtime, work: impl Future<Output = Result<()>>) -> Result<()> {
    let outcome = runtime.block_on(work);
    std::mem::forget(runtime);
    outcome
}

pub(crate) fn serve(args: &ServeArgs) -> Result<()> {
    let server = Server::bind(Config {
        listen: args.listen.clone(),
        password: secret("KNAPDB_PASSWORD")?,
        tls: args.tls_cert.clone().zip(args.tls_key.clone()),
        rights: Rights { changes: !args.read_only, files: args.allow_files, settings: args.allow_settings },
        max_connections: args.max_connections,
        max_statement_bytes: args.max_statement_bytes,
        statement_timeout: (args.statement_timeout > 0)
            .then(|| Duration::from_secs(args.statement_timeout.into())),
    })?;
    let (db, address) = (args.sources.open(false)?, server.address()?);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let stop = stop_signal(&runtime)?;
    if !args.read_only {
        let how = if args.allow_files { "" } else { ", which needs --allow-files" };
        tell(format_args!("Changes live in memory until they are saved with COPY TO{how}"));
    }
    if args.tls_cert.is_none() && !address.ip().is_loopback() {
        warn("without --tls-cert, statements and rows cross the network unencrypted");
    }
    tell(format_args!("Listening on {address}"));
    finish(runtime, server.run(db, stop))
}

pub(crate) fn work(args: &WorkerArgs) -> Result<()> {
    let worker =
        Worker::bind(args.settings.open()?, &args.listen, &args.allow, secret("KNAPDB_TOKEN")?.as_deref())?;
    let runtime = Runtime::new()?;
    let stop = stop_signal(&runtime)?;
    tell(format_args!("Reading only under {:?}", args.allow));
    tell(format_args!("Listening on {}", worker.address()?));
    finish(runtime, worker.run(stop))
}

pub(crate) fn spread(
    db: &Database,
    workers: &[String],
    tables: &[(String, &Path)],
    options: &[(String, String)],
) -> Result<()> {
    let mut coordinator = Coordinator::new(db, workers, secret("KNAPDB_TOKEN")?.as_deref())?;
    coordinator.losses().iter().for_each(|loss| warn(&format!("worker {loss}")));
    for (name, path) in tables {
        coordinator.spread(name, path, options)?.iter().for_each(|warning| warn(warning));
    }
    Ok(())
}
