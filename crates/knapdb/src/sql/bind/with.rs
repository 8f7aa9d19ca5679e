//! `WITH`. A named query is bound anew at each use, where it sees what it saw where it was written.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::sql::sqlparser::ast::{
    Cte, Ident, Query, SetExpr, SetOperator, SetQuantifier, With, visit_relations,
};

use super::from::scan_of;
use super::scope::Named;
use super::{Binder, Relation, position, refuse, unsupported, wrong};
use crate::sql::build::{self, outer_references, references, type_of};
use crate::sql::subqueries::{is_repeatable, reads_recursion};
use crate::{Error, Result};

/// One named query.
pub(super) struct Common {
    definition: Arc<Cte>,
    is_recursive: bool,
    is_used_again: bool,
    /// How many queries were open where it was written.
    levels: usize,
    /// Rows that every use must share: those of a query that might not give the same twice, or of the
    /// last round of a recursion.
    shared: Option<Relation>,
}

/// How often each table is named in `query`, by its lower case.
pub(super) fn uses_in(query: &Query) -> HashMap<String, usize> {
    let mut uses = HashMap::new();
    _ = visit_relations(query, |name| {
        name.0
            .last()
            .and_then(|last| last.as_ident())
            .inspect(|last| *uses.entry(last.value.to_lowercase()).or_default() += 1);
        ControlFlow::<()>::Continue(())
    });
    uses
}

fn out_of_parentheses(query: &Query) -> &Query {
    match &*query.body {
        SetExpr::Query(inner) if query.to_string() == format!("({inner})") => out_of_parentheses(inner),
        _ => query,
    }
}

impl Binder<'_> {
    pub(super) fn open(
        &mut self,
        With { recursive, cte_tables, with_token: _ }: With,
        uses: &HashMap<String, usize>,
    ) -> Result<()> {
        let first = self.commons.len();
        for definition in cte_tables {
            let name = &definition.alias.name;
            refuse(name.span, [(definition.from.is_some(), "FROM after a query of WITH")])?;
            if self.commons[first..]
                .iter()
                .any(|other| self.spellings.matches(name, &other.definition.alias.name.value))
            {
                return Err(wrong(name.span, format_args!("WITH has two queries called {:?}", name.value)));
            }
            let own = if recursive { uses_in(&definition.query) } else { HashMap::new() };
            let [all, own] =
                [uses, &own].map(|uses| uses.get(&name.value.to_lowercase()).copied().unwrap_or(0));
            let (is_recursive, is_used_again) = (own > 0, all > own + 1);
            self.commons.push(Common {
                definition: Arc::new(definition),
                is_recursive,
                is_used_again,
                levels: self.levels.len(),
                shared: None,
            });
        }
        Ok(())
    }

    /// The rows of the named query so called, if there is one.
    pub(super) fn common(&mut self, name: &Ident) -> Result<Option<Relation>> {
        let is_it = |common: &Common| {
            let own = &common.definition.alias.name;
            self.spellings.matches(name, &own.value) || self.spellings.matches(own, &name.value)
        };
        let Some(at) = self.commons.iter().rposition(is_it) else { return Ok(None) };
        if self.commons[at].shared.is_none() {
            let Common { ref definition, is_recursive, is_used_again, levels, .. } = self.commons[at];
            let (definition, inner_levels, later) =
                (Arc::clone(definition), self.levels.split_off(levels), self.commons.split_off(at));
            let rows = match is_recursive {
                true => self.recursion(&definition),
                false => self
                    .query((*definition.query).clone())
                    .and_then(|rows| self.aliased(rows, &definition.alias)),
            };
            self.levels.extend(inner_levels);
            self.commons.truncate(at);
            self.commons.extend(later);
            let Relation { plan, columns } = rows?;
            if !is_used_again
                || is_repeatable(&plan)
                || !outer_references(&plan).is_empty()
                || reads_recursion(&plan)
            {
                return Ok(Some(Relation { plan, columns }));
            }
            let plan = self.finished(plan)?;
            self.commons[at].shared =
                Some(Relation { plan: self.unnesting(|unnester| unnester.repeatable(plan))?, columns });
        }
        let Some(Relation { plan, mut columns }) = self.commons[at].shared.clone() else { return Ok(None) };
        let values: Vec<_> = columns.iter().map(|column| column.value.clone()).collect();
        let (renamed, values) = self.namer.define_all("", &values)?;
        columns.iter_mut().zip(values).for_each(|(column, value)| column.value = value);
        Ok(Some(Relation { plan: build::project(plan, renamed)?, columns }))
    }

    fn recursion(&mut self, definition: &Arc<Cte>) -> Result<Relation> {
        let (alias, span) = (&definition.alias, definition.alias.name.span);
        let uses = uses_in(&definition.query);
        let Query { with, body, order_by, limit_clause, fetch, pipe_operators, .. } =
            out_of_parentheses(&definition.query).clone();
        let SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } = *body else {
            // The name in it is then another table's.
            return self.query((*definition.query).clone()).and_then(|rows| self.aliased(rows, alias));
        };
        let has_ending =
            order_by.is_some() || limit_clause.is_some() || fetch.is_some() || !pipe_operators.is_empty();
        let is_by_name =
            !matches!(set_quantifier, SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None);
        refuse(
            span,
            [
                (has_ending, "ORDER BY or LIMIT in a recursive query"),
                (is_by_name, "BY NAME in a recursive query"),
            ],
        )?;
        if !self.state.config_options().execution.enable_recursive_ctes {
            return Err(unsupported(span, "recursive queries, while they are turned off"));
        }
        with.map_or(Ok(()), |with| self.open(with, &uses))?;
        let start = self.body(*left)?;
        let start = self.aliased(start, alias)?;

        let name = self.namer.name(&alias.name.value);
        let field =
            |column: &Named| Ok(Field::new(self.namer.name(&column.name), type_of(&column.value)?, true));
        let schema = Arc::new(Schema::new(start.columns.iter().map(field).collect::<Result<Vec<_>>>()?));
        let last_round = scan_of(name.clone(), Arc::new(CteWorkTable::new(&name, schema)))?;
        let mut columns = start.columns.clone();
        columns.iter_mut().zip(references(&last_round)).for_each(|(column, value)| column.value = value);
        let shared = Some(Relation { plan: last_round, columns });
        self.commons.push(Common {
            definition: Arc::clone(definition),
            is_recursive: false,
            is_used_again: false,
            levels: 0,
            shared,
        });
        let step = self.body(*right)?;
        if !reads_recursion(&step.plan) {
            return self.combined(vec![start, step], SetOperator::Union, set_quantifier, span);
        } else if step.columns.len() != start.columns.len() {
            return Err(wrong(span, "the sides of UNION must have as many columns"));
        }
        let cast =
            |(next, first): (&Named, &Named)| self.meaning.cast(next.value.clone(), &type_of(&first.value)?);
        let next = step.columns.iter().zip(&start.columns).map(cast).collect::<Result<Vec<_>, _>>();
        let (next, _) =
            self.namer.define_all("next", &next.map_err(|error| Error::from(error).at(position(span)))?)?;
        let Relation { plan, mut columns } = start;
        let (renamed, values) = self.namer.define_all("", &references(&plan))?;
        columns.iter_mut().zip(values).for_each(|(column, value)| column.value = value);
        let rounds = LogicalPlanBuilder::from(build::project(plan, renamed)?);
        let rounds = rounds.to_recursive_query(
            name,
            build::project(step.plan, next)?,
            set_quantifier != SetQuantifier::All,
        )?;
        Ok(Relation { plan: rounds.build()?, columns })
    }
}
