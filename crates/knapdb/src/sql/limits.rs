//! The limits on one statement, and the stack that it needs within them.
//!
//! DataFusion walks statements and plans by recursion. So the text is measured before it is parsed,
//! the syntax tree before it is planned, and the plan, with its views, before it is optimized.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr as Planned, LogicalPlan};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, ObjectName, ObjectNamePart, Query, Select, TableFactor, Visit, Visitor,
};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::sql::text::lexer::{Lexeme, lex};
use crate::sql::text::tokens::Tokens;
use crate::{Error, Result};

const MAX_STATEMENT_BYTES: usize = 16 << 20;
const MAX_TOKENS: usize = 2_000_000;
/// The parser's own limit, on parentheses and subqueries within each other.
pub(crate) const MAX_NESTING: usize = 200;
const MAX_LIST_VALUES: usize = 250_000;
const MAX_JOINED_TABLES: usize = 128;
/// As many as a sheet of Excel has.
const MAX_COLUMNS: usize = 16_384;
const MAX_PLAN_STEPS: usize = 10_000;
/// Each level of subqueries that refer outwards can double the steps that become joins.
const MAX_UNNESTING_STEPS: usize = 5 * MAX_PLAN_STEPS;
/// `x BETWEEN a AND b` and its like have `x` twice, so each such level can double an expression.
const MAX_COPIED_PARTS: usize = 2_000;
const PLAN_STEPS: &str = "steps in its plan, with views and WITH written out";

/// Enough to plan and run whatever is within the limits.
pub(crate) const MAX_STACK_BYTES: usize = 64 << 20;
/// Even a short statement is planned many calls deep.
const MIN_STACK_BYTES: usize = 1 << 20;
/// Any token may be one more level to recurse through.
const PLANNING_BYTES_A_TOKEN: usize = 16 << 10;
/// Deep in an expression, what lies below may be as deep, and is copied and compared with no check of the stack.
const FREE_BYTES_A_LEVEL: usize = 64 << 10;
/// A tree that is too deep must still be dropped.
const DROPPING_BYTES_A_TOKEN: usize = 512;

/// The limits that are tighter for a server's guests, whose plans also pass through the server's
/// own threads.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    depth: usize,
    tables: usize,
}

fn check(number: usize, most: usize, what: &str) -> Result<()> {
    (number <= most)
        .then_some(())
        .ok_or_else(|| Error::statement(format_args!("a statement may have at most {most} {what}")))
}

/// Checks a statement's text, and returns how much stack it needs.
pub(crate) fn stack_bytes(sql: &str) -> Result<usize> {
    check(sql.len(), MAX_STATEMENT_BYTES, "bytes; load or register so much data as a table")?;
    let (mut tokens, mut explains, mut brackets) = (0, 0, 0);
    for (lexeme, text) in lex(sql).filter(|(lexeme, _)| *lexeme != Lexeme::Blank) {
        // The parser counts neither these nor the brackets of `INT[][]` as nesting.
        explains += usize::from(text.eq_ignore_ascii_case("explain"));
        brackets = match text {
            "[" => brackets + 1,
            _ if text == "]" || lexeme == Lexeme::Number => brackets,
            _ => 0,
        };
        tokens += 1;
        check(explains.max(brackets), MAX_NESTING, "levels of nesting")?;
        check(tokens, MAX_TOKENS, "words, values and signs; load or register so much data as a table")?;
    }
    Ok((tokens * PLANNING_BYTES_A_TOKEN).clamp(MIN_STACK_BYTES, MAX_STACK_BYTES)
        + tokens * DROPPING_BYTES_A_TOKEN)
}

/// Runs one level of a recursion that a view can make deeper than the statement's text.
pub(super) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    struct Level(usize);
    impl Drop for Level {
        fn drop(&mut self) {
            DEPTH.set(self.0);
        }
    }
    let level = Level(DEPTH.replace(DEPTH.get() + 1));
    let free = (level.0 * FREE_BYTES_A_LEVEL).clamp(MIN_STACK_BYTES / 2, MAX_STACK_BYTES / 8);
    stacker::maybe_grow(free, free + 4 * MIN_STACK_BYTES, work)
}

pub(super) fn check_unnesting(steps: usize) -> Result<()> {
    check(steps / (MAX_UNNESTING_STEPS / MAX_PLAN_STEPS), MAX_PLAN_STEPS, PLAN_STEPS)
}

pub(super) fn check_steps(steps: usize) -> Result<()> {
    check(steps, MAX_PLAN_STEPS, PLAN_STEPS)
}

