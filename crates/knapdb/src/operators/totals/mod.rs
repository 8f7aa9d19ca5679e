//! The operator that answers aggregates from the store: as one row, or one for each group.

mod columns;
mod fallback;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use knapdb_store::{Decline, Question, View};

pub(crate) use self::columns::Output;
pub(crate) use self::fallback::Fallback;
use super::{Trace, plain_operator, properties};
use crate::Error;
use crate::error::guarded;
use crate::operators::filter::Clause;
use crate::operators::table::{KnapTable, Lookup};

/// A pass over fewer rows is over before another thread would have begun it.
const ROWS_WORTH_A_THREAD: usize = 1 << 18;

/// The rows as a table, which is how they enter a logical plan.
#[derive(Debug)]
pub(crate) struct TotalsTable {
    pub(crate) table: KnapTable,
    /// Those that a scan would apply.
    pub(crate) filters: Vec<Expr>,
    pub(crate) clauses: Vec<Clause>,
    pub(crate) view: Arc<View>,
    /// A guess.
    pub(crate) groups: usize,
    pub(crate) outputs: Vec<Output>,
    pub(crate) schema: SchemaRef,
    pub(crate) fallback: Arc<Fallback>,
}

#[async_trait]
impl TableProvider for TotalsTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.outputs.len()).collect());
        Ok(Arc::new(TotalsExec {
            lookup: self.table.lookup(state, &self.filters, &self.clauses)?,
            view: Arc::clone(&self.view),
            groups: self.groups,
            properties: properties(Arc::new(self.schema.project(&columns)?), 1),
            outputs: columns.into_iter().map(|column| (column, self.outputs[column])).collect(),
            fallback: self.table.clauses.is_empty().then(|| Arc::clone(&self.fallback)),
            outcome: None,
            trace: Arc::default(),
        }))
    }
}

pub(crate) type Outcome = Result<RecordBatch, Decline>;

#[derive(Clone, Debug)]
pub(crate) struct TotalsExec {
    pub(crate) lookup: Lookup,
    view: Arc<View>,
    groups: usize,
    /// Each with its place among the columns of the fallback.
    outputs: Arc<[(usize, Output)]>,
    /// `None` if a slot is in a filter that only the store can apply.
    fallback: Option<Arc<Fallback>>,
    /// What the store has said, if it was asked before the plan was run.
    outcome: Option<Outcome>,
    properties: Arc<PlanProperties>,
    trace: Arc<Trace>,
}

impl TotalsExec {
    /// The same operator over other rows, not yet run.
    pub(crate) fn with_lookup(&self, lookup: Lookup) -> Self {
        Self {
            lookup,
            view: Arc::clone(&self.view),
            groups: self.groups,
            outputs: Arc::clone(&self.outputs),
            fallback: self.fallback.clone(),
            outcome: None,
            properties: Arc::clone(&self.properties),
            trace: Arc::default(),
        }
    }

    /// The same for rows that the store has been asked about. `None` if it cannot go on from that.
    pub(crate) fn with_outcome(&self, lookup: Lookup, outcome: Outcome) -> Option<Self> {
        (outcome.is_ok() || self.fallback.is_some())
            .then(|| Self { outcome: Some(outcome), ..self.with_lookup(lookup) })
    }

