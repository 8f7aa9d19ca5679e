//! What DataFusion's planner is given, for the little that it is asked.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::common::file_options::file_type::FileType;
use datafusion::common::{DataFusionError, TableReference, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::file_format::format_as_file_type;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion::sql::planner::SqlToRel;
use datafusion::sql::sqlparser::ast::{self, ColumnDef, ExactNumberInfo, Ident, TimezoneInfo};

use super::Binder;
use crate::Result;
use crate::sql::functions::zones::UTC;

/// A FLOAT of more bits than this is a DOUBLE.
const REAL_BITS: u64 = 24;

pub(super) struct Context<'a> {
    binder: &'a Binder<'a>,
    types: Arc<dyn TypePlanner>,
}

#[derive(Debug)]
struct Types {
    zone: Arc<str>,
    /// The session's own, such as those of PostgreSQL's catalog.
    others: Option<Arc<dyn TypePlanner>>,
}

impl Binder<'_> {
    /// What `ask` gets from the planner. The session's own types are costly to get at, so they come
    /// in only after a type was unknown.
    pub(super) fn planned<T>(
        &self,
        ask: impl Fn(&SqlToRel<Context>) -> Result<T, DataFusionError>,
    ) -> Result<T> {
        let with = |others| {
            let zone = self.state.config_options().execution.time_zone.as_deref().unwrap_or(UTC).into();
            ask(&SqlToRel::new(&Context { binder: self, types: Arc::new(Types { zone, others }) }))
        };
        Ok(with(None).or_else(|error| match error.find_root() {
            DataFusionError::NotImplemented(what) if what.contains("SQL type") => {
                with(SessionStateBuilder::new_from_existing(self.state.clone()).type_planner().take())
            }
            _ => Err(error),
        })?)
    }

    pub(super) fn field_of(&self, data_type: &ast::DataType) -> Result<FieldRef> {
        let column = ColumnDef { name: Ident::new(""), data_type: data_type.clone(), options: Vec::new() };
        Ok(Arc::clone(&self.planned(|planner| planner.build_schema(vec![column.clone()]))?.fields()[0]))
    }
}

impl TypePlanner for Types {
    fn plan_type_field(&self, of: &ast::DataType) -> Result<Option<FieldRef>, DataFusionError> {
        let own = match *of {
            ast::DataType::Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => {
                let unit = match digits {
                    Some(0) => TimeUnit::Second,
                    Some(3) => TimeUnit::Millisecond,
                    Some(6) => TimeUnit::Microsecond,
                    None | Some(9) => TimeUnit::Nanosecond,
                    _ => return Ok(None),
                };
                DataType::Timestamp(unit, Some(Arc::clone(&self.zone)))
            }
            ast::DataType::Float(ExactNumberInfo::Precision(bits)) if bits > REAL_BITS => DataType::Float64,
            _ => return self.others.as_ref().map_or(Ok(None), |others| others.plan_type_field(of)),
        };
        Ok(Some(Arc::new(datafusion::arrow::datatypes::Field::new("", own, true))))
    }
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>, DataFusionError> {
        Ok(provider_as_source(self.binder.catalog.table(&name)?))
    }

    fn get_file_type(&self, ending: &str) -> Result<Arc<dyn FileType>, DataFusionError> {
        let format = self.binder.state.get_file_format_factory(ending);
        format.map(format_as_file_type).ok_or_else(|| plan_datafusion_err!("unknown file format {ending:?}"))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.binder.state.expr_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::clone(&self.types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.binder.state.scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.binder.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.binder.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.binder.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _names: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.binder.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.binder.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.binder.state.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.binder.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.binder.state.window_functions().keys().cloned().collect()
    }
}
