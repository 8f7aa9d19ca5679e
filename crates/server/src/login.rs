//! TLS, passwords and requests to cancel.

use std::fmt::Debug;
use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use datafusion_postgres::pgwire::api::ClientInfo;
use datafusion_postgres::pgwire::api::auth::noop::NoopStartupHandler;
use datafusion_postgres::pgwire::api::auth::sasl::SASLAuthStartupHandler;
use datafusion_postgres::pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramAuth, gen_salted_password};
use datafusion_postgres::pgwire::api::auth::{
    AuthSource, DefaultServerParameterProvider, LoginInfo, Password, StartupHandler,
};
use datafusion_postgres::pgwire::api::cancel::CancelHandler;
use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::cancel::CancelRequest;
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage, PgWireFrontendMessage};
use datafusion_postgres::pgwire::tokio::TlsAcceptor;
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::pki_types::pem::PemObject;
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::{ServerConfig, crypto};
use futures::Sink;

use crate::Shared;

const SALT_BYTES: usize = 16;

pub(crate) fn salted(password: &str) -> Result<Password> {
    let mut salt = [0; SALT_BYTES];
    getrandom::fill(&mut salt).map_err(|cause| anyhow!("the system gives no random bytes: {cause}"))?;
    Ok(Password::new(Some(salt.to_vec()), gen_salted_password(password, &salt, SCRAM_ITERATIONS)))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is what pgwire is built with")]
pub(crate) fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates.with_context(|| format!("cannot read a certificate from {chain:?}"))?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("cannot read a private key from {key:?}"))?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, secret)
        .with_context(|| format!("cannot use {chain:?} with {key:?}"))?;
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(Arc::new(config).into())
}

/// The same for every user's name.
#[derive(Debug)]
struct OnePassword(Password);

#[async_trait]
impl AuthSource for OnePassword {
    async fn get_password(&self, _login: &LoginInfo) -> PgWireResult<Password> {
        Ok(self.0.clone())
    }
}

struct Trust;

impl NoopStartupHandler for Trust {}

/// One connection's way in.
pub(crate) struct Login(Option<SASLAuthStartupHandler<DefaultServerParameterProvider>>);

impl Login {
    pub(crate) fn new(password: Option<Password>) -> Self {
        Self(password.map(|password| {
            SASLAuthStartupHandler::new(Arc::default())
                .with_scram(ScramAuth::new(Arc::new(OnePassword(password))))
        }))
    }
}

#[async_trait]
impl StartupHandler for Login {
    async fn on_startup<C>(&self, client: &mut C, message: PgWireFrontendMessage) -> PgWireResult<()>
    where
        C: ClientInfo + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        match &self.0 {
            Some(scram) => scram.on_startup(client, message).await,
            None => Trust.on_startup(client, message).await,
        }
    }
}

#[async_trait]
impl CancelHandler for Shared {
    async fn on_cancel_request(&self, request: CancelRequest) {
        let key = (request.pid, request.secret_key.to_bytes().to_vec());
        self.clocks.lock().get(&key).and_then(Weak::upgrade).inspect(|clock| clock.cancel());
    }
}
