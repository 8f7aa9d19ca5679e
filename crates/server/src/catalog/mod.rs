//! Queries on `pg_catalog`, as `psql` and SQLAlchemy send them.
//!
//! They are rewritten in ways that would be wrong for users' data, so a statement comes here only
//! if it reads the catalog and nothing else.

mod emptiness;
pub(crate) mod type_tree;

use std::ops::ControlFlow;

use datafusion_postgres::datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_postgres::datafusion_pg_catalog::setup_pg_catalog;
use datafusion_postgres::datafusion_pg_catalog::sql::PostgresCompatibilityParser;
use datafusion_postgres::pgwire::api::auth::DefaultServerParameterProvider;
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::arrow::datatypes::DataType;
use knapdb::datafusion::sql::sqlparser::ast::{
    Array, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Statement, Value, visit_expressions_mut,
    visit_relations,
};
use knapdb::datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use knapdb::datafusion::sql::sqlparser::parser::Parser;
use knapdb::{Database, ScalarValue, extend};

use crate::errors::{self, error};
use crate::variables::Variables;

/// Besides those that start with `pg_`, the words that a query on the catalog may be known by.
const WORDS: [&str; 6] =
    ["version", "current_schema", "current_user", "session_user", "current_setting", "user"];
/// No tool's query is longer. The rewriting is recursive, and comes before the engine's limits.
const MAX_STATEMENT_BYTES: usize = 1 << 16;

pub(crate) struct Catalog(PostgresCompatibilityParser);

impl Catalog {
    pub(crate) fn install(db: &Database) -> anyhow::Result<Self> {
        let session = extend::session(db);
        setup_pg_catalog(
            session,
            &session.copied_config().options().catalog.default_catalog,
            EmptyContextProvider,
        )?;
        Ok(Self(PostgresCompatibilityParser::new()))
    }

    /// `sql` as the engine can run it, and the parameters that are not written into it. `None` if it is
    /// not for the catalog.
    pub(crate) fn rewritten(
        &self,
        db: &Database,
        sql: &str,
        parameters: &[ScalarValue],
        variables: &Variables,
    ) -> PgWireResult<Option<(String, Vec<ScalarValue>)>> {
        if !is_for_catalog(db, sql) {
            return Ok(None);
        }
        let Some(mut statement) = self.0.parse(sql).map_err(|cause| error(errors::SYNTAX, cause))?.pop()
        else {
            return Ok(None);
        };
        replace(&mut statement, |expr| replacement(expr, parameters, variables));
        emptiness::simplify(&mut statement);
        let mut kept = Vec::new();
        replace(&mut statement, |expr| match expr {
            // A plain string is not always printed with its quotes doubled, and an escaped one is.
            Expr::Value(value)
                if let Value::SingleQuotedString(text) = &value.value
                    && text.contains('\'') =>
            {
                Some(Expr::value(Value::EscapedStringLiteral(text.clone())))
            }
            _ => {
                kept.push(parameter(expr, parameters)?.clone());
                Some(Expr::value(Value::Placeholder(format!("${}", kept.len()))))
            }
        });
        Ok(Some((statement.to_string(), kept)))
    }
}

fn replace(statement: &mut Statement, mut new: impl FnMut(&Expr) -> Option<Expr>) {
    let _: ControlFlow<()> = visit_expressions_mut(statement, |expr| {
        new(expr).into_iter().for_each(|new| *expr = new);
        ControlFlow::Continue(())
    });
}

fn parameter<'a>(expr: &Expr, parameters: &'a [ScalarValue]) -> Option<&'a ScalarValue> {
    let Expr::Value(value) = expr else { return None };
    let Value::Placeholder(name) = &value.value else { return None };
    parameters.get(name[1..].parse::<usize>().ok()?.checked_sub(1)?)
}

fn is_for_catalog(db: &Database, sql: &str) -> bool {
    let is_telling = |word: &str| {
        word.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("pg_"))
            || WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
    };
    let mut before = "";
    let mut is_alias = |word| std::mem::replace(&mut before, word).eq_ignore_ascii_case("as");
    sql.len() <= MAX_STATEMENT_BYTES
        && extend::words(sql).any(|word| !is_alias(word) && is_telling(word))
        && reads_only_catalog(db, sql)
}

