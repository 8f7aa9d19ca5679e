//! The workers, and which of them answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion_distributed::{ChannelResolver, GetWorkerInfoRequest};
use futures::future::join_all;
use knapdb::datafusion::common::{Result, exec_datafusion_err, exec_err};
use parking_lot::Mutex;
use url::Url;

use crate::channels::{Channels, PATIENCE, WRONG_TOKEN};

const ROLL_CALL_INTERVAL: Duration = Duration::from_secs(2);
pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) struct Members {
    all: Vec<Url>,
    pub(crate) channels: Channels,
    /// Those that do not answer, each with the reason.
    lost: Mutex<BTreeMap<Url, String>>,
}

/// A worker as users name it.
pub(crate) fn address(url: &Url) -> String {
    format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default())
}

impl Members {
    pub(crate) fn new(all: Vec<Url>, channels: Channels) -> Arc<Self> {
        Arc::new(Self { all, channels, lost: Mutex::default() })
    }

    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn alive(&self) -> Result<Vec<Url>> {
        let alive: Vec<_> =
            self.all.iter().filter(|url| !self.lost.lock().contains_key(url)).cloned().collect();
        if alive.is_empty() {
            exec_err!("no worker can be used: {}", self.losses().join("; "))
        } else {
            Ok(alive)
        }
    }

    pub(crate) fn losses(&self) -> Vec<String> {
        self.lost.lock().iter().map(|(url, reason)| format!("{} {reason}", address(url))).collect()
    }

    /// Asks each of `workers` whether it is there, and says whether all are.
    pub(crate) async fn call(&self, workers: &[Url]) -> bool {
        let ask = async |url: &Url| {
            let info = async {
                self.channels
                    .get_worker_client_for_url(url)
                    .await?
                    .get_worker_info(GetWorkerInfoRequest {})
                    .await
            };
            let answer = tokio::time::timeout(PATIENCE, info)
                .await
                .unwrap_or_else(|_| Err(exec_datafusion_err!("timed out")));
            let reason = match answer {
                Ok(info) if info.version == VERSION => None,
                Ok(info) => Some(format!("runs version {:?}, and not {VERSION}", info.version)),
                Err(cause) if cause.to_string().contains(WRONG_TOKEN) => {
                    Some("has another KNAPDB_TOKEN".into())
                }
                Err(_) => Some("does not answer".into()),
            };
            let mut lost = self.lost.lock();
            lost.remove(url);
            lost.extend(reason.map(|reason| (url.clone(), reason)));
            !lost.contains_key(url)
        };
        join_all(workers.iter().map(ask)).await.into_iter().all(|is_there| is_there)
    }

    pub(crate) async fn call_all(&self) -> bool {
        self.call(&self.all).await
    }

    /// Goes on calling them, so that one who comes back gets its shares again.
    pub(crate) fn keep_calling(self: &Arc<Self>) {
        let members = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(members) = members.upgrade() {
                tokio::time::sleep(ROLL_CALL_INTERVAL).await;
                members.call_all().await;
            }
        });
    }
}
