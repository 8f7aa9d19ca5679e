//! Tells a scan under `ORDER BY key LIMIT n` to return only rows that can be among the first.
//! The sort stays in the plan, and orders those few.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use knapdb_store::{Top, is_indexable};

use super::{column_under, scan_under};
use crate::operators::table::KnapTable;
use crate::sql::functions::ordered::ORDERED;

/// Past this many rows, fetching by row id gains little over sorting a scan.
const MAX_TOP_ROWS: usize = 1 << 18;

#[derive(Debug)]
pub(super) struct PushDownTop;

impl OptimizerRule for PushDownTop {
    fn name(&self) -> &str {
        "knapdb_push_down_top"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let Some(table) = table_with_top(&plan) else { return Ok(Transformed::no(plan)) };
        table.in_place_under(plan).map(Transformed::yes)
    }
}

fn table_with_top(plan: &LogicalPlan) -> Option<KnapTable> {
    let LogicalPlan::Sort(sort) = plan else { return None };
    let (rows, first) = (sort.fetch.filter(|&rows| rows <= MAX_TOP_ROWS)?, sort.expr.first()?);
    let key = ORDERED.operand_of(&first.expr).unwrap_or(&first.expr);
    let ((_, table), column) = (scan_under(&sort.input)?, column_under(&sort.input, key)?);
    let top = Top {
        column,
        descending: !first.asc,
        nulls_first: first.nulls_first,
        rows,
        with_ties: sort.expr.len() > 1,
    };
    let is_news = table.top != Some(top) && is_indexable(table.stored.schema.field(column).data_type());
    is_news.then_some(KnapTable { top: Some(top), ..table })
}
