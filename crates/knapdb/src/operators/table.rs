//! A KnapDB table as DataFusion's planner sees it.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    Result as DfResult, ScalarValue, ToDFSchema, internal_datafusion_err, not_impl_err,
};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Expr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableSource, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use knapdb_store::{Filter, Indexer, Snapshot, Survey, Table, Term, Top, ValueSet, with_places};
use parking_lot::Mutex;

use crate::operators::ScanExec;
use crate::operators::filter::{Clause, Condition, bind, terms_of};
use crate::operators::spool::SpoolTable;
use crate::operators::version::Version;
use crate::sql::bind::Constraints;
use crate::{Error, Result};

/// A table's rows, and what belongs with them.
pub(crate) struct Stored {
    pub(crate) name: String,
    pub(crate) table: Arc<Table>,
    pub(crate) schema: SchemaRef,
    pub(crate) indexer: Arc<Indexer>,
    pub(crate) defaults: HashMap<String, Expr>,
    pub(crate) constraints: Constraints,
    /// For `FROM 'path'`: the files as they were when they were read.
    pub(crate) version: Option<Version>,
}

impl Stored {
    pub(crate) fn new(
        name: &str,
        schema: SchemaRef,
        batches: &[RecordBatch],
        survey: Survey,
        indexer: &Arc<Indexer>,
    ) -> Result<Self> {
        crate::sql::limits::check_columns(schema.fields().len())?;
        let mut names = HashSet::new();
        if let Some(field) = schema.fields().iter().find(|field| !names.insert(field.name())) {
            return Err(Error::statement(format_args!("two columns are called {:?}", field.name())));
        }
        let (schema, batches) = crate::operators::dictionaries::mended(schema, batches.to_vec())?;
        let table = Table::new(Arc::clone(&schema), &batches, survey, indexer)?;
        Ok(Self {
            name: name.into(),
            table,
            schema,
            indexer: Arc::clone(indexer),
            defaults: HashMap::new(),
            constraints: Constraints::default(),
            version: None,
        })
    }
}

/// The snapshots of one statement, so that it sees a table the same however often it names it.
#[derive(Default)]
pub(crate) struct Pins(Mutex<Vec<(Arc<Stored>, Arc<Snapshot>)>>);

impl Pins {
    /// Pins the tables that `plan` reads as they all were at one moment.
    pub(crate) fn pin_all(&self, plan: &LogicalPlan) -> DfResult<()> {
        fn gather(plan: &LogicalPlan, tables: &mut Vec<Arc<Stored>>) -> DfResult<TreeNodeRecursion> {
            plan.apply_with_subqueries(|node| {
                let LogicalPlan::TableScan(scan) = node else { return Ok(TreeNodeRecursion::Continue) };
                tables.extend(KnapTable::behind(&scan.source).map(|table| table.stored));
                match source_as_provider(&scan.source)?.downcast_ref::<SpoolTable>() {
                    Some(spool) => gather(&spool.plan, tables),
                    None => Ok(TreeNodeRecursion::Continue),
                }
            })
        }
        let mut tables = Vec::new();
        gather(plan, &mut tables)?;
        self.pin(&tables);
        Ok(())
    }

    pub(crate) fn pin(&self, tables: &[Arc<Stored>]) {
        // If none has changed by a second look, none changed between the two.
        loop {
            let pins: Vec<_> =
                tables.iter().map(|stored| (Arc::clone(stored), stored.table.snapshot())).collect();
            if pins.len() == 1
                || pins.iter().all(|(stored, snapshot)| Arc::ptr_eq(snapshot, &stored.table.snapshot()))
            {
                *self.0.lock() = pins;
                return;
            }
        }
    }

    fn snapshot(&self, stored: &Arc<Stored>) -> Arc<Snapshot> {
        let mut pins = self.0.lock();
        if let Some((_, snapshot)) = pins.iter().find(|(pinned, _)| Arc::ptr_eq(pinned, stored)) {
            return Arc::clone(snapshot);
        }
        let snapshot = stored.table.snapshot();
        pins.push((Arc::clone(stored), Arc::clone(&snapshot)));
        snapshot
    }
}

/// A table, with what the planner's rules have learnt of one use of it.
#[derive(Clone)]
pub(crate) struct KnapTable {
    pub(crate) stored: Arc<Stored>,
    /// Filters with slots, which DataFusion never sees, and the values that the slots have for now.
    pub(crate) conditions: Vec<Condition>,
    pub(crate) slots: Vec<ScalarValue>,
    /// More with slots, which only its totals can apply.
    pub(crate) clauses: Vec<Clause>,
    pub(crate) top: Option<Top>,
    /// Whether the order of its rows makes no difference.
    pub(crate) any_order: bool,
    /// Whether it has one more column, which says where each row is.
    pub(crate) has_places: bool,
}

impl KnapTable {
    pub(crate) fn new(stored: Stored) -> Self {
        Self::shared(Arc::new(stored))
    }

    pub(crate) fn shared(stored: Arc<Stored>) -> Self {
        Self {
            stored,
            conditions: Vec::new(),
            slots: Vec::new(),
            clauses: Vec::new(),
            top: None,
            any_order: false,
            has_places: false,
        }
    }

    /// The KnapDB table behind a plan's source, if it is one.
    pub(crate) fn behind(source: &Arc<dyn TableSource>) -> Option<Self> {
        source_as_provider(source).ok()?.downcast_ref().cloned()
    }

