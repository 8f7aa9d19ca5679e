//! Names, and what each stands for where it is used.
//!
//! A quoted name matches exactly. An unquoted one matches in any letter case; of several spellings it
//! takes the one that was typed, and else the lower case.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::TableReference;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{Ident, NamedWindowDefinition, ObjectName, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::expression::Bound;
use super::lifted::Lifted;
use super::{Binder, unsupported, wrong};
use crate::Result;
use crate::error::hint;
use crate::sql::build::{references_in, type_of};

/// A column as SQL knows it.
#[derive(Clone)]
pub(super) struct Named {
    pub(super) table: Option<TableReference>,
    pub(super) name: String,
    lower: String,
    pub(super) value: Expr,
    pub(super) reach: Reach,
    pub(super) origin: Origin,
}

/// What a value is the result of, where its type does not say all.
#[derive(Clone, PartialEq)]
pub(super) enum Origin {
    /// `AT TIME ZONE`. As a result of the statement, it is shown in this zone.
    InZone(Arc<str>),
    /// A function such as `row_number`. It is unsigned as a result, and a BIGINT among other numbers.
    Ranking,
    /// A literal with more digits than its float keeps. Among decimals it is this one.
    Digits(datafusion::common::ScalarValue),
    Other,
}

/// How a column can be named. `USING` gives its two columns one that stands for both.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Any,
    WithTable,
    WithoutTable,
    /// A second name for another column, which `*` leaves out.
    Unlisted,
}

impl Named {
    pub(super) fn new(table: Option<TableReference>, name: impl Into<String>, value: Expr) -> Self {
        let name = name.into();
        Self { table, lower: name.to_lowercase(), name, value, reach: Reach::Any, origin: Origin::Other }
    }

    pub(super) fn renamed(self, name: impl Into<String>) -> Self {
        Self { origin: self.origin, ..Self::new(self.table, name, self.value) }
    }

    pub(super) fn also_called(&self, name: &str) -> Self {
        Self { reach: Reach::Unlisted, ..self.clone().renamed(name) }
    }

    pub(super) fn flat_name(&self) -> String {
        self.table.as_ref().map_or_else(|| self.name.clone(), |table| format!("{table}.{}", self.name))
    }

    pub(super) fn is_of(&self, qualifier: &[Ident]) -> bool {
        match (&self.table, self.reach) {
            (_, reach) if qualifier.is_empty() => reach != Reach::WithTable,
            (Some(table), Reach::Any | Reach::WithTable | Reach::Unlisted) => {
                let own = [Some(table.table()), table.schema(), table.catalog()];
                // The parts that the table's name leaves out may be anything.
                qualifier.len() <= own.len()
                    && qualifier
                        .iter()
                        .rev()
                        .zip(own)
                        .all(|(part, own)| own.is_none_or(|own| is_like(&part.value, own)))
            }
            _ => false,
        }
    }
}

fn is_like(one: &str, other: &str) -> bool {
    one.eq_ignore_ascii_case(other) || (!one.is_ascii() && one.to_lowercase() == other.to_lowercase())
}

/// The part of a query that is being bound.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clause {
    Select,
    Where,
    GroupBy,
    Having,
    Qualify,
    OrderBy,
    /// One that has columns and nothing more, by its name.
    Plain(&'static str),
    /// The tables to the left of one that is not marked `LATERAL`. They count only if nothing else has the name.
    Sibling,
}

impl Clause {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Select => "SELECT",
            Self::Where => "WHERE",
            Self::GroupBy => "GROUP BY",
            Self::Having => "HAVING",
            Self::Qualify => "QUALIFY",
            Self::OrderBy => "ORDER BY",
            Self::Plain(name) => name,
            Self::Sibling => "FROM",
        }
    }
}

/// One query that is open.
pub(super) struct Level {
    pub(super) clause: Clause,
    pub(super) columns: Vec<Named>,
    /// The results that have an alias, so far.
    pub(super) aliases: Vec<Named>,
    /// Once the rows are grouped or distinct, the values that are left. An alias goes before another column.
    pub(super) kept: Option<Vec<Expr>>,
    pub(super) windows: Vec<NamedWindowDefinition>,
    pub(super) has_no_table: bool,
    pub(super) is_in_aggregate: bool,
    pub(super) lifted: Lifted,
}

impl Level {
    pub(super) fn new(clause: Clause, columns: Vec<Named>) -> Self {
        Self {
            clause,
            columns,
            aliases: Vec::new(),
            kept: None,
            windows: Vec::new(),
            has_no_table: false,
            is_in_aggregate: false,
            lifted: Lifted::default(),
        }
    }

