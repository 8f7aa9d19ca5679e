//! Connections to workers, and the token that each call carries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, WorkerChannel};
use knapdb::datafusion::common::{Result, exec_datafusion_err};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tonic::body::Body;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::codegen::http::{HeaderValue, Request};
use tonic::transport::Channel;
use tower::ServiceExt;
use url::Url;

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A worker that is silent for this long counts as lost.
pub(crate) const PATIENCE: Duration = Duration::from_secs(8);
pub(crate) const WRONG_TOKEN: &str = "the worker has another KNAPDB_TOKEN";

#[derive(Clone)]
pub(crate) struct Channels {
    token: Option<HeaderValue>,
    /// Each connects when it is used, and again after a failure.
    open: Arc<Mutex<HashMap<Url, Channel>>>,
}

impl Channels {
    pub(crate) fn new(token: Option<&str>) -> anyhow::Result<Self> {
        let token = token.map(|token| HeaderValue::try_from(format!("Bearer {token}"))).transpose();
        let token = token.map_err(|_| anyhow::anyhow!("KNAPDB_TOKEN has a control character"))?;
        Ok(Self { token, open: Arc::default() })
    }

    /// Lets a call in if it has the token, or if there is none.
    pub(crate) fn admit(&self, call: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        let given = call.metadata().get(AUTHORIZATION.as_str()).map_or(&[][..], |value| value.as_bytes());
        match &self.token {
            Some(token) if !bool::from(token.as_bytes().ct_eq(given)) => {
                Err(tonic::Status::unauthenticated(WRONG_TOKEN))
            }
            _ => Ok(call),
        }
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let endpoint =
            Channel::from_shared(url.to_string()).map_err(|cause| exec_datafusion_err!("{url}: {cause}"))?;
        let connect = || {
            endpoint
                .connect_timeout(PATIENCE)
                .http2_keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PATIENCE)
                .connect_lazy()
        };
        let (channel, token) =
            (self.open.lock().entry(url.clone()).or_insert_with(connect).clone(), self.token.clone());
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel.map_request(
            move |mut call: Request<Body>| {
                call.headers_mut().extend(token.clone().map(|token| (AUTHORIZATION, token)));
                call
            },
        ))))
    }
}
