//! The simple and the extended query protocol, with a connection's statements and portals.

use std::rc::Rc;

use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::data::{NoData, ParameterDescription};
use datafusion_postgres::pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, ParseComplete, PortalSuspended, TARGET_TYPE_BYTE_PORTAL,
};
use datafusion_postgres::pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use datafusion_postgres::pgwire::messages::startup::ParameterStatus;
use datafusion_postgres::pgwire::messages::{
    PgWireBackendMessage as Reply, PgWireFrontendMessage as Message,
};
use futures::SinkExt;
use knapdb::arrow::datatypes::SchemaRef;
use knapdb::{Script, ScriptStatement};

use crate::client::{Batches, Client, Ended, Outcome};
use crate::control;
use crate::errors::{self, error, terminable};
use crate::named::Named;
use crate::parameters::KnownPlaces;
use crate::prepared::{Bound, Prepared};
use crate::results::{self, Cursor};
use crate::socket::{Received, Socket};
use crate::values::Encoder;

const CUT_NOTICE: &str = "times are sent to the microsecond; cast one to text for all its digits";

enum Portal {
    /// With the formats of its columns.
    Bound(Rc<Prepared>, Bound, Vec<i16>),
    Open(Cursor),
    Finished,
}

pub(crate) struct Conversation {
    client: Client,
    statements: Named<Rc<Prepared>>,
    portals: Named<Portal>,
    places: KnownPlaces,
    /// After an error in the extended protocol, until `Sync`.
    is_skipping: bool,
    /// The variables as the client last heard them.
    reported: Vec<(&'static str, String)>,
    has_told_of_cut: bool,
}

fn notice(severity: &str, code: &str, message: &str) -> Reply {
    Reply::NoticeResponse(ErrorInfo::new(severity.into(), code.into(), terminable(message)).into())
}

fn statements_of(sql: &str) -> impl Iterator<Item = ScriptStatement> {
    let mut script = Script::default();
    script.push(sql);
    std::iter::from_fn(move || script.next_statement().or_else(|| script.finish()))
}

impl Conversation {
    pub(crate) fn new(client: Client) -> Self {
        Self {
            reported: client.startup.variables.reported(),
            client,
            statements: Named::new("prepared statement", errors::NO_SUCH_STATEMENT),
            portals: Named::new("portal", errors::NO_SUCH_PORTAL),
            places: KnownPlaces::new(),
            is_skipping: false,
            has_told_of_cut: false,
        }
    }

    /// An error that it returns ends the connection. Unlike in PostgreSQL, the others spoil no
    /// transaction: the earlier statements have taken effect.
    pub(crate) async fn answer(&mut self, socket: &mut Socket, received: Received) -> PgWireResult<()> {
        let Received { message, is_garbled } = received;
        self.is_skipping &= !matches!(message, Message::Sync(_));
        if self.is_skipping {
            return Ok(());
        }
        let is_last = matches!(message, Message::Query(_) | Message::Sync(_));
        let outcome = match is_garbled {
            true => Err(error(errors::BAD_ENCODING, "the statement is not valid UTF-8")),
            false => self.obey(socket, message).await,
        };
        match outcome {
            Err(broken @ PgWireError::IoError(_)) => return Err(broken),
            Err(failure) => {
                socket.send(Reply::ErrorResponse(ErrorInfo::from(failure).into())).await?;
                self.is_skipping = !is_last;
            }
            Ok(()) => {}
        }
        if is_last { self.get_ready(socket).await } else { Ok(()) }
    }

