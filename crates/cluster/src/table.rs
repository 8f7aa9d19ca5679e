//! A spread table as the coordinator's planner sees it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_proto::bytes::Serializeable;
use knapdb::arrow::datatypes::SchemaRef;
use knapdb::datafusion::catalog::{Session, TableProvider};
use knapdb::datafusion::common::Result;
use knapdb::datafusion::common::tree_node::TreeNode;
use knapdb::datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use knapdb::datafusion::physical_plan::ExecutionPlan;
use knapdb::datafusion::physical_plan::union::UnionExec;
use parking_lot::Mutex;

use crate::columns::{NameAndType, schema_of};
use crate::exec::{Reading, SharesExec, facts_schema, failure};
use crate::share::{Origin, Share};
use crate::storage::{self, Listed, Storage};

/// With only one, a plan has no place at which it is cut between machines.
const MIN_PARTITIONS: usize = 2;

/// The files of one table.
pub(crate) struct Files {
    origin: Origin,
    storage: Arc<Storage>,
    /// As they last were, and how they were cut.
    known: Mutex<(Vec<Listed>, Vec<Share>)>,
}

impl Files {
    pub(crate) fn new(origin: Origin, storage: &Arc<Storage>) -> Arc<Self> {
        Arc::new(Self { origin, storage: Arc::clone(storage), known: Mutex::default() })
    }

    /// Its shares as they are now.
    async fn shares(&self) -> Result<Vec<Share>> {
        let (files, _) = self.storage.list(&self.origin.root).await.map_err(failure)?;
        let mut known = self.known.lock();
        if known.0 != files {
            *known = (files.clone(), storage::shares(&files));
        }
        Ok(known.1.clone())
    }
}

/// The rows of one table, or else a row about each share of several.
pub(crate) struct SpreadTable {
    files: Vec<Arc<Files>>,
    columns: Option<Vec<NameAndType>>,
    schema: SchemaRef,
    estimated_rows: usize,
}

impl SpreadTable {
    pub(crate) fn rows(
        files: Arc<Files>,
        columns: Vec<NameAndType>,
        estimated_rows: usize,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            files: vec![files],
            schema: schema_of(&columns)?,
            columns: Some(columns),
            estimated_rows,
        }))
    }

    pub(crate) fn facts(files: Vec<Arc<Files>>) -> Arc<Self> {
        Arc::new(Self { estimated_rows: files.len(), files, columns: None, schema: facts_schema() })
    }
}

impl fmt::Debug for SpreadTable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.files.iter().map(|files| &files.origin)).finish()
    }
}

#[async_trait]
impl TableProvider for SpreadTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        if self.columns.is_some() { TableType::Base } else { TableType::View }
    }

    /// Whether a worker's index serves a filter depends on the share, so each is checked again.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let has_call = |filter: &&Expr| {
            filter.exists(|expr| Ok(matches!(expr, Expr::ScalarFunction(_)))).unwrap_or(true)
        };
        let filters: Vec<_> = filters
            .iter()
            .filter(|filter| !has_call(filter))
            .filter_map(|filter| filter.to_bytes().ok())
            .map(Vec::from)
            .collect();
        let mut scans = Vec::<Arc<dyn ExecutionPlan>>::new();
        for files in &self.files {
            let reading = Reading {
                origin: files.origin.clone(),
                shares: files.shares().await?,
                columns: self.columns.clone(),
                projection: projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect()),
                filters: filters.clone(),
                partitions: state.config().target_partitions().max(MIN_PARTITIONS),
                home: None,
            };
            scans.push(Arc::new(SharesExec::new(reading, self.estimated_rows)?));
        }
        UnionExec::try_new(scans)
    }
}
