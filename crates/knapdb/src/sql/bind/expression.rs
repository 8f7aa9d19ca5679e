//! Expressions, one node at a time.
//!
//! A node's operands are bound first. DataFusion then plans the node with a stand-in column for each, so it
//! sees their true types and gives the node the name that its results have always had.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, TableReference};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Expr, cast, lit};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, BinaryOperator, Ident, Spanned, UnaryOperator, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::literals::{is_literal, is_one_interval, is_sum_of_literals, long_number, respelled};
use super::scope::{Named, Origin};
use super::{Binder, SLOT_PREFIX, position, unsupported, wrong};
use crate::sql::build::{contains, type_of};
use crate::sql::functions::intervals::INTERVAL;
use crate::sql::limits;
use crate::sql::meaning::unpacked;
use crate::{Error, Result};

/// Stands before and after the number of an operand. It is from Unicode's private area.
const MARK: char = '\u{f8fe}';

#[derive(Clone)]
pub(super) struct Bound {
    pub(super) value: Expr,
    /// As it appears in the name of a result.
    pub(super) name: String,
    pub(super) span: Span,
    /// If it is just a column.
    column: Option<(Option<TableReference>, String)>,
    pub(super) origin: Origin,
}

impl Bound {
    pub(super) fn new(value: Expr, name: impl Into<String>, span: Span) -> Self {
        Self { value, name: name.into(), span, column: None, origin: Origin::Other }
    }

    pub(super) fn of_column(column: &Named, span: Span) -> Self {
        let own = Some((column.table.clone(), column.name.clone()));
        Self {
            column: own,
            origin: Some(column.origin.clone())
                .filter(|origin| !matches!(origin, Origin::Digits(_)))
                .unwrap_or(Origin::Other),
            ..Self::new(column.value.clone(), column.flat_name(), span)
        }
    }

    /// Its value, for a column of type `to`.
    pub(super) fn value_for(self, to: &DataType) -> Expr {
        match self.origin {
            Origin::Digits(decimal) if to.is_decimal() => lit(decimal),
            _ => self.value,
        }
    }

    /// As a result that has no alias.
    pub(super) fn into_named(self) -> Named {
        let (table, name) = self.column.unwrap_or((None, self.name));
        let mut named = Named::new(table, name, self.value);
        named.origin = self.origin;
        named
    }
}

/// The operands of a node that are bound.
#[derive(Default)]
pub(super) struct Operands(Vec<Bound>);

impl Operands {
    /// What stands for `operand` in its node.
    pub(super) fn add(&mut self, operand: Bound) -> Box<ast::Expr> {
        let stand_in = Ident::with_quote_and_span('"', operand.span, format!("{MARK}{}{MARK}", self.0.len()));
        self.0.push(operand);
        Box::new(ast::Expr::Identifier(stand_in))
    }

    fn get(&self, name: &str) -> Option<&Bound> {
        self.0.get(name.strip_prefix(MARK)?.strip_suffix(MARK)?.parse::<usize>().ok()?)
    }

    /// `text` with the operands' names for their stand-ins.
    fn named_in(&self, text: &str) -> String {
        let text = text
            .replace(&format!("\"{MARK}"), &MARK.to_string())
            .replace(&format!("{MARK}\""), &MARK.to_string());
        let name = |(at, piece): (usize, &str)| match piece
            .parse::<usize>()
            .ok()
            .and_then(|number| self.0.get(number))
        {
            Some(operand) if at % 2 == 1 => operand.name.clone(),
            _ => piece.to_owned(),
        };
        text.split(MARK).enumerate().map(name).collect()
    }
}

/// Whether `node` would make a decimal of a signed and an unsigned operand.
fn mixes_numbers(node: &ast::Expr) -> bool {
    use BinaryOperator::{Divide, Minus, Modulo, Multiply, Plus};
    const CHOICES: [&str; 7] = ["coalesce", "greatest", "ifnull", "least", "nullif", "nvl", "nvl2"];
    match node {
        ast::Expr::Function(call) => CHOICES.contains(&&*call.name.to_string().to_lowercase()),
        ast::Expr::BinaryOp { op, .. } => matches!(op, Plus | Minus | Multiply | Divide | Modulo),
        _ => matches!(node, ast::Expr::Case { .. }),
    }
}

/// Binds the operands of a node. In the body of a lambda it binds only the names that are not parameters.
struct BindOperands<'a, 'b> {
    binder: &'a mut Binder<'b>,
    operands: &'a mut Operands,
    is_past_root: bool,
    is_in_interval: bool,
    lambdas: Vec<Vec<Ident>>,
}

