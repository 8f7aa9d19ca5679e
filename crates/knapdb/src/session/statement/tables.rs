//! `CREATE` and `DROP`.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::SchemaProvider;
use datafusion::common::TableReference;
use datafusion::logical_expr::{CreateIndex, CreateMemoryTable, CreateView, DdlStatement, LogicalPlan};
use knapdb_store::{Change, Survey};

use super::Execution;
use crate::operators::table::{KnapTable, Stored};
use crate::session::catalog::Catalog;
use crate::sql::bind::{Constraints, Table, View};
use crate::{Error, Result};

const NOT_ENFORCED: &str = "keys and CHECK are not enforced unless you SET knapdb.enforce_keys = true";

impl Execution<'_> {
    /// Puts what `make` gives under `name`. The old one, if any, stays until the new one is whole.
    fn create(
        &self,
        name: &TableReference,
        or_replace: bool,
        if_not_exists: bool,
        make: impl FnOnce() -> Result<Table>,
    ) -> Result<()> {
        if or_replace && if_not_exists {
            return Err(Error::statement("OR REPLACE and IF NOT EXISTS cannot go together"));
        }
        let (tables, name): (Arc<dyn SchemaProvider>, _) =
            (self.state.schema_for_ref(name.clone())?, name.table());
        if tables.table_exist(name) && !or_replace {
            return match if_not_exists {
                true => Ok(()),
                false => Err(Error::statement(format_args!("there is already a table called {name:?}"))),
            };
        }
        let table = make()?;
        // Only KnapDB's own schema replaces a table in one step; DataFusion's refuse to.
        if !tables.is::<Catalog>() {
            tables.deregister_table(name)?;
        }
        tables.register_table(name.to_owned(), table)?;
        Ok(())
    }

    pub(super) fn create_table(
        &self,
        create: CreateMemoryTable,
        schema: SchemaRef,
        constraints: Constraints,
    ) -> Result<()> {
        let CreateMemoryTable { name, input, or_replace, if_not_exists, column_defaults, .. } = create;
        self.create(&name, or_replace, if_not_exists, || {
            let is_constrained = !constraints.keys.is_empty() || !constraints.checks.is_empty();
            let stored = |batches: &[_]| {
                let stored = Stored::new(
                    name.table(),
                    Arc::clone(&schema),
                    batches,
                    Survey::Now,
                    &self.engine.indexer,
                )?;
                let defaults = column_defaults.iter().cloned().collect();
                Result::<_>::Ok(Stored { defaults, constraints: constraints.clone(), ..stored })
            };
            let rows = Change { appended: self.collect(&input)?, ..Change::default() };
            match (is_constrained, self.engine.enforces_keys()) {
                (true, true) => self.check(&Arc::new(stored(&[])?), &rows)?,
                (true, false) => self.task.warn(NOT_ENFORCED),
                _ => {}
            }
            Ok(Arc::new(KnapTable::new(stored(&rows.appended)?)))
        })
    }

    pub(super) fn create_view(
        &self,
        create: &CreateView,
        view: Arc<View>,
        if_not_exists: bool,
    ) -> Result<()> {
        self.task.keep_stack();
        self.create(&create.name, create.or_replace, if_not_exists, || Ok(view))
    }

    /// One that DataFusion carries out.
    pub(super) fn define(&self, definition: DdlStatement) -> Result<()> {
        if matches!(&definition, DdlStatement::CreateExternalTable(table) if !table.constraints.is_empty()) {
            if self.engine.enforces_keys() {
                return Err(Error::statement("the keys of an external table cannot be enforced"));
            }
            self.task.warn("the keys of an external table are not enforced");
        }
        self.task.wait(self.engine.session.execute_logical_plan(LogicalPlan::Ddl(definition))).map(drop)
    }

    /// The views go too that could be read before, and no longer can.
    pub(super) fn drop_with_views(&self, definition: DdlStatement) -> Result<()> {
        let is_readable = |name: &String| super::table(self.engine, &self.task, name).is_ok();
        let mut readable = self.engine.catalog.table_names();
        readable.retain(is_readable);
        self.define(definition)?;
        readable.retain(|name| !is_readable(name));
        readable.iter().try_for_each(|name| Ok(self.engine.catalog.deregister_table(name).map(drop)?))
    }

    pub(super) fn create_index(&self, create: &CreateIndex) -> Result<()> {
        let provider = self.task.wait(self.engine.session.table_provider(create.table.clone()))?;
        let Some(KnapTable { stored, .. }) = provider.downcast_ref() else {
            return Err(Error::statement(format_args!(
                "{:?} is not a table in memory, and cannot be indexed",
                create.table.table()
            )));
        };
        for key in &create.columns {
            let column = key.expr.try_as_col().and_then(|column| stored.schema.index_of(&column.name).ok());
            let column = column.ok_or_else(|| {
                Error::statement(format_args!("only a column can be indexed, and not {}", key.expr))
            })?;
            stored.table.snapshot().build_index(column, &stored.indexer, || self.task.is_cancelled())?;
        }
        Ok(())
    }
}
