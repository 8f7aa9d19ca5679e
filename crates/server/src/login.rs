//! TLS, passwords and requests to cancel.

use std::collections::HashMap;
use std::fmt::Debug;
use std::path::Path;
use std::sync::{Arc, LazyLock, Weak};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use datafusion_postgres::pgwire::api::auth::sasl::SASLAuthStartupHandler;
use datafusion_postgres::pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramAuth, gen_salted_password};
use datafusion_postgres::pgwire::api::auth::{
    AuthSource, DefaultServerParameterProvider, LoginInfo, Password, ServerParameterProvider, StartupHandler,
    finish_authentication, protocol_negotiation, save_startup_parameters_to_metadata,
};
use datafusion_postgres::pgwire::api::cancel::CancelHandler;
use datafusion_postgres::pgwire::api::{ClientInfo, PidSecretKeyGenerator, RandomPidSecretKeyGenerator};
use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::cancel::CancelRequest;
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage, PgWireFrontendMessage};
use datafusion_postgres::pgwire::tokio::TlsAcceptor;
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::pki_types::pem::PemObject;
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use datafusion_postgres::pgwire::tokio::tokio_rustls::rustls::{ServerConfig, crypto};
use futures::Sink;

use crate::Shared;
use crate::variables::Variables;

const SALT_BYTES: usize = 16;

static KEYS: LazyLock<RandomPidSecretKeyGenerator> = LazyLock::new(Default::default);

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

/// What a client is told as it logs in.
struct Greeting(Vec<(&'static str, String)>);

impl ServerParameterProvider for Greeting {
    fn server_parameters<C: ClientInfo>(&self, client: &C) -> Option<HashMap<String, String>> {
        let mut parameters = DefaultServerParameterProvider::default().server_parameters(client)?;
        parameters.extend(self.0.iter().map(|(name, value)| ((*name).into(), value.clone())));
        Some(parameters)
    }
}

/// One connection's way in.
pub(crate) struct Login {
    greeting: Arc<Greeting>,
    scram: Option<SASLAuthStartupHandler<Greeting>>,
}

impl Login {
    pub(crate) fn new(password: Option<Password>, variables: &Variables) -> Self {
        let greeting = Arc::new(Greeting(variables.reported()));
        let scram = password.map(|password| {
            SASLAuthStartupHandler::new(Arc::clone(&greeting))
                .with_scram(ScramAuth::new(Arc::new(OnePassword(password))))
        });
        Self { greeting, scram }
    }

    pub(crate) async fn answer<C>(&self, client: &mut C, message: PgWireFrontendMessage) -> PgWireResult<()>
    where
        C: ClientInfo + Sink<PgWireBackendMessage, Error: Debug> + Unpin + Send + Sync,
        PgWireError: From<C::Error>,
    {
        match (&self.scram, message) {
            (Some(scram), message) => scram.on_startup(client, message).await,
            (None, PgWireFrontendMessage::Startup(startup)) => {
                protocol_negotiation(client, &startup).await?;
                save_startup_parameters_to_metadata(client, &startup);
                let (process, secret) = KEYS.generate(client);
                client.set_pid_and_secret_key(process, secret);
                finish_authentication(client, &*self.greeting).await
            }
            (None, _) => Ok(()),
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
