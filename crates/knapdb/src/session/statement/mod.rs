//! Running one statement.

mod append;
mod changes;
mod constraints;
mod copy;
mod planning;
mod setting;
mod tables;

use std::collections::hash_map::Entry;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::SchemaProvider;
use datafusion::common::ScalarValue;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{ViewTable, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, Deallocate, DmlStatement, LogicalPlan, Statement, WriteOp};
use datafusion::physical_plan::ExecutionPlan;

pub(crate) use self::append::append;
use crate::error::hint;
use crate::operators::table::Pins;
use crate::session::engine::Engine;
use crate::session::runtime::Task;
use crate::sql::bind::{Defined, Parameters, Planned, Table, View};
use crate::sql::text::tokens::Tokens;
use crate::{Error, Result, Rows};

/// One statement as it runs.
pub(crate) struct Execution<'a> {
    engine: &'a Engine,
    /// The session as it was when the statement began.
    pub(crate) state: SessionState,
    pub(crate) task: Task,
}

pub(crate) fn run(engine: &Engine, task: &Task, sql: &str, parameters: &[ScalarValue]) -> Result<Rows> {
    let run = Execution::new(engine, task);
    let tokens = Tokens::new(&run.state, sql, parameters.len())?;
    if let Some(outcome) = setting::run(engine, &tokens) {
        return outcome;
    }
    let parameters = Parameters { values: Some(parameters.to_vec()), slots: Vec::new() };
    run.execute(run.bind(run.parse(&tokens)?, &tokens, parameters)?)
}

/// The plan of a statement that is not run.
pub(crate) fn plan(engine: &Engine, task: &Task, sql: &str, parameters: usize) -> Result<LogicalPlan> {
    let run = Execution::new(engine, task);
    let tokens = Tokens::new(&run.state, sql, parameters)?;
    Ok(run.bind(run.parse(&tokens)?, &tokens, Parameters::default())?.plan)
}

/// A table as DataFusion can read it without KnapDB's binder.
pub(crate) fn table(engine: &Engine, task: &Task, name: &str) -> Result<Table> {
    let table = engine.catalog.named(name).ok_or_else(|| unknown_table(engine, name))?;
    let Some(view) = table.downcast_ref::<View>() else { return Ok(table) };
    let parameters = Parameters { values: Some(Vec::new()), slots: Vec::new() };
    let plan =
        task.for_statement("", || Execution::new(engine, task).binder(parameters).plan_of_view(name, view))?;
    Ok(Arc::new(ViewTable::new(plan, table.get_table_definition().map(Into::into))))
}

pub(crate) fn unknown_table(engine: &Engine, name: &str) -> Error {
    match name.contains(['.', '/']) {
        true => Error::statement(format_args!("there is no table or file called {name:?}")),
        false => Error::statement(format_args!(
            "unknown table {name:?}{}",
            hint(name, "tables", engine.catalog.table_names())
        )),
    }
}

/// Whether it inserts into the files of a `CREATE EXTERNAL TABLE`.
fn is_external(change: &DmlStatement) -> bool {
    matches!(change.op, WriteOp::Insert(_))
        && source_as_provider(&change.target).is_ok_and(|table| table.is::<ListingTable>())
}

impl<'a> Execution<'a> {
    pub(crate) fn new(engine: &'a Engine, task: &Task) -> Self {
        let mut run = Self { engine, state: engine.session.state(), task: task.clone() };
        run.unpin();
        run
    }

    /// Lets go of the snapshots that planning took.
    pub(crate) fn unpin(&mut self) {
        self.state.config_mut().set_extension(Arc::<Pins>::default());
    }

    pub(crate) fn physical_plan(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        self.state.config().get_extension::<Pins>().unwrap_or_default().pin_all(plan)?;
        self.task.wait(self.state.create_physical_plan(plan))
    }

    fn rows(&self, plan: &LogicalPlan) -> Result<Rows> {
        Rows::of_plan(
            self.physical_plan(plan)?,
            self.state.task_ctx(),
            self.task.clone(),
            &self.engine.indexer,
        )
    }

    fn collect(&self, plan: &LogicalPlan) -> Result<Vec<RecordBatch>> {
        self.rows(plan)?.collect()
    }

    fn execute(&self, Planned { plan, defined, .. }: Planned) -> Result<Rows> {
        let (engine, done) = (self.engine, |()| Rows::done(None));
        engine.rights().map_or(Ok(()), |rights| rights.check_plan(&plan))?;
        match (plan, defined) {
            (LogicalPlan::Dml(change), _) if is_external(&change) => {
                self.task.check_files()?;
                self.write(&LogicalPlan::Dml(change)).map(|rows| Rows::done(Some(rows)))
            }
            (LogicalPlan::Dml(change), _) => self.change(&change).map(|rows| Rows::done(Some(rows))),
            (LogicalPlan::Copy(copy), _) => self.copy(copy).map(|rows| Rows::done(Some(rows))),
            (LogicalPlan::Ddl(DdlStatement::CreateIndex(index)), _) => self.create_index(&index).map(done),
            (LogicalPlan::Ddl(definition), defined) => {
                let outcome = match (definition, defined) {
                    (DdlStatement::CreateMemoryTable(table), Some(Defined::Table(schema, constraints))) => {
                        self.create_table(table, schema, constraints)
                    }
                    (DdlStatement::CreateView(create), Some(Defined::View(view, if_not_exists))) => {
                        self.create_view(&create, view, if_not_exists)
                    }
                    (other, Some(Defined::Cascade)) => self.drop_with_views(other),
                    (other, _) => self.define(other),
                };
                engine.shapes.clear_all();
                outcome.map(done)
            }
            (LogicalPlan::Statement(statement), defined) => self.set_up(statement, defined).map(done),
            (plan, _) => self.rows(&plan),
        }
    }

    /// A statement about the session itself.
    fn set_up(&self, statement: Statement, defined: Option<Defined>) -> Result<()> {
        let refusal =
            |name: &str, why: &str| Error::statement(format_args!("prepared statement {name:?} {why}"));
        match (statement, defined) {
            (Statement::Prepare(prepare), Some(Defined::Prepared(prepared))) => {
                match self.engine.prepared.lock().entry(prepare.name) {
                    Entry::Occupied(taken) => Err(refusal(taken.key(), "already exists")),
                    Entry::Vacant(free) => {
                        free.insert(prepared);
                        self.task.keep_stack();
                        Ok(())
                    }
                }
            }
            (Statement::Deallocate(Deallocate { name }), _) => self
                .engine
                .prepared
                .lock()
                .remove(&name.to_lowercase())
                .map(drop)
                .ok_or_else(|| refusal(&name, "does not exist")),
            (Statement::TransactionStart(_) | Statement::TransactionEnd(_), _) => Err(Error::statement(
                "there are no transactions: each statement takes effect alone, whole or not at all",
            )),
            (other, _) => {
                let outcome =
                    self.task.wait(self.engine.session.execute_logical_plan(LogicalPlan::Statement(other)));
                self.engine.shapes.clear();
                outcome.map(drop)
            }
        }
    }
}
