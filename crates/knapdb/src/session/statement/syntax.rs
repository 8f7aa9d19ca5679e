//! Changes to a statement's syntax tree, where DataFusion would not plan what was meant.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Select, SelectFlavor, SelectItem, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

/// The names of the fields of each struct, by the lower case of its own name.
pub(super) type Structs = HashMap<String, BTreeSet<String>>;

/// Shows `visitor` the queries and expressions of `statement`.
pub(super) fn walk(statement: &mut Statement, visitor: &mut impl VisitorMut) {
    match statement {
        Statement::Statement(statement) => _ = statement.visit(visitor),
        Statement::Explain(explain) => walk(&mut explain.statement, visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            _ = query.visit(visitor)
        }
        _ => {}
    }
}

/// Makes a bare `FROM t` return all columns, and not none, and spells unquoted fields as their
/// structs do.
pub(super) struct Mend<'a>(pub(super) &'a Structs);

impl Mend<'_> {
    fn spelling(&self, parent: &Ident, field: &Ident) -> Option<&String> {
        let (fields, lower) = (self.0.get(&parent.value.to_lowercase())?, field.value.to_lowercase());
        let mut alike = fields.iter().filter(|name| name.to_lowercase() == lower);
        alike.next().filter(|_| field.quote_style.is_none() && alike.next().is_none())
    }
}

impl VisitorMut for Mend<'_> {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.projection = vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
            select.flavor = SelectFlavor::Standard;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Expr::CompoundIdentifier(parts) = expr else { return ControlFlow::Continue(()) };
        for at in 1..parts.len() {
            if let Some(spelling) = self.spelling(&parts[at - 1], &parts[at]) {
                parts[at] = Ident::with_quote_and_span('"', parts[at].span, spelling);
            }
        }
        ControlFlow::Continue(())
    }
}