/// Checks an expression that was just made of `operands`.
pub(super) fn check_copies<'a>(made: &Planned, operands: impl Iterator<Item = &'a Planned>) -> Result<()> {
    let parts = |expr: &Planned, most: usize| {
        let (mut count, mut pending) = (0, vec![(expr, 1)]);
        while let Some((part, copies)) = pending.pop().filter(|_| count <= most) {
            count += if part.as_literal().is_some() { 0 } else { copies };
            // The optimizer makes that copy.
            let twice = if let Planned::Between(between) = part { Some(&*between.expr) } else { None };
            part.apply_children(|child| {
                pending.push((child, copies << u8::from(twice.is_some_and(|own| std::ptr::eq(own, child)))));
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Result::<_>::Ok(count)
    };
    if parts(made, 2 * MAX_COPIED_PARTS)? <= 2 * MAX_COPIED_PARTS {
        return Ok(());
    }
    let sizes = operands.map(|operand| parts(operand, usize::MAX)).collect::<Result<Vec<_>>>()?;
    let largest = sizes.iter().copied().max().unwrap_or(0);
    let is_copied = parts(made, usize::MAX)? >= sizes.iter().sum::<usize>() + largest;
    check(
        if is_copied { largest } else { 0 },
        MAX_COPIED_PARTS,
        "parts in a value that BETWEEN, nullif or round uses twice; give it a name in a subquery",
    )
}

pub(crate) fn check_columns(columns: usize) -> Result<()> {
    (columns <= MAX_COLUMNS).then_some(()).ok_or_else(|| {
        Error::statement(format_args!("a table or result may have at most {MAX_COLUMNS} columns"))
    })
}

/// Views and `WITH` can make a plan far larger than its text.
pub(crate) fn check_plan(plan: &LogicalPlan) -> Result<()> {
    let (mut steps, mut outcome) = (0, Ok(()));
    plan.apply_with_subqueries(|node| {
        steps += 1;
        outcome = check(steps, MAX_PLAN_STEPS, PLAN_STEPS)
            .and_then(|()| check_columns(node.schema().fields().len()));
        Ok(if outcome.is_ok() { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    })?;
    outcome
}

impl Limits {
    pub(crate) const OWNER: Self = Self { depth: 1000, tables: 1000 };
    pub(crate) const GUEST: Self = Self { depth: 256, tables: 128 };

    pub(crate) fn check_tree(self, statement: &Statement, tokens: &Tokens) -> Result<()> {
        use Keyword::{EXCEPT, INTERSECT, MINUS, UNION};
        let is_set_operator = |token: &&Token| matches!(token, Token::Word(word) if [UNION, INTERSECT, EXCEPT, MINUS].contains(&word.keyword));
        check(tokens.significant().filter(is_set_operator).count(), self.tables, "set operations")?;
        let mut size = Size { limits: self, depth: 0, tables: 0, reads: Reads::default() };
        let walked = match statement {
            Statement::Explain(explain) => return self.check_tree(&explain.statement, tokens),
            Statement::Statement(statement) => statement.visit(&mut size),
            Statement::CopyTo(copy) if let CopyToSource::Query(query) = &copy.source => {
                query.visit(&mut size)
            }
            Statement::CreateExternalTable(table) => match table.columns.visit(&mut size) {
                ControlFlow::Continue(()) => table.order_exprs.visit(&mut size),
                stopped => stopped,
            },
            _ => ControlFlow::Continue(()),
        };
        walked.break_value().map_or(Ok(()), Err)
    }
}

struct Size {
    limits: Limits,
    depth: usize,
    tables: usize,
    reads: Reads,
}

/// Counts the reads of tables as if each `WITH` were written out. Each can double them, and the
/// planner would not come to an end for its plan to be checked.
#[derive(Default)]
struct Reads {
    all: usize,
    /// The name of each query of a `WITH`, by its address.
    names: HashMap<*const Query, String>,
    by_name: HashMap<String, usize>,
    /// `all` as it was at the start of each query that is open.
    before: Vec<usize>,
}

fn go_on(checked: Result<()>) -> ControlFlow<Error> {
    checked.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl Visitor for Size {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        let named = query.with.iter().flat_map(|with| &with.cte_tables);
        self.reads
            .names
            .extend(named.map(|named| (&raw const *named.query, named.alias.name.value.to_lowercase())));
        self.reads.before.push(self.reads.all);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        let Reads { all, names, by_name, before } = &mut self.reads;
        let own = *all - before.pop().unwrap_or(0);
        by_name.extend(names.remove(&std::ptr::from_ref(query)).map(|name| (name, own.max(1))));
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<Error> {
        let name = name.0.last().and_then(ObjectNamePart::as_ident).map(|name| name.value.to_lowercase());
        self.reads.all += name.and_then(|name| self.reads.by_name.get(&name)).unwrap_or(&1);
        go_on(check(self.reads.all, MAX_PLAN_STEPS, PLAN_STEPS))
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        let joined = select.from.iter().map(|first| 1 + first.joins.len()).sum();
        go_on(check_columns(select.projection.len()))?;
        go_on(check(joined, MAX_JOINED_TABLES, "tables in one FROM"))
    }

    fn pre_visit_table_factor(&mut self, _table: &TableFactor) -> ControlFlow<Error> {
        self.tables += 1;
        go_on(check(self.tables, self.limits.tables, "tables"))
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        if let Expr::InList { list, .. } = expr {
            go_on(check(list.len(), MAX_LIST_VALUES, "values in one IN; put more in a table, and join it"))?;
        }
        self.depth += 1;
        go_on(check(
            self.depth,
            self.limits.depth,
            "levels in an expression; for a long chain of OR, write IN",
        ))
    }

    fn post_visit_expr(&mut self, _expr: &Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
