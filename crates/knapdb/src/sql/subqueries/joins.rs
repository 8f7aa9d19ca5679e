//! Lateral joins, and subqueries in `ON`.

use std::sync::Arc;

use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use super::forms::exists;
use super::{Matched, Unnester, has_pending};
use crate::sql::build::{self, has, null, outer_references, references, references_in, type_of, unplaced};

impl Unnester<'_> {
    pub(super) fn join(&self, join: Join) -> Result<LogicalPlan> {
        let test = join.filter.as_ref().map(|test| unplaced(test, &[&join.left, &join.right])).transpose()?;
        let terms = test.into_iter().flat_map(split_conjunction_owned).collect();
        let left = self.unnest(Arc::unwrap_or_clone(join.left))?;
        self.joined(left, Arc::unwrap_or_clone(join.right), join.join_type, terms)
    }

    /// `left` is unnested, and `right` is not.
    fn joined(
        &self,
        left: LogicalPlan,
        right: LogicalPlan,
        kind: JoinType,
        terms: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        use JoinType::*;
        let is_lateral = !outer_references(&right).is_empty();
        let (pending, plain): (Vec<_>, Vec<_>) = terms.into_iter().partition(has_pending);
        let is_of_right = |term: &Expr| references_in(term).iter().all(|reference| has(&right, reference));
        match kind {
            Right | RightSemi | RightAnti | Full if is_lateral => {
                not_impl_err!("a RIGHT or FULL join whose right side refers to its left")
            }
            _ if pending.is_empty() && !is_lateral => build::join(left, self.unnest(right)?, kind, plain),
            Inner if !pending.is_empty() => self.filter(self.joined(left, right, kind, plain)?, pending),
            Right | RightSemi | RightAnti => {
                self.joined(self.unnest(right)?, left, kind.swap(), [pending, plain].concat())
            }
            Full => self.full(left, self.unnest(right)?, [pending, plain].concat()),
            _ if !is_lateral && pending.iter().all(is_of_right) => {
                build::join(left, self.filter(self.unnest(right)?, pending)?, kind, plain)
            }
            _ => {
                let (left, Matched { rows, terms }) = self.matched(left, &build::filter(right, pending)?)?;
                build::join(left, rows, kind, terms.into_iter().chain(plain))
            }
        }
    }

    /// A left join, and the right rows that have no partner.
    fn full(&self, left: LogicalPlan, right: LogicalPlan, terms: Vec<Expr>) -> Result<LogicalPlan> {
        let (left, right) = (self.repeatable(left)?, self.repeatable(right)?);
        let columns = [references(&left), references(&right)].concat();
        let nulls = references(&left).into_iter().map(|column| null(&type_of(&column)?));
        let padded = nulls.chain(references(&right).into_iter().map(Ok)).collect::<Result<_>>()?;
        let alone = self
            .filter(right.clone(), vec![build::not(exists(build::filter(left.clone(), terms.clone())?))])?;
        let kept = self.joined(left, right, JoinType::Left, terms)?;
        build::union(vec![(kept, columns.clone()), (alone, padded)], &columns)
    }
}
