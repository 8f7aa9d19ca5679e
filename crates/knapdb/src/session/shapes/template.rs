//! A physical plan that can run again with other values in its slots.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{DynTreeNode, TreeNode, TreeNodeRecursion};
use datafusion::config::Dialect;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::literals::{Fixed, Literals};
use super::sinking::Sinking;
use super::slots::{self, Reach};
use crate::operators::table::{KnapTable, Lookup, Pins, Stored};
use crate::operators::version::Version;
use crate::operators::{ScanExec, TotalsExec};
use crate::session::engine::Engine;
use crate::session::runtime::Task;
use crate::session::statement::Execution;
use crate::sql::bind::Parameters;
use crate::sql::text::tokens::Tokens;
use crate::{Result, Rows};

type Operator = Arc<dyn ExecutionPlan>;

const MAX_ATTEMPTS: usize = 4;

pub(super) struct Template {
    slots: Vec<Slot>,
    /// Every other literal, by its number in the statement.
    fixed: Vec<(usize, Fixed)>,
    parameters: usize,
    /// Its leaves all read KnapDB's tables.
    plan: Operator,
    tables: Vec<Arc<Stored>>,
    /// Whether a slot meets one.
    has_decimals: bool,
    context: Arc<TaskContext>,
}

struct Slot {
    literal: usize,
    is_negated: bool,
    data_type: DataType,
}

impl Template {
    /// `None` if the statement cannot be cached, or is wrong.
    pub(super) fn plan(engine: &Engine, task: &Task, sql: &str, literals: &Literals) -> Option<Self> {
        let mut run = Execution::new(engine, task);
        let options = run.state.config_mut().options_mut();
        if options.sql_parser.dialect != Dialect::Generic || options.sql_parser.parse_float_as_decimal {
            return None;
        }
        // Such a filter is state that two operators share, and would carry over to the next run.
        options.set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false").ok()?;
        let tokens = Tokens::new(&run.state, sql, literals.parameters.len()).ok()?;
        let (locations, statement) = (literals.locate(&tokens.all)?, run.parse(&tokens).ok()?);

        // A value that turns out to be of use to the planner is left in the plan, and that is made again.
        let mut reach = Reach { has_expressions: true, closed: Vec::new() };
        let mut attempts = 0..MAX_ATTEMPTS;
        let (slots, plan, has_decimals) = loop {
            let mut statement = attempts.next().map(|_| statement.clone())?;
            let opened = slots::open(&mut statement, &reach);
            let slot = |&(location, is_negated): &slots::Opened| {
                let literal = locations.binary_search(&location).ok()?;
                let value = literals.all[literal].value(is_negated)?;
                Some((Slot { literal, is_negated, data_type: value.data_type() }, value))
            };
            let (slots, values): (Vec<_>, Vec<_>) = opened.iter().map(slot).collect::<Option<_>>()?;
            let parameters = Parameters { values: Some(literals.parameters.to_vec()), slots: values.clone() };
            let planned =
                run.bind(statement, &tokens, parameters).ok().filter(|planned| !planned.has_subqueries)?;
            let mut sinking =
                Sinking { values: &values, options: run.state.config_options(), has_decimal: false };
            match sinking.all(Some(planned.plan).filter(is_repeatable)?).map(|plan| run.physical_plan(&plan))
            {
                Ok(Ok(plan)) => break (slots, plan, sinking.has_decimal),
                Ok(Err(_)) if reach.has_expressions => reach.has_expressions = false,
                Err(stuck) if !stuck.is_empty() => {
                    reach.closed.extend(stuck.into_iter().map(|slot| opened[slot].0))
                }
                _ => return None,
            }
        };
        let mut tables = Vec::new();
        let mut detached = |lookup: &Lookup| {
            tables.push(Arc::clone(&lookup.stored));
            lookup.detached()
        };
        let plan = with_leaves(&plan, &mut |leaf| {
            Some(match leaf {
                Leaf::Scan(scan) => Arc::new(scan.with_lookup(detached(&scan.lookup))),
                Leaf::Totals(totals) => Arc::new(totals.with_lookup(detached(&totals.lookup))),
            })
        })?;
        run.unpin();
        let is_fixed = |(literal, _): &(usize, _)| slots.iter().all(|slot| slot.literal != *literal);
        Some(Self {
            fixed: literals
                .all
                .iter()
                .enumerate()
                .filter(is_fixed)
                .map(|(at, &literal)| (at, Fixed::of(literal)))
                .collect(),
            slots,
            parameters: literals.parameters.len(),
            plan,
            has_decimals,
            tables,
            context: run.state.task_ctx(),
        })
    }

