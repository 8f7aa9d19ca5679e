//! The tables that a statement can name: registered ones, files, and KnapDB's own lists.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::Result as DfResult;
use knapdb_store::{Indexer, Survey};
use parking_lot::{Mutex, RwLock};

use crate::operators::table::{KnapTable, Stored};
use crate::operators::version::Version;
use crate::session::lists::{INDEXES, List};
use crate::session::runtime::Task;
use crate::sql::text::read_file::call_named;
use crate::{Error, Result, Source};

type Provider = Arc<dyn TableProvider>;

/// The default schema. Table names match in any letter case.
pub(crate) struct Catalog {
    tables: Arc<Tables>,
    indexer: Arc<Indexer>,
}

#[derive(Default)]
struct Tables {
    /// By name in lower case, each with its name as it was given.
    named: RwLock<BTreeMap<String, (String, Provider)>>,
    /// Those that `FROM 'path'` or `read_file` has loaded. Each has a version.
    files: RwLock<Vec<KnapTable>>,
    /// Held while a file is loaded, so that statements which name it at once load it once.
    loading: Mutex<()>,
}

impl Catalog {
    pub(crate) fn new(indexer: &Arc<Indexer>) -> Self {
        Self { tables: Arc::default(), indexer: Arc::clone(indexer) }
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

    /// The table of the files that `name` stands for, read again if they have changed. `None` if it
    /// is no call of `read_file`, and no path that exists.
    fn file(&self, name: &str) -> Result<Option<KnapTable>> {
        let call = call_named(name).map(|call| {
            call.options
                .iter()
                .fold(Source::new(call.path), |source, (name, value)| source.option(name, value))
        });
        let Some(task) = Task::current().filter(|_| call.is_some() || name.contains(['.', '/', '\\'])) else {
            return Ok(None);
        };
        task.check_files()?;
        let source = call.clone().unwrap_or_else(|| Source::new(name));
        let version = match source.version() {
            Err(_) if call.is_none() => return Ok(None),
            version => version?,
        };
        let known = || {
            self.tables
                .files
                .read()
                .iter()
                .find(|table| table.stored.version.as_ref() == Some(&version))
                .cloned()
        };
        if let Some(table) = known() {
            return Ok(Some(table));
        }
        let _loading = self.tables.loading.lock();
        if let Some(table) = known() {
            return Ok(Some(table));
        }
        let loaded = source.read(&self.indexer.workers(), &task)?;
        let stored = Stored::new(name, loaded.schema, &loaded.batches, Survey::Now, &self.indexer)?;
        self.tables.forget_files(|old| old.reading == version.reading);
        let table = KnapTable::new(Stored { version: Some(version), ..stored });
        self.tables.files.write().push(table.clone());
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
        let tables = Arc::downgrade(&self.tables);
        let stored = move || tables.upgrade().unwrap_or_default().stored();
        Ok(match self.named(name) {
            Some(table) => Some(table),
            None if let Some(list) = List::named(name, stored) => Some(Arc::new(list?)),
            None => self.file(name)?.map(|table| Arc::new(table) as Provider),
        })
    }

    fn register_table(&self, name: String, table: Provider) -> DfResult<Option<Provider>> {
        Ok(self.insert(&name, table)?)
    }

    fn deregister_table(&self, name: &str) -> DfResult<Option<Provider>> {
        let named = self.tables.named.write().remove(&name.to_lowercase()).map(|(_, table)| table);
        let file = || {
            let path = std::path::absolute(name).ok()?;
            self.tables.forget_files(|version| version.reading.path == path).pop()
        };
        Ok(named.or_else(|| file().map(|table| Arc::new(table) as Provider)))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.named(name).is_some()
    }
}

impl Tables {
    fn forget_files(&self, is_unwanted: impl Fn(&Version) -> bool) -> Vec<KnapTable> {
        self.files
            .write()
            .extract_if(.., |table| table.stored.version.as_ref().is_some_and(&is_unwanted))
            .collect()
    }

    fn stored(&self) -> Vec<Arc<Stored>> {
        let named = self
            .named
            .read()
            .values()
            .filter_map(|(_, table)| table.downcast_ref().cloned())
            .collect::<Vec<KnapTable>>();
        named.into_iter().chain(self.files.read().iter().cloned()).map(|table| table.stored).collect()
    }
}