    /// Asks the store about the rows of `lookup`. What it does goes to the `trace`, if there is one.
    fn ask_traced(
        &self,
        lookup: &Lookup,
        should_stop: &(dyn Fn() -> bool + Sync),
        trace: Option<&Trace>,
    ) -> Result<Outcome, Error> {
        let question = Question { view: &self.view, terms: &lookup.terms };
        let (answer, report) = match lookup.snapshot.answer(question, &lookup.indexer, should_stop) {
            Err(knapdb_store::Error::Declined(reason)) => return Ok(Err(reason)),
            outcome => outcome?,
        };
        trace.inspect(|trace| trace.record(report, 0));
        let schema = self.schema();
        let columns = self
            .outputs
            .iter()
            .zip(schema.fields())
            .map(|((_, output), field)| output.column(&answer, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(answer.groups));
        Ok(match columns.collect::<Result<_, _>>()? {
            Ok(columns) => Ok(RecordBatch::try_new_with_options(schema, columns, &options)?),
            Err(reason) => Err(reason),
        })
    }

    pub(crate) fn ask(
        &self,
        lookup: &Lookup,
        should_stop: &(dyn Fn() -> bool + Sync),
    ) -> Result<Outcome, Error> {
        self.ask_traced(lookup, should_stop, None)
    }

    /// Asks the store on a thread that may block, until this future is dropped.
    async fn outcome(&self) -> Result<Outcome> {
        let runtime = tokio::runtime::Handle::try_current()
            .ok()
            .filter(|_| self.lookup.snapshot.rows() >= ROWS_WORTH_A_THREAD);
        Ok(match (&self.outcome, runtime) {
            (Some(outcome), _) => outcome.clone(),
            (None, None) => self.ask_traced(&self.lookup, &|| false, Some(&self.trace))?,
            (None, Some(runtime)) => {
                let (this, waiting) = (self.clone(), Arc::new(()));
                let waiter = Arc::downgrade(&waiting);
                let ask = move || {
                    guarded(|| {
                        this.ask_traced(&this.lookup, &|| waiter.strong_count() == 0, Some(&this.trace))
                    })
                };
                runtime.spawn_blocking(ask).await.map_err(|_| Error::cancelled())??
            }
        })
    }

    async fn batches(self, context: Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let metrics = BaselineMetrics::new(&self.trace.metrics, 0);
        let timer = metrics.elapsed_compute().clone();
        let began = std::time::Instant::now();
        let outcome = self.outcome().await?;
        timer.add_elapsed(began);
        let batches = match outcome {
            Ok(all) => {
                let step = context.session_config().batch_size();
                let starts = (0..all.num_rows()).step_by(step);
                stream::iter(starts.map(move |start| Ok(all.slice(start, step.min(all.num_rows() - start)))))
                    .boxed()
            }
            Err(reason) => {
                let fallback = self.fallback.as_ref().ok_or_else(|| internal_datafusion_err!("{reason}"))?;
                let (plan, schema, outputs) =
                    (fallback.plan(&self.lookup)?, self.schema(), Arc::clone(&self.outputs));
                self.trace.declined.get_or_init(|| (reason, Arc::clone(&plan)));
                let own = move |batch: Result<RecordBatch>| {
                    let batch = batch?;
                    let columns =
                        outputs.iter().map(|(column, _)| Arc::clone(batch.column(*column))).collect();
                    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                    Ok(RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)?)
                };
                plan.execute(0, context)?.map(own).boxed()
            }
        };
        Ok(batches.inspect_ok(move |batch| metrics.record_output(batch.num_rows())).boxed())
    }
}

impl ExecutionPlan for TotalsExec {
    plain_operator!("KnapTotals", leaf);

    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        _args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows =
            if self.view.keys.is_empty() { Precision::Exact(1) } else { Precision::Inexact(self.groups) };
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(self.clone().batches(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for TotalsExec {
    fn fmt_as(&self, format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.trace.describe(self.name(), &self.lookup, formatter)?;
        let keys: Vec<_> = self.view.keys.iter().map(|key| key.text(&self.lookup.stored.schema)).collect();
        if !keys.is_empty() {
            write!(formatter, ", group={}", keys.join(" and "))?;
        }
        if let Some(report) = self.trace.report.get() {
            let served: Vec<_> = report.served.iter().map(|kind| kind.name()).collect();
            if !served.is_empty() {
                write!(formatter, ", served by [{}]", served.join(", "))?;
            }
            report.obstacle.map_or(Ok(()), |obstacle| write!(formatter, ", no summary: {obstacle}"))?;
        }
        let Some((reason, plan)) = self.trace.declined.get() else { return Ok(()) };
        let mut leaf = plan;
        while let Some(child) = leaf.children().first() {
            leaf = child;
        }
        write!(formatter, ", hashed since {reason}, from ")?;
        leaf.fmt_as(format, formatter)?;
        leaf.metrics().map_or(Ok(()), |metrics| {
            write!(formatter, " ({})", metrics.aggregate_by_name().sorted_for_display().timestamps_removed())
        })
    }
}
