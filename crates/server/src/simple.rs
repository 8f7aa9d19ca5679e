//! The simple query protocol, and what the extended one shares with it.

use std::fmt::Debug;

use async_trait::async_trait;
use datafusion_postgres::pgwire::api::portal::Format;
use datafusion_postgres::pgwire::api::query::{
    SimpleQueryHandler, send_execution_response, send_query_response, send_ready_for_query,
};
use datafusion_postgres::pgwire::api::results::{QueryResponse, Response, Tag};
use datafusion_postgres::pgwire::api::store::PortalStore;
use datafusion_postgres::pgwire::api::{ClientInfo, ClientPortalStore};
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::PgWireBackendMessage;
use datafusion_postgres::pgwire::messages::response::EmptyQueryResponse;
use datafusion_postgres::pgwire::messages::simplequery::Query;
use futures::{Sink, SinkExt};
use knapdb::Script;

use crate::client::{Client, Outcome};
use crate::results;

impl Client {
    /// Tells the client what a statement did, or else returns its rows, which are still to be sent.
    pub(crate) async fn conclude<C>(
        &self,
        socket: &mut C,
        outcome: PgWireResult<Outcome>,
        format: &Format,
    ) -> PgWireResult<Option<QueryResponse>>
    where
        C: ClientInfo
            + ClientPortalStore<PortalStore: PortalStore>
            + Sink<PgWireBackendMessage, Error: Debug>
            + Unpin,
        PgWireError: From<C::Error>,
    {
        socket.set_transaction_status(self.status());
        let warnings = std::mem::take(&mut *self.warnings.lock());
        for warning in warnings {
            let notice = ErrorInfo::new("WARNING".into(), "01000".into(), warning);
            socket.feed(PgWireBackendMessage::NoticeResponse(notice.into())).await?;
        }
        let tag = match outcome? {
            Outcome::Rows(schema, batches) => {
                return results::response(&schema, batches, format, &self.clock).map(Some);
            }
            Outcome::Done(tag) => tag,
            Outcome::Deallocate(name) => {
                let is_meant = |own: &String| name.as_ref().is_none_or(|name| name == own);
                self.names.lock()[0]
                    .extract_if(is_meant)
                    .for_each(|name| socket.portal_store().rm_statement(&name));
                Tag::new(if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" })
            }
        };
        send_execution_response(socket, tag).await.map(|()| None)
    }
}

#[async_trait]
impl SimpleQueryHandler for Client {
    async fn on_query<C>(&self, socket: &mut C, query: Query) -> PgWireResult<()>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        self.do_query(socket, &query.query).await?;
        send_ready_for_query(socket, self.status()).await
    }

    /// Each statement's rows are sent before the next one starts, so none are left to return.
    async fn do_query<C>(&self, socket: &mut C, sql: &str) -> PgWireResult<Vec<Response>>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        self.check_size(sql)?;
        let mut script = Script::default();
        script.push(sql);
        let statements: Vec<_> =
            std::iter::from_fn(|| script.next_statement().or_else(|| script.finish())).collect();
        if statements.is_empty() {
            socket.feed(PgWireBackendMessage::EmptyQueryResponse(EmptyQueryResponse::new())).await?;
        }
        for statement in statements {
            if let Some(rows) =
                self.conclude(socket, self.run(&statement.sql, &[]), &Format::UnifiedText).await?
            {
                send_query_response(socket, rows, true).await?;
            }
        }
        Ok(Vec::new())
    }
}
