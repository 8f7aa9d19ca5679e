//! The extended query protocol.
//!
//! A prepared statement is only its text: the engine's cache of shapes keeps the plans. It is
//! planned ahead only for a client that asks for its types before it binds any values.

use std::fmt::Debug;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion_postgres::arrow_pg::datatypes::into_pg_type;
use datafusion_postgres::pgwire::api::portal::{Format, Portal, PortalExecutionState};
use datafusion_postgres::pgwire::api::query::{
    ExtendedQueryHandler, send_execution_response, send_partial_query_response,
};
use datafusion_postgres::pgwire::api::results::{
    DescribePortalResponse, DescribeResponse, DescribeStatementResponse, FieldInfo, Response, Tag,
};
use datafusion_postgres::pgwire::api::stmt::{QueryParser, StoredStatement};
use datafusion_postgres::pgwire::api::store::{Entry, PortalStore};
use datafusion_postgres::pgwire::api::{ClientInfo, ClientPortalStore, DEFAULT_NAME, Type};
use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::PgWireBackendMessage;
use datafusion_postgres::pgwire::messages::PgWireFrontendMessage as Message;
use datafusion_postgres::pgwire::messages::extendedquery::{Execute, TARGET_TYPE_BYTE_PORTAL};
use futures::Sink;
use knapdb::arrow::datatypes::{DataType, SchemaRef};
use knapdb::datafusion::logical_expr::LogicalPlan;
use knapdb::{ScalarValue, extend};

use crate::client::{Client, Outcome, is_query};
use crate::errors::{self, error, of_engine};
use crate::{parameters, results};

/// Of prepared statements, and of portals, on one connection.
const MAX_NAMES: usize = 1000;
/// A message of the protocol counts its parameters in 16 bits.
const MAX_PARAMETERS: usize = u16::MAX as usize;

pub(crate) struct Prepared {
    sql: String,
    /// For each parameter, the type that the client named, if any.
    pub(crate) given: Vec<Option<Type>>,
    described: OnceLock<Described>,
}

pub(crate) struct Described {
    pub(crate) parameters: Vec<Type>,
    /// `None` if it returns no rows.
    schema: Option<SchemaRef>,
}

impl Prepared {
    /// Once the client has been told this, it holds for every run.
    pub(crate) fn describe(&self, client: &Client) -> PgWireResult<&Described> {
        if let Some(described) = self.described.get() {
            return Ok(described);
        }
        client.start_clock();
        let (count, is_query) = (self.given.len(), is_query(&self.sql));
        let plan = (count > 0).then(|| extend::plan(&client.db, &self.sql, count).ok()).flatten();
        let inferred = plan
            .as_ref()
            .map(LogicalPlan::get_parameter_types)
            .transpose()
            .map_err(of_engine)?
            .unwrap_or_default();
        let parameters: Vec<_> = (self.given.iter().zip(1..))
            .map(|(given, number)| {
                let inferred =
                    || into_pg_type(&results::wire_type(inferred.get(&format!("${number}"))?.as_ref()?)).ok();
                given.clone().or_else(|| cast_type(&self.sql, number)).or_else(inferred).unwrap_or(Type::TEXT)
            })
            .collect();
        // A query does its work as its rows are read, so this only plans it.
        let schema = match is_query
            .then(|| client.run(&self.sql, &parameters.iter().map(example).collect::<Vec<_>>()))
            .transpose()?
        {
            Some(Outcome::Rows(schema, _)) => Some(schema),
            _ => None,
        };
        Ok(self.described.get_or_init(|| Described { parameters, schema }))
    }
}

