//! The list of a `SELECT`.

use datafusion::arrow::array::StringArray;
use datafusion::arrow::compute::ilike;
use datafusion::arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{
    self, ExcludeSelectItem, Ident, RenameSelectItem, SelectItem,
    SelectItemQualifiedWildcardKind as Qualifier, Spanned, WildcardAdditionalOptions,
};

use super::scope::{Named, Reach, parts_of};
use super::{Binder, refuse, unsupported, wrong};
use crate::Result;
use crate::sql::build::type_of;

/// A column for each field if it is the `unnest` of a struct, and else itself.
pub(super) fn fields_of(column: Named) -> Result<Vec<Named>> {
    match &column.value {
        Expr::Unnest(unnest) if let DataType::Struct(fields) = type_of(&unnest.expr)? => {
            let field = |name: &String| {
                Named::new(None, format!("{}.{name}", column.name), get_field((*unnest.expr).clone(), name))
            };
            Ok(fields.iter().map(|own| field(own.name())).collect())
        }
        _ => Ok(vec![column]),
    }
}

impl Binder<'_> {
    pub(super) fn items(&mut self, items: Vec<SelectItem>) -> Result<Vec<Named>> {
        let mut results = Vec::new();
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) => results.extend(self.item(expr, None)?),
                SelectItem::ExprWithAlias { expr, alias } => results.extend(self.item(expr, Some(&alias))?),
                SelectItem::Wildcard(options) => results.extend(self.wildcard(&[], options)?),
                SelectItem::QualifiedWildcard(Qualifier::ObjectName(table), options) => {
                    results.extend(self.wildcard(&parts_of(&table)?, options)?)
                }
                other => return Err(unsupported(other.span(), &other)),
            }
        }
        Ok(results)
    }

    /// The fields of an unnested struct are named after it, and take no alias.
    fn item(&mut self, expr: ast::Expr, alias: Option<&Ident>) -> Result<Vec<Named>> {
        let mut column = self.expr(expr)?.into_named();
        if let (Expr::Unnest(_), Some(name)) = (&column.value, column.name.strip_prefix("UNNEST(")) {
            let name = name.strip_suffix(')').unwrap_or(name).to_owned();
            return fields_of(column.renamed(name));
        }
        if let Some(name) = alias.map(|alias| self.spellings.of(alias)) {
            column.table.take_if(|_| column.name != name);
            column = column.renamed(name);
            self.level().aliases.push(column.clone());
        }
        Ok(vec![column])
    }

    /// The columns of a table or of all, or the fields of a struct.
    fn all_of(&mut self, qualifier: &[Ident]) -> Result<Vec<Named>> {
        let columns: Vec<_> = self
            .level()
            .columns
            .iter()
            .filter(|column| column.is_of(qualifier) && column.reach != Reach::Unlisted)
            .cloned()
            .collect();
        let (Some(last), []) = (qualifier.last(), &columns[..]) else { return Ok(columns) };
        match self.column(qualifier) {
            Ok(parent) if let DataType::Struct(fields) = type_of(&parent.value)? => Ok(fields
                .iter()
                .map(|field| Named::new(None, field.name(), get_field(parent.value.clone(), field.name())))
                .collect()),
            _ => Err(wrong(last.span, format_args!("FROM has no table called {:?}", last.value))),
        }
    }

    fn wildcard(&mut self, qualifier: &[Ident], options: WildcardAdditionalOptions) -> Result<Vec<Named>> {
        let WildcardAdditionalOptions {
            wildcard_token,
            opt_ilike,
            opt_exclude,
            opt_except,
            opt_replace,
            opt_rename,
            opt_alias,
        } = options;
        let span = wildcard_token.0.span;
        refuse(span, [(opt_alias.is_some(), "an alias for *")])?;
        let mut columns = self.all_of(qualifier)?;
        columns.iter_mut().for_each(|column| column.reach = Reach::Any);
        let mut excluded = match opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => vec![parts_of(&name)?],
            Some(ExcludeSelectItem::Multiple(names)) => names.iter().map(parts_of).collect::<Result<_>>()?,
            None => Vec::new(),
        };
        let excepted = opt_except
            .into_iter()
            .flat_map(|except| [except.first_element].into_iter().chain(except.additional_elements));
        excluded.extend(excepted.map(|name| vec![name]));
        for name in excluded {
            let Some((last, table)) = name.split_last() else { continue };
            let found = self.spellings.among(last, columns.iter().filter(|column| column.is_of(table)));
            let found: Vec<_> =
                found.into_iter().map(|column| (column.name.clone(), column.value.clone())).collect();
            if found.is_empty() {
                self.spellings.position(&name, &columns)?;
            }
            columns.retain(|column| {
                !found.iter().any(|(name, value)| column.name == *name && column.value == *value)
            });
        }
        if let Some(like) = opt_ilike {
            let names = StringArray::from_iter_values(columns.iter().map(|column| &column.name));
            let kept = ilike(&names, &StringArray::new_scalar(like.pattern))?;
            columns = columns
                .into_iter()
                .zip(kept.values())
                .filter_map(|(column, is_kept)| is_kept.then_some(column))
                .collect();
        }
        for replacement in opt_replace.into_iter().flat_map(|replace| replace.items) {
            let at = self.spellings.position(&[replacement.column_name], &columns)?;
            columns[at] = self.expr(replacement.expr)?.into_named().renamed(&columns[at].name);
        }
        let renamed = opt_rename.map(|rename| match rename {
            RenameSelectItem::Single(only) => vec![only],
            RenameSelectItem::Multiple(several) => several,
        });
        let before = columns.clone();
        for rename in renamed.into_iter().flatten() {
            let at = self.spellings.position(&[rename.ident], &before)?;
            columns[at] = columns[at].clone().renamed(self.spellings.of(&rename.alias));
        }
        match columns.is_empty() && self.level().columns.is_empty() && self.level().has_no_table {
            true => Err(wrong(span, "SELECT * needs a FROM")),
            false => Ok(columns),
        }
    }
}
