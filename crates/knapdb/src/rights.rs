//! What a server's guest may do.

use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as Planned};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{Expr, TableFactor, Visit, Visitor};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::statement::Tokens;
use crate::{Error, ErrorKind, Result};

/// Plans are walked by recursion, on stacks that every guest shares.
const MAX_EXPRESSION_DEPTH: usize = 256;
const MAX_TABLES: usize = 128;
/// The groups of DataFusion's settings that take no memory, threads or files.
const HARMLESS_SETTINGS: [&str; 8] = [
    "datafusion.execution.time_zone",
    "datafusion.explain.",
    "datafusion.optimizer.",
    "datafusion.sql_parser.dialect",
    "datafusion.sql_parser.enable_ident_normalization",
    "datafusion.sql_parser.parse_float_as_decimal",
    "time.zone",
    "timezone",
];

/// What a guest may do besides querying.
#[derive(Clone, Copy, Debug)]
pub struct Rights {
    /// Create, change and drop tables.
    pub changes: bool,
    /// Read and write files.
    pub files: bool,
    /// Change the settings that all guests share.
    pub settings: bool,
}

fn denied(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Denied, message)
}

impl Rights {
    pub(crate) fn check_setting(self, name: &str) -> Result<()> {
        let is_harmless = HARMLESS_SETTINGS.iter().any(|start| name.to_lowercase().starts_with(start));
        (self.settings || is_harmless).then_some(()).ok_or_else(|| {
            denied(format_args!("{name} is the server's to set, unless it is started with --allow-settings"))
        })
    }

    pub(crate) fn check_files(self) -> Result<()> {
        self.files.then_some(()).ok_or_else(|| {
            denied("the server's files are closed to clients, unless it is started with --allow-files")
        })
    }

    /// It looks inside `EXPLAIN` and `PREPARE` too.
    pub(crate) fn check_plan(self, plan: &LogicalPlan) -> Result<()> {
        plan.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::Dml(_) | LogicalPlan::Ddl(_) | LogicalPlan::Copy(_) if !self.changes => {
                    Err(denied("the server is read-only"))
                }
                LogicalPlan::Copy(_) | LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_)) => {
                    self.check_files()
                }
                LogicalPlan::Statement(Planned::SetVariable(set)) => self.check_setting(&set.variable),
                _ => Ok(()),
            }?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }
}

/// Refuses a statement whose plan could be too deep.
pub(crate) fn check_depth(statement: &Statement, tokens: &Tokens) -> Result<()> {
    let is_set_operator = |token: &&Token| matches!(token, Token::Word(word) if matches!(word.keyword, Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT | Keyword::MINUS));
    let mut size = Size { depth: 0, tables: tokens.significant().filter(is_set_operator).count() };
    let walked = match statement {
        _ if size.tables > MAX_TABLES => ControlFlow::Break(()),
        Statement::Explain(explain) => return check_depth(&explain.statement, tokens),
        Statement::Statement(statement) => statement.visit(&mut size),
        Statement::CopyTo(copy) if let CopyToSource::Query(query) = &copy.source => query.visit(&mut size),
        _ => ControlFlow::Continue(()),
    };
    walked.continue_value().ok_or_else(|| {
        Error::statement(format_args!(
            "a statement may have {MAX_TABLES} tables and set operations, and expressions {MAX_EXPRESSION_DEPTH} deep; \
             for a long chain of OR, write IN"
        ))
    })
}

struct Size {
    depth: usize,
    tables: usize,
}

fn count(number: &mut usize, most: usize) -> ControlFlow<()> {
    *number += 1;
    if *number > most { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

impl Visitor for Size {
    type Break = ();

    fn pre_visit_table_factor(&mut self, _table: &TableFactor) -> ControlFlow<()> {
        count(&mut self.tables, MAX_TABLES)
    }

    fn pre_visit_expr(&mut self, _expr: &Expr) -> ControlFlow<()> {
        count(&mut self.depth, MAX_EXPRESSION_DEPTH)
    }

    fn post_visit_expr(&mut self, _expr: &Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
