//! The process that holds shares, and runs the stages that a coordinator sends.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use datafusion_distributed::{DistributedExt, WorkerQueryContext};
use knapdb::datafusion::execution::object_store::ObjectStoreUrl;
use knapdb::datafusion::execution::runtime_env::RuntimeEnv;
use knapdb::datafusion::logical_expr::registry::FunctionRegistry;
use knapdb::{Database, extend};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::channels::Channels;
use crate::exec::Codec;
use crate::holdings::Holdings;
use crate::members::VERSION;

/// A worker that has its address, and takes no calls yet.
pub struct Worker {
    listener: std::net::TcpListener,
    channels: Channels,
    holdings: Arc<Holdings>,
}

impl Worker {
    /// It will keep its shares in `db`, and read only under the `allowed` folders and `s3://` prefixes.
    /// Without a `token`, only a loopback address is served.
    pub fn bind(db: Database, listen: &str, allowed: &[String], token: Option<&str>) -> Result<Self> {
        let listener =
            std::net::TcpListener::bind(listen).with_context(|| format!("cannot listen on {listen}"))?;
        ensure!(
            token.is_some() || listener.local_addr()?.ip().is_loopback(),
            "{listen} can be reached from other machines; set KNAPDB_TOKEN, or listen on 127.0.0.1"
        );
        listener.set_nonblocking(true)?;
        Ok(Self { listener, channels: Channels::new(token)?, holdings: Holdings::new(db, allowed)? })
    }

    /// The address, with the port that the system chose if it was asked to.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Works until `stop` ends, and then until the running tasks have.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<()> {
        let Self { listener, channels, holdings } = self;
        // Without this store, no operator that a plan may bring can read or write a file.
        let runtime = RuntimeEnv::default();
        runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let own_channels = channels.clone();
        let session = move |context: WorkerQueryContext| {
            let mut state = context
                .builder
                .with_distributed_user_codec(Codec)
                .with_distributed_channel_resolver(own_channels.clone())
                .build();
            state.config_mut().set_extension(Arc::clone(&holdings));
            async move {
                let (scalars, aggregates) = extend::own_functions(&state);
                scalars.into_iter().try_for_each(|scalar| state.register_udf(scalar).map(drop))?;
                aggregates.into_iter().try_for_each(|aggregate| state.register_udaf(aggregate).map(drop))?;
                Ok(state)
            }
        };
        let worker = datafusion_distributed::Worker::from_session_builder(session)
            .with_runtime_env(Arc::new(runtime))
            .with_version(VERSION);
        let service = InterceptedService::new(worker.into_worker_server(), move |call| channels.admit(call));
        let incoming =
            TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?).with_nodelay(Some(true));
        Ok(Server::builder().add_service(service).serve_with_incoming_shutdown(incoming, stop).await?)
    }
}