/// The type that `$number::type` gives a parameter, which DataFusion does not infer.
fn cast_type(sql: &str, number: usize) -> Option<Type> {
    let (words, name): (Vec<_>, _) = (extend::words(sql).collect(), format!("${number}"));
    let cast = words.windows(4).find(|words| words[..3] == [&*name, ":", ":"])?;
    Some(match &*cast[3].to_lowercase() {
        "smallint" | "int" | "integer" | "bigint" | "int2" | "int4" | "int8" => Type::INT8,
        "real" | "float" | "double" | "float4" | "float8" => Type::FLOAT8,
        "numeric" | "decimal" => Type::NUMERIC,
        "bool" | "boolean" => Type::BOOL,
        "date" => Type::DATE,
        "timestamp" => Type::TIMESTAMP,
        "timestamptz" => Type::TIMESTAMPTZ,
        _ => return None,
    })
}

/// A NULL of the type that such a parameter will have.
fn example(of: &Type) -> ScalarValue {
    let data_type = match *of {
        Type::INT2 | Type::INT4 | Type::INT8 => DataType::Int64,
        Type::FLOAT4 | Type::FLOAT8 => DataType::Float64,
        Type::NUMERIC => DataType::Decimal128(28, 10),
        Type::BOOL => DataType::Boolean,
        Type::DATE => DataType::Date32,
        Type::TIMESTAMP | Type::TIMESTAMPTZ => return ScalarValue::TimestampMicrosecond(None, None),
        Type::TEXT | Type::VARCHAR => DataType::Utf8,
        _ => DataType::Null,
    };
    data_type.try_into().unwrap_or(ScalarValue::Null)
}

pub(crate) struct Parser;

#[async_trait]
impl QueryParser for Parser {
    type Statement = Arc<Prepared>;

    async fn parse_sql<C>(
        &self,
        _socket: &C,
        sql: &str,
        types: &[Option<Type>],
    ) -> PgWireResult<Option<Arc<Prepared>>>
    where
        C: ClientInfo + Unpin + Send + Sync,
    {
        let numbers = extend::words(sql).filter_map(|word| word.strip_prefix('$')?.parse::<usize>().ok());
        let count = numbers.max().unwrap_or(0).min(MAX_PARAMETERS);
        let given = (0..count)
            .map(|at| types.get(at).cloned().flatten().filter(|given| *given != Type::UNKNOWN))
            .collect();
        let prepared = Prepared { sql: sql.to_owned(), given, described: OnceLock::new() };
        Ok(extend::words(sql).next().map(|_| Arc::new(prepared)))
    }

    fn get_parameter_types(&self, prepared: &Arc<Prepared>) -> PgWireResult<Vec<Type>> {
        Ok(prepared.described.get().map(|described| described.parameters.clone()).unwrap_or_default())
    }

    fn get_result_schema(
        &self,
        prepared: &Arc<Prepared>,
        format: Option<&Format>,
    ) -> PgWireResult<Vec<FieldInfo>> {
        let schema = prepared.described.get().and_then(|described| described.schema.as_ref());
        schema
            .map_or(Ok(Vec::new()), |schema| results::fields(schema, format.unwrap_or(&Format::UnifiedText)))
    }
}

impl Client {
    /// Keeps a message within the limits, before `pgwire` stores what it names.
    pub(crate) fn admit(&self, message: &Message) -> PgWireResult<()> {
        let (kind, name) = match message {
            Message::Parse(parse) => self.check_size(&parse.query).map(|()| (0, &parse.name))?,
            Message::Bind(bind) => (1, &bind.portal_name),
            Message::Close(close) => {
                let kind = usize::from(close.target_type == TARGET_TYPE_BYTE_PORTAL);
                close.name.iter().for_each(|name| _ = self.names.lock()[kind].remove(name));
                return Ok(());
            }
            _ => return Ok(()),
        };
        let names = &mut self.names.lock()[kind];
        if name.as_ref().is_some_and(|name| names.len() >= MAX_NAMES && !names.contains(name)) {
            return Err(error(
                errors::PAST_A_LIMIT,
                format_args!("a connection may hold {MAX_NAMES} prepared statements, and as many portals"),
            ));
        }
        names.extend(name.clone());
        Ok(())
    }

