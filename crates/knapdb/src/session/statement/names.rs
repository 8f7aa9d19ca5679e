//! Planning so that unquoted names match in any letter case.
//!
//! DataFusion lowers unquoted names and then compares exactly, so it never finds a header `Price`.
//! Where a statement meets such a name, each unquoted word is given the spelling that the name
//! has, and the planner is told to take words as they are. If one word has several spellings
//! (`ID` here, `id` there), the planner's own error says which of them is in scope at each use.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DataFusionError, SchemaError};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Expr, Ident, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::{Location, Token};

use super::syntax::{Mend, Structs, walk};
use super::{Execution, Tokens, unknown_table};
use crate::sql::limits::{self, Limits};
use crate::{Error, Result};

/// Joins a name that is not settled yet to the number of its use. No real name has it.
const MARK: char = '\u{1}';

/// The spellings that a statement can meet, by their lower case.
type Spellings = HashMap<String, BTreeSet<String>>;

impl Execution<'_> {
    /// The statement's logical plan. `edit` may change the statement first, and may be called again.
    pub(crate) fn plan(
        &mut self,
        mut tokens: Tokens,
        mut edit: impl FnMut(&mut Statement),
    ) -> Result<LogicalPlan> {
        let mut statement = tokens.parse()?;
        self.engine.rights().map_or(Limits::OWNER, |_| Limits::GUEST).check_tree(&statement, &tokens)?;
        let (spellings, structs) = self.spellings(&statement, &tokens)?;
        let is_mixed = spellings.iter().any(|(lower, all)| all.iter().any(|spelling| spelling != lower));
        if !is_mixed || !self.state.config_options().sql_parser.enable_ident_normalization {
            walk(&mut statement, &mut Mend(&structs));
            edit(&mut statement);
            return self.try_plan(statement)?.map_err(|error| self.explain(error));
        }

        self.state.config_mut().options_mut().sql_parser.enable_ident_normalization = false;
        let typed = respell(&mut tokens, &spellings);
        let (mut statement, mut settled) = (tokens.parse()?, HashMap::new());
        walk(&mut statement, &mut Mend(&structs));
        loop {
            let mut statement = statement.clone();
            let settle = |name: &mut Ident| {
                if let Some(number) = typed.iter().position(|(at, _)| *at == name.span.start) {
                    name.value = settled
                        .get(&number)
                        .cloned()
                        .unwrap_or_else(|| format!("{}{MARK}{number}", name.value));
                }
            };
            walk(&mut statement, &mut EachColumn(settle));
            edit(&mut statement);
            let error = match self.try_plan(statement)? {
                Ok(plan) => return Ok(plan),
                Err(error) => error,
            };
            let unsettled = missing_column(&error).and_then(|(column, in_scope)| {
                let number: usize = column.name.rsplit_once(MARK)?.1.parse().ok()?;
                Some((number, choose(&typed.get(number)?.1, column, in_scope)))
            });
            if unsettled.is_none_or(|(number, spelling)| settled.insert(number, spelling).is_some()) {
                return Err(self.explain(error));
            }
        }
    }

    fn try_plan(&self, mut statement: Statement) -> Result<Result<LogicalPlan, DataFusionError>> {
        settle_assignments(
            &mut statement,
            self.state.config_options().sql_parser.enable_ident_normalization,
        )?;
        super::copy::settle_format(&mut statement, &self.state)?;
        let plan = self.task.wait(async { Ok::<_, Error>(self.state.statement_to_plan(statement).await) })?;
        plan.as_ref().map_or(Ok(()), limits::check_plan).map(|()| plan)
    }

    /// Those of the columns of the tables that the statement names, and of its quoted words. With
    /// them come the structs in those tables.
    fn spellings(&self, statement: &Statement, tokens: &Tokens) -> Result<(Spellings, Structs)> {
        let (mut spellings, mut structs) = (Spellings::new(), Structs::new());
        let mut add = |name: &String| spellings.entry(name.to_lowercase()).or_default().insert(name.clone());
        for reference in self.state.resolve_table_references(statement)? {
            let Ok(schema) = self.state.schema_for_ref(reference.clone()) else { continue };
            let Some(table) = self.task.wait(schema.table(reference.table()))? else { continue };
            let columns = table.schema();
            columns.fields().iter().for_each(|field| _ = add(field.name()));
            for field in columns.flattened_fields() {
                if let DataType::Struct(fields) = field.data_type() {
                    let names = fields.iter().map(|field| field.name().clone());
                    structs.entry(field.name().to_lowercase()).or_default().extend(names);
                }
            }
        }
        for token in tokens.significant() {
            if let Token::Word(word) = token
                && word.quote_style.is_some()
            {
                add(&word.value);
            }
        }
        Ok((spellings, structs))
    }

    /// Adds a suggestion to DataFusion's error for an unknown table.
    fn explain(&self, error: DataFusionError) -> Error {
        let (error, names) = (Error::from(error), &self.state.config_options().catalog);
        let rest = error.message().strip_prefix(&format!("table '{}.", names.default_catalog));
        let Some((schema, name)) = rest.and_then(|rest| rest.strip_suffix("' not found")?.split_once('.'))
        else {
            return error;
        };
        let explained = if schema == names.default_schema {
            unknown_table(self.engine, name)
        } else {
            Error::statement(format_args!(
                "unknown table {schema}.{name}; a file's name goes in single quotes"
            ))
        };
        explained.at(error.position())
    }
}