    pub(super) fn owns(&self, reference: &Expr) -> bool {
        self.columns.iter().any(|column| column.value == *reference) || self.lifted.defines(reference)
    }
}

/// The spellings of names that a statement can meet.
pub(super) struct Spellings {
    ignores_case: bool,
    by_lower_case: HashMap<String, BTreeSet<String>>,
}

impl Spellings {
    pub(super) fn new(ignores_case: bool) -> Self {
        Self { ignores_case, by_lower_case: HashMap::new() }
    }

    pub(super) fn add(&mut self, name: &str) {
        self.by_lower_case.entry(name.to_lowercase()).or_default().insert(name.to_owned());
    }

    /// What a new name is called: in lower case, unless the statement meets it in one other spelling.
    pub(super) fn of(&self, name: &Ident) -> String {
        if name.quote_style.is_some() || !self.ignores_case {
            return name.value.clone();
        }
        let lower = name.value.to_lowercase();
        self.by_lower_case
            .get(&lower)
            .filter(|all| all.len() == 1)
            .and_then(BTreeSet::first)
            .cloned()
            .unwrap_or(lower)
    }

    pub(super) fn matches(&self, name: &Ident, known: &str) -> bool {
        name.value == known
            || (name.quote_style.is_none() && self.ignores_case && is_like(&name.value, known))
    }

    /// Those of `columns` that `name` stands for.
    pub(super) fn among<'a>(
        &self,
        name: &Ident,
        columns: impl IntoIterator<Item = &'a Named>,
    ) -> Vec<&'a Named> {
        let (lower, is_exact) = (name.value.to_lowercase(), name.quote_style.is_some() || !self.ignores_case);
        let mut found: Vec<_> = columns
            .into_iter()
            .filter(|column| if is_exact { column.name == name.value } else { column.lower == lower })
            .collect();
        if found.iter().any(|column| column.reach != Reach::Unlisted) {
            found.retain(|column| column.reach != Reach::Unlisted);
        }
        if let Some(spelling) = [&name.value, &lower]
            .into_iter()
            .find(|&wanted| found.iter().any(|column| column.name == *wanted))
        {
            found.retain(|column| column.name == *spelling);
        }
        found
    }

    /// The one of `columns` that is so named, if any.
    pub(super) fn only<'a>(
        &self,
        qualifier: &[Ident],
        name: &Ident,
        columns: &'a [Named],
    ) -> Result<Option<&'a Named>> {
        match &self.among(name, columns.iter().filter(|column| column.is_of(qualifier)))[..] {
            [] => Ok(None),
            [first, others @ ..] if others.iter().all(|other| other.value == first.value) => Ok(Some(first)),
            several => {
                let names: Vec<_> = several.iter().map(|column| column.flat_name()).collect();
                Err(wrong(
                    name.span,
                    format_args!("column {:?} is ambiguous: it could be {}", name.value, names.join(" or ")),
                ))
            }
        }
    }

    /// The place among `columns` of the one that is so named.
    pub(super) fn position(&self, name: &[Ident], columns: &[Named]) -> Result<usize> {
        let found = name
            .split_last()
            .map(|(last, qualifier)| self.only(qualifier, last, columns))
            .transpose()?
            .flatten();
        let at = found.and_then(|found| columns.iter().position(|column| std::ptr::eq(column, found)));
        at.ok_or_else(|| self.unknown(name, columns))
    }

    fn unknown(&self, name: &[Ident], columns: &[Named]) -> crate::Error {
        let last = name.last().map_or("", |last| &last.value);
        let typed: Vec<_> = name.iter().map(|part| &*part.value).collect();
        let (typed, is_misqualified) =
            (typed.join("."), name.len() > 1 && columns.iter().any(|column| is_like(last, &column.name)));
        let known = columns
            .iter()
            .filter(|column| column.reach != Reach::Unlisted)
            .map(|column| if is_misqualified { column.flat_name() } else { column.name.clone() });
        let hint = hint(if is_misqualified { &typed } else { last }, "columns", known.collect());
        wrong(
            name.first().map_or(Span::empty(), |first| first.span),
            format_args!("unknown column {typed:?}{hint}"),
        )
    }
}

pub(super) fn parts_of(name: &ObjectName) -> Result<Vec<Ident>> {
    let parts = name.0.iter().map(|part| part.as_ident().cloned());
    parts.collect::<Option<_>>().ok_or_else(|| unsupported(name.span(), format_args!("the name {name}")))
}