    /// Runs the portal's statement, unless that has been done. Its rows, if any, stay in the portal.
    async fn start<C>(&self, socket: &mut C, portal: &Portal<Arc<Prepared>>) -> PgWireResult<bool>
    where
        C: ClientInfo
            + ClientPortalStore<PortalStore: PortalStore>
            + Sink<PgWireBackendMessage, Error: Debug>
            + Unpin,
        PgWireError: From<C::Error>,
    {
        let mut state = portal.state.lock().await;
        if !matches!(*state, PortalExecutionState::Initial) {
            return Ok(false);
        }
        let prepared = &portal.statement.statement;
        let promised = prepared.described.get().and_then(|described| described.schema.clone());
        let outcome =
            self.run(&prepared.sql, &parameters::values(self, portal)?).map(|outcome| match outcome {
                Outcome::Rows(schema, batches) => Outcome::Rows(promised.unwrap_or(schema), batches),
                other => other,
            });
        let rows = self.conclude(socket, outcome, &portal.result_column_format).await?;
        *state = rows.map_or(PortalExecutionState::Finished, PortalExecutionState::Suspended);
        Ok(true)
    }
}

#[async_trait]
impl ExtendedQueryHandler for Client {
    type Statement = Arc<Prepared>;
    type QueryParser = Parser;

    fn query_parser(&self) -> Arc<Parser> {
        Arc::new(Parser)
    }

    async fn do_describe_statement<C>(
        &self,
        _socket: &mut C,
        stored: &StoredStatement<Arc<Prepared>>,
    ) -> PgWireResult<DescribeStatementResponse>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore<Statement = Self::Statement>,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        let prepared = &stored.statement;
        prepared.describe(self)?;
        Ok(DescribeStatementResponse::new(
            Parser.get_parameter_types(prepared)?,
            Parser.get_result_schema(prepared, None)?,
        ))
    }

    async fn do_describe_portal<C>(
        &self,
        socket: &mut C,
        portal: &Portal<Arc<Prepared>>,
    ) -> PgWireResult<DescribePortalResponse>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore<Statement = Self::Statement>,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        if is_query(&portal.statement.statement.sql) {
            self.start(socket, portal).await?;
        }
        Ok(match &*portal.state.lock().await {
            PortalExecutionState::Suspended(rows) => DescribePortalResponse::new(rows.row_schema().to_vec()),
            _ => DescribePortalResponse::no_data(),
        })
    }

    /// `pgwire`'s own would gather all the rows before it sent one.
    async fn on_execute<C>(&self, socket: &mut C, message: Execute) -> PgWireResult<()>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore<Statement = Self::Statement>,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        match socket.portal_store().get_portal(message.name.as_deref().unwrap_or(DEFAULT_NAME)) {
            Some(Entry::Value(portal)) => {
                let max_rows = usize::try_from(message.max_rows).unwrap_or(0);
                ExtendedQueryHandler::do_query(self, socket, &portal, max_rows).await.map(drop)
            }
            _ => self._on_execute(socket, message).await,
        }
    }

    /// It sends its response itself.
    async fn do_query<C>(
        &self,
        socket: &mut C,
        portal: &Portal<Arc<Prepared>>,
        max_rows: usize,
    ) -> PgWireResult<Response>
    where
        C: ClientInfo + ClientPortalStore + Sink<PgWireBackendMessage> + Unpin + Send + Sync,
        C::PortalStore: PortalStore<Statement = Self::Statement>,
        C::Error: Debug,
        PgWireError: From<C::Error>,
    {
        let has_started_now = self.start(socket, portal).await?;
        let mut state = portal.state.lock().await;
        match &mut *state {
            PortalExecutionState::Suspended(rows) => {
                if max_rows > 0 {
                    self.start_clock();
                }
                if !send_partial_query_response(socket, rows, max_rows).await? {
                    *state = PortalExecutionState::Finished;
                }
            }
            _ if has_started_now => {}
            _ => send_execution_response(socket, Tag::new("SELECT").with_rows(0)).await?,
        }
        Ok(Response::EmptyQuery)
    }
}
