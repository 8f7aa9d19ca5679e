//! A physical plan that can run again with other values in its slots.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::Dialect;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::literals::{Fixed, Literals};
use super::slots;
use crate::engine::Engine;
use crate::exec::{ScanExec, TotalsExec};
use crate::provider::{KnapTable, Lookup};
use crate::runtime::Task;
use crate::source::Version;
use crate::statement::{Run, Tokens, with_parameters};
use crate::{Result, Rows};

pub(super) struct Template {
    slots: Vec<Slot>,
    /// Every other literal, by its number in the statement.
    fixed: Vec<(usize, Fixed)>,
    parameters: usize,
    /// A chain of operators over one KnapDB table.
    plan: Arc<dyn ExecutionPlan>,
    /// Whether the store groups its rows.
    is_grouped: bool,
    lookup: Lookup,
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
        let mut run = Run::new(engine, task);
        let options = run.state.config_mut().options_mut();
        if options.sql_parser.dialect != Dialect::Generic || options.sql_parser.parse_float_as_decimal {
            return None;
        }
        // Such a filter is state that two operators share, and would carry over to the next run.
        options.set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false").ok()?;
        let tokens = Tokens::new(&run.state, sql, literals.parameters.len()).ok()?;
        let (locations, mut opened) = (literals.locate(&tokens.all)?, Vec::new());
        let plan =
            run.plan(tokens, |statement| opened = slots::open(statement)).ok().filter(is_repeatable)?;

        let slot = |&(location, is_negated): &slots::Opened| {
            let literal = locations.binary_search(&location).ok()?;
            let value = literals.all[literal].value(is_negated)?;
            Some((Slot { literal, is_negated, data_type: value.data_type() }, value))
        };
        let (slots, values): (Vec<_>, Vec<_>) = opened.iter().map(slot).collect::<Option<_>>()?;
        let plan = with_parameters(slots::absorb(plan, &values).ok()?, literals.parameters).ok()?;
        let plan = run.physical_plan(&plan).ok()?;
        let lookup = leaf_lookup(&plan)?.detached();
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
            is_grouped: plan
                .exists(|node| {
                    Ok(node.downcast_ref::<TotalsExec>().is_some_and(|totals| totals.key.is_some()))
                })
                .ok()?,
            plan: with_lookup(&plan, &lookup)?,
            lookup,
            context: run.state.task_ctx(),
        })
    }

    /// The values for the slots, if the plan serves a statement with these literals.
    pub(super) fn fit(&self, literals: &Literals) -> Option<Vec<ScalarValue>> {
        let is_same = self.fixed.iter().all(|(at, fixed)| fixed.is(literals.all[*at]));
        (is_same && literals.parameters.len() == self.parameters).then_some(())?;
        let value = |slot: &Slot| {
            literals.all[slot.literal]
                .value(slot.is_negated)
                .filter(|value| value.data_type() == slot.data_type)
        };
        self.slots.iter().map(value).collect()
    }

    /// Whether the file that it reads, if any, is unchanged.
    pub(super) fn is_current(&self) -> bool {
        self.lookup.stored.version.as_ref().is_none_or(Version::is_current)
    }

    /// `None` if a value is of no use to its filter, or the table has outgrown the plan.
    pub(super) fn run(&self, engine: &Engine, task: &Task, slots: &[ScalarValue]) -> Option<Result<Rows>> {
        let lookup = self.lookup.rebound(slots)?;
        let is_outgrown = |node: &Arc<dyn ExecutionPlan>| {
            Ok(node.downcast_ref::<TotalsExec>().is_some_and(|totals| !totals.suits(&lookup)))
        };
        (!self.is_grouped || !self.plan.exists(is_outgrown).ok()?).then_some(())?;
        if let Some(row) = on_the_spot(&self.plan, &lookup) {
            return Some(row.map(Rows::of_batch));
        }
        Some(Rows::of_plan(
            with_lookup(&self.plan, &lookup)?,
            Arc::clone(&self.context),
            task.clone(),
            &engine.indexer,
        ))
    }
}

/// `plan` over other rows, not yet run.
fn with_lookup(plan: &Arc<dyn ExecutionPlan>, lookup: &Lookup) -> Option<Arc<dyn ExecutionPlan>> {
    let fresh = Arc::clone(plan).transform_up(|node| {
        Ok(Transformed::yes(match (node.downcast_ref::<ScanExec>(), node.downcast_ref::<TotalsExec>()) {
            (Some(scan), _) => Arc::new(scan.with_lookup(lookup.clone())),
            (_, Some(totals)) => Arc::new(totals.with_lookup(lookup.clone())),
            _ => node.reset_state()?,
        }))
    });
    Some(fresh.ok()?.data)
}

/// Works out a plan of totals and projections on the spot, with no streams or tasks.
fn on_the_spot(plan: &Arc<dyn ExecutionPlan>, lookup: &Lookup) -> Option<Result<RecordBatch>> {
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else {
        return Some(plan.downcast_ref::<TotalsExec>()?.compute(lookup).map(|(row, _)| row));
    };
    Some(on_the_spot(projection.input(), lookup)?.and_then(|row| {
        let columns =
            projection.expr().iter().map(|column| column.expr.evaluate(&row)?.into_array(row.num_rows()));
        let options = RecordBatchOptions::new().with_row_count(Some(row.num_rows()));
        Ok(RecordBatch::try_new_with_options(plan.schema(), columns.collect::<Result<_, _>>()?, &options)?)
    }))
}

fn leaf_lookup(plan: &Arc<dyn ExecutionPlan>) -> Option<&Lookup> {
    match plan.children()[..] {
        [only] => leaf_lookup(only),
        [] => plan
            .downcast_ref::<ScanExec>()
            .map(|scan| &scan.lookup)
            .or(plan.downcast_ref::<TotalsExec>().map(|totals| &totals.lookup)),
        _ => None,
    }
}

/// Whether the plan reads one KnapDB table, through operators that keep nothing between runs, with
/// no function whose value depends on when it is called.
fn is_repeatable(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let varies = |expr: &Expr| {
        Ok(match expr {
            Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::SetComparison(_)
            | Expr::ScalarVariable(..) => true,
            _ => false,
        })
    };
    let is_unfit = |node: &LogicalPlan| match node {
        TableScan(scan) => Ok(KnapTable::behind(&scan.source).is_none()),
        Projection(_) | Filter(_) | Aggregate(_) | Sort(_) | Limit(_) | Distinct(_) | SubqueryAlias(_) => {
            let stop_if = |found| if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
            Ok(node.apply_expressions(|expr| expr.exists(varies).map(stop_if))? == TreeNodeRecursion::Stop)
        }
        _ => Ok(true),
    };
    plan.exists(is_unfit).is_ok_and(|found| !found)
}
