//! Keys and `CHECK`, under `enforce_keys`.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Expr, LogicalPlanBuilder, ident, lit};
use knapdb_store::{Change, is_indexable};

use super::Execution;
use crate::operators::table::{KnapTable, Stored};
use crate::sql::bind::Key;
use crate::sql::functions::ordered::canonical;
use crate::{Error, ErrorKind, Result};

/// With more new rows than this, the old ones are looked up by a range, and not one by one.
const MAX_LOOKED_UP_KEYS: usize = 1024;

impl Execution<'_> {
    /// Fails if the rows that `change` adds would break a constraint. It must not be made yet.
    pub(super) fn check(&self, stored: &Arc<Stored>, change: &Change) -> Result<()> {
        if !self.engine.enforces_keys() || change.appended.iter().all(|batch| batch.num_rows() == 0) {
            return Ok(());
        }
        for check in &stored.constraints.checks {
            let rows =
                Arc::new(MemTable::try_new(change.appended[0].schema(), vec![change.appended.clone()])?);
            let rows = LogicalPlanBuilder::scan("new", provider_as_source(rows), None)?;
            let failing =
                self.collect(&rows.filter(check.test.clone().is_false())?.limit(0, Some(1))?.build()?)?;
            if let Some(batch) = failing.iter().find(|batch| batch.num_rows() > 0) {
                let row = shown(batch.columns(), 0)?;
                return Err(broken(format_args!(
                    "the row ({row}) of {:?} breaks CHECK ({})",
                    stored.name, check.text
                )));
            }
        }
        stored.constraints.keys.iter().try_for_each(|key| self.check_key(stored, key, change))
    }

    fn check_key(&self, stored: &Arc<Stored>, key: &Key, change: &Change) -> Result<()> {
        let names: Vec<_> = key.columns.iter().map(|&column| &**stored.schema.field(column).name()).collect();
        let clash = |columns: &[ArrayRef], row| {
            let (kind, row) = (if key.is_primary { "PRIMARY KEY" } else { "UNIQUE" }, shown(columns, row)?);
            Err(broken(format_args!(
                "duplicate key: two rows of {:?} would have ({row}) for {kind} ({})",
                stored.name,
                names.join(", ")
            )))
        };
        let new: Vec<Vec<_>> = change
            .appended
            .iter()
            .map(|batch| key.columns.iter().map(|&column| Arc::clone(batch.column(column))).collect())
            .collect();
        let types = new[0].iter().map(|column| Ok(SortField::new(canonical(column)?.data_type().clone())));
        let converter = RowConverter::new(types.collect::<Result<_>>()?)?;
        let encoded = |columns: &[ArrayRef]| {
            Result::<Rows>::Ok(
                converter.convert_columns(&columns.iter().map(canonical).collect::<Result<Vec<_>, _>>()?)?,
            )
        };
        let (new_rows, mut seen) =
            (new.iter().map(|columns| encoded(columns)).collect::<Result<Vec<_>>>()?, HashSet::new());
        for (columns, rows) in new.iter().zip(&new_rows) {
            let nulls: Vec<_> = columns.iter().map(|column| column.logical_nulls()).collect();
            for (at, row) in rows.iter().enumerate() {
                match nulls.iter().position(|nulls| nulls.as_ref().is_some_and(|nulls| nulls.is_null(at))) {
                    Some(column) if key.is_primary => {
                        return Err(broken(format_args!(
                            "column {:?} is in the PRIMARY KEY, but a new row has NULL in it",
                            names[column]
                        )));
                    }
                    Some(_) if key.nulls_differ => {}
                    _ if !seen.insert(row.data()) => return clash(columns, at),
                    _ => {}
                }
            }
        }

        let table = Arc::new(KnapTable { has_places: true, ..KnapTable::shared(Arc::clone(stored)) });
        let place = ident(table.schema().field(stored.schema.fields().len()).name());
        let mut old = LogicalPlanBuilder::scan("old", provider_as_source(table), None)?;
        for (at, name) in names.iter().enumerate().filter(|_| key.nulls_differ) {
            let values: Vec<_> = new.iter().map(|columns| &columns[at]).collect();
            if is_indexable(values[0].data_type()) {
                old = old.filter(among(ident(*name), &values)?)?;
            }
        }
        let deleted: HashSet<_> = change.deleted.iter().collect();
        for batch in
            self.rows(&old.project(names.iter().map(|name| ident(*name)).chain([place]))?.build()?)?
        {
            let mut batch: RecordBatch = batch?;
            let places = batch.remove_column(names.len());
            let stays = |at: usize| !deleted.contains(&places.as_primitive::<UInt64Type>().value(at));
            let rows = encoded(batch.columns())?;
            if let Some(at) =
                (0..batch.num_rows()).find(|&at| seen.contains(rows.row(at).data()) && stays(at))
            {
                return clash(batch.columns(), at);
            }
        }
        Ok(())
    }
}

/// A filter that the index of `column` answers, and that passes at least `values`.
fn among(column: Expr, values: &[&ArrayRef]) -> Result<Expr> {
    let values = values.iter().map(|array| canonical(array)).collect::<Result<Vec<_>, _>>()?;
    if values.iter().map(|array| array.len()).sum::<usize>() <= MAX_LOOKED_UP_KEYS {
        let each = values
            .iter()
            .flat_map(|array| (0..array.len()).map(|at| ScalarValue::try_from_array(array, at).map(lit)));
        return Ok(column.in_list(each.collect::<Result<_, _>>()?, false));
    }
    let (mut least, mut greatest) =
        (MinAccumulator::try_new(values[0].data_type())?, MaxAccumulator::try_new(values[0].data_type())?);
    for array in values {
        least.update_batch(std::slice::from_ref(&array))?;
        greatest.update_batch(&[array])?;
    }
    Ok(column.between(lit(least.evaluate()?), lit(greatest.evaluate()?)))
}

fn shown(columns: &[ArrayRef], row: usize) -> Result<String> {
    let value = |column: &ArrayRef| {
        if column.is_null(row) { Ok("NULL".into()) } else { array_value_to_string(column, row) }
    };
    Ok(columns.iter().map(value).collect::<Result<Vec<_>, _>>()?.join(", "))
}

fn broken(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Data, message)
}
