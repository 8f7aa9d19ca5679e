//! The operators after `|>`. Each is a `SELECT` of the rows so far.

use datafusion::sql::sqlparser::ast::{
    ExprWithAlias, ExprWithAliasAndOrderBy, GroupByExpr, OrderBy, OrderByKind, OrderByOptions, PipeOperator,
    Query, SelectItem, SetOperator, SetQuantifier, TableAlias,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::order::Ending;
use super::select::Clauses;
use super::{Binder, Relation, refuse, unsupported};
use crate::Result;
use crate::sql::build::Cut;

impl Binder<'_> {
    pub(super) fn pipe(&mut self, rows: Relation, pipe: PipeOperator) -> Result<Relation> {
        let (mut clauses, mut ending) = (Clauses::default(), Ending::default());
        match pipe {
            PipeOperator::Where { expr } => clauses.filter = Some(expr),
            PipeOperator::Select { exprs } => clauses.items = exprs,
            PipeOperator::Extend { exprs } => clauses.items.extend(exprs),
            PipeOperator::OrderBy { exprs } => {
                ending.order = Some(OrderBy { kind: OrderByKind::Expressions(exprs), interpolate: None })
            }
            PipeOperator::Limit { expr, offset } => {
                ending.cut =
                    Cut { skip: self.count(offset, "OFFSET")?, fetch: self.count(Some(expr), "LIMIT")? }
            }
            PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
                let keys = group_by_expr.iter().map(|key| key.expr.expr.clone()).collect();
                clauses.group_by = GroupByExpr::Expressions(keys, Vec::new());
                let item = |ExprWithAliasAndOrderBy { expr: ExprWithAlias { expr, alias }, order_by }| {
                    refuse(
                        Span::empty(),
                        [(order_by != OrderByOptions::default(), "an order in AGGREGATE")],
                    )?;
                    Ok(match alias {
                        Some(alias) => SelectItem::ExprWithAlias { expr, alias },
                        None => SelectItem::UnnamedExpr(expr),
                    })
                };
                clauses.items =
                    group_by_expr.into_iter().chain(full_table_exprs).map(item).collect::<Result<_>>()?;
            }
            PipeOperator::As { alias } => {
                return self.aliased(
                    rows,
                    &TableAlias { name: alias, columns: Vec::new(), explicit: true, at: None },
                );
            }
            PipeOperator::Join(join) => {
                let joined = self.join(rows, join)?;
                return self.select_from(joined, clauses, ending);
            }
            PipeOperator::Union { set_quantifier, queries } => {
                return self.piped_sets(rows, SetOperator::Union, set_quantifier, queries);
            }
            PipeOperator::Intersect { set_quantifier, queries } => {
                return self.piped_sets(rows, SetOperator::Intersect, set_quantifier, queries);
            }
            PipeOperator::Except { set_quantifier, queries } => {
                return self.piped_sets(rows, SetOperator::Except, set_quantifier, queries);
            }
            other => return Err(unsupported(Span::empty(), format_args!("|> {other}"))),
        }
        self.select_from(rows, clauses, ending)
    }

    fn piped_sets(
        &mut self,
        rows: Relation,
        kind: SetOperator,
        how: SetQuantifier,
        others: Vec<Query>,
    ) -> Result<Relation> {
        others.into_iter().try_fold(rows, |rows, other| {
            let other = self.query(other)?;
            self.combined(vec![rows, other], kind, how, Span::empty())
        })
    }
}
