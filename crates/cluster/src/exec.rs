//! The operator that reads shares on the worker that holds them, and how it travels there.

use std::fmt;
use std::sync::Arc;

use datafusion_proto::bytes::Serializeable;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use knapdb::arrow::array::{
    ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, StringArray, new_null_array,
};
use knapdb::arrow::compute::{CastOptions, cast_with_options};
use knapdb::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use knapdb::datafusion::common::stats::Precision;
use knapdb::datafusion::common::tree_node::TreeNodeRecursion;
use knapdb::datafusion::common::{
    DataFusionError, Result, Statistics, exec_datafusion_err, exec_err, internal_err,
};
use knapdb::datafusion::execution::{SendableRecordBatchStream, TaskContext};
use knapdb::datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use knapdb::datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use knapdb::datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use knapdb::datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use knapdb::datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs, execute_stream,
};
use knapdb::extend;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::columns::{NameAndType, columns_of, schema_of, wider};
use crate::holdings::{Held, Holdings};
use crate::members::address;
use crate::share::{Origin, Share};

/// What to read.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Reading {
    pub(crate) origin: Origin,
    pub(crate) shares: Vec<Share>,
    /// All that the table has. `None` asks for a row of [`facts_schema`] about each share, and not for its rows.
    pub(crate) columns: Option<Vec<NameAndType>>,
    pub(crate) projection: Vec<usize>,
    /// Those that an index may serve. They are all checked again above.
    pub(crate) filters: Vec<Vec<u8>>,
    pub(crate) partitions: usize,
    /// The worker, once the shares have been dealt out.
    pub(crate) home: Option<String>,
}

pub(crate) fn facts_schema() -> SchemaRef {
    let texts = ["table_name", "worker", "path", "columns", "warnings"]
        .map(|name| Field::new(name, DataType::Utf8, true));
    let numbers = ["rows", "index_bytes", "queries"].map(|name| Field::new(name, DataType::Int64, true));
    Arc::new(Schema::new([&texts[..], &numbers].concat()))
}

pub(crate) fn failure(cause: impl fmt::Display) -> DataFusionError {
    exec_datafusion_err!("{cause:#}")
}

pub(crate) fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitioning,
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}

#[derive(Clone)]
pub(crate) struct SharesExec {
    pub(crate) reading: Arc<Reading>,
    estimated_rows: usize,
    properties: Arc<PlanProperties>,
}

impl SharesExec {
    pub(crate) fn new(reading: Reading, estimated_rows: usize) -> Result<Self> {
        let schema =
            reading.columns.as_deref().map_or(Ok(facts_schema()), schema_of)?.project(&reading.projection)?;
        Ok(Self {
            properties: properties(Arc::new(schema), reading.partitions),
            reading: Arc::new(reading),
            estimated_rows,
        })
    }

    /// One for each worker, with the shares whose home that is.
    pub(crate) fn dealt_out(&self, workers: &[Url]) -> Vec<Arc<dyn ExecutionPlan>> {
        let mut hands = vec![Vec::new(); workers.len()];
        self.reading.shares.iter().for_each(|share| hands[share.home(workers)].push(share.clone()));
        let part = |(shares, worker): (_, &Url)| -> Arc<dyn ExecutionPlan> {
            let reading = Reading { shares, home: Some(address(worker)), ..Reading::clone(&self.reading) };
            Arc::new(Self { reading: Arc::new(reading), ..self.clone() })
        };
        hands.into_iter().zip(workers).map(part).collect()
    }

    fn facts(&self, share: &Share, held: &Held) -> Result<RecordBatch> {
        let columns = serde_json::to_string(&columns_of(&held.table.schema())?).map_err(failure)?;
        let (worker, (bytes, queries)) =
            (self.reading.home.as_deref().unwrap_or_default(), extend::index_use(&*held.table));
        let texts = [&self.reading.origin.table, worker, &share.file, &columns, &held.warnings.join("\n")];
        let texts = texts.map(|text| Arc::new(StringArray::from(vec![text])) as ArrayRef);
        let numbers = [held.rows as i64, bytes as i64, queries as i64]
            .map(|number| Arc::new(Int64Array::from(vec![number])) as ArrayRef);
        Ok(RecordBatch::try_new(facts_schema(), [&texts[..], &numbers].concat())?
            .project(&self.reading.projection)?)
    }

