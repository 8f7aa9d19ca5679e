//! Running a statement through DataFusion's parser and planner.

mod append;
mod changes;
mod copy;
mod names;
mod setting;
mod syntax;
mod tables;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::SchemaProvider;
use datafusion::common::ScalarValue;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, DmlStatement, LogicalPlan, Statement, WriteOp};
use datafusion::physical_plan::ExecutionPlan;

pub(crate) use self::append::append;
use crate::error::hint;
use crate::operators::table::Pins;
use crate::session::engine::Engine;
use crate::session::runtime::Task;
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
    let mut run = Execution::new(engine, task);
    let tokens = Tokens::new(&run.state, sql, parameters.len())?;
    if let Some(outcome) = setting::run(engine, &tokens) {
        return outcome;
    }
    let plan = run.plan(tokens, |_| {})?;
    run.execute(with_parameters(plan, parameters)?)
}

/// The plan of a statement that is not run.
pub(crate) fn plan(engine: &Engine, task: &Task, sql: &str, parameters: usize) -> Result<LogicalPlan> {
    let mut run = Execution::new(engine, task);
    let tokens = Tokens::new(&run.state, sql, parameters)?;
    run.plan(tokens, |_| {})
}

pub(crate) fn with_parameters(plan: LogicalPlan, parameters: &[ScalarValue]) -> Result<LogicalPlan> {
    Ok(if parameters.is_empty() { plan } else { plan.with_param_values(parameters.to_vec())? })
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

    fn execute(&self, plan: LogicalPlan) -> Result<Rows> {
        let session = &self.engine.session;
        self.engine.rights().map_or(Ok(()), |rights| rights.check_plan(&plan))?;
        match plan {
            LogicalPlan::Dml(ref change) if is_external(change) => {
                self.task.check_files()?;
                self.write(&plan).map(|rows| Rows::done(Some(rows)))
            }
            LogicalPlan::Dml(change) => self.change(&change).map(|rows| Rows::done(Some(rows))),
            LogicalPlan::Copy(copy) => self.copy(copy).map(|rows| Rows::done(Some(rows))),
            // DataFusion would keep it optimized, and a change is made from the plan as it was written.
            LogicalPlan::Statement(Statement::Prepare(prepare))
                if matches!(*prepare.input, LogicalPlan::Dml(_)) =>
            {
                Err(Error::statement("not supported: PREPARE of a change; run it with parameters instead"))
            }
            LogicalPlan::Statement(Statement::Execute(_)) => {
                self.execute(self.task.wait(session.execute_logical_plan(plan))?.into_unoptimized_plan())
            }
            LogicalPlan::Statement(Statement::TransactionStart(_) | Statement::TransactionEnd(_)) => {
                Err(Error::statement(
                    "there are no transactions: each statement takes effect alone, whole or not at all",
                ))
            }
            LogicalPlan::Ddl(DdlStatement::CreateIndex(index)) => {
                self.create_index(&index).map(|()| Rows::done(None))
            }
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                let is_shared = matches!(plan, LogicalPlan::Ddl(_));
                if let LogicalPlan::Ddl(DdlStatement::CreateView(_))
                | LogicalPlan::Statement(Statement::Prepare(_)) = plan
                {
                    self.task.keep_stack();
                }
                let outcome = match plan {
                    LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => self.create_table(table),
                    _ => self.task.wait(session.execute_logical_plan(plan)).map(drop),
                };
                if is_shared {
                    self.engine.shapes.clear_all()
                } else {
                    self.engine.shapes.clear()
                }
                outcome.map(|()| Rows::done(None))
            }
            _ => self.rows(&plan),
        }
    }
}
