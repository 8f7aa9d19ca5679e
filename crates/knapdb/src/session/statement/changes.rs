//! `INSERT`, `UPDATE`, `DELETE` and `TRUNCATE`.
//!
//! The rows to change are found by an ordinary query, which uses the indexes. DataFusion's own way
//! hands a table the filters that survive optimization, and none at all for `WHERE 1 = 2`.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, WriteOp};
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
        let stored = changeable(statement.table_name.table(), KnapTable::behind(&statement.target))?.stored;
        let (has_places, has_rows) = match &statement.op {
            WriteOp::Insert(InsertOp::Append) => (false, true),
            WriteOp::Update => (true, true),
            WriteOp::Delete | WriteOp::Truncate => (true, false),
            other => {
                return Err(Error::statement(format_args!("not supported: {}", other.name().to_uppercase())));
            }
        };
        let plan = || {
            let mut change = Change { truncates: statement.op == WriteOp::Truncate, ..Change::default() };
            if change.truncates {
                return Ok(change);
            }
            for batch in self.rows(&statement.input)? {
                let mut batch: RecordBatch = batch?;
                if has_places {
                    let places = batch.remove_column(batch.num_columns() - 1);
                    change.deleted.extend(places.as_primitive::<UInt64Type>().values());
                }
                if has_rows {
                    change.appended.push(in_types_of(&stored.schema, batch.columns(), batch.num_rows())?);
                }
            }
            self.check(&stored, &change).map(|()| change)
        };
        Ok(stored.table.change(&stored.indexer, plan)? as u64)
    }
}
