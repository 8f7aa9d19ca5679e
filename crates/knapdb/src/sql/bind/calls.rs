//! The clauses of a function's call.

use datafusion::sql::sqlparser::ast::{
    self, DuplicateTreatment, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArguments, Ident, NamedWindowDefinition, NamedWindowExpr, Spanned, WindowSpec, WindowType,
};

use super::expression::{Bound, Operands};
use super::literals::quote_interval;
use super::scope::parts_of;
use super::{Binder, refuse, unsupported, wrong};
use crate::Result;

impl Binder<'_> {
    pub(super) fn call(&mut self, mut call: Function) -> Result<Bound> {
        let (parts, span) = (parts_of(&call.name)?, call.name.span());
        let name = parts.iter().map(|part| part.value.to_lowercase()).collect::<Vec<_>>().join(".");
        let is_scalar = self.state.scalar_functions().contains_key(&name)
            || self.state.higher_order_functions().contains_key(&name)
            || ["unnest", "unnest_outer", "map", "make_map"].contains(&&*name);
        let is_windowed = call.over.is_some() && self.state.window_functions().contains_key(&name);
        let is_aggregate = !is_scalar && !is_windowed && self.state.aggregate_functions().contains_key(&name);
        let (mut is_distinct, mut has_clauses) = (false, false);
        match &mut call.args {
            FunctionArguments::None if !is_scalar => return self.column(&parts),
            FunctionArguments::None => {}
            FunctionArguments::Subquery(query) if name == "array" => return self.list_of((**query).clone()),
            FunctionArguments::Subquery(_) => {
                return Err(unsupported(
                    span,
                    format_args!("{name}(SELECT …) without parentheses of its own"),
                ));
            }
            FunctionArguments::List(list) => {
                is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
                has_clauses = !list.clauses.is_empty();
                list.args.iter_mut().try_for_each(|argument| self.settle_argument(argument))?;
                // DataFusion would take a number for the place of a column.
                for clause in &mut list.clauses {
                    if let FunctionArgumentClause::OrderBy(keys) = clause {
                        keys.retain(|key| !matches!(key.expr, ast::Expr::Value(_)));
                    }
                }
            }
        }
        let is_known = is_scalar || is_windowed;
        let Function {
            parameters,
            filter,
            null_treatment,
            over,
            within_group,
            name: _,
            args: _,
            uses_odbc_syntax: _,
        } = &call;
        refuse(
            span,
            [
                (*parameters != FunctionArguments::None, &format!("two lists of arguments for {name}")),
                (is_known && is_distinct, &format!("DISTINCT in {name}, which is no aggregate")),
                (is_known && filter.is_some(), &format!("FILTER after {name}, which is no aggregate")),
                (
                    is_scalar && over.is_some(),
                    &format!("OVER after {name}, which is no aggregate or window function"),
                ),
                (
                    is_scalar && (has_clauses || null_treatment.is_some() || !within_group.is_empty()),
                    &format!("a clause in {name}, which is no aggregate"),
                ),
            ],
        )?;
        if call.over.is_none()
            && !is_aggregate
            && !is_scalar
            && self.state.window_functions().contains_key(&name)
        {
            return Err(wrong(span, format_args!("{name} is a window function, and needs OVER")));
        }
        call.over =
            call.over.take().map(|window| self.window(window, 0).map(WindowType::WindowSpec)).transpose()?;
        if let Some(WindowType::WindowSpec(WindowSpec { window_frame: Some(frame), .. })) = &mut call.over {
            [&mut frame.start_bound].into_iter().chain(&mut frame.end_bound).for_each(quote_interval);
        }
        let was_in_aggregate = self.level().is_in_aggregate;
        self.level().is_in_aggregate |= is_aggregate && call.over.is_none();
        let bound = self.plain_node(ast::Expr::Function(call), Operands::default());
        self.level().is_in_aggregate = was_in_aggregate;
        bound
    }

    fn settle_argument(&mut self, argument: &mut FunctionArg) -> Result<()> {
        match argument {
            // That name is no column's.
            FunctionArg::ExprNamed { name: ast::Expr::Identifier(name), arg, operator } => {
                *argument =
                    FunctionArg::Named { name: name.clone(), arg: arg.clone(), operator: operator.clone() }
            }
            FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(table)) => {
                let qualifier = parts_of(table)?;
                if !self.level().columns.iter().all(|column| column.is_of(&qualifier)) {
                    return Err(unsupported(
                        table.span(),
                        format_args!("{table}.* as an argument; name one of its columns"),
                    ));
                }
                *argument = FunctionArg::Unnamed(FunctionArgExpr::Wildcard);
            }
            FunctionArg::Unnamed(FunctionArgExpr::WildcardWithOptions(_)) => {
                return Err(unsupported(argument.span(), argument));
            }
            _ => {}
        }
        Ok(())
    }

    /// `window` with all that it takes from named ones. `depth` counts those on the way to it.
    fn window(&mut self, window: WindowType, depth: usize) -> Result<WindowSpec> {
        let own = match window {
            WindowType::NamedWindow(name) => return self.named_window(&name, depth),
            WindowType::WindowSpec(own) => own,
        };
        let Some(name) = &own.window_name else { return Ok(own) };
        let base = self.named_window(name, depth)?;
        let is_clash = !own.partition_by.is_empty()
            || (!own.order_by.is_empty() && !base.order_by.is_empty())
            || (base.window_frame.is_some() && (own.window_frame.is_some() || !own.order_by.is_empty()));
        if is_clash {
            return Err(wrong(
                name.span,
                format_args!("a window may only add an order or a frame to {name}"),
            ));
        }
        Ok(WindowSpec {
            order_by: [base.order_by, own.order_by].concat(),
            window_frame: own.window_frame.or(base.window_frame),
            ..base
        })
    }

    fn named_window(&mut self, name: &Ident, depth: usize) -> Result<WindowSpec> {
        let windows = self.level().windows.clone();
        let mut found =
            windows.iter().filter(|NamedWindowDefinition(own, _)| self.spellings.matches(name, &own.value));
        let window = match (found.next(), found.next()) {
            (None, _) => return Err(wrong(name.span, format_args!("unknown window {:?}", name.value))),
            (_, Some(_)) => {
                return Err(wrong(name.span, format_args!("two windows are called {:?}", name.value)));
            }
            _ if depth > windows.len() => {
                return Err(wrong(name.span, format_args!("window {:?} is defined by itself", name.value)));
            }
            (Some(NamedWindowDefinition(_, NamedWindowExpr::NamedWindow(other))), _) => {
                WindowType::NamedWindow(other.clone())
            }
            (Some(NamedWindowDefinition(_, NamedWindowExpr::WindowSpec(own))), _) => {
                WindowType::WindowSpec(own.clone())
            }
        };
        self.window(window, depth + 1)
    }
}
