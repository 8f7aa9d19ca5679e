//! The tables that a statement can name: registered ones, files, and `knapdb_indexes`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, SchemaProvider, Session, TableProvider};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use knapdb_store::{IndexInfo, Indexer};
use parking_lot::{Mutex, RwLock};

use crate::files::{Source, Stamp};
use crate::provider::{KnapTable, Stored};
use crate::runtime::{Runtime, Task};
use crate::{Error, Result};

const INDEXES: &str = "knapdb_indexes";

type Provider = Arc<dyn TableProvider>;

/// The default schema. Table names match in any letter case.
pub(crate) struct Catalog {
    tables: Arc<Tables>,
    indexer: Arc<Indexer>,
    runtime: Arc<Runtime>,
}

#[derive(Default)]
struct Tables {
    /// By name in lower case, each with its name as it was given.
    named: RwLock<BTreeMap<String, (String, Provider)>>,
    /// Those that `FROM 'path'` has loaded.
    files: RwLock<BTreeMap<PathBuf, KnapTable>>,
    /// Held while a file is loaded, so that statements which name it at once load it once.
    loading: Mutex<()>,
}

impl Catalog {
    pub(crate) fn new(indexer: &Arc<Indexer>, runtime: &Arc<Runtime>) -> Self {
        Self { tables: Arc::default(), indexer: Arc::clone(indexer), runtime: Arc::clone(runtime) }
    }

    pub(crate) fn named(&self, name: &str) -> Option<Provider> {
        self.tables.named.read().get(&name.to_lowercase()).map(|(_, table)| Arc::clone(table))
    }

    /// Adds a table, or replaces the one of that name in a single step.
    pub(crate) fn insert(&self, name: &str, table: Provider) -> Result<Option<Provider>> {
        if name.is_empty() || name.eq_ignore_ascii_case(INDEXES) {
            return Err(Error::statement(format_args!("{name:?} cannot be the name of a table")));
        }
        Ok(self
            .tables
            .named
            .write()
            .insert(name.to_lowercase(), (name.to_owned(), table))
            .map(|(_, old)| old))
    }

    /// The table of the files at `path`, read again if they have changed. `None` if there are none.
    fn file(&self, path: &str, task: &Task) -> Result<Option<KnapTable>> {
        let Some(stamp) = Stamp::of(Path::new(path)).ok().filter(|_| path.contains(['.', '/', '\\'])) else {
            return Ok(None);
        };
        let known = || {
            self.tables
                .files
                .read()
                .get(stamp.path())
                .filter(|table| table.stored.stamp.as_ref() == Some(&stamp))
                .cloned()
        };
        if let Some(table) = known() {
            return Ok(Some(table));
        }
        let _loading = self.tables.loading.lock();
        if let Some(table) = known() {
            return Ok(Some(table));
        }
        let (schema, batches) = Source::new(path).read(&self.indexer.workers(), task)?;
        let key = stamp.path().to_owned();
        let table = KnapTable::new(Stored {
            stamp: Some(stamp),
            ..Stored::new(path, schema, &batches, &self.indexer)?
        });
        self.tables.files.write().insert(key, table.clone());
        Ok(Some(table))
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.table_names()).finish()
    }
}

#[async_trait]
impl SchemaProvider for Catalog {
    fn table_names(&self) -> Vec<String> {
        self.tables.named.read().values().map(|(name, _)| name.clone()).collect()
    }

    async fn table(&self, name: &str) -> DfResult<Option<Provider>> {
        Ok(match self.named(name) {
            Some(table) => Some(table),
            None if name.eq_ignore_ascii_case(INDEXES) => Some(Arc::new(Indexes::new(&self.tables)?)),
            None => self.file(name, &self.runtime.task())?.map(|table| Arc::new(table) as Provider),
        })
    }

    fn register_table(&self, name: String, table: Provider) -> DfResult<Option<Provider>> {
        Ok(self.insert(&name, table)?)
    }

    fn deregister_table(&self, name: &str) -> DfResult<Option<Provider>> {
        let named = self.tables.named.write().remove(&name.to_lowercase()).map(|(_, table)| table);
        let file = || self.tables.files.write().remove(&std::path::absolute(name).ok()?);
        Ok(named.or_else(|| file().map(|table| Arc::new(table) as Provider)))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.named(name).is_some()
    }
}

/// `knapdb_indexes`. It is filled when it is scanned, so a view over it stays current.
#[derive(Debug)]
struct Indexes {
    tables: std::sync::Weak<Tables>,
    schema: SchemaRef,
}

impl Indexes {
    fn new(tables: &Arc<Tables>) -> Result<Self> {
        Ok(Self { tables: Arc::downgrade(tables), schema: Tables::default().indexes()?.schema() })
    }
}

impl Tables {
    fn indexes(&self) -> Result<RecordBatch> {
        let mut tables: Vec<KnapTable> =
            self.named.read().values().filter_map(|(_, table)| table.downcast_ref().cloned()).collect();
        tables.extend(self.files.read().values().cloned());
        let of_table = |table: &KnapTable| table.stored.table.snapshot().indexes();
        let rows: Vec<_> = tables
            .iter()
            .flat_map(|table| of_table(table).into_iter().map(move |info| (&*table.stored, info)))
            .collect();
        let text = |cell: for<'a> fn(&'a Stored, &IndexInfo) -> &'a str| -> ArrayRef {
            Arc::new(StringArray::from_iter_values(rows.iter().map(|(table, info)| cell(table, info))))
        };
        let number = |cell: fn(&IndexInfo) -> i64| -> ArrayRef {
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| cell(&row.1))))
        };
        let columns = [
            ("table_name", text(|table, _| &table.name)),
            ("column_name", text(|table, info| table.schema.field(info.column).name())),
            ("strategy", text(|_, info| info.strategy.name())),
            ("state", text(|_, info| info.status.state.name())),
            (
                "progress",
                Arc::new(Float64Array::from_iter_values(rows.iter().map(|(_, info)| info.status.progress))),
            ),
            ("pieces", number(|info| info.status.pieces as i64)),
            ("bytes", number(|info| info.status.bytes as i64)),
            ("queries", number(|info| info.queries as i64)),
        ];
        Ok(RecordBatch::try_from_iter(columns)?)
    }
}

#[async_trait]
impl TableProvider for Indexes {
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
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let batch = self.tables.upgrade().unwrap_or_default().indexes()?;
        MemTable::try_new(self.schema(), vec![vec![batch]])?.scan(state, projection, filters, limit).await
    }
}
