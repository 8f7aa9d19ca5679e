//! The operator that returns a table's matching rows.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, future, stream};
use knapdb_store::{Request, Selection, Top, ValueSet};

use super::{Trace, plain_operator, properties};
use crate::Error;
use crate::operators::table::{KnapTable, Lookup};

/// A plan for up to this many rows serves for any fewer.
const FEW_ROWS: usize = 1 << 13;
/// A plan serves until so many times more or fewer rows pass.
const MAX_DRIFT: usize = 8;

/// Each partition is a stretch of the table: one after another, they are in table order, unless
/// any order will do.
#[derive(Clone)]
pub(crate) struct ScanExec {
    pub(crate) lookup: Lookup,
    columns: Arc<[usize]>,
    limit: Option<usize>,
    top: Option<Top>,
    any_order: bool,
    /// How many rows were expected to pass its filters when it was planned.
    passing_rows: usize,
    /// A guess for each column. Without it, a join is thought to be as small as its smaller side, and
    /// the next join builds its table from the wrong one.
    most_distinct: Arc<[Option<usize>]>,
    properties: Arc<PlanProperties>,
    /// Found by whichever partition is read first.
    selection: Arc<OnceLock<Result<Arc<Selection>, Error>>>,
    trace: Arc<Trace>,
}

impl ScanExec {
    pub(crate) fn new(
        table: &KnapTable,
        lookup: Lookup,
        columns: Vec<usize>,
        limit: Option<usize>,
    ) -> Result<Self> {
        let KnapTable { top, any_order, .. } = *table;
        Ok(Self {
            passing_rows: lookup.snapshot.estimate(&lookup.filters).map_err(Error::from)?,
            most_distinct: columns.iter().map(|&column| lookup.snapshot.most_distinct(column)).collect(),
            properties: properties(Arc::new(table.schema().project(&columns)?), 1),
            lookup,
            columns: columns.into(),
            limit,
            top,
            any_order,
            selection: Arc::default(),
            trace: Arc::default(),
        })
    }

    /// The same operator over other rows, not yet run.
    pub(crate) fn with_lookup(&self, lookup: Lookup) -> Self {
        Self { lookup, selection: Arc::default(), trace: Arc::default(), ..self.clone() }
    }

    /// Whether about as many rows pass as when it was planned, so that a join's sides and the
    /// number of partitions are still well chosen.
    pub(crate) fn suits(&self, lookup: &Lookup) -> bool {
        lookup.snapshot.estimate(&lookup.filters).is_ok_and(|rows| {
            let [now, then] = [rows, self.passing_rows].map(|rows| rows.max(FEW_ROWS));
            now.max(then) / now.min(then) < MAX_DRIFT
        })
    }

    /// The operator that is run in its place, for the rows whose `column` is in `values`. What that
    /// does is shown as this one's.
    pub(crate) fn narrowed(&self, column: usize, values: ValueSet) -> Self {
        Self { trace: Arc::clone(&self.trace), ..self.with_lookup(self.lookup.narrowed(column, values)) }
    }

    /// The table's column that each of its own is, unless it may leave out rows that pass its filters.
    pub(crate) fn whole_columns(&self) -> Option<&[usize]> {
        (self.limit.is_none() && self.top.is_none()).then_some(&self.columns)
    }

    fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn select(&self, partition: usize) -> Result<Arc<Selection>> {
        let select = || {
            let request = Request {
                filters: &self.lookup.filters,
                columns: &self.columns,
                limit: self.limit,
                top: self.top,
                any_order: self.any_order,
            };
            let (selection, report) = self.lookup.snapshot.select(request, &self.lookup.indexer)?;
            self.trace.record(report, partition);
            Ok(Arc::new(selection))
        };
        Ok(self.selection.get_or_init(select).clone()?)
    }

    /// A batch or more for each part, even an empty one, so that a long search can be cancelled.
    fn batches(self, partition: usize) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
        let (metrics, rows_read) =
            (BaselineMetrics::new(&self.trace.metrics, partition), self.trace.rows_read(partition));
        let selection = {
            let _timer = metrics.elapsed_compute().timer();
            self.select(partition)?
        };
        let [first, end] =
            [partition, partition + 1].map(|partition| selection.parts() * partition / self.partitions());
        let mut batches = (first..end).flat_map(move |part| {
            let (batches, read) = selection.batches(part);
            rows_read.add(read);
            batches
        });
        Ok(std::iter::from_fn(move || {
            let _timer = metrics.elapsed_compute().timer();
            let batch = batches.next()?.inspect(|batch| metrics.record_output(batch.num_rows()));
            Some(batch.map_err(Into::into))
        }))
    }
}

impl ExecutionPlan for ScanExec {
    plain_operator!("KnapScan", leaf);

    fn repartitioned(
        &self,
        partitions: usize,
        _config: &ConfigOptions,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let properties = properties(self.schema(), partitions);
        Ok(Some(Arc::new(Self { properties, ..self.with_lookup(self.lookup.clone()) })))
    }

    /// Never exact: a cached plan runs again with other filters, over other snapshots.
    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows =
            self.limit.into_iter().chain(self.top.map(|top| top.rows)).fold(self.passing_rows, usize::min);
        let rows = rows.div_ceil(args.partition().map_or(1, |_| self.partitions()));
        let mut statistics = Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(rows));
        for (column, most) in statistics.column_statistics.iter_mut().zip(&*self.most_distinct) {
            column.distinct_count = most.map_or(Precision::Absent, |most| Precision::Inexact(most.min(rows)));
        }
        Ok(Arc::new(statistics))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (this, batch_rows) = (self.clone(), context.session_config().batch_size());
        let parts = stream::once(async move { this.batches(partition).map(stream::iter) }).try_flatten();
        let slices = cooperative(RecordBatchStreamAdapter::new(self.schema(), Box::pin(parts))).and_then(
            move |batch| {
                let starts = (0..batch.num_rows()).step_by(batch_rows);
                future::ok(stream::iter(
                    starts.map(move |start| Ok(batch.slice(start, batch_rows.min(batch.num_rows() - start)))),
                ))
            },
        );
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), slices.try_flatten())))
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.trace.describe(self.name(), &self.lookup, formatter)?;
        self.top.map_or(Ok(()), |top| {
            write!(formatter, ", top={} by {}", top.rows, self.lookup.column_name(top.column))
        })
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, formatter)
    }
}
