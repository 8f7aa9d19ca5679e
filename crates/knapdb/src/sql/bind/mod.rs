//! The binder: from a statement's syntax tree to its plan.
//!
//! It resolves every name, and reads every clause: one that it does not obey is refused. DataFusion's
//! planner is asked only for single nodes of expressions, for types, and for statements that hold no query.

mod calls;
mod changes;
mod context;
mod definitions;
mod expression;
mod from;
mod groups;
mod items;
mod joins;
mod lifted;
mod literals;
mod nested;
mod order;
mod pipes;
mod query;
mod scope;
mod select;
mod sets;
mod statement;
mod values;
mod with;

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::tokenizer::Span;

pub(crate) use self::definitions::{Constraints, Key, Prepared, View};
use self::scope::{Level, Named, Spellings};
pub(crate) use self::statement::{Defined, Planned};
use self::with::Common;
use super::build::Namer;
use super::limits;
use super::meaning::Meaning;
use super::subqueries::Unnester;
use super::text::tokens::Tokens;
use crate::{Error, Result};

/// The name of a placeholder whose value is given when a cached plan is run, before its number.
pub(crate) const SLOT_PREFIX: &str = "$slot";

pub(crate) type Table = Arc<dyn TableProvider>;

/// What the binder asks of a session.
pub(crate) trait Catalog {
    /// It fails if there is none.
    fn table(&self, name: &TableReference) -> Result<Table>;
    /// Whether it was read from files that a statement named.
    fn is_file(&self, table: &Table) -> bool;
    /// `table` with a last column that says where each row is. It fails if its rows cannot be changed.
    fn with_places(&self, name: &TableReference, table: &Table) -> Result<Table>;
    /// A table that runs `plan` once, however often it is read.
    fn spool(&self, plan: LogicalPlan) -> Table;
    fn prepared(&self, name: &str) -> Option<Arc<Prepared>>;
}

/// The values of a statement's placeholders.
#[derive(Clone, Default)]
pub(crate) struct Parameters {
    /// `None` if the plan is not to be run, and keeps its placeholders.
    pub(crate) values: Option<Vec<ScalarValue>>,
    /// The slots keep their placeholders, and have the types of these.
    pub(crate) slots: Vec<ScalarValue>,
}

/// Binds one statement.
pub(crate) struct Binder<'a> {
    state: &'a SessionState,
    catalog: &'a dyn Catalog,
    meaning: Meaning,
    parameters: Parameters,
    namer: Namer,
    spellings: Spellings,
    /// The queries that are open, from the outermost.
    levels: Vec<Level>,
    /// The queries of each `WITH` that is open.
    commons: Vec<Common>,
    /// The views that are open, each with the files that it was made over.
    views: Vec<(String, Vec<(TableReference, Table)>)>,
    /// The files that have been named.
    files: Vec<(TableReference, Table)>,
    scan_names: HashSet<String>,
    queries: usize,
    has_subqueries: bool,
}

/// A plan, and the names that SQL has for its columns.
#[derive(Clone)]
struct Relation {
    plan: LogicalPlan,
    columns: Vec<Named>,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        state: &'a SessionState,
        catalog: &'a dyn Catalog,
        integers_wrap: bool,
        parameters: Parameters,
    ) -> Self {
        Self {
            state,
            catalog,
            meaning: Meaning { options: Arc::clone(state.config_options()), integers_wrap },
            parameters,
            namer: Namer::default(),
            spellings: Spellings::new(state.config_options().sql_parser.enable_ident_normalization),
            levels: Vec::new(),
            commons: Vec::new(),
            views: Vec::new(),
            files: Vec::new(),
            scan_names: HashSet::new(),
            queries: 0,
            has_subqueries: false,
        }
    }

    /// An unquoted alias takes the spelling that the statement has in quotes elsewhere.
    pub(crate) fn with_spellings_of(mut self, tokens: &Tokens) -> Self {
        tokens.quoted_words().for_each(|word| self.spellings.add(word));
        self
    }

    /// Runs `work` with what turns subqueries into joins.
    fn unnesting<T>(&self, work: impl FnOnce(&Unnester) -> datafusion::common::Result<T>) -> Result<T> {
        let spool = |plan: LogicalPlan| {
            limits::check_plan(&plan)?;
            let columns = super::build::references(&plan);
            let (renamed, _) = self.namer.define_all("", &columns)?;
            Ok(from::scan_of(
                self.namer.name("once"),
                self.catalog.spool(super::build::project(plan, renamed)?),
            )?)
        };
        Ok(work(&Unnester::new(&self.namer, &spool, self.state.config_options()))?)
    }

    /// `plan` as it is run.
    fn finished(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        limits::check_plan(&plan)?;
        let is_lateral = |step: &LogicalPlan| Ok(step.contains_outer_reference());
        if !self.has_subqueries && !datafusion::common::tree_node::TreeNode::exists(&plan, is_lateral)? {
            return Ok(plan);
        }
        let plan = self.unnesting(|unnester| unnester.unnest(plan))?;
        limits::check_plan(&plan).map(|()| plan)
    }
}

fn position(span: Span) -> Option<(u64, u64)> {
    Some((span.start.line, span.start.column))
}

fn wrong(span: Span, message: impl Display) -> Error {
    Error::statement(message).at(position(span))
}

fn unsupported(span: Span, what: impl Display) -> Error {
    wrong(span, format_args!("not supported: {what}"))
}

/// Fails with the name of the first of `clauses` that is there.
fn refuse<const N: usize>(span: Span, clauses: [(bool, &str); N]) -> Result<()> {
    clauses
        .into_iter()
        .find(|(is_there, _)| *is_there)
        .map_or(Ok(()), |(_, name)| Err(unsupported(span, name)))
}
