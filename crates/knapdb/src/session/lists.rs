//! `knapdb_indexes` and `knapdb_learned`. Each is filled when it is scanned, so a view over it stays current.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use knapdb_store::Snapshot;

use crate::operators::table::Stored;

/// No table may have this name. One may have the other's, and then hides it.
pub(super) const INDEXES: &str = "knapdb_indexes";
const LEARNED: &str = "knapdb_learned";

pub(super) struct List {
    rows: fn(&[Arc<Stored>]) -> Result<RecordBatch>,
    tables: Box<dyn Fn() -> Vec<Arc<Stored>> + Send + Sync>,
    schema: SchemaRef,
}

impl List {
    /// The one so called, if there is one, over whatever `tables` then gives.
    pub(super) fn named(
        name: &str,
        tables: impl Fn() -> Vec<Arc<Stored>> + Send + Sync + 'static,
    ) -> Option<Result<Self>> {
        let rows = match &*name.to_lowercase() {
            INDEXES => indexes,
            LEARNED => learned,
            _ => return None,
        };
        Some(rows(&[]).map(|none| Self { rows, tables: Box::new(tables), schema: none.schema() }))
    }
}

/// Something that is known of a table, for each row.
struct Lines<'a, T>(Vec<(&'a Stored, T)>);

impl<'a, T> Lines<'a, T> {
    fn new(tables: &'a [Arc<Stored>], of: fn(&Snapshot) -> Vec<T>) -> Self {
        Self(
            tables
                .iter()
                .flat_map(|table| of(&table.table.snapshot()).into_iter().map(move |info| (&**table, info)))
                .collect(),
        )
    }

    fn text(&self, cell: for<'b> fn(&'b Stored, &'b T) -> &'b str) -> ArrayRef {
        Arc::new(StringArray::from_iter_values(self.0.iter().map(|(table, info)| cell(table, info))))
    }

    fn number(&self, cell: fn(&T) -> i64) -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(self.0.iter().map(|line| cell(&line.1))))
    }
}

fn indexes(tables: &[Arc<Stored>]) -> Result<RecordBatch> {
    let lines = Lines::new(tables, Snapshot::indexes);
    Ok(RecordBatch::try_from_iter([
        ("table_name", lines.text(|table, _| &table.name)),
        ("column_name", lines.text(|table, info| table.schema.field(info.column).name())),
        ("strategy", lines.text(|_, info| info.strategy.name())),
        ("state", lines.text(|_, info| info.status.state.name())),
        (
            "progress",
            Arc::new(Float64Array::from_iter_values(lines.0.iter().map(|(_, info)| info.status.progress))),
        ),
        ("pieces", lines.number(|info| info.status.pieces as i64)),
        ("bytes", lines.number(|info| info.status.bytes as i64)),
        ("queries", lines.number(|info| info.queries as i64)),
    ])?)
}

fn learned(tables: &[Arc<Stored>]) -> Result<RecordBatch> {
    let lines = Lines::new(tables, Snapshot::learned);
    Ok(RecordBatch::try_from_iter([
        ("table_name", lines.text(|table, _| &table.name)),
        ("kind", lines.text(|_, info| info.kind.name())),
        ("definition", lines.text(|_, info| &info.definition)),
        ("bytes", lines.number(|info| info.bytes as i64)),
        ("uses", lines.number(|info| info.uses as i64)),
    ])?)
}

impl fmt::Debug for List {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("List").field("schema", &self.schema).finish_non_exhaustive()
    }
}

#[async_trait]
impl TableProvider for List {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let batch = (self.rows)(&(self.tables)())?;
        MemTable::try_new(self.schema(), vec![vec![batch]])?.scan(state, projection, filters, limit).await
    }
}
