//! The joins of `FROM`.

use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, JoinType, Operator};
use datafusion::sql::sqlparser::ast::{
    Ident, Join, JoinConstraint, JoinOperator, Spanned, TableAlias, TableFactor, TableWithJoins,
};

use super::scope::{Clause, Level, Named, Reach, parts_of};
use super::{Binder, Relation, position, refuse, unsupported, wrong};
use crate::sql::build;
use crate::{Error, Result};

/// Kinds of join that the parser takes for an alias of the table before them.
const UNKNOWN_KINDS: [&str; 2] = ["POSITIONAL", "ASOF"];

fn alias_of(factor: &TableFactor) -> Option<&TableAlias> {
    match factor {
        TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::Function { alias, .. }
        | TableFactor::UNNEST { alias, .. }
        | TableFactor::NestedJoin { alias, .. } => alias.as_ref(),
        _ => None,
    }
}

/// Where the columns to its left stand among all that `factor` can name.
fn reach_of(factor: &TableFactor) -> Clause {
    match factor {
        TableFactor::Derived { lateral: true, .. }
        | TableFactor::Table { args: Some(_), .. }
        | TableFactor::Function { .. }
        | TableFactor::UNNEST { .. } => Clause::Plain("FROM"),
        _ => Clause::Sibling,
    }
}

