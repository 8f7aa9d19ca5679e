//! `CREATE TABLE`, `CREATE VIEW` and `PREPARE`, and what is kept of each.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Column, DFSchema, ScalarValue, TableReference, plan_err};
use datafusion::logical_expr::{
    CreateMemoryTable, DdlStatement, EmptyRelation, Expr, LogicalPlan, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{
    self, CheckConstraint, ColumnOption, ConstraintCharacteristics, CreateTable, CreateTableOptions,
    CreateView, HiveFormat, Ident, IndexColumn, NullsDistinctOption, Query, Spanned, TableAlias,
    TableAliasColumnDef, TableConstraint,
};

use super::scope::Named;
use super::statement::{Defined, Planned};
use super::{Binder, Relation, Table, refuse, unsupported, wrong};
use crate::sql::build::{self, has_subquery, type_of};
use crate::{Error, Result};

/// What a table's rows were declared to keep to.
#[derive(Clone, Default)]
pub(crate) struct Constraints {
    pub(crate) keys: Vec<Key>,
    pub(crate) checks: Vec<Check>,
}

#[derive(Clone)]
pub(crate) struct Key {
    pub(crate) columns: Vec<usize>,
    pub(crate) is_primary: bool,
    /// Whether rows with a NULL in it never clash.
    pub(crate) nulls_differ: bool,
}

#[derive(Clone)]
pub(crate) struct Check {
    pub(crate) text: String,
    /// Its columns have no table.
    pub(crate) test: Expr,
}

/// A view is its query, and is bound at each use. So it sees the tables that have those names then.
pub(crate) struct View {
    query: Query,
    columns: Vec<Ident>,
    parameters: Vec<ScalarValue>,
    files: Vec<(TableReference, Table)>,
    /// As it was when the view was made.
    schema: SchemaRef,
    text: String,
}

/// A prepared statement is bound at each run too.
pub(crate) struct Prepared {
    pub(super) statement: ast::Statement,
    pub(super) types: Vec<FieldRef>,
}

fn check_plain(characteristics: Option<ConstraintCharacteristics>, name: &Ident) -> Result<()> {
    let is_later = characteristics.is_some_and(|it| {
        it.deferrable == Some(true) || it.initially == Some(ast::DeferrableInitial::Deferred)
    });
    refuse(name.span, [(is_later, "a DEFERRABLE constraint")])
}

impl Binder<'_> {
    pub(super) fn create_table(&mut self, create: CreateTable) -> Result<Planned> {
        let CreateTable { name, columns, mut constraints, query, or_replace, if_not_exists, .. } =
            create.clone();
        let span = name.span();
        let understood = CreateTableBuilder::new(name.clone())
            .columns(columns.clone())
            .constraints(constraints.clone())
            .query(query.clone());
        let understood = understood.or_replace(or_replace).if_not_exists(if_not_exists);
        let understood = understood
            .hive_formats(create.hive_formats.clone().filter(|formats| *formats == HiveFormat::default()));
        refuse(
            span,
            [
                (create.temporary, "temporary tables"),
                (understood.build() != create, "options of CREATE TABLE"),
            ],
        )?;

        let (mut fields, mut column_defaults) = (Vec::new(), Vec::new());
        for column in &columns {
            let field = Field::clone(
                &*self
                    .field_of(&column.data_type)
                    .map_err(|error| error.at(super::position(column.name.span)))?,
            );
            let mut field = field.with_name(self.spellings.of(&column.name));
            let own = || vec![IndexColumn::from(column.name.clone())];
            let count = |is_it: fn(&ColumnOption) -> bool| {
                column.options.iter().filter(|own| is_it(&own.option)).count()
            };
            if count(|option| matches!(option, ColumnOption::Default(_))) > 1
                || count(|option| *option == ColumnOption::Null)
                    * count(|option| *option == ColumnOption::NotNull)
                    > 0
            {
                return Err(wrong(
                    column.name.span,
                    format_args!("the clauses of column {} contradict each other", column.name),
                ));
            }
            for option in &column.options {
                match option.option.clone() {
                    ColumnOption::Null | ColumnOption::Comment(_) => {}
                    ColumnOption::NotNull => field.set_nullable(false),
                    ColumnOption::Default(value) => {
                        let value = self.over("DEFAULT", &[], |binder| binder.expr(value))?;
                        refuse(value.span, [(has_subquery(&value.value), "a subquery in DEFAULT")])?;
                        column_defaults.push((field.name().clone(), value.value_for(field.data_type())));
                    }
                    ColumnOption::PrimaryKey(key) => {
                        constraints.push(ast::PrimaryKeyConstraint { columns: own(), ..key }.into())
                    }
                    ColumnOption::Unique(key) => {
                        constraints.push(ast::UniqueConstraint { columns: own(), ..key }.into())
                    }
                    ColumnOption::Check(check) => constraints.push(check.into()),
                    other => return Err(unsupported(column.name.span, format_args!("{other} for a column"))),
                }
            }
            fields.push(Arc::new(field));
        }
        let input = match query {
            Some(query) => {
                let rows = if fields.is_empty() {
                    self.query(*query)?
                } else {
                    self.new_rows(*query, None, &fields, span)?
                };
                self.result(self.projected(rows.plan, rows.columns)?)?
            }
            None => LogicalPlan::EmptyRelation(EmptyRelation {
                produce_one_row: false,
                schema: Arc::new(unique(&fields)?),
            }),
        };
        // Only a declared column is NOT NULL; one that happens to start without NULLs may gain some.
        let field = |(at, field): (usize, &FieldRef)| {
            Field::clone(field).with_nullable(fields.get(at).is_none_or(|own| own.is_nullable()))
        };
        let schema =
            Arc::new(Schema::new(input.schema().fields().iter().enumerate().map(field).collect::<Vec<_>>()));
        let constraints = self.constraints(constraints, &schema)?;
        let create = CreateMemoryTable {
            name: self.table_name(&name)?,
            constraints: Default::default(),
            input: Arc::new(input),
            if_not_exists,
            or_replace,
            column_defaults,
            temporary: false,
        };
        Ok(self.planned_as(
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)),
            Some(Defined::Table(schema, constraints)),
        ))
    }

    fn constraints(&mut self, written: Vec<TableConstraint>, schema: &Schema) -> Result<Constraints> {
        let column = |field: &FieldRef| {
            Named::new(
                None,
                field.name(),
                build::reference(Column::from_name(field.name()), field.data_type().clone()),
            )
        };
        let (known, mut constraints): (Vec<_>, _) =
            (schema.fields().iter().map(column).collect(), Constraints::default());
        for constraint in written {
            let span = constraint.span();
            let (columns, is_primary, nulls_differ, characteristics) = match constraint {
                TableConstraint::PrimaryKey(key) => (key.columns, true, true, key.characteristics),
                TableConstraint::Unique(key) => (
                    key.columns,
                    false,
                    key.nulls_distinct != NullsDistinctOption::NotDistinct,
                    key.characteristics,
                ),
                TableConstraint::Check(CheckConstraint { expr, enforced, name: _ }) => {
                    let text = expr.to_string();
                    let test = self.over("CHECK", &known, |binder| binder.test(*expr, "CHECK"))?;
                    refuse(span, [(has_subquery(&test), "a subquery in CHECK")])?;
                    let rows = LogicalPlan::EmptyRelation(EmptyRelation {
                        produce_one_row: false,
                        schema: Arc::new(unique(schema.fields())?),
                    });
                    let check = Check { text, test: build::placed(test, &[&rows])? };
                    constraints.checks.extend((enforced != Some(false)).then_some(check));
                    continue;
                }
                other => return Err(unsupported(span, other)),
            };
            if is_primary && constraints.keys.iter().any(|key| key.is_primary) {
                return Err(wrong(span, "a table can have only one PRIMARY KEY"));
            }
            let place = |key: &IndexColumn| match &key.column.expr {
                ast::Expr::Identifier(name) => {
                    check_plain(characteristics, name)?;
                    self.spellings.position(std::slice::from_ref(name), &known)
                }
                other => Err(unsupported(other.span(), "an expression as a key")),
            };
            let key =
                Key { columns: columns.iter().map(place).collect::<Result<_>>()?, is_primary, nulls_differ };
            constraints
                .keys
                .extend(characteristics.is_none_or(|it| it.enforced != Some(false)).then_some(key));
        }
        Ok(constraints)
    }

    pub(super) fn create_view(&mut self, create: CreateView) -> Result<Planned> {
        let text = create.to_string();
        let CreateView {
            or_alter,
            or_replace,
            materialized,
            secure,
            name,
            columns,
            query,
            options,
            cluster_by,
            comment,
            with_no_schema_binding,
            if_not_exists,
            temporary,
            copy_grants,
            to,
            params,
            name_before_not_exists: _,
        } = create;
        let has_options = secure
            || options != CreateTableOptions::None
            || !cluster_by.is_empty()
            || comment.is_some()
            || with_no_schema_binding
            || copy_grants
            || to.is_some()
            || params.is_some();
        refuse(
            name.span(),
            [
                (materialized, "materialized views"),
                (temporary, "temporary views"),
                (has_options, "options of CREATE VIEW"),
                (
                    columns.iter().any(|column| column.data_type.is_some() || column.options.is_some()),
                    "types or options for the columns of a view",
                ),
            ],
        )?;
        let (name, columns) =
            (self.table_name(&name)?, columns.into_iter().map(|column| column.name).collect());
        let (parameters, schema) =
            (self.parameters.values.clone().unwrap_or_default(), Arc::new(Schema::empty()));
        let view = View { query: *query, columns, parameters, files: Vec::new(), schema, text };
        let rows = self.view(&name, &view)?;
        let field = |column: &Named| Ok(Arc::new(Field::new(&column.name, type_of(&column.value)?, true)));
        unique(&rows.columns.iter().map(field).collect::<Result<Vec<_>>>()?)?;
        let input = Arc::new(self.result(rows)?);
        let view = View {
            schema: Arc::clone(input.schema().inner()),
            files: std::mem::take(&mut self.files),
            ..view
        };
        let create = datafusion::logical_expr::CreateView {
            name,
            input,
            or_replace: or_replace || or_alter,
            definition: None,
            temporary,
        };
        Ok(self.planned_as(
            LogicalPlan::Ddl(DdlStatement::CreateView(create)),
            Some(Defined::View(Arc::new(view), if_not_exists)),
        ))
    }

    /// It sees nothing of the query that names it.
    pub(super) fn view(&mut self, name: &TableReference, view: &View) -> Result<Relation> {
        let names = &self.state.config_options().catalog;
        let own =
            name.clone().resolve(&names.default_catalog, &names.default_schema).to_string().to_lowercase();
        if self.views.iter().any(|(open, _)| *open == own) {
            return Err(Error::statement(format_args!("view {:?} is defined by itself", name.table())));
        }
        let values = self.parameters.values.is_some().then(|| view.parameters.clone());
        let outside = (
            std::mem::take(&mut self.levels),
            std::mem::take(&mut self.commons),
            std::mem::replace(&mut self.parameters.values, values),
        );
        self.views.push((own, view.files.clone()));
        let rows = self.query(view.query.clone());
        self.views.pop();
        (self.levels, self.commons, self.parameters.values) = outside;
        if view.columns.is_empty() {
            return rows;
        }
        let columns = view
            .columns
            .iter()
            .map(|name| TableAliasColumnDef { name: name.clone(), data_type: None })
            .collect();
        self.aliased(rows?, &TableAlias { name: Ident::new(name.table()), columns, explicit: true, at: None })
    }

    /// The plan of a view, for use outside a statement.
    pub(crate) fn plan_of_view(mut self, name: &str, view: &View) -> Result<LogicalPlan> {
        let rows = self.view(&TableReference::bare(name), view)?;
        self.result(rows)
    }
}

fn unique(fields: &[FieldRef]) -> Result<DFSchema> {
    let mut names = std::collections::HashSet::new();
    match fields.iter().find(|field| !names.insert(field.name())) {
        Some(field) => Err(Error::statement(format_args!("two columns are called {:?}", field.name()))),
        None => Ok(DFSchema::from_unqualified_fields(fields.into(), Default::default())?),
    }
}

impl fmt::Debug for View {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

#[async_trait]
impl TableProvider for View {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn get_table_definition(&self) -> Option<&str> {
        Some(&self.text)
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::common::Result<Arc<dyn ExecutionPlan>> {
        plan_err!("a view is read through a statement, or through Database::table")
    }
}
