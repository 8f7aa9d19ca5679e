//! `INSERT`, `UPDATE`, `DELETE` and `TRUNCATE`.
//!
//! The rows to change are found by an ordinary query, which uses the indexes. DataFusion's own way
//! hands a table the filters that survive optimization, and none at all for `WHERE 1 = 2`.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, UInt64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, ToDFSchema};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Values, WriteOp,
};
use knapdb_store::Change;

use super::Execution;
use super::append::in_types_of;
use crate::operators::table::KnapTable;
use crate::{Error, Result};

/// The table behind `name`, if it is one that can be changed.
pub(super) fn changeable(name: &str, table: Option<KnapTable>) -> Result<KnapTable> {
    let refusal = || {
        Error::statement(format_args!(
            "{name:?} is read-only and cannot be changed; copy it with CREATE TABLE … AS first"
        ))
    };
    table.filter(|table| table.stored.version.is_none()).ok_or_else(refusal)
}

impl Execution<'_> {
    /// Makes the change, and returns how many rows it touched.
    pub(super) fn change(&self, statement: &DmlStatement) -> Result<u64> {
        let table = changeable(statement.table_name.table(), KnapTable::behind(&statement.target))?;
        let is_narrowed = |node: &LogicalPlan| {
            Ok(
                matches!(node, LogicalPlan::TableScan(scan) if !scan.filters.is_empty() || scan.fetch.is_some()),
            )
        };
        if statement.input.exists(is_narrowed)? && !matches!(statement.op, WriteOp::Insert(_)) {
            return Err(Error::statement("not supported: a change whose plan is already optimized"));
        }
        let plan = || match (&statement.op, &*statement.input) {
            (WriteOp::Insert(InsertOp::Append), rows) => {
                Ok(Change { appended: self.collect(&with_nullable_values(rows)?)?, ..Change::default() })
            }
            (WriteOp::Truncate, _) | (WriteOp::Delete, LogicalPlan::TableScan(_)) => {
                Ok(Change { truncates: true, ..Change::default() })
            }
            (WriteOp::Delete, chosen) => self.replacement(&table, chosen, &[]),
            (WriteOp::Update, LogicalPlan::Projection(updated)) => {
                self.replacement(&table, &updated.input, &updated.expr)
            }
            (other, _) => {
                Err(Error::statement(format_args!("not supported: {}", other.name().to_uppercase())))
            }
        };
        // A parameter may have another type than the planner took it for.
        let converted = || {
            let change = plan()?;
            let appended = change
                .appended
                .iter()
                .map(|batch| in_types_of(&table.stored.schema, batch.columns(), batch.num_rows()));
            Ok::<_, Error>(Change { appended: appended.collect::<Result<_>>()?, ..change })
        };
        Ok(table.stored.table.change(&table.stored.indexer, converted)? as u64)
    }

    /// The change that deletes the rows that `chosen` picks from `table`, and appends `values` of each.
    fn replacement(&self, table: &KnapTable, chosen: &LogicalPlan, values: &[Expr]) -> Result<Change> {
        if chosen.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
            return Err(Error::statement("not supported: a join in a change; use a subquery in WHERE"));
        }
        let source = provider_as_source(Arc::new(KnapTable { has_places: true, ..table.clone() }));
        let with_places = chosen.clone().transform_up(|node| match node {
            LogicalPlan::TableScan(scan) => {
                LogicalPlanBuilder::scan(scan.table_name, Arc::clone(&source), None)?
                    .build()
                    .map(Transformed::yes)
            }
            other => other.recompute_schema().map(Transformed::yes),
        })?;
        let place = Expr::Column(Column::from(
            with_places.data.schema().qualified_field(table.stored.schema.fields().len()),
        ));
        let query = LogicalPlanBuilder::from(with_places.data)
            .project(values.iter().cloned().chain([place]))?
            .build()?;
        let mut change = Change::default();
        for batch in self.rows(&query)? {
            let mut batch: RecordBatch = batch?;
            change.deleted.extend(batch.remove_column(values.len()).as_primitive::<UInt64Type>().values());
            change.appended.extend((!values.is_empty()).then_some(batch));
        }
        Ok(change)
    }
}

/// DataFusion gives `VALUES` the table's NOT NULL, and then fails on a NULL without the column's
/// name. This leaves the check to the table. It also converts the values that parameters have given.
fn with_nullable_values(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let relax = |node| match node {
        LogicalPlan::Values(Values { schema, values }) => {
            let typed = |(value, field): (Expr, &FieldRef)| match field.data_type() {
                DataType::Null => Ok(value),
                data_type => value.cast_to(data_type, &*schema),
            };
            let row = |row: Vec<Expr>| row.into_iter().zip(schema.fields()).map(typed).collect();
            let values = values.into_iter().map(row).collect::<Result<_, _>>()?;
            let fields = schema.fields().iter().map(|field| (**field).clone().with_nullable(true));
            let schema = Schema::new(fields.collect::<Vec<_>>()).to_dfschema_ref()?;
            Ok(Transformed::yes(LogicalPlan::Values(Values { schema, values })))
        }
        other => other.recompute_schema().map(Transformed::yes),
    };
    Ok(plan.clone().transform_up(relax)?.data)
}
