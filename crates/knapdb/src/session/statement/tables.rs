//! `CREATE TABLE` and `CREATE INDEX`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::logical_expr::{CreateIndex, CreateMemoryTable, LogicalPlan};
use knapdb_store::Survey;

use super::Execution;
use crate::operators::table::{KnapTable, Stored};
use crate::session::catalog::Catalog;
use crate::{Error, Result};

impl Execution<'_> {
    /// The old table of the name, if any, stays until the new one is whole.
    pub(super) fn create_table(&self, create: CreateMemoryTable) -> Result<()> {
        if create.or_replace && create.if_not_exists {
            return Err(Error::statement("OR REPLACE and IF NOT EXISTS cannot go together"));
        }
        let (name, tables) = (create.name.table(), self.state.schema_for_ref(create.name.clone())?);
        if tables.table_exist(name) && !create.or_replace {
            return match create.if_not_exists {
                true => Ok(()),
                false => Err(Error::statement(format_args!("there is already a table called {name:?}"))),
            };
        }
        let rows = self.rows(&create.input)?;
        // Only a declared column is NOT NULL; one that happens to start without NULLs may gain some.
        let is_declared = matches!(&*create.input, LogicalPlan::EmptyRelation(_));
        let field = |field: &Arc<Field>| (**field).clone().with_nullable(field.is_nullable() || !is_declared);
        let schema = Arc::new(Schema::new(rows.schema().fields().iter().map(field).collect::<Vec<_>>()));
        let stored =
            Stored::new(name, schema, &rows.collect::<Result<Vec<_>>>()?, Survey::Now, &self.engine.indexer)?;
        let table = Arc::new(KnapTable::new(Stored {
            defaults: create.column_defaults.into_iter().collect(),
            ..stored
        }));
        // Only KnapDB's own schema replaces a table in one step; DataFusion's refuse to.
        if !tables.is::<Catalog>() {
            tables.deregister_table(name)?;
        }
        tables.register_table(name.to_owned(), table)?;
        Ok(())
    }

    pub(super) fn create_index(&self, create: &CreateIndex) -> Result<()> {
        if create.unique {
            return Err(Error::statement("not supported: a UNIQUE index"));
        }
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