impl Binder<'_> {
    /// Runs `work` with `level` as the innermost, and gives that back as it then is.
    pub(super) fn within<T>(
        &mut self,
        level: Level,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Level)> {
        let depth = self.levels.len();
        self.levels.push(level);
        let outcome = work(self);
        self.levels.truncate(depth + 1);
        let level = self.levels.remove(depth);
        Ok((outcome?, level))
    }

    /// Runs `work` where `columns` can be named, and aggregates cannot be.
    pub(super) fn over<T>(
        &mut self,
        clause: &'static str,
        columns: &[Named],
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.within(Level::new(Clause::Plain(clause), columns.to_vec()), work).map(|(outcome, _)| outcome)
    }

    /// The innermost. There is one wherever an expression is bound.
    pub(super) fn level(&mut self) -> &mut Level {
        let last = self.levels.len() - 1;
        &mut self.levels[last]
    }

    /// A column, an alias, or a field of either.
    pub(super) fn column(&mut self, parts: &[Ident]) -> Result<Bound> {
        for is_last_resort in [false, true] {
            for level in self.levels.iter().rev() {
                let Some((column, fields)) = self.find(level, parts, is_last_resort)? else { continue };
                let bound = Bound::of_column(column, parts[0].span);
                return fields.iter().try_fold(bound, |parent, field| self.field(parent, field));
            }
        }
        let columns =
            self.levels.iter().rev().map(|level| &level.columns[..]).find(|columns| !columns.is_empty());
        Err(self.spellings.unknown(parts, columns.unwrap_or_default()))
    }

    fn find<'a>(
        &self,
        level: &'a Level,
        parts: &'a [Ident],
        is_last_resort: bool,
    ) -> Result<Option<(&'a Named, &'a [Ident])>> {
        let has_fields =
            |column: &Named| matches!(type_of(&column.value), Ok(DataType::Struct(_) | DataType::Map(..)));
        let mut found = None;
        // In `a.b.c`, `a` is a table before it is a schema.
        let is_table_first = parts.len() > 2 && level.columns.iter().any(|column| column.is_of(&parts[..1]));
        let longest = if is_table_first { 2 } else { parts.len() };
        for at in (0..longest).rev().filter(|_| is_last_resort == (level.clause == Clause::Sibling)) {
            let (column, fields) =
                (self.spellings.only(&parts[..at], &parts[at], &level.columns), &parts[at + 1..]);
            // A result's alias settles which of two columns is meant.
            if column.is_err()
                && parts.len() == 1
                && level.clause != Clause::Where
                && level.clause != Clause::Select
                && let Some(alias) = self.spellings.among(&parts[0], &level.aliases).pop()
            {
                return Ok(Some((alias, fields)));
            }
            found = column?
                .filter(|column| fields.is_empty() || has_fields(column))
                .map(|column| (column, fields));
            if found.is_some() {
                break;
            }
        }
        let is_gone = |column: &Named| {
            let is_kept = |kept: &Vec<Expr>| {
                kept.contains(&column.value)
                    || references_in(&column.value).iter().all(|part| kept.contains(part))
            };
            parts.len() == 1
                && !level.is_in_aggregate
                && level.kept.as_ref().is_some_and(|kept| !is_kept(kept))
        };
        let sees_aliases = is_last_resort == matches!(level.clause, Clause::Select | Clause::Where);
        if !sees_aliases || found.is_some_and(|(column, _)| !is_gone(column)) {
            return Ok(found);
        }
        match self
            .spellings
            .among(&parts[0], &level.aliases)
            .pop()
            .filter(|alias| parts.len() == 1 || has_fields(alias))
        {
            Some(alias)
                if alias.value.is_volatile()
                    && !matches!(level.clause, Clause::OrderBy | Clause::GroupBy)
                    && !level.kept.as_ref().is_some_and(|kept| kept.contains(&alias.value)) =>
            {
                Err(wrong(
                    parts[0].span,
                    format_args!("{:?} would get another value here; work it out in a subquery", alias.name),
                ))
            }
            Some(alias) => Ok(Some((alias, &parts[1..]))),
            None => Ok(found),
        }
    }

    pub(super) fn field(&self, parent: Bound, name: &Ident) -> Result<Bound> {
        let spelling = match type_of(&parent.value)? {
            DataType::Struct(fields) => {
                let fields: Vec<_> =
                    fields.iter().map(|field| Named::new(None, field.name(), Expr::default())).collect();
                let known =
                    || hint(&name.value, "fields", fields.iter().map(|field| field.name.clone()).collect());
                let found = self.spellings.among(name, &fields).pop().map(|field| field.name.clone());
                found.ok_or_else(|| {
                    wrong(name.span, format_args!("field {:?} not found in struct{}", name.value, known()))
                })?
            }
            _ => self.spellings.of(name),
        };
        let name = format!("{}[{spelling}]", parent.name);
        Ok(Bound::new(self.meaning.settle(get_field(parent.value, spelling))?, name, parent.span))
    }
}
