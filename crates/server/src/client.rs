//! One client's session, and the statements of it that go to the engine.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::arrow::array::RecordBatch;
use knapdb::arrow::datatypes::SchemaRef;
use knapdb::datafusion::common::tree_node::TreeNode;
use knapdb::datafusion::logical_expr::LogicalPlan;
use knapdb::{Database, ScalarValue, extend};

use crate::Shared;
use crate::catalog::type_tree;
use crate::clock::Clock;
use crate::errors::{self, error, of_engine};
use crate::startup::Startup;
use crate::variables::Variables;
use crate::verbs::{self, is_query, verb};
use crate::zone::Zone;

const ENGINE_ZONE: &str = "datafusion.execution.time_zone";

pub(crate) type Batches = Box<dyn Iterator<Item = knapdb::Result<RecordBatch>>>;

pub(crate) enum Outcome {
    Rows(SchemaRef, Batches),
    Done(Tag, Ended),
}

/// What a statement has put an end to. Without a name it is all of the kind.
pub(crate) enum Ended {
    Nothing,
    Portal(Option<String>),
    Statement(Option<String>),
    Everything,
}

impl Outcome {
    pub(crate) fn of_batch(batch: RecordBatch) -> Self {
        Self::Rows(batch.schema(), Box::new(std::iter::once(Ok(batch))))
    }
}

pub(crate) struct Client {
    pub(crate) shared: Arc<Shared>,
    db: Database,
    pub(crate) clock: Arc<Clock>,
    pub(crate) variables: Variables,
    /// What `RESET` goes back to.
    pub(crate) startup: Startup,
    /// The text of each `PREPARE` that the engine holds, by its name.
    pub(crate) prepares: HashMap<String, String>,
    /// Whether a `SET` has gone to the engine.
    has_own_settings: bool,
    /// Counts the changes to the engine's settings.
    settings_changes: u64,
    /// The warnings that it has not been sent yet.
    pub(crate) warnings: Vec<String>,
}

fn guest(shared: &Shared, clock: &Arc<Clock>) -> Database {
    let clock = Arc::clone(clock);
    extend::guest(&shared.db, shared.config.rights).with_interrupt(move || clock.should_stop())
}

impl Client {
    pub(crate) fn new(shared: &Arc<Shared>, clock: Arc<Clock>, mut startup: Startup) -> Self {
        let mut client = Self {
            shared: Arc::clone(shared),
            db: guest(shared, &clock),
            clock,
            variables: startup.variables.clone(),
            warnings: std::mem::take(&mut startup.warnings),
            startup,
            prepares: HashMap::new(),
            has_own_settings: false,
            settings_changes: 0,
        };
        client.apply_startup();
        client
    }

    /// Gives a new guest what the client asked for as it connected.
    fn apply_startup(&mut self) {
        let zone =
            self.variables.has_set_zone.then(|| (ENGINE_ZONE.to_owned(), self.variables.zone.in_arrow()));
        for (name, value) in zone.iter().chain(&self.startup.settings) {
            let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._".contains(&byte));
            let sql = format!("SET {name} = '{}'", value.replace('\'', "''"));
            match is_name.then(|| self.db.query(&sql)) {
                Some(Ok(_)) => {}
                Some(Err(cause)) => self.warnings.push(format!("{name} is ignored: {}", cause.message())),
                None => self.warnings.push(format!("{name:?} is ignored: it is no setting's name")),
            }
        }
        self.follow_engine_zone();
    }

    /// Of `RESET ALL`.
    pub(crate) fn reset(&mut self) -> PgWireResult<()> {
        let transaction = self.variables.transaction;
        self.variables = self.startup.variables.clone();
        self.variables.transaction = transaction;
        // A pool resets a connection after each use, and a new guest would have no cached plans.
        if !std::mem::take(&mut self.has_own_settings) {
            return self.give_engine_zone();
        }
        self.db = guest(&self.shared, &self.clock);
        self.settings_changes += 1;
        self.apply_startup();
        let mut prepares = std::mem::take(&mut self.prepares);
        prepares.retain(|_, sql| self.db.query(sql).is_ok());
        self.prepares = prepares;
        Ok(())
    }

    fn engine_zone(db: &Database) -> Option<String> {
        extend::session(db).state_ref().read().config_options().execution.time_zone.clone()
    }