fn reads_only_catalog(db: &Database, sql: &str) -> bool {
    let statements = Parser::parse_sql(&PostgreSqlDialect {}, sql);
    let Ok([query @ Statement::Query(_)]) = statements.as_deref() else { return false };
    let walk = visit_relations(query, |name| {
        let parts: Vec<_> =
            name.0.iter().filter_map(|part| Some(part.as_ident()?.value.to_lowercase())).collect();
        let is_catalog = match &parts[..] {
            [.., schema, _] => schema == "pg_catalog" || schema == "information_schema",
            [only] => {
                (only.starts_with("pg_") || ["generate_series", "unnest"].contains(&&**only))
                    && db.table(only).is_err()
            }
            [] => false,
        };
        if is_catalog { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    walk.is_continue()
}

/// What stands for a parameter, or for a function or column that the catalog lacks.
fn replacement(expr: &Expr, parameters: &[ScalarValue], variables: &Variables) -> Option<Expr> {
    let text = |text: String| Expr::value(Value::SingleQuotedString(text));
    match expr {
        Expr::Value(_) => {
            parameter(expr, parameters).filter(|value| has_literal(&value.data_type())).map(literal)
        }
        Expr::CompoundIdentifier(parts) if parts.last()?.value == "reloptions" => {
            Some(Expr::value(Value::Null))
        }
        // DataFusion knows no escape but the backslash. Names in the catalog have none of their own.
        Expr::Like { negated, expr, pattern, escape_char: Some(escape), .. } => {
            let not = if *negated { "NOT" } else { "" };
            parsed(&format!("{expr} {not} LIKE replace({pattern}, {escape}, chr(92))"))
        }
        Expr::Function(call) => {
            let argument = |at: usize| match &call.args {
                FunctionArguments::List(list)
                    if let Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))) =
                        list.args.get(at) =>
                {
                    Some(argument)
                }
                _ => None,
            };
            let first = argument(0);
            Some(match &*call.name.0.last()?.as_ident()?.value.to_lowercase() {
                "version" => {
                    let imitated = DefaultServerParameterProvider::default().server_version;
                    text(format!("PostgreSQL {imitated} (KnapDB {})", env!("CARGO_PKG_VERSION")))
                }
                "pg_type_is_visible" | "pg_collation_is_visible" | "pg_function_is_visible" => {
                    Expr::value(Value::Boolean(true))
                }
                "pg_get_constraintdef"
                | "pg_get_indexdef"
                | "obj_description"
                | "col_description"
                | "pg_advisory_unlock_all" => Expr::value(Value::Null),
                "current_setting" => {
                    let shown = variables.show(&[&string(first?)?]);
                    literal(&shown.map(|(_, value)| value).as_deref().into())
                }
                // asyncpg turns `jit` off in this way. A call that would change something stays, and fails.
                "set_config" => {
                    let (_, value) = variables.show(&[&string(first?)?])?;
                    (string(argument(1)?)? == value).then(|| text(value))?
                }
                "to_regtype" => {
                    parsed(&format!("(SELECT min(oid) FROM pg_catalog.pg_type WHERE typname = {})", first?))?
                }
                _ => return None,
            })
        }
        _ => None,
    }
}

fn parsed(sql: &str) -> Option<Expr> {
    Parser::new(&PostgreSqlDialect {}).try_with_sql(sql).ok()?.parse_expr().ok()
}

fn string(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Cast { expr, .. } => string(expr),
        Expr::Value(value) => value.value.clone().into_string(),
        _ => None,
    }
}

/// Whether a value can be written in, as names and numbers must be for the catalog's functions.
fn has_literal(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) => has_literal(item.data_type()),
        other => matches!(other, DataType::Null | DataType::Boolean | DataType::Int64 | DataType::Utf8),
    }
}

fn literal(value: &ScalarValue) -> Expr {
    match value {
        _ if value.is_null() => Expr::value(Value::Null),
        ScalarValue::Boolean(Some(truth)) => Expr::value(Value::Boolean(*truth)),
        ScalarValue::List(list) => {
            let items =
                (0..list.values().len()).filter_map(|at| ScalarValue::try_from_array(list.values(), at).ok());
            Expr::Array(Array { elem: items.map(|item| literal(&item)).collect(), named: true })
        }
        _ if value.data_type().is_integer() => Expr::value(Value::Number(value.to_string(), false)),
        _ => Expr::value(Value::EscapedStringLiteral(value.to_string())),
    }
}
