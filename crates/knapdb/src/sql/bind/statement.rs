//! A whole statement.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{
    Analyze, CreateIndex, DdlStatement, DescribeTable, Explain, LogicalPlan, PlanType, Prepare,
    ToStringifiedPlan,
};
use datafusion::sql::parser::{CopyToSource, CopyToStatement, ExplainStatement, Statement};
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{
    self, DescribeAlias, Ident, ObjectName, Query, SetExpr, Spanned, Statement as Sql, Value,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Span;

use super::definitions::{Constraints, Prepared, View};
use super::scope::parts_of;
use super::{Binder, refuse, unsupported, wrong};
use crate::sql::build::referred;
use crate::sql::functions::zones::zone_named;
use crate::{Error, Result};

pub(crate) struct Planned {
    pub(crate) plan: LogicalPlan,
    /// What the statement defines, where its plan has no room for that.
    pub(crate) defined: Option<Defined>,
    pub(crate) has_subqueries: bool,
}

pub(crate) enum Defined {
    Table(SchemaRef, Constraints),
    /// With whether it is to be made only if there is none.
    View(Arc<View>, bool),
    Prepared(Arc<Prepared>),
    /// Nothing, but views go with what it drops.
    Cascade,
}

/// Stands for ours in a statement that DataFusion plans around a query.
fn any_query() -> Result<Box<Query>> {
    let parsed =
        Parser::new(&GenericDialect).try_with_sql("SELECT 1").and_then(|mut parser| parser.parse_query());
    Ok(parsed.map_err(datafusion::common::DataFusionError::from)?)
}

impl Binder<'_> {
    pub(crate) fn bind(mut self, statement: Statement) -> Result<Planned> {
        self.statement(statement)
    }

    pub(super) fn planned_as(&self, plan: LogicalPlan, defined: Option<Defined>) -> Planned {
        Planned { plan, defined, has_subqueries: self.has_subqueries }
    }

    fn left_to_datafusion(&self, statement: &Statement) -> Result<LogicalPlan> {
        self.planned(|planner| planner.statement_to_plan(statement.clone())).map_err(|error| {
            let is_dump =
                error.message().starts_with("not supported") && error.message().contains(['{', '(']);
            if is_dump { unsupported(Span::empty(), statement) } else { error }
        })
    }

    fn statement(&mut self, statement: Statement) -> Result<Planned> {
        let plan = match statement {
            Statement::Statement(statement) => return self.standard(*statement),
            Statement::CopyTo(copy) => self.copy(copy)?,
            Statement::Explain(ExplainStatement { options, statement }) => {
                let any = Box::new(Statement::Statement(Box::new(Sql::Query(any_query()?))));
                self.explained(&Statement::Explain(ExplainStatement { options, statement: any }), *statement)?
            }
            Statement::CreateExternalTable(ref table) => {
                let options = table
                    .columns
                    .iter()
                    .flat_map(|column| column.options.iter().map(move |option| (column, &option.option)));
                for (column, option) in options {
                    use ast::ColumnOption::*;
                    let is_known = matches!(
                        option,
                        Null | NotNull | Default(_) | PrimaryKey(_) | Unique(_) | Comment(_)
                    );
                    refuse(column.name.span, [(!is_known, &format!("{option} for a column"))])?;
                }
                self.left_to_datafusion(&statement)?
            }
            Statement::Reset(_) => self.left_to_datafusion(&statement)?,
        };
        Ok(self.planned_as(plan, None))
    }

    fn standard(&mut self, statement: Sql) -> Result<Planned> {
        let is_description = |alias| matches!(alias, DescribeAlias::Describe | DescribeAlias::Desc);
        let plan = match statement {
            Sql::Query(mut query) => {
                if let SetExpr::Select(select) = &mut *query.body
                    && let Some(into) = select.into.take()
                {
                    let create =
                        CreateTableBuilder::new(into.name).query(Some(query)).temporary(into.temporary);
                    return self.create_table(create.build());
                }
                let rows = self.query(*query)?;
                self.result(rows)?
            }
            Sql::Insert(insert) => self.insert(insert)?,
            Sql::Update(update) => self.update(update)?,
            Sql::Delete(delete) => self.delete(delete)?,
            Sql::Merge(merge) => return Err(unsupported(merge.span(), "MERGE")),
            Sql::CreateTable(create) => return self.create_table(create),
            Sql::CreateView(create) => return self.create_view(create),
            Sql::CreateIndex(index) => self.create_index(index)?,
            Sql::Prepare { name, data_types, statement } => {
                return self.prepare(&name, &data_types, *statement);
            }
            Sql::Execute {
                name: Some(name),
                parameters,
                immediate: false,
                output: false,
                default: false,
                into,
                using,
                has_parentheses: _,
            } if into.is_empty() && using.is_empty() => {
                return self.execute(&name, parameters);
            }
            Sql::ExplainTable { describe_alias, hive_format: None, table_name, has_table_keyword: _ }
                if is_description(describe_alias) =>
            {
                let rows = self.named_table(&table_name)?;
                described(&self.result(rows)?)?
            }
            Sql::Explain { describe_alias, statement, .. } if is_description(describe_alias) => {
                match *statement {
                    Sql::Query(query) => described(&self.standard(Sql::Query(query))?.plan)?,
                    other => {
                        return Err(unsupported(other.span(), "DESCRIBE of other than a table or a query"));
                    }
                }
            }
            mut explain @ Sql::Explain { .. } => {
                let Sql::Explain { statement, .. } = &mut explain else {
                    return Err(unsupported(Span::empty(), explain));
                };
                let inner = std::mem::replace(statement, Box::new(Sql::Query(any_query()?)));
                self.explained(&Statement::Statement(Box::new(explain)), Statement::Statement(inner))?
            }
            Sql::Set(ast::Set::SetTimeZone { local: false, value }) => {
                let variable = ObjectName::from(vec![Ident::new("timezone")]);
                return self.standard(Sql::Set(ast::Set::SingleAssignment {
                    scope: None,
                    hivevar: false,
                    variable,
                    values: vec![value],
                }));
            }
            drop @ Sql::Drop { cascade: true, .. } => {
                return Ok(self.planned_as(self.other(drop)?, Some(Defined::Cascade)));
            }
            other => self.other(other)?,
        };
        Ok(self.planned_as(plan, None))
    }

    /// One with no query in it.
    fn other(&self, statement: Sql) -> Result<LogicalPlan> {
        let has_options = match &statement {
            Sql::CreateSchema { with, options, default_collate_spec, clone, .. } => {
                with.is_some() || options.is_some() || default_collate_spec.is_some() || clone.is_some()
            }
            Sql::CreateDatabase { db_name, if_not_exists, .. } => {
                statement.to_string()
                    != format!(
                        "CREATE DATABASE {}{db_name}",
                        if *if_not_exists { "IF NOT EXISTS " } else { "" }
                    )
            }
            Sql::Drop { temporary, table, .. } => *temporary || table.is_some(),
            Sql::ExplainTable { .. } | Sql::Execute { .. } => true,
            _ => false,
        };
        refuse(Span::empty(), [(has_options, &statement.to_string())])?;
        let mut plan = self.left_to_datafusion(&Statement::Statement(Box::new(statement.clone())))?;
        if let LogicalPlan::Statement(datafusion::logical_expr::Statement::SetVariable(set)) = &mut plan
            && set.variable == "datafusion.execution.time_zone"
        {
            // An unquoted name has lost its capitals.
            if let Sql::Set(ast::Set::SingleAssignment { values, .. }) = &statement
                && let [ast::Expr::Identifier(name)] = &values[..]
            {
                set.value.clone_from(&name.value);
            }
            if ["default", "local"].contains(&&*set.value.to_lowercase()) {
                let variable = set.variable.clone();
                return Ok(LogicalPlan::Statement(datafusion::logical_expr::Statement::ResetVariable(
                    datafusion::logical_expr::ResetVariable { variable },
                )));
            }
            set.value = if set.value.eq_ignore_ascii_case("utc") {
                "UTC".into()
            } else {
                std::mem::take(&mut set.value)
            };
            zone_named(&set.value).map_err(|error| Error::new(crate::ErrorKind::Setting, error.message()))?;
        }
        Ok(plan)
    }

    /// `frame` is the statement with another in place of `inner`.
    fn explained(&mut self, frame: &Statement, inner: Statement) -> Result<LogicalPlan> {
        let plan = Arc::new(self.statement(inner)?.plan);
        match (self.left_to_datafusion(frame)?, &*plan) {
            (_, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_)) => {
                Err(unsupported(Span::empty(), "EXPLAIN of EXPLAIN"))
            }
            (LogicalPlan::Analyze(analyze), _) => {
                Ok(LogicalPlan::Analyze(Analyze { input: plan, ..analyze }))
            }
            (LogicalPlan::Explain(explain), _) => {
                let stringified_plans = vec![plan.to_stringified(PlanType::InitialLogicalPlan)];
                Ok(LogicalPlan::Explain(Explain { plan, stringified_plans, ..explain }))
            }
            (other, _) => Ok(other),
        }
    }

    fn copy(&mut self, mut copy: CopyToStatement) -> Result<LogicalPlan> {
        let rows = match std::mem::replace(&mut copy.source, CopyToSource::Query(any_query()?)) {
            CopyToSource::Relation(name) => self.named_table(&name)?,
            CopyToSource::Query(query) => self.query(*query)?,
        };
        let key = |name: String| {
            let name = name
                .strip_prefix('"')
                .and_then(|name| name.strip_suffix('"'))
                .map_or(Ident::new(&name), |quoted| Ident::with_quote('"', quoted));
            Ok(rows.columns[self.spellings.position(&[name], &rows.columns)?].name.clone())
        };
        let partition_by =
            std::mem::take(&mut copy.partitioned_by).into_iter().map(key).collect::<Result<_>>()?;
        match self.left_to_datafusion(&Statement::CopyTo(copy))? {
            LogicalPlan::Copy(copy) => Ok(LogicalPlan::Copy(datafusion::logical_expr::dml::CopyTo {
                input: Arc::new(self.result(rows)?),
                partition_by,
                ..copy
            })),
            other => Ok(other),
        }
    }

    /// An index changes no answer, so how it is to be laid out makes no difference.
    fn create_index(&mut self, index: ast::CreateIndex) -> Result<LogicalPlan> {
        let span = index.table_name.span();
        refuse(span, [(index.unique, "a UNIQUE index"), (index.predicate.is_some(), "WHERE in an index")])?;
        let table = self.table_name(&index.table_name)?;
        let columns = self.named_table(&index.table_name)?.columns;
        let column = |key: ast::IndexColumn| {
            let key = self.over("CREATE INDEX", &columns, |binder| binder.expr(key.column.expr))?;
            match referred(&key.value) {
                Some(column) => Ok(datafusion::logical_expr::Expr::Column(column.clone()).sort(true, false)),
                None => Err(wrong(
                    Span::empty(),
                    format_args!("only a column can be indexed, and not {}", key.name),
                )),
            }
        };
        Ok(LogicalPlan::Ddl(DdlStatement::CreateIndex(CreateIndex {
            columns: index.columns.into_iter().map(column).collect::<Result<_>>()?,
            name: None,
            table,
            using: None,
            unique: false,
            if_not_exists: index.if_not_exists,
            schema: Arc::new(DFSchema::empty()),
        })))
    }

    fn prepare(&mut self, name: &Ident, types: &[ast::DataType], statement: Sql) -> Result<Planned> {
        let types: Vec<_> = types.iter().map(|of| self.field_of(of)).collect::<Result<_>>()?;
        let nulls = types.iter().map(|field| datafusion::common::ScalarValue::try_from(field.data_type()));
        self.parameters.values =
            Some(nulls.collect::<Result<Vec<_>, _>>()?).filter(|values| !values.is_empty());
        let input = Arc::new(self.standard(statement.clone())?.plan);
        if let LogicalPlan::Dml(_) = *input {
            return Err(unsupported(Span::empty(), "PREPARE of a change; run it with parameters instead"));
        }
        let prepare = Prepare { name: self.spellings.of(name).to_lowercase(), fields: types.clone(), input };
        let defined = Defined::Prepared(Arc::new(Prepared { statement, types }));
        Ok(self.planned_as(
            LogicalPlan::Statement(datafusion::logical_expr::Statement::Prepare(prepare)),
            Some(defined),
        ))
    }

    fn execute(&mut self, name: &ObjectName, arguments: Vec<ast::Expr>) -> Result<Planned> {
        let (span, own) =
            (name.span(), parts_of(name)?.pop().map(|name| name.value.to_lowercase()).unwrap_or_default());
        let prepared = self
            .catalog
            .prepared(&own)
            .ok_or_else(|| wrong(span, format_args!("prepared statement {own:?} does not exist")))?;
        let mut wanted = prepared.types.len();
        _ = ast::visit_expressions(&prepared.statement, |expr| {
            if let ast::Expr::Value(value) = expr
                && let Value::Placeholder(name) = &value.value
            {
                wanted = wanted.max(name[1..].parse().unwrap_or(0));
            }
            std::ops::ControlFlow::<()>::Continue(())
        });
        if wanted != arguments.len() {
            return Err(wrong(
                span,
                format_args!("{own} takes {wanted} parameter(s), but was given {}", arguments.len()),
            ));
        }
        let mut values = Vec::new();
        for (at, argument) in arguments.into_iter().enumerate() {
            let bound = self.over("EXECUTE", &[], |binder| binder.expr(argument))?;
            let value = match prepared.types.get(at) {
                Some(field) => self.meaning.cast(bound.value, field.data_type())?,
                None => bound.value,
            };
            values.push(
                self.meaning
                    .constant(&value)?
                    .ok_or_else(|| wrong(bound.span, "EXECUTE takes only constants"))?,
            );
        }
        self.parameters.values = Some(values);
        self.standard(prepared.statement.clone())
    }
}

fn described(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let output_schema = Arc::new(DFSchema::try_from(LogicalPlan::describe_schema())?);
    Ok(LogicalPlan::DescribeTable(DescribeTable { schema: Arc::clone(plan.schema().inner()), output_schema }))
}