    async fn obey(&mut self, socket: &mut Socket, message: Message) -> PgWireResult<()> {
        let reply = match message {
            Message::Query(query) => return self.query(socket, &query.query).await,
            Message::Parse(parse) => {
                self.check_size(&parse.query)?;
                if statements_of(&parse.query).nth(1).is_some() {
                    return Err(error(errors::SYNTAX, "a prepared statement cannot be several statements"));
                }
                self.statements.put(parse.name, Rc::new(Prepared::new(&parse.query, &parse.type_oids)))?;
                Reply::ParseComplete(ParseComplete::new())
            }
            Message::Bind(bind) => self.bind(bind).map(|()| Reply::BindComplete(BindComplete::new()))?,
            Message::Describe(asked) if asked.target_type == TARGET_TYPE_BYTE_PORTAL => {
                let portal = match self.portals.take(&asked.name)? {
                    Portal::Bound(prepared, bound, codes) if self.client.returns_rows(&prepared.sql) => self
                        .start(socket, &prepared, &bound, &codes, true)
                        .await?
                        .map_or(Portal::Finished, Portal::Open),
                    other => other,
                };
                let description =
                    if let Portal::Open(cursor) = &portal { Some(cursor.description()) } else { None };
                self.portals.put(asked.name, portal)?;
                description.map_or(Reply::NoData(NoData::new()), Reply::RowDescription)
            }
            Message::Describe(asked) => {
                let described =
                    self.statements.get(&asked.name)?.describe(&mut self.client, &mut self.places)?;
                let oids = described.parameters.iter().map(Type::oid).collect();
                socket.feed(Reply::ParameterDescription(ParameterDescription::new(oids))).await?;
                let description =
                    described.columns.as_ref().map(|columns| results::description(columns, &[]));
                description.map_or(Reply::NoData(NoData::new()), Reply::RowDescription)
            }
            Message::Execute(execute) => {
                let max_rows = usize::try_from(execute.max_rows).ok().filter(|&rows| rows > 0);
                let portal = self.portals.take(&execute.name)?;
                let portal = self.execute(socket, portal, max_rows).await?;
                return self.portals.put(execute.name, portal);
            }
            Message::Close(close) => {
                match close.target_type {
                    TARGET_TYPE_BYTE_PORTAL => _ = self.portals.take(&close.name),
                    _ => _ = self.statements.take(&close.name),
                }
                Reply::CloseComplete(CloseComplete::new())
            }
            Message::Flush(_) => return Ok(socket.flush().await?),
            _ => return Ok(()),
        };
        Ok(socket.feed(reply).await?)
    }

    /// Outside `BEGIN`, this is where a transaction ends.
    async fn get_ready(&mut self, socket: &mut Socket) -> PgWireResult<()> {
        let status = match self.client.variables.transaction {
            Some(_) => TransactionStatus::Transaction,
            None => {
                self.portals.clear();
                TransactionStatus::Idle
            }
        };
        for (heard, now) in self.reported.iter_mut().zip(self.client.variables.reported()) {
            if *heard != now {
                socket
                    .feed(Reply::ParameterStatus(ParameterStatus::new(now.0.into(), terminable(&now.1))))
                    .await?;
                *heard = now;
            }
        }
        Ok(socket.send(Reply::ReadyForQuery(ReadyForQuery::new(status))).await?)
    }

    fn check_size(&self, sql: &str) -> PgWireResult<()> {
        let most = self.client.shared.config.max_statement_bytes;
        (sql.len() <= most).then_some(()).ok_or_else(|| {
            error(
                errors::PAST_A_LIMIT,
                format_args!("the statement has {} bytes: --max-statement-bytes is {most}", sql.len()),
            )
        })
    }

    /// Each statement's rows are sent before the next one starts.
    async fn query(&mut self, socket: &mut Socket, sql: &str) -> PgWireResult<()> {
        self.check_size(sql)?;
        let statements: Vec<_> = statements_of(sql).collect();
        if statements.is_empty() {
            socket.feed(Reply::EmptyQueryResponse(EmptyQueryResponse::new())).await?;
        }
        for statement in statements {
            let outcome = control::run(&mut self.client, &statement.sql, &[]);
            if let Some((schema, batches)) = self.conclude(socket, outcome).await? {
                let cursor = Cursor::new(results::columns(&schema)?, &[], schema, batches)?;
                socket.feed(Reply::RowDescription(cursor.description())).await?;
                self.send_rows(socket, cursor, None).await?;
            }
        }
        Ok(())
    }