    /// After the variable has changed.
    pub(crate) fn give_engine_zone(&mut self) -> PgWireResult<()> {
        let own = self.variables.has_set_zone.then(|| self.variables.zone.in_arrow());
        let sql = match own.or_else(|| Self::engine_zone(&self.shared.db)) {
            zone if zone == Self::engine_zone(&self.db) => return Ok(()),
            Some(zone) => format!("SET {ENGINE_ZONE} = '{zone}'"),
            None => format!("RESET {ENGINE_ZONE}"),
        };
        self.settings_changes += 1;
        self.db.query(&sql).map(|_| self.follow_engine_zone()).map_err(of_engine)
    }

    /// The engine's setting may be changed under its own name too.
    fn follow_engine_zone(&mut self) {
        let zone = Self::engine_zone(&self.db).and_then(|name| Zone::of_arrow(&name));
        self.variables.has_set_zone = zone.is_some();
        let zone = zone.unwrap_or_default();
        if zone.in_arrow() != self.variables.zone.in_arrow() {
            self.variables.zone = zone;
        }
    }

    pub(crate) fn plan(&self, sql: &str, parameters: usize) -> knapdb::Result<LogicalPlan> {
        extend::plan(&self.db, sql, parameters)
    }

    /// While this stays the same, so do the types in a statement's plan.
    pub(crate) fn generation(&self) -> u64 {
        self.shared.definitions.load(Ordering::Acquire) + self.settings_changes
    }

    pub(crate) fn start_clock(&self) {
        self.clock.start(self.variables.timeout);
    }

    /// For `EXECUTE`, the statement that it runs. Else `sql` itself.
    fn meant<'a>(&'a self, sql: &'a str) -> &'a str {
        let prepared = || {
            let prepare = self.prepares.get(&verbs::name(extend::words(sql).nth(1)?))?;
            let first = extend::words(prepare).skip_while(|word| !word.eq_ignore_ascii_case("as")).nth(1)?;
            Some(&prepare[verbs::offset(prepare, first)..])
        };
        (verb(sql) == "EXECUTE").then(prepared).flatten().unwrap_or(sql)
    }

    pub(crate) fn returns_rows(&self, sql: &str) -> bool {
        is_query(self.meant(sql))
    }

    /// Whether it may change a table.
    fn changes(&self, sql: &str, parameters: usize) -> bool {
        let sql = self.meant(sql);
        let is_change = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Dml(_) | LogicalPlan::Ddl(_)));
        match &*verb(sql) {
            "SET" | "RESET" | "PREPARE" | "DEALLOCATE" | "COPY" => false,
            "EXPLAIN" => self.plan(sql, parameters).is_ok_and(|plan| {
                matches!(plan, LogicalPlan::Analyze(_)) && plan.exists(is_change).unwrap_or(true)
            }),
            _ => !is_query(sql),
        }
    }

    /// Runs a statement that is about data, or about the engine's settings.
    pub(crate) fn query(&mut self, sql: &str, parameters: &[ScalarValue]) -> PgWireResult<Outcome> {
        let verb = verb(sql);
        if self.variables.is_read_only() && self.changes(sql, parameters.len()) {
            return Err(error(
                errors::READ_ONLY,
                format_args!("cannot execute {verb} in a read-only transaction"),
            ));
        }
        if type_tree::is_asked_by(sql) {
            return type_tree::rows(parameters).map(Outcome::of_batch).map_err(of_engine);
        }
        let rewritten = self.shared.catalog.rewritten(&self.db, sql, parameters, &self.variables)?;
        let (sql, parameters) = rewritten.as_ref().map_or((sql, parameters), |(sql, kept)| (sql, kept));
        let rows = self.db.query_with(sql, parameters);
        let rows = rows.map_err(|cause| self.clock.explain(cause))?;
        self.warnings.extend_from_slice(rows.warnings());
        if rows.returns_rows() {
            return Ok(Outcome::Rows(Arc::clone(rows.schema()), Box::new(rows)));
        }
        match &*verb {
            "SET" | "RESET" => {
                self.has_own_settings = true;
                self.settings_changes += 1;
                self.follow_engine_zone();
            }
            "PREPARE" => {
                self.prepares.extend(extend::words(sql).nth(1).map(|name| (verbs::name(name), sql.into())))
            }
            "DEALLOCATE" => {
                _ = extend::words(sql).last().map(|name| self.prepares.remove(&verbs::name(name)))
            }
            _ => {
                if !matches!(&*verb, "INSERT" | "UPDATE" | "DELETE") {
                    self.shared.definitions.fetch_add(1, Ordering::Release);
                }
                if let Some(transaction) = &mut self.variables.transaction {
                    transaction.has_changed |= rows.affected() != Some(0);
                }
            }
        }
        Ok(Outcome::Done(verbs::tag(sql, rows.affected()), Ended::Nothing))
    }
}
