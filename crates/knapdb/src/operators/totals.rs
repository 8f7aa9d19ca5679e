//! The operator that answers aggregates from the store: as one row, or one for each group.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::buffer::{Buffer, NullBuffer};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use knapdb_store::{Aggregate, Report, Stat, Total};

use super::{Trace, plain_operator, properties};
use crate::Error;
use crate::operators::table::{KnapTable, Lookup};
use crate::sql::functions::sum::overflow;

/// One column of the rows.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Output {
    /// The value of the group.
    Key,
    Plain(Aggregate),
    /// The mean of a column. For a decimal, the result has `factor` times as many units.
    Average {
        column: usize,
        factor: i128,
    },
}

/// The rows as a table, which is how they enter a logical plan.
#[derive(Debug)]
pub(crate) struct TotalsTable {
    pub(crate) table: KnapTable,
    pub(crate) filters: Vec<Expr>,
    /// The column to group by.
    pub(crate) key: Option<usize>,
    pub(crate) outputs: Vec<Output>,
    pub(crate) schema: SchemaRef,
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
            lookup: self.table.lookup(state, &self.filters)?,
            key: self.key,
            outputs: columns.iter().map(|&column| self.outputs[column]).collect(),
            properties: properties(Arc::new(self.schema.project(&columns)?), 1),
            trace: Arc::default(),
        }))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TotalsExec {
    pub(crate) lookup: Lookup,
    pub(crate) key: Option<usize>,
    outputs: Arc<[Output]>,
    properties: Arc<PlanProperties>,
    trace: Arc<Trace>,
}

impl TotalsExec {
    /// The same operator over other rows, not yet run.
    pub(crate) fn with_lookup(&self, lookup: Lookup) -> Self {
        Self { lookup, trace: Arc::default(), ..self.clone() }
    }

    /// The result, for the rows of `lookup`.
    pub(crate) fn compute(&self, lookup: &Lookup) -> Result<(RecordBatch, Report), Error> {
        let mut aggregates = Vec::new();
        for &output in &*self.outputs {
            match output {
                Output::Key => {}
                Output::Plain(aggregate) => aggregates.push(aggregate),
                Output::Average { column, .. } => {
                    aggregates.extend([Stat::Sum, Stat::Count].map(|stat| Aggregate::Of(column, stat)))
                }
            }
        }
        let Lookup { snapshot, filters, indexer, .. } = lookup;
        let (groups, report) = match self.key {
            Some(key) => snapshot.groups(filters, key, &aggregates, indexer)?,
            None => snapshot
                .aggregate(filters, &aggregates, indexer)
                .map(|(totals, report)| (vec![(Total::Null, totals)], report))?,
        };
        let (schema, mut next) = (self.schema(), 0);
        let columns = self.outputs.iter().zip(schema.fields()).map(|(&output, field)| {
            let at = next;
            let totals: Vec<_> = groups
                .iter()
                .map(|(key, totals)| match output {
                    Output::Key => *key,
                    Output::Plain(_) => totals[at],
                    Output::Average { factor, .. } => {
                        mean(totals[at], totals[at + 1], factor, field.data_type())
                    }
                })
                .collect();
            next += match output {
                Output::Key => 0,
                Output::Plain(_) => 1,
                Output::Average { .. } => 2,
            };
            array_of(&totals, field.data_type())
        });
        let (columns, options) = (
            columns.collect::<Result<_, _>>()?,
            RecordBatchOptions::new().with_row_count(Some(groups.len())),
        );
        Ok((RecordBatch::try_new_with_options(schema, columns, &options)?, report))
    }

    /// Whether it is still the fast way for the rows of `lookup`.
    pub(crate) fn suits(&self, lookup: &Lookup) -> bool {
        self.key.is_none_or(|key| lookup.snapshot.narrow_span(key).is_some())
    }
}

/// A decimal mean is cut towards zero, as DataFusion's is.
fn mean(sum: Total, count: Total, factor: i128, data_type: &DataType) -> Total {
    match (sum, count) {
        (Total::Float(sum), Total::Integer(count)) => Total::Float(sum / count as f64),
        (Total::Integer(sum), Total::Integer(count)) if data_type.is_floating() => {
            Total::Float(sum as f64 / count as f64)
        }
        (Total::Integer(sum), Total::Integer(count)) => Total::Integer(sum * factor / count),
        _ => Total::Null,
    }
}

fn array_of(totals: &[Total], data_type: &DataType) -> Result<ArrayRef, Error> {
    fn values<T: ArrowNativeType>(
        totals: &[Total],
        convert: impl Fn(i128, f64) -> Option<T>,
    ) -> Option<Buffer> {
        let value = |total: &Total| match *total {
            Total::Null => Some(T::default()),
            Total::Integer(number) => convert(number, number as f64),
            Total::Float(float) => convert(0, float),
        };
        totals.iter().map(value).collect::<Option<Vec<_>>>().map(Buffer::from_vec)
    }
    let buffer = match (data_type, data_type.primitive_width()) {
        (DataType::Float32, _) => values(totals, |_, float| Some(float as f32)),
        (DataType::Float64, _) => values(totals, |_, float| Some(float)),
        (DataType::UInt64, _) => values(totals, |number, _| u64::try_from(number).ok()),
        // Only a column's own values have one of these narrow types.
        (_, Some(1)) => values(totals, |number, _| Some(number as i8)),
        (_, Some(2)) => values(totals, |number, _| Some(number as i16)),
        (_, Some(4)) => values(totals, |number, _| Some(number as i32)),
        (_, Some(8)) => values(totals, |number, _| i64::try_from(number).ok()),
        _ => values(totals, |number, _| Some(number)),
    };
    let nulls = totals
        .contains(&Total::Null)
        .then(|| totals.iter().map(|&total| total != Total::Null).collect::<NullBuffer>());
    let data = ArrayData::builder(data_type.clone()).len(totals.len()).nulls(nulls);
    Ok(make_array(data.add_buffer(buffer.ok_or_else(|| overflow(data_type))?).build()?))
}

impl ExecutionPlan for TotalsExec {
    plain_operator!("KnapTotals", leaf);

    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        _args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let groups = |key| {
            self.lookup
                .snapshot
                .narrow_span(key)
                .map_or(Precision::Absent, |(_, span)| Precision::Inexact(span))
        };
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema())
                .with_num_rows(self.key.map_or(Precision::Exact(1), groups)),
        ))
    }

    fn execute(&self, partition: usize, _context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let this = self.clone();
        let row = futures::stream::once(async move {
            let metrics = BaselineMetrics::new(&this.trace.metrics, partition);
            let _timer = metrics.elapsed_compute().timer();
            let (batch, report) = this.compute(&this.lookup)?;
            this.trace.record(report, partition);
            metrics.record_output(batch.num_rows());
            Ok(batch)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), row)))
    }
}

impl DisplayAs for TotalsExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.trace.describe(self.name(), &self.lookup, formatter)?;
        self.key.map_or(Ok(()), |key| write!(formatter, ", group={}", self.lookup.column_name(key)))
    }
}