    /// The values for the slots, if the plan serves a statement with these literals.
    fn fit(&self, literals: &Literals) -> Option<Vec<ScalarValue>> {
        let is_same = self.fixed.iter().all(|(at, fixed)| fixed.is(literals.all[*at]));
        (is_same && literals.parameters.len() == self.parameters).then_some(())?;
        let value = |slot: &Slot| {
            Some(literals.all[slot.literal])
                .filter(|literal| !(self.has_decimals && literal.is_cut_by_float()))?
                .value(slot.is_negated)
                .filter(|value| value.data_type() == slot.data_type)
        };
        self.slots.iter().map(value).collect()
    }

    /// Whether the files that it reads, if any, are unchanged.
    pub(super) fn is_current(&self) -> bool {
        self.tables.iter().all(|stored| stored.version.as_ref().is_none_or(Version::is_current))
    }

    /// `None` if the literals do not fit, or the plan does not suit the rows that they choose.
    pub(super) fn run(&self, engine: &Engine, task: &Task, literals: &Literals) -> Option<Result<Rows>> {
        let (slots, pins) = (self.fit(literals)?, Pins::default());
        pins.pin(&self.tables);
        // Only the usual way knows whether an error is one that the query would have come to.
        let ask = |totals: &TotalsExec| {
            let lookup = totals.lookup.rebound(&slots, &pins)?;
            totals.ask(&lookup, &|| task.is_cancelled()).ok().map(|outcome| (lookup, outcome))
        };
        let mut asked = under_projections(&self.plan).map(ask);
        if let Some(Some((_, Ok(groups)))) = &asked {
            return Some(projected(&self.plan, groups.clone()).map(Rows::of_batch));
        }
        let plan = with_leaves(&self.plan, &mut |leaf| {
            Some(match leaf {
                Leaf::Scan(scan) => Arc::new(
                    scan.with_lookup(scan.lookup.rebound(&slots, &pins).filter(|rows| scan.suits(rows))?),
                ),
                Leaf::Totals(totals) => {
                    let (lookup, outcome) = asked.take().unwrap_or_else(|| ask(totals))?;
                    Arc::new(totals.with_outcome(lookup, outcome)?)
                }
            })
        })?;
        Some(Rows::of_plan(plan, Arc::clone(&self.context), task.clone(), &engine.indexer))
    }
}

enum Leaf<'a> {
    Scan(&'a ScanExec),
    Totals(&'a TotalsExec),
}

/// `plan`, not yet run, with what `change` makes of each leaf. `None` if it makes nothing of one.
fn with_leaves(plan: &Operator, change: &mut impl FnMut(Leaf) -> Option<Operator>) -> Option<Operator> {
    if let Some(leaf) = plan.downcast_ref().map(Leaf::Scan).or_else(|| plan.downcast_ref().map(Leaf::Totals))
    {
        return change(leaf);
    }
    let children = plan.children().into_iter().map(|child| with_leaves(child, change));
    let children = children.collect::<Option<Vec<_>>>().filter(|children| !children.is_empty())?;
    plan.with_new_arc_children(Arc::clone(plan), children).and_then(|plan| plan.reset_state()).ok()
}

fn under_projections(plan: &Operator) -> Option<&TotalsExec> {
    plan.downcast_ref::<ProjectionExec>()
        .map_or_else(|| plan.downcast_ref(), |step| under_projections(step.input()))
}

/// Works out a plan of projections over `groups` on the spot, with no streams or tasks.
fn projected(plan: &Operator, groups: RecordBatch) -> Result<RecordBatch> {
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else { return Ok(groups) };
    let groups = projected(projection.input(), groups)?;
    if groups.num_rows() == 0 {
        return Ok(RecordBatch::new_empty(plan.schema()));
    }
    let columns =
        projection.expr().iter().map(|column| column.expr.evaluate(&groups)?.into_array(groups.num_rows()));
    let options = RecordBatchOptions::new().with_row_count(Some(groups.num_rows()));
    Ok(RecordBatch::try_new_with_options(plan.schema(), columns.collect::<Result<_, _>>()?, &options)?)
}

/// Whether the plan reads only KnapDB's tables, through operators that keep nothing between runs, with
/// no function whose value depends on when it is called.
fn is_repeatable(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let varies = |expr: &Expr| {
        Ok(match expr {
            Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            _ => false,
        })
    };
    let is_unfit = |node: &LogicalPlan| match node {
        TableScan(scan) => Ok(KnapTable::behind(&scan.source).is_none()),
        Projection(_) | Filter(_) | Aggregate(_) | Sort(_) | Limit(_) | Join(_) | Window(_)
        | SubqueryAlias(_) => {
            let stop_if = |found| if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
            Ok(node.apply_expressions(|expr| expr.exists(varies).map(stop_if))? == TreeNodeRecursion::Stop)
        }
        _ => Ok(true),
    };
    plan.exists(is_unfit).is_ok_and(|found| !found)
}