    async fn read(
        self,
        share: Share,
        holdings: Arc<Holdings>,
        context: Arc<TaskContext>,
    ) -> Result<stream::BoxStream<'static, Result<RecordBatch>>> {
        let held = holdings.get(&self.reading.origin, &share).await.map_err(failure)?;
        let Some(columns) = &self.reading.columns else {
            return Ok(stream::iter([self.facts(&share, &held)]).boxed());
        };
        let (all, own, schema) = (schema_of(columns)?, held.table.schema(), self.schema());
        let fits = |field: &Field| {
            all.field_with_name(field.name()).is_ok_and(|known| {
                wider(known.data_type(), field.data_type()).as_ref() == Some(known.data_type())
            })
        };
        if let Some(field) = own.fields().iter().find(|field| !fits(field)) {
            return exec_err!(
                "{:?} has a column {:?} of type {}, which its table had not at the start; start again to read it",
                share.file,
                field.name(),
                field.data_type()
            );
        }
        let is_as_planned = |name: &str| {
            own.field_with_name(name).is_ok_and(|field| {
                all.field_with_name(name).is_ok_and(|known| known.data_type() == field.data_type())
            })
        };
        let mut filters = self
            .reading
            .filters
            .iter()
            .map(|bytes| Expr::from_bytes_with_ctx(bytes, &context))
            .collect::<Result<Vec<_>>>()?;
        filters.retain(|filter| {
            filter.column_refs().iter().all(|column| is_as_planned(&column.name))
                && held
                    .table
                    .supports_filters_pushdown(&[filter])
                    .is_ok_and(|verdicts| verdicts == [TableProviderFilterPushDown::Exact])
        });
        let present = schema.fields().iter().filter_map(|field| own.index_of(field.name()).ok()).collect();
        let (scan, busy) = (
            held.table.scan(&holdings.state, Some(&present), &filters, None).await?,
            extend::busy(&holdings.db),
        );
        let conformed = move |batch: Result<RecordBatch>| {
            let (batch, _busy, strict) =
                (batch?, &busy, CastOptions { safe: false, ..CastOptions::default() });
            let column = |field: &Arc<Field>| match batch.column_by_name(field.name()) {
                Some(array) => cast_with_options(array, field.data_type(), &strict),
                None => Ok(new_null_array(field.data_type(), batch.num_rows())),
            };
            let (columns, rows) =
                (schema.fields().iter().map(column).collect::<Result<_, _>>()?, Some(batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(
                Arc::clone(&schema),
                columns,
                &RecordBatchOptions::new().with_row_count(rows),
            )?)
        };
        Ok(execute_stream(scan, context)?.map(conformed).boxed())
    }
}

/// The methods that are the same for every operator here, which has no inputs.
macro_rules! leaf {
    ($name:expr) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<PlanProperties> {
            &self.properties
        }

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            Vec::new()
        }

        fn with_new_children(
            self: Arc<Self>,
            _children: Vec<Arc<dyn ExecutionPlan>>,
        ) -> Result<Arc<dyn ExecutionPlan>> {
            Ok(self)
        }

        fn apply_expressions(
            &self,
            _visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
        ) -> Result<TreeNodeRecursion> {
            Ok(TreeNodeRecursion::Continue)
        }
    };
}
pub(crate) use leaf;

impl ExecutionPlan for SharesExec {
    leaf!(extend::REMOTE_OPERATOR);

    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.estimated_rows.div_ceil(args.partition().map_or(1, |_| self.reading.partitions));
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(rows))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Some(holdings) =
            context.session_config().get_extension::<Holdings>().filter(|_| self.reading.home.is_some())
        else {
            return internal_err!("shares were to be read away from their workers");
        };
        let shares: Vec<_> =
            self.reading.shares.iter().skip(partition).step_by(self.reading.partitions).cloned().collect();
        let own = self.clone();
        let batches = stream::iter(shares)
            .then(move |share| own.clone().read(share, Arc::clone(&holdings), Arc::clone(&context)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten())))
    }
}

impl DisplayAs for SharesExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Reading { origin, shares, filters, .. } = &*self.reading;
        write!(
            formatter,
            "{}: table={}, shares={}, filters={}",
            self.name(),
            origin.table,
            shares.len(),
            filters.len()
        )
    }
}

impl fmt::Debug for SharesExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, formatter)
    }
}

#[derive(Debug)]
pub(crate) struct Codec;

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        _inputs: &[Arc<dyn ExecutionPlan>],
        _context: &TaskContext,
        _converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(SharesExec::new(serde_json::from_slice(bytes).map_err(failure)?, 0)?))
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        _converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(shares) = node.downcast_ref::<SharesExec>() else {
            return exec_err!("{} cannot be run on workers", node.name());
        };
        serde_json::to_writer(bytes, &*shares.reading).map_err(failure)
    }
}