impl VisitorMut for BindOperands<'_, '_> {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Error> {
        let is_parameter = |name: &Ident| {
            self.lambdas.iter().flatten().any(|own| own.value.eq_ignore_ascii_case(&name.value))
        };
        let is_left = match &*expr {
            _ if !std::mem::replace(&mut self.is_past_root, true) || self.is_in_interval => true,
            ast::Expr::Named { .. } => true,
            ast::Expr::Identifier(name) => self.operands.get(&name.value).is_some() || is_parameter(name),
            ast::Expr::Lambda(lambda) => {
                self.lambdas.push(lambda.params.iter().map(|parameter| parameter.name.clone()).collect());
                true
            }
            value @ ast::Expr::Value(_) => is_literal(value),
            ast::Expr::CompoundIdentifier(_)
            | ast::Expr::Subquery(_)
            | ast::Expr::Exists { .. }
            | ast::Expr::InSubquery { .. } => false,
            other => is_literal(other) || !self.lambdas.is_empty(),
        };
        self.is_in_interval |= is_left && matches!(expr, ast::Expr::Interval(_));
        if !is_left {
            match self.binder.expr(std::mem::replace(expr, ast::Expr::value(Value::Null))) {
                Ok(operand) => *expr = *self.operands.add(operand),
                Err(error) => return ControlFlow::Break(error),
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Error> {
        self.is_in_interval &= !matches!(expr, ast::Expr::Interval(_));
        self.lambdas.pop_if(|_| matches!(expr, ast::Expr::Lambda(_)));
        ControlFlow::Continue(())
    }
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: ast::Expr) -> Result<Bound> {
        limits::with_stack(|| self.node(expr))
    }

    /// `expr` as the test of `clause`.
    pub(super) fn test(&mut self, expr: ast::Expr, clause: &str) -> Result<Expr> {
        let bound = self.expr(expr)?;
        self.meaning.test(bound.value, clause).map_err(|error| Error::from(error).at(position(bound.span)))
    }

    fn node(&mut self, expr: ast::Expr) -> Result<Bound> {
        use ast::Expr as Sql;
        match expr {
            _ if !self.state.config_options().sql_parser.parse_float_as_decimal
                && let Some((float, decimal)) = long_number(&expr) =>
            {
                let name = lit(float).schema_name().to_string();
                Ok(Bound { origin: Origin::Digits(decimal), ..Bound::new(lit(float), name, expr.span()) })
            }
            Sql::UnaryOp { op, expr } if is_one_interval(&expr) => {
                let mut operands = Operands::default();
                let expr = operands.add(self.expr(*expr)?);
                self.plain_node(Sql::UnaryOp { op, expr }, operands)
            }
            Sql::Interval(ref interval) if let Some(interval) = respelled(interval) => self.expr(interval),
            Sql::Identifier(name) => self.column(&[name]),
            Sql::CompoundIdentifier(parts) => self.column(&parts),
            Sql::Nested(inner) => self.expr(*inner),
            Sql::Value(ast::ValueWithSpan { value: Value::Placeholder(name), span }) => {
                self.parameter(&name, span)
            }
            Sql::CompoundFieldAccess { root, access_chain } => self.access(*root, access_chain),
            Sql::Function(call) => self.call(call),
            Sql::AtTimeZone { timestamp, time_zone } => {
                let (time, zone) = (self.expr(*timestamp)?, self.expr(*time_zone)?);
                let named = zone.value.as_literal().and_then(|zone| zone.try_as_str()?).map(Arc::from);
                let value = self.meaning.at_time_zone(time.value, zone.value);
                let value = value.map_err(|error| Error::from(error).at(position(time.span)))?;
                let is_instant = matches!(type_of(&value)?, DataType::Timestamp(_, Some(_)));
                Ok(Bound {
                    origin: named.filter(|_| is_instant).map_or(Origin::Other, Origin::InZone),
                    ..Bound::new(value, time.name, time.span)
                })
            }
            Sql::Interval(mut interval)
                if !is_literal(&interval.value) && !is_sum_of_literals(&interval.value) =>
            {
                let amount = std::mem::replace(
                    &mut interval.value,
                    Box::new(Sql::value(Value::SingleQuotedString("1".into()))),
                );
                let data_type = ast::DataType::Interval { fields: None, precision: None };
                self.expr(match interval.leading_field {
                    Some(_) => Sql::BinaryOp {
                        left: Box::new(Sql::Interval(interval)),
                        op: BinaryOperator::Multiply,
                        right: amount,
                    },
                    None => Sql::Cast {
                        kind: ast::CastKind::Cast,
                        expr: amount,
                        data_type,
                        array: false,
                        format: None,
                    },
                })
            }
            Sql::Trim { trim_characters: Some(ref sets), .. } if sets.len() > 1 => {
                Err(unsupported(expr.span(), "trim with more than two arguments"))
            }
            Sql::Rollup(_)
            | Sql::Cube(_)
            | Sql::GroupingSets(_)
            | Sql::Wildcard(_)
            | Sql::QualifiedWildcard(..) => Err(wrong(expr.span(), format_args!("{expr} cannot stand here"))),
            other => self.nested(other),
        }
    }

    fn parameter(&self, name: &str, span: Span) -> Result<Bound> {
        let slot = name
            .strip_prefix(SLOT_PREFIX)
            .and_then(|slot| self.parameters.slots.get(slot.parse::<usize>().ok()?));
        let value = match (slot, &self.parameters.values) {
            (None, Some(values)) => {
                let value =
                    name[1..].parse::<usize>().ok().and_then(|number| values.get(number.checked_sub(1)?));
                lit(value
                    .ok_or_else(|| wrong(span, format_args!("no value was given for parameter {name}")))?
                    .clone())
            }
            (slot, _) => {
                let field = slot.map(|value| Arc::new(Field::new("", value.data_type(), true)));
                Expr::Placeholder(Placeholder::new_with_field(name.to_owned(), field))
            }
        };
        Ok(Bound::new(value, name, span))
    }

    fn access(&mut self, root: ast::Expr, chain: Vec<AccessExpr>) -> Result<Bound> {
        let mut chain = chain.into_iter().peekable();
        let mut bound = match root {
            ast::Expr::Identifier(first) => {
                let mut parts = vec![first];
                while let Some(AccessExpr::Dot(ast::Expr::Identifier(part))) = chain.peek() {
                    parts.push(part.clone());
                    chain.next();
                }
                self.column(&parts)?
            }
            other => self.expr(other)?,
        };
        for access in chain {
            bound = match access {
                AccessExpr::Dot(ast::Expr::Identifier(field)) => self.field(bound, &field)?,
                other => {
                    let mut operands = Operands::default();
                    let root = operands.add(bound);
                    self.plain_node(
                        ast::Expr::CompoundFieldAccess { root, access_chain: vec![other] },
                        operands,
                    )?
                }
            };
        }
        Ok(bound)
    }

    /// A node that has no subquery of its own. Some of its operands may be bound already.
    pub(super) fn plain_node(&mut self, mut node: ast::Expr, mut operands: Operands) -> Result<Bound> {
        let mut binding = BindOperands {
            binder: self,
            operands: &mut operands,
            is_past_root: false,
            is_in_interval: false,
            lambdas: Vec::new(),
        };
        if let ControlFlow::Break(error) = node.visit(&mut binding) {
            return Err(error);
        }
        let span = node.span();
        self.retype(&node, &mut operands.0)?;
        let explain = |error: Error| match ["not supported: Unsupported", "Unsupported Value"]
            .iter()
            .any(|start| error.message().starts_with(start))
            && !error.message().contains("SQL type")
        {
            true => unsupported(span, operands.named_in(&node.to_string())),
            false => error.reworded(|message| operands.named_in(message)).at(position(span)),
        };
        let (value, name) = self.planned_node(&node, &operands).map_err(explain)?;
        limits::check_copies(&value, operands.0.iter().map(|operand| &operand.value))?;
        let unsigned = operands
            .0
            .iter()
            .filter(|operand| type_of(&operand.value).is_ok_and(|of| of.is_unsigned_integer()));
        let is_ranking = match &value {
            Expr::WindowFunction(call)
                if call.params.args.iter().all(|argument| argument.as_literal().is_some()) =>
            {
                true
            }
            _ if matches!(node, ast::Expr::Cast { .. }) => false,
            _ => {
                unsigned.map(|operand| operand.origin == Origin::Ranking).reduce(|all, one| all && one)
                    == Some(true)
            }
        };
        Ok(Bound {
            origin: if is_ranking { Origin::Ranking } else { Origin::Other },
            ..Bound::new(self.lift(value, span)?, name, span)
        })
    }

    /// Gives operands the types that their origins call for in `node`.
    fn retype(&self, node: &ast::Expr, operands: &mut [Bound]) -> Result<()> {
        let is_call = |name: &str| matches!(node, ast::Expr::Function(call) if call.name.to_string().to_lowercase().starts_with(name));
        let wants_decimal = |operands: &[Bound]| match node {
            ast::Expr::Cast { data_type, .. } => {
                self.field_of(data_type).is_ok_and(|to| to.data_type().is_decimal())
            }
            _ => operands.iter().any(|operand| type_of(&operand.value).is_ok_and(|of| of.is_decimal())),
        };
        let has_digits = operands.iter().any(|operand| matches!(operand.origin, Origin::Digits(_)));
        let keeps_digits = has_digits && wants_decimal(operands);
        for operand in operands {
            if matches!(type_of(&operand.value)?, DataType::Dictionary(..)) && !is_call("arrow_") {
                operand.value = unpacked(std::mem::take(&mut operand.value))?;
            }
            let of = match (node, &operand.origin, type_of(&operand.value)?) {
                (ast::Expr::UnaryOp { op: UnaryOperator::Minus, .. }, _, of) if of.is_unsigned_integer() => {
                    DataType::Int64
                }
                (_, Origin::Ranking, DataType::UInt64) if mixes_numbers(node) => DataType::Int64,
                (_, Origin::Digits(decimal), _) if keeps_digits => {
                    operand.value = lit(decimal.clone());
                    continue;
                }
                (_, origin, DataType::Timestamp(unit, Some(label))) if is_call("to_local_time") => {
                    let zone =
                        if let Origin::InZone(zone) = origin { zone } else { self.meaning.zone_or(&label) };
                    DataType::Timestamp(unit, Some(zone.into()))
                }
                _ => continue,
            };
            operand.value = self.meaning.cast(std::mem::take(&mut operand.value), &of)?;
        }
        Ok(())
    }

    fn planned_node(&self, node: &ast::Expr, operands: &Operands) -> Result<(Expr, String)> {
        let field = |(at, operand): (usize, &Bound)| {
            Ok(Field::new(format!("{MARK}{at}{MARK}"), type_of(&operand.value)?, true))
        };
        let fields = operands.0.iter().enumerate().map(field).collect::<Result<Vec<_>>>()?;
        let schema = DFSchema::from_unqualified_fields(fields.into(), Default::default())?;
        let planned =
            self.planned(|planner| planner.sql_to_expr(node.clone(), &schema, &mut PlannerContext::new()))?;
        let name = planned.schema_name().to_string();
        let name = if operands.0.is_empty() { name } else { operands.named_in(&name) };
        let settle = |part: Expr| {
            Ok(Transformed::yes(match part {
                Expr::Column(column) if let Some(operand) = operands.get(&column.name) => {
                    operand.value.clone()
                }
                _ if self.parameters.values.is_none() && contains(&part, is_open) => self.described(part)?,
                Expr::Literal(..) => part,
                _ => self.meaning.settle(part)?,
            }))
        };
        let value = planned.transform_up(settle)?.data;
        Ok((value, name))
    }
}

/// A placeholder whose value is not known, since the statement is only being described.
fn is_open(expr: &Expr) -> bool {
    matches!(expr, Expr::Placeholder(open) if open.field.is_none())
}

impl Binder<'_> {
    /// The server reads from a node what type its parameter should have, so the node stays as it is written.
    /// If it has no type that way, as `time + $1` has not, the parameter is given one that fits.
    fn described(&self, node: Expr) -> Result<Expr> {
        let with_type = |of: &DataType| {
            let give = |part: Expr| match part {
                Expr::Cast(ref typed) if is_open(&typed.expr) => {
                    Ok(Transformed::new(part, false, TreeNodeRecursion::Jump))
                }
                _ if is_open(&part) => {
                    Ok(Transformed::new(cast(part, of.clone()), true, TreeNodeRecursion::Jump))
                }
                _ => Ok(Transformed::no(part)),
            };
            node.clone().transform_down(give).ok().map(|typed| typed.data)
        };
        let types = [DataType::Int64, INTERVAL, DataType::new_list(DataType::Binary, true)];
        let mut forms = [node.clone()].into_iter().chain(types.iter().filter_map(with_type));
        Ok(forms.find(|form| type_of(form).is_ok()).map_or_else(|| self.meaning.settle(node.clone()), Ok)?)
    }
}
