//! The operator that answers aggregates with no `GROUP BY` from the store, as one row.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayData, ArrayRef, RecordBatch, RecordBatchOptions, make_array, new_null_array,
};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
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
use crate::provider::{KnapTable, Lookup};
use crate::sum::overflow;

/// One column of the row.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Output {
    Plain(Aggregate),
    /// The mean of a column. For a decimal, the result has `factor` times as many units.
    Average {
        column: usize,
        factor: i128,
    },
}

/// The row as a table, which is how it enters a logical plan.
#[derive(Debug)]
pub(crate) struct TotalsTable {
    pub(crate) table: KnapTable,
    pub(crate) filters: Vec<Expr>,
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
            outputs: columns.iter().map(|&column| self.outputs[column]).collect(),
            properties: properties(Arc::new(self.schema.project(&columns)?), 1),
            trace: Arc::default(),
        }))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TotalsExec {
    pub(crate) lookup: Lookup,
    outputs: Arc<[Output]>,
    properties: Arc<PlanProperties>,
    trace: Arc<Trace>,
}

impl TotalsExec {
    /// The same operator over other rows, not yet run.
    pub(crate) fn with_lookup(&self, lookup: Lookup) -> Self {
        Self { lookup, trace: Arc::default(), ..self.clone() }
    }

    /// The row, for the rows of `lookup`.
    pub(crate) fn compute(&self, lookup: &Lookup) -> Result<(RecordBatch, Report), Error> {
        let mut aggregates = Vec::new();
        for &output in &*self.outputs {
            match output {
                Output::Plain(aggregate) => aggregates.push(aggregate),
                Output::Average { column, .. } => {
                    aggregates.extend([Stat::Sum, Stat::Count].map(|stat| Aggregate::Of(column, stat)))
                }
            }
        }
        let (totals, report) =
            lookup.snapshot.aggregate(&lookup.filters, &aggregates, &lookup.stored.indexer)?;
        let (schema, mut totals) = (self.schema(), totals.into_iter());
        let mut next = || totals.next().unwrap_or(Total::Null);
        let columns = self.outputs.iter().zip(schema.fields()).map(|(&output, field)| {
            let total = match output {
                Output::Plain(_) => next(),
                Output::Average { factor, .. } => mean(next(), next(), factor, field.data_type()),
            };
            one_value(total, field.data_type())
        });
        let (columns, options) =
            (columns.collect::<Result<_, _>>()?, RecordBatchOptions::new().with_row_count(Some(1)));
        Ok((RecordBatch::try_new_with_options(schema, columns, &options)?, report))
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

fn one_value(total: Total, data_type: &DataType) -> Result<ArrayRef, Error> {
    let too_large = |_| overflow(data_type);
    let buffer = match (total, data_type, data_type.primitive_width()) {
        (Total::Null, ..) => return Ok(new_null_array(data_type, 1)),
        (Total::Float(float), DataType::Float32, _) => Buffer::from_vec(vec![float as f32]),
        (Total::Float(float), ..) => Buffer::from_vec(vec![float]),
        (Total::Integer(sum), DataType::Float64, _) => Buffer::from_vec(vec![sum as f64]),
        (Total::Integer(number), DataType::UInt64, _) => {
            Buffer::from_vec(vec![u64::try_from(number).map_err(too_large)?])
        }
        // Only a column's own least or greatest value has one of these narrow types.
        (Total::Integer(number), _, Some(1)) => Buffer::from_vec(vec![number as i8]),
        (Total::Integer(number), _, Some(2)) => Buffer::from_vec(vec![number as i16]),
        (Total::Integer(number), _, Some(4)) => Buffer::from_vec(vec![number as i32]),
        (Total::Integer(number), _, Some(8)) => {
            Buffer::from_vec(vec![i64::try_from(number).map_err(too_large)?])
        }
        (Total::Integer(number), ..) => Buffer::from_vec(vec![number]),
    };
    Ok(make_array(ArrayData::builder(data_type.clone()).len(1).add_buffer(buffer).build()?))
}

impl ExecutionPlan for TotalsExec {
    plain_operator!("KnapTotals", leaf);

    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        _args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Exact(1))))
    }

    fn execute(&self, partition: usize, _context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let this = self.clone();
        let row = futures::stream::once(async move {
            let metrics = BaselineMetrics::new(&this.trace.metrics, partition);
            let _timer = metrics.elapsed_compute().timer();
            let (batch, report) = this.compute(&this.lookup)?;
            this.trace.record(report, partition);
            metrics.record_output(1);
            Ok(batch)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), row)))
    }
}

impl DisplayAs for TotalsExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.trace.describe(self.name(), &self.lookup, formatter)
    }
}
