//! `INSERT` and `DELETE`.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
use datafusion::catalog::MemTable;
use datafusion::common::ToDFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, Values, WriteOp, ident};
use knapdb_store::Snapshot;

use super::Run;
use crate::provider::KnapTable;
use crate::{Error, Result};

/// The column that numbers a table's rows for a `DELETE`.
const PLACE: &str = "knapdb place";

impl Run<'_> {
    /// Makes the change, and returns how many rows it touched.
    pub(super) fn change(&self, change: &DmlStatement) -> Result<u64> {
        let table = KnapTable::behind(&change.target).filter(|table| table.stored.stamp.is_none());
        let Some(KnapTable { stored, .. }) = table else {
            let name = change.table_name.table();
            return Err(Error::statement(format_args!(
                "{name:?} cannot be changed; copy it with CREATE TABLE … AS first"
            )));
        };
        let workers = stored.indexer.workers();
        let rows = match &change.op {
            WriteOp::Insert(InsertOp::Append) => {
                let batches = self.collect(&with_nullable_values(&change.input)?)?;
                stored.table.append(&batches, &workers)?;
                batches.iter().map(RecordBatch::num_rows).sum()
            }
            WriteOp::Delete => {
                stored.table.delete(&workers, |snapshot| self.places(&change.input, snapshot))?
            }
            other => {
                return Err(Error::statement(format_args!("not supported: {}", other.name().to_uppercase())));
            }
        };
        Ok(rows as u64)
    }

    /// The places of the rows that `chosen` picks from the table at its foot.
    ///
    /// They are found by an ordinary query. DataFusion's own way hands a table the filters that
    /// survive optimization, and none at all for `WHERE 1 = 2`.
    fn places(&self, chosen: &LogicalPlan, snapshot: &Snapshot) -> Result<Vec<u64>> {
        let place = Arc::new(Field::new(PLACE, DataType::UInt64, false));
        let schema = Arc::new(Schema::new(
            snapshot.schema().fields().iter().cloned().chain([place]).collect::<Vec<_>>(),
        ));
        let mut end = 0;
        let numbered = snapshot.batches().map(|batch| {
            end += batch.num_rows() as u64;
            let places = Arc::new(UInt64Array::from_iter_values(end - batch.num_rows() as u64..end));
            RecordBatch::try_new(Arc::clone(&schema), [batch.columns(), &[places]].concat())
        });
        let batches = numbered.collect::<Result<_, _>>()?;
        let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
        let plan = chosen.clone().transform_up(|node| match node {
            LogicalPlan::TableScan(scan) => {
                LogicalPlanBuilder::scan(scan.table_name, Arc::clone(&source), None)?
                    .build()
                    .map(Transformed::yes)
            }
            other => Ok(Transformed::no(other)),
        })?;
        let batches = self.collect(&LogicalPlanBuilder::from(plan.data).project([ident(PLACE)])?.build()?)?;
        Ok(batches
            .iter()
            .flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values().to_vec())
            .collect())
    }
}

/// DataFusion gives `VALUES` the table's NOT NULL, and then fails on a NULL without the column's
/// name. This leaves the check to the table.
fn with_nullable_values(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let relax = |node| match node {
        LogicalPlan::Values(Values { schema, values }) => {
            let fields = schema.fields().iter().map(|field| (**field).clone().with_nullable(true));
            let schema = Schema::new(fields.collect::<Vec<_>>()).to_dfschema_ref()?;
            Ok(Transformed::yes(LogicalPlan::Values(Values { schema, values })))
        }
        other => other.recompute_schema().map(Transformed::yes),
    };
    Ok(plan.clone().transform_up(relax)?.data)
}
