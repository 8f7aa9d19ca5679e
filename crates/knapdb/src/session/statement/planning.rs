//! From a statement's tokens to its plan, with what the binder asks of the session.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;

use super::changes::changeable;
use super::{Execution, unknown_table};
use crate::operators::spool::SpoolTable;
use crate::operators::table::KnapTable;
use crate::sql::bind::{Binder, Catalog, Parameters, Planned, Prepared, Table};
use crate::sql::limits::Limits;
use crate::sql::text::precedence;
use crate::sql::text::tokens::Tokens;
use crate::{Error, Result};

impl Execution<'_> {
    pub(crate) fn parse(&self, tokens: &Tokens) -> Result<Statement> {
        let mut statement = tokens.parse()?;
        let limits = self.engine.rights().map_or(Limits::OWNER, |_| Limits::GUEST);
        limits.check_tree(&statement, tokens)?;
        if precedence::mend(&mut statement) {
            limits.check_tree(&statement, tokens)?;
        }
        super::copy::settle_format(&mut statement, &self.state)?;
        Ok(statement)
    }

    pub(crate) fn binder(&self, parameters: Parameters) -> Binder<'_> {
        Binder::new(&self.state, self, self.engine.integers_wrap(), parameters)
    }

    pub(crate) fn bind(
        &self,
        statement: Statement,
        tokens: &Tokens,
        parameters: Parameters,
    ) -> Result<Planned> {
        self.binder(parameters).with_spellings_of(tokens).bind(statement)
    }
}

impl Catalog for Execution<'_> {
    fn table(&self, name: &TableReference) -> Result<Table> {
        let names = &self.state.config_options().catalog;
        let Ok(schema) = self.state.schema_for_ref(name.clone()) else {
            return Err(Error::statement(format_args!(
                "unknown table {name}; a file's name goes in single quotes"
            )));
        };
        let own =
            schema.downcast_ref::<crate::session::catalog::Catalog>().and_then(|own| own.named(name.table()));
        match own.map_or_else(|| self.task.wait(schema.table(name.table())), |own| Ok(Some(own)))? {
            Some(table) => Ok(table),
            None if name.schema().is_none_or(|schema| schema == names.default_schema) => {
                Err(unknown_table(self.engine, name.table()))
            }
            None => Err(Error::statement(format_args!("unknown table {name}"))),
        }
    }

    fn is_file(&self, table: &Table) -> bool {
        table.downcast_ref::<KnapTable>().is_some_and(|table| table.stored.version.is_some())
    }

    fn with_places(&self, name: &TableReference, table: &Table) -> Result<Table> {
        self.engine.rights().map_or(Ok(()), |rights| rights.check_changes())?;
        Ok(Arc::new(KnapTable {
            has_places: true,
            ..changeable(name.table(), table.downcast_ref().cloned())?
        }))
    }

    fn spool(&self, plan: LogicalPlan) -> Table {
        Arc::new(SpoolTable::new(plan))
    }

    fn prepared(&self, name: &str) -> Option<Arc<Prepared>> {
        self.engine.prepared.lock().get(name).cloned()
    }
}