impl Binder<'_> {
    pub(super) fn from(&mut self, items: Vec<TableWithJoins>) -> Result<Relation> {
        let mut items = items.into_iter();
        let Some(first) = items.next() else {
            return Ok(Relation { plan: build::one_row(), columns: Vec::new() });
        };
        items.try_fold(self.joins(first)?, |left, item| {
            let factors = [&item.relation].into_iter().chain(item.joins.iter().map(|join| &join.relation));
            let clause = factors.map(reach_of).find(|&clause| clause != Clause::Sibling);
            let (right, _) = self
                .within(Level::new(clause.unwrap_or(Clause::Sibling), left.columns.clone()), |binder| {
                    binder.joins(item)
                })?;
            let plan = build::join(left.plan, right.plan, JoinType::Inner, [])?;
            Ok(Relation { plan, columns: [left.columns, right.columns].concat() })
        })
    }

    pub(super) fn joins(&mut self, TableWithJoins { relation, joins }: TableWithJoins) -> Result<Relation> {
        let before_joins =
            [&relation].into_iter().chain(joins.iter().map(|join| &join.relation)).take(joins.len());
        for TableAlias { name, explicit, .. } in before_joins.filter_map(alias_of) {
            if !explicit && name.quote_style.is_none() && UNKNOWN_KINDS.contains(&&*name.value.to_uppercase())
            {
                return Err(unsupported(name.span, format_args!("{name} JOIN")));
            }
        }
        joins.into_iter().try_fold(self.factor(relation)?, |left, join| self.join(left, join))
    }

    pub(super) fn join(
        &mut self,
        left: Relation,
        Join { relation, global, join_operator }: Join,
    ) -> Result<Relation> {
        use JoinOperator as Sql;
        let span = alias_of(&relation).map_or_else(|| relation.span(), |alias| alias.name.span);
        refuse(span, [(global, "GLOBAL JOIN")])?;
        let is_applied = matches!(join_operator, Sql::CrossApply | Sql::OuterApply);
        let (kind, constraint) = match join_operator {
            Sql::Join(on) | Sql::Inner(on) | Sql::CrossJoin(on) | Sql::StraightJoin(on) => {
                (JoinType::Inner, on)
            }
            Sql::Left(on) | Sql::LeftOuter(on) => (JoinType::Left, on),
            Sql::Right(on) | Sql::RightOuter(on) => (JoinType::Right, on),
            Sql::FullOuter(on) => (JoinType::Full, on),
            Sql::Semi(on) | Sql::LeftSemi(on) => (JoinType::LeftSemi, on),
            Sql::Anti(on) | Sql::LeftAnti(on) => (JoinType::LeftAnti, on),
            Sql::RightSemi(on) => (JoinType::RightSemi, on),
            Sql::RightAnti(on) => (JoinType::RightAnti, on),
            Sql::CrossApply => (JoinType::Inner, JoinConstraint::None),
            Sql::OuterApply => (JoinType::Left, JoinConstraint::None),
            Sql::AsOf { .. } => return Err(unsupported(span, "ASOF JOIN")),
            Sql::ArrayJoin | Sql::LeftArrayJoin | Sql::InnerArrayJoin => {
                return Err(unsupported(span, "ARRAY JOIN"));
            }
        };
        let clause = if is_applied { Clause::Plain("FROM") } else { reach_of(&relation) };
        let (right, _) =
            self.within(Level::new(clause, left.columns.clone()), |binder| binder.factor(relation))?;
        let both = [&left.columns[..], &right.columns].concat();
        let (terms, both) = match constraint {
            JoinConstraint::None if kind == JoinType::Inner || is_applied => (Vec::new(), both),
            JoinConstraint::None => return Err(wrong(span, "this join needs ON or USING")),
            JoinConstraint::On(test) => {
                (vec![self.over("ON", &both, |binder| binder.test(test, "ON"))?], both)
            }
            JoinConstraint::Using(names) => {
                let names = names.iter().map(parts_of).collect::<Result<Vec<_>>>()?;
                refuse(span, [(names.iter().any(|name| name.len() > 1), "a table's name in USING")])?;
                self.using(&left.columns, &right.columns, kind, &names.concat())?
            }
            JoinConstraint::Natural => {
                let names = right
                    .columns
                    .iter()
                    .filter(|column| column.is_of(&[]) && column.reach != Reach::Unlisted)
                    .map(|column| Ident::with_span(span, &column.name));
                let is_shared = |name: &Ident| {
                    !self
                        .spellings
                        .among(name, left.columns.iter().filter(|column| column.is_of(&[])))
                        .is_empty()
                };
                self.using(&left.columns, &right.columns, kind, &names.filter(is_shared).collect::<Vec<_>>())?
            }
        };
        let columns = match kind {
            JoinType::LeftSemi | JoinType::LeftAnti => left.columns,
            JoinType::RightSemi | JoinType::RightAnti => right.columns,
            _ => both,
        };
        Ok(Relation { plan: build::join(left.plan, right.plan, kind, terms)?, columns })
    }

    /// The tests of a join on `names`, and its columns. The one that stands for a pair has the value of
    /// the side that is there. Its place is that of the side whose table comes first in the alphabet.
    fn using(
        &self,
        left: &[Named],
        right: &[Named],
        kind: JoinType,
        names: &[Ident],
    ) -> Result<(Vec<Expr>, Vec<Named>)> {
        let (mut columns, mut terms, mut shared) = ([left, right].concat(), Vec::new(), Vec::new());
        for name in names {
            let in_left = self.spellings.position(std::slice::from_ref(name), left)?;
            let in_right = left.len() + self.spellings.position(std::slice::from_ref(name), right)?;
            if columns[in_left].reach == Reach::WithTable {
                return Err(wrong(name.span, format_args!("column {:?} is twice in USING", name.value)));
            }
            let [one, other] = [in_left, in_right].map(|at| columns[at].value.clone());
            let placed = |error| Error::from(error).at(position(name.span));
            terms.push(self.meaning.compare(one.clone(), Operator::Eq, other.clone()).map_err(placed)?);
            let place = if columns[in_right].table < columns[in_left].table { in_right } else { in_left };
            let mut column = columns[place].clone();
            column.reach = Reach::WithoutTable;
            column.value = match kind {
                JoinType::Right => other,
                JoinType::Full => self.meaning.settle(coalesce(vec![one, other])).map_err(placed)?,
                _ => one,
            };
            shared.push((place, column));
            for at in [in_left, in_right] {
                // One that stood for an earlier pair can no longer be named at all.
                if std::mem::replace(&mut columns[at].reach, Reach::WithTable) == Reach::WithoutTable {
                    columns[at].table = None;
                }
            }
        }
        shared.sort_by_key(|(place, _)| std::cmp::Reverse(*place));
        shared.into_iter().for_each(|(place, column)| columns.insert(place, column));
        Ok((terms, columns))
    }
}