    fn bind(&mut self, bind: Bind) -> PgWireResult<()> {
        let prepared = Rc::clone(self.statements.get(&bind.statement_name)?);
        let bound =
            prepared.bind(&self.client, &mut self.places, &bind.parameters, &bind.parameter_format_codes)?;
        self.portals.put(bind.portal_name, Portal::Bound(prepared, bound, bind.result_column_format_codes))
    }

    async fn execute(
        &mut self,
        socket: &mut Socket,
        portal: Portal,
        max_rows: Option<usize>,
    ) -> PgWireResult<Portal> {
        let cursor = match portal {
            Portal::Bound(ref prepared, ..) if prepared.is_empty() => {
                socket.feed(Reply::EmptyQueryResponse(EmptyQueryResponse::new())).await?;
                return Ok(portal);
            }
            Portal::Bound(prepared, bound, codes) => {
                self.start(socket, &prepared, &bound, &codes, false).await?
            }
            Portal::Open(cursor) => {
                self.client.start_clock();
                Some(cursor)
            }
            Portal::Finished => {
                socket.feed(Reply::CommandComplete(Tag::new("SELECT").with_rows(0).into())).await?;
                None
            }
        };
        match cursor {
            Some(cursor) => self.send_rows(socket, cursor, max_rows).await,
            None => Ok(Portal::Finished),
        }
    }

    /// Runs a portal's statement. `is_told` if the client is about to be sent its columns.
    async fn start(
        &mut self,
        socket: &mut Socket,
        prepared: &Prepared,
        bound: &Bound,
        codes: &[i16],
        is_told: bool,
    ) -> PgWireResult<Option<Cursor>> {
        let outcome = control::run(&mut self.client, &prepared.sql, &bound.values);
        let Some((schema, batches)) = self.conclude(socket, outcome).await? else { return Ok(None) };
        let columns = prepared.columns(&schema, bound)?;
        prepared.check(&columns, is_told)?;
        Cursor::new(columns, codes, schema, batches).map(Some)
    }

    /// Tells the client what a statement did, or else returns its rows, which are still to be sent.
    async fn conclude(
        &mut self,
        socket: &mut Socket,
        outcome: PgWireResult<Outcome>,
    ) -> PgWireResult<Option<(SchemaRef, Batches)>> {
        for warning in std::mem::take(&mut self.client.warnings) {
            socket.feed(notice("WARNING", "01000", &warning)).await?;
        }
        let (tag, ended) = match outcome? {
            Outcome::Rows(schema, batches) => return Ok(Some((schema, batches))),
            Outcome::Done(tag, ended) => (tag, ended),
        };
        match ended {
            Ended::Nothing => {}
            Ended::Portal(None) => self.portals.clear(),
            Ended::Portal(name) => self.portals.end(name)?,
            Ended::Statement(name) => self.statements.end(name)?,
            Ended::Everything => self.portals.end(None).and(self.statements.end(None))?,
        }
        socket.feed(Reply::CommandComplete(tag.into())).await?;
        Ok(None)
    }

    async fn send_rows(
        &mut self,
        socket: &mut Socket,
        mut cursor: Cursor,
        max_rows: Option<usize>,
    ) -> PgWireResult<Portal> {
        let (mut encoder, mut sent) = (Encoder::new(self.client.variables.zone.clone()), 0);
        while Some(sent) != max_rows
            && let Some(row) = cursor.next(&mut encoder, &self.client.clock)?
        {
            socket.feed(Reply::DataRow(row)).await?;
            sent += 1;
        }
        if encoder.has_cut && !std::mem::replace(&mut self.has_told_of_cut, true) {
            socket.feed(notice("NOTICE", "00000", CUT_NOTICE)).await?;
        }
        let (reply, portal) = match Some(sent) == max_rows {
            true => (Reply::PortalSuspended(PortalSuspended::new()), Portal::Open(cursor)),
            false => (Reply::CommandComplete(Tag::new("SELECT").with_rows(sent).into()), Portal::Finished),
        };
        socket.feed(reply).await?;
        Ok(portal)
    }
}