/// Gives each unquoted word its one spelling, or else lowers it. Returns those that have several,
/// by where they stand, as they were typed.
fn respell(tokens: &mut Tokens, spellings: &Spellings) -> Vec<(Location, String)> {
    let mut unsettled = Vec::new();
    for token in &mut tokens.all {
        let Token::Word(word) = &mut token.token else { continue };
        if word.quote_style.is_none() {
            let lower = word.value.to_lowercase();
            let known = spellings.get(&lower);
            let only = known.filter(|all| all.len() == 1).and_then(BTreeSet::first);
            let typed = std::mem::replace(&mut word.value, only.cloned().unwrap_or(lower));
            unsettled.extend(known.filter(|all| all.len() > 1).map(|_| (token.span.start, typed)));
        }
    }
    unsettled
}

/// DataFusion takes the columns that an `UPDATE` sets as they are typed, and of two values for one
/// column it keeps the last.
fn settle_assignments(statement: &mut Statement, lowers: bool) -> Result<()> {
    let Statement::Statement(statement) = statement else { return Ok(()) };
    let (ast::Statement::Update(update), mut seen) = (&mut **statement, BTreeSet::new()) else {
        return Ok(());
    };
    for assignment in &mut update.assignments {
        if let ast::AssignmentTarget::ColumnName(name) = &mut assignment.target
            && let Some(ast::ObjectNamePart::Identifier(column)) = name.0.last_mut()
        {
            if lowers && column.quote_style.is_none() {
                column.value = column.value.to_lowercase();
            }
            if !seen.insert(column.value.clone()) {
                return Err(Error::statement(format_args!("column {:?} is set twice", column.value)));
            }
        }
    }
    Ok(())
}

/// Shows its function the last part of each name that stands for a column, if that is unquoted.
struct EachColumn<F>(F);

impl<F: FnMut(&mut Ident)> VisitorMut for EachColumn<F> {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let name = match expr {
            Expr::Identifier(name) => Some(name),
            Expr::CompoundIdentifier(parts) => parts.last_mut(),
            _ => None,
        };
        name.into_iter().filter(|name| name.quote_style.is_none()).for_each(&mut self.0);
        ControlFlow::Continue(())
    }
}

/// The column that the planner did not find, and those that were in scope.
fn missing_column(error: &DataFusionError) -> Option<(&Column, &[Column])> {
    match error {
        DataFusionError::Diagnostic(_, inner) | DataFusionError::Context(_, inner) => missing_column(inner),
        DataFusionError::Collection(errors) => missing_column(errors.first()?),
        DataFusionError::SchemaError(inner, _) => match &**inner {
            SchemaError::FieldNotFound { field, valid_fields } => Some((field, valid_fields)),
            _ => None,
        },
        _ => None,
    }
}

/// The one spelling in scope; of several, the one that was typed, or else the lower case.
fn choose(typed: &str, missing: &Column, in_scope: &[Column]) -> String {
    let lower = typed.to_lowercase();
    let is_candidate = |column: &&Column| {
        let table = |column: &Column| column.relation.as_ref().map(|relation| relation.table().to_owned());
        column.name.to_lowercase() == lower && (missing.relation.is_none() || table(missing) == table(column))
    };
    let candidates: BTreeSet<_> =
        in_scope.iter().filter(is_candidate).map(|column| column.name.as_str()).collect();
    match candidates.first() {
        Some(&only) if candidates.len() == 1 => only.to_owned(),
        _ if candidates.is_empty() || candidates.contains(typed) => typed.to_owned(),
        _ => lower,
    }
}