    /// `plan`, with its one scan reading this in place of its own source.
    pub(crate) fn in_place_under(&self, plan: LogicalPlan) -> DfResult<LogicalPlan> {
        let replace = |node| match node {
            LogicalPlan::TableScan(scan) => {
                let source = provider_as_source(Arc::new(self.clone()));
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan })))
            }
            other => Ok(Transformed::no(other)),
        };
        Ok(plan.transform_down(replace)?.data)
    }

    pub(crate) fn is_exact(&self, filter: &Expr) -> bool {
        Condition::exact(filter, &self.stored.schema).is_some()
    }

    /// The rows that pass `filters`, all of which must be exact, and `clauses`.
    pub(crate) fn lookup(
        &self,
        state: &dyn Session,
        filters: &[Expr],
        clauses: &[Clause],
    ) -> DfResult<Lookup> {
        let pushed = filters.iter().map(|filter| Condition::compile(filter, &self.stored.schema));
        let conditions: Option<Arc<[_]>> = self.conditions.iter().cloned().map(Some).chain(pushed).collect();
        let pins = state.config().get_extension::<Pins>().unwrap_or_default();
        let lookup = conditions.and_then(|conditions| {
            let (filters, snapshot) = (bind(&conditions, &self.slots)?, pins.snapshot(&self.stored));
            let indexer = state.config().get_extension().unwrap_or_else(|| Arc::clone(&self.stored.indexer));
            let clauses: Arc<[_]> = self.clauses.iter().chain(clauses).cloned().collect();
            let terms = terms_of(&filters, &clauses, &self.slots)?;
            Some(Lookup {
                stored: Arc::clone(&self.stored),
                indexer,
                snapshot,
                conditions,
                filters,
                clauses,
                terms,
            })
        });
        lookup.ok_or_else(|| {
            internal_datafusion_err!("a filter that was claimed cannot be applied: {filters:?}")
        })
    }
}

impl fmt::Debug for KnapTable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("KnapTable").field(&self.stored.name).finish()
    }
}

#[async_trait]
impl TableProvider for KnapTable {
    fn schema(&self) -> SchemaRef {
        if self.has_places { with_places(&self.stored.schema) } else { Arc::clone(&self.stored.schema) }
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.stored.defaults.get(column)
    }

    /// Each filter is judged alone, so any combination of the exact ones can be applied.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        let judge = |filter: &&Expr| match self.is_exact(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(judge).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        if !self.clauses.is_empty() {
            return not_impl_err!("a slot outside an exact filter");
        }
        let every_column = || (0..self.schema().fields().len()).collect();
        let columns = projection.cloned().unwrap_or_else(every_column);
        // DataFusion goes on simplifying a filter after it was claimed, and may leave the allow-list.
        let (exact, others): (Vec<_>, Vec<_>) =
            filters.iter().cloned().partition(|filter| self.is_exact(filter));
        let lookup = self.lookup(state, &exact, &[])?;
        let Some(others) = conjunction(others) else {
            return Ok(Arc::new(ScanExec::new(self, lookup, columns, limit)?));
        };
        let others = state.create_physical_expr(others, &self.schema().to_dfschema()?)?;
        let rows =
            Arc::new(ScanExec::new(&Self { top: None, ..self.clone() }, lookup, every_column(), None)?);
        Ok(Arc::new(FilterExecBuilder::new(others, rows).apply_projection(Some(columns))?.build()?))
    }
}

/// The rows of one snapshot that pass some filters.
#[derive(Clone)]
pub(crate) struct Lookup {
    pub(crate) stored: Arc<Stored>,
    /// With the settings of the session that asks.
    pub(crate) indexer: Arc<Indexer>,
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) filters: Vec<Filter>,
    /// For totals: those filters, and the ones that a scan cannot apply.
    pub(crate) terms: Vec<Term>,
    conditions: Arc<[Condition]>,
    clauses: Arc<[Clause]>,
}

impl Lookup {
    /// The same filters with other values in their slots, over the table as it is pinned.
    pub(crate) fn rebound(&self, slots: &[ScalarValue], pins: &Pins) -> Option<Self> {
        let filters = bind(&self.conditions, slots)?;
        Some(Self {
            stored: Arc::clone(&self.stored),
            indexer: Arc::clone(&self.indexer),
            snapshot: pins.snapshot(&self.stored),
            terms: terms_of(&filters, &self.clauses, slots)?,
            filters,
            clauses: Arc::clone(&self.clauses),
            conditions: Arc::clone(&self.conditions),
        })
    }

    /// Those of its rows whose `column` is in `values`.
    pub(crate) fn narrowed(&self, column: usize, values: ValueSet) -> Self {
        let (same, mut filters): (Vec<_>, Vec<_>) =
            self.filters.iter().cloned().partition(|filter| filter.column == column);
        let values =
            same.into_iter().fold(values, |values, filter| ValueSet::intersection([values, filter.values]));
        filters.push(Filter { column, values });
        Self { filters, ..self.clone() }
    }

    /// The same filters over no rows, for a plan that is kept and must not keep old rows alive.
    pub(crate) fn detached(&self) -> Self {
        Self { snapshot: Arc::new(Snapshot::empty(Arc::clone(&self.stored.schema))), ..self.clone() }
    }

    pub(crate) fn column_name(&self, column: usize) -> &str {
        self.stored.schema.field(column).name()
    }
}

impl fmt::Debug for Lookup {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns: Vec<_> = self.terms.iter().map(|term| term.subject.text(&self.stored.schema)).collect();
        write!(formatter, "table={}, filtered=[{}]", self.stored.name, columns.join(", "))
    }
}
