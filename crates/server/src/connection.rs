//! One socket, from its first byte to its last, within the server's limits.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use datafusion_postgres::pgwire::api::cancel::CancelHandler;
use datafusion_postgres::pgwire::api::{ClientInfo, PgWireConnectionState};
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireResult};
use datafusion_postgres::pgwire::messages::PgWireBackendMessage;
use datafusion_postgres::pgwire::messages::PgWireFrontendMessage as Message;
use datafusion_postgres::pgwire::tokio::server::negotiate_tls;
use futures::{SinkExt, StreamExt};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::SemaphorePermit;
use tokio_util::codec::{Framed, FramedParts};

use crate::Shared;
use crate::client::Client;
use crate::clock::Clock;
use crate::conversation::Conversation;
use crate::errors::{self, fatal};
use crate::login::Login;
use crate::socket::{Codec, LoginSocket, Received, Socket};
use crate::startup::Startup;

const LOGIN_TIME: Duration = Duration::from_secs(10);
const MAX_LOGIN_BYTES: u64 = 1 << 16;
/// A message may be this much longer than a statement, for its parameters. Past that, it is not
/// read, and the connection ends.
const MESSAGE_SLACK_BYTES: u64 = 16 << 20;
/// For a last error to arrive, or for a statement that is out of time to say so.
const GRACE: Duration = Duration::from_secs(2);

impl Shared {
    /// `None` if `work` takes longer. A connection's thread stays outside the runtime, so that it may block.
    async fn within<T>(&self, time: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
        let Some(time) = time else { return Some(work.await) };
        let limited = {
            let _context = self.runtime.enter();
            tokio::time::timeout(time, work)
        };
        limited.await.ok()
    }
}

pub(crate) async fn serve(tcp: TcpStream, shared: &Arc<Shared>) -> io::Result<()> {
    let tcp = tcp.into_std()?;
    let (clock, tcp) = {
        let _context = shared.runtime.enter();
        (Arc::new(Clock::new(TcpStream::from_std(tcp.try_clone()?)?)), TcpStream::from_std(tcp)?)
    };
    let negotiated = shared.within(Some(LOGIN_TIME), negotiate_tls(tcp, shared.tls.clone())).await;
    let Some(old) = negotiated.transpose()?.flatten().map(Framed::into_parts) else { return Ok(()) };
    let (reader, writer) = tokio::io::split(old.io);
    let mut parts = FramedParts::new::<PgWireBackendMessage>(
        tokio::io::join(reader.take(MAX_LOGIN_BYTES), writer),
        old.codec,
    );
    (parts.read_buf, parts.write_buf) = (old.read_buf, old.write_buf);
    let mut socket = Framed::from_parts(parts);

    let admitted = shared.within(Some(LOGIN_TIME), log_in(&mut socket, shared)).await;
    let (process, secret) = socket.pid_and_secret_key();
    let mut socket = socket.map_codec(Codec);
    let outcome = match admitted {
        Some(Ok(Some((_seat, startup)))) => {
            shared.clocks.lock().retain(|_, clock| clock.strong_count() > 0);
            shared.clocks.lock().insert((process, secret.to_bytes().to_vec()), Arc::downgrade(&clock));
            converse(&mut socket, shared, Conversation::new(Client::new(shared, clock, startup))).await
        }
        Some(Err(error)) => Err(error),
        _ => Ok(()),
    };
    let farewell = async {
        if let Err(error) = outcome {
            socket.send(PgWireBackendMessage::ErrorResponse(ErrorInfo::from(error).into())).await?;
            // Closing with input unread would reset the connection, and lose the error.
            socket.close().await?;
            tokio::io::copy(socket.get_mut().reader_mut().get_mut(), &mut tokio::io::sink()).await?;
        }
        Ok(())
    };
    shared.within(Some(GRACE), farewell).await.unwrap_or(Ok(()))
}

/// The client's seat and what it asks for, unless it has left or only came to cancel. Any error ends the connection.
async fn log_in<'a>(
    socket: &mut LoginSocket,
    shared: &'a Shared,
) -> PgWireResult<Option<(SemaphorePermit<'a>, Startup)>> {
    let (mut begun, mut seat) = (None, None);
    while !matches!(socket.state(), PgWireConnectionState::ReadyForQuery) {
        match socket.next().await.transpose()? {
            None | Some(Message::Terminate(_)) => return Ok(None),
            Some(Message::CancelRequest(request)) => {
                shared.on_cancel_request(request).await;
                return Ok(None);
            }
            Some(_) if shared.tls.is_some() && !socket.is_secure() => {
                return Err(fatal(errors::NOT_AUTHORIZED, "this server requires TLS"));
            }
            Some(message) => {
                seat = seat.or_else(|| shared.seats.try_acquire().ok());
                if seat.is_none() {
                    let most = shared.config.max_connections;
                    return Err(fatal(
                        errors::TOO_MANY_CONNECTIONS,
                        format_args!("too many clients: --max-connections is {most}"),
                    ));
                }
                if let Message::Startup(first) = &message {
                    let startup = Startup::new(&first.parameters, shared.config.statement_timeout)?;
                    begun = Some((Login::new(shared.password.clone(), &startup.variables), startup));
                }
                if let Some((login, _)) = &begun {
                    login.answer(socket, message).await?;
                }
            }
        }
    }
    Ok(seat.zip(begun.map(|(_, startup)| startup)))
}

async fn converse(
    socket: &mut Socket,
    shared: &Arc<Shared>,
    mut conversation: Conversation,
) -> PgWireResult<()> {
    let (mut is_stopping, mut is_idle) = (shared.is_stopping.clone(), true);
    let (statement_bytes, time) =
        (shared.config.max_statement_bytes, shared.config.statement_timeout.map(|time| time + GRACE));
    loop {
        socket.get_mut().reader_mut().set_limit(statement_bytes as u64 + MESSAGE_SLACK_BYTES);
        let stopped = async {
            _ = is_stopping.wait_for(|&is_stopping| is_stopping).await;
            // The rest of a statement in several messages is likely on its way.
            shared
                .within(Some(if is_idle { Duration::ZERO } else { GRACE }), std::future::pending::<()>())
                .await
        };
        let message = tokio::select! {
            message = socket.next() => message,
            _ = stopped => return Err(fatal(errors::SHUTTING_DOWN, "the server is shutting down")),
        };
        let received = match message {
            Some(Ok(Received { message: Message::Terminate(_), .. })) => return Ok(()),
            Some(Ok(_)) if is_idle && *shared.is_stopping.borrow() => {
                return Err(fatal(errors::SHUTTING_DOWN, "the server is shutting down"));
            }
            Some(Ok(received)) => received,
            _ if socket.get_ref().reader().limit() == 0 => {
                return Err(fatal(
                    errors::PAST_A_LIMIT,
                    format_args!("a message is too long: --max-statement-bytes is {statement_bytes}"),
                ));
            }
            Some(Err(error)) => return Err(fatal(errors::PROTOCOL_VIOLATION, error)),
            None => return Ok(()),
        };
        is_idle = matches!(received.message, Message::Query(_) | Message::Sync(_));
        let late =
            || fatal(errors::CANCELLED, "the client did not read its rows within the statement timeout");
        shared.within(time, conversation.answer(socket, received)).await.ok_or_else(late)??;
    }
}
