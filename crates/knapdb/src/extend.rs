//! What KnapDB's own server and cluster crates build on. It is no part of the stable interface.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{AggregateUDF, LogicalPlan, ScalarUDF};
use datafusion::prelude::SessionContext;
pub use knapdb_index::Workers;
pub use knapdb_store::Busy;

pub use crate::operators::REMOTE_OPERATOR;
use crate::operators::table::KnapTable;
pub use crate::session::rights::Rights;
use crate::session::statement;
use crate::sql::functions;
use crate::sql::text::lexer::{Lexeme, lex};
use crate::{Database, Result};

/// How the names of the operators start that cannot leave this process.
pub const LOCAL_OPERATORS: &str = "Knap";

/// A handle to the tables and indexes of `db`, with settings of its own and only these rights.
pub fn guest(db: &Database, rights: Rights) -> Database {
    Database { engine: Arc::new(db.engine.guest(rights)), interrupt: None }
}

/// DataFusion's session. A guest starts with a copy of what it holds at that time.
pub fn session(db: &Database) -> &SessionContext {
    &db.engine.session
}

/// Plans a statement that takes so many parameters, and does not run it.
pub fn plan(db: &Database, sql: &str, parameters: usize) -> Result<LogicalPlan> {
    let task = db.task();
    task.for_statement(sql, || statement::plan(&db.engine, &task, sql, parameters))
}

/// Waits for `work` on the database's runtime.
pub fn wait<T: Send>(
    db: &Database,
    work: impl Future<Output = datafusion::common::Result<T>> + Send,
) -> Result<T> {
    db.task().wait(work)
}

/// The threads in force.
pub fn workers(db: &Database) -> Arc<Workers> {
    db.engine.indexer.workers()
}

/// Keeps background work away for as long as the guard lives.
pub fn busy(db: &Database) -> Busy {
    db.engine.indexer.busy()
}

/// The bytes of the indexes of one of KnapDB's tables, and how many queries they have served.
pub fn index_use(table: &dyn TableProvider) -> (usize, u64) {
    let indexes = table.downcast_ref::<KnapTable>().map(|table| table.stored.table.snapshot().indexes());
    indexes
        .iter()
        .flatten()
        .fold((0, 0), |(bytes, queries), info| (bytes + info.status.bytes, queries + info.queries))
}

/// The words, literals and signs of `sql`, without its comments and semicolons.
pub fn words(sql: &str) -> impl Iterator<Item = &str> {
    lex(sql).filter(|(lexeme, _)| !matches!(lexeme, Lexeme::Blank | Lexeme::Semicolon)).map(|(_, text)| text)
}

/// The functions that plans may have, and that a stock session lacks or has in another form.
pub fn own_functions(stock: &SessionState) -> (Vec<Arc<ScalarUDF>>, Vec<Arc<AggregateUDF>>) {
    (functions::scalars(), functions::aggregates(stock.aggregate_functions().values()))
}
