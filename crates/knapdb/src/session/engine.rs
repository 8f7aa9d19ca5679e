//! What stands behind a [`Database`](crate::Database): its own, or that of a server's guest.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use knapdb_index::Strategy;
use knapdb_join::Algorithm;
use knapdb_kernels::Simd;
use knapdb_store::{Indexer, OwnSettings, Survey};
use parking_lot::Mutex;

use crate::operators::join::UseKnapJoins;
use crate::operators::rules::KeepTableOrder;
use crate::operators::table::{KnapTable, Stored};
use crate::session::catalog::Catalog;
use crate::session::memory::Pool;
use crate::session::rights::Rights;
use crate::session::runtime::Runtime;
use crate::session::settings::Settings;
use crate::session::shapes::Shapes;
use crate::sql::bind::Prepared;
use crate::sql::functions::sum::CheckedSum;
use crate::sql::guards;
use crate::sql::limits::MAX_NESTING;
use crate::{Error, ErrorKind, Result, optimizer_rules};

/// The settings that a guest has for itself. It may also set `strategy` to `scan` and back.
const OWN_SETTINGS: [&str; 5] = ["budget", "enforce_keys", "integer_overflow", "join", "min_index_rows"];

pub(crate) struct Engine {
    pub(crate) session: SessionContext,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) indexer: Arc<Indexer>,
    pub(crate) runtime: Arc<Runtime>,
    pub(crate) shapes: Arc<Shapes>,
    /// By name in lower case.
    pub(crate) prepared: Mutex<HashMap<String, Arc<Prepared>>>,
    settings: Arc<Mutex<Settings>>,
    pool: Arc<Pool>,
    /// For a guest: whose tables and indexes it uses, and what it may do.
    host: Option<(Arc<Engine>, Rights)>,
}

fn join_of(settings: &Arc<Mutex<Settings>>) -> Box<dyn Fn() -> Option<Algorithm> + Send + Sync> {
    let settings = Arc::clone(settings);
    Box::new(move || settings.lock().join)
}

impl Engine {
    pub(crate) fn new() -> Result<Self> {
        let simd = Simd::detect().map_err(|error| Error::new(ErrorKind::Setting, error))?;
        let settings = Settings::default();
        let indexer = Arc::new(Indexer::new(simd, settings.store.clone())?);
        let runtime = Runtime::new(settings.store.threads)?;
        let catalog = Arc::new(Catalog::new(&indexer));

        let mut config = SessionConfig::new()
            .with_information_schema(true)
            .with_target_partitions(settings.store.threads.get())
            .with_extension(Arc::clone(&indexer));
        config.options_mut().sql_parser.collect_spans = true;
        // Waking other threads for a few rows takes ten times as long as the query.
        config.options_mut().execution.use_row_number_estimates_to_optimize_partitioning = true;
        // That check fails wherever an operator is less sure than its plan that a value is never NULL.
        config.options_mut().execution.skip_physical_aggregate_schema_check = true;
        config.options_mut().set("datafusion.sql_parser.recursion_limit", &MAX_NESTING.to_string())?;
        let pool = Arc::new(Pool::new(settings.query_memory_bytes));
        let environment = RuntimeEnvBuilder::new()
            .with_memory_pool(pool.clone())
            .with_max_spill_merge_fan_in(pool.merge_width(settings.store.threads.get()));
        let names = config.options().catalog.clone();
        let (shapes, settings) = (Shapes::new(settings.cached_shapes), Arc::new(Mutex::new(settings)));
        let builder = SessionStateBuilder::new_with_default_features()
            .with_config(config)
            .with_runtime_env(environment.build_arc()?)
            .with_physical_optimizer_rules(UseKnapJoins::among_stock_rules(join_of(&settings), &indexer))
            .with_analyzer_rule(guards::analyzer_rule())
            .with_physical_optimizer_rule(Arc::new(KeepTableOrder))
            .with_optimizer_rules(
                [guards::optimizer_rules(), optimizer_rules(), vec![guards::last_rule()]].concat(),
            );
        let session = SessionContext::new_with_state(builder.build());
        SessionContext::register_udaf(&session, CheckedSum::default().into());
        if let Some(default) = session.catalog(&names.default_catalog) {
            default.register_schema(&names.default_schema, catalog.clone())?;
        }
        Ok(Self {
            session,
            catalog,
            indexer,
            runtime,
            shapes,
            prepared: Mutex::default(),
            settings,
            pool,
            host: None,
        })
    }

    /// One with the same tables and indexes, and with settings and plans of its own.
    pub(crate) fn guest(self: &Arc<Self>, rights: Rights) -> Self {
        let (settings, indexer) = (self.settings.lock().clone(), Arc::new(self.indexer.view()));
        let (shapes, settings) =
            (self.shapes.sibling(settings.cached_shapes), Arc::new(Mutex::new(settings)));
        let mut state = self.session.state();
        state.config_mut().set_extension(Arc::clone(&indexer));
        let mut rules = state.physical_optimizers().to_vec();
        UseKnapJoins::replace_among(&mut rules, join_of(&settings), &indexer);
        let state =
            SessionStateBuilder::new_from_existing(state).with_physical_optimizer_rules(rules).build();
        let session = SessionContext::new_with_state(state);
        let (catalog, runtime) = (Arc::clone(&self.catalog), Arc::clone(&self.runtime));
        let (pool, host) = (Arc::clone(&self.pool), Some((Arc::clone(self), rights)));
        Self { session, catalog, indexer, runtime, shapes, prepared: Mutex::default(), settings, pool, host }
    }

    /// `None` unless it is a guest.
    pub(crate) fn rights(&self) -> Option<Rights> {
        self.host.as_ref().map(|(_, rights)| *rights)
    }

    pub(crate) fn integers_wrap(&self) -> bool {
        self.settings.lock().integers_wrap
    }

    pub(crate) fn enforces_keys(&self) -> bool {
        self.settings.lock().enforces_keys
    }

    pub(crate) fn add_table(
        &self,
        name: &str,
        schema: SchemaRef,
        batches: &[RecordBatch],
        survey: Survey,
    ) -> Result<()> {
        let stored = Stored::new(name, schema, batches, survey, &self.indexer)?;
        self.catalog.insert(name, Arc::new(KnapTable::new(stored)))?;
        self.shapes.clear_all();
        Ok(())
    }

    pub(crate) fn setting(&self, name: &str) -> Result<String> {
        let (settings, lower) = (self.settings.lock(), name.to_lowercase());
        let is_own = OWN_SETTINGS.contains(&&*lower)
            || (lower == "strategy" && settings.store.strategy == Strategy::Scan);
        match &self.host {
            Some((host, _)) if !is_own => host.setting(name),
            _ => settings.get(name),
        }
    }

    pub(crate) fn set(&self, name: &str, value: &str) -> Result<()> {
        let mut current = self.settings.lock();
        let mut settings = current.clone();
        settings.set(name, value)?;
        let (store, name) = (&settings.store, name.to_lowercase());
        match &self.host {
            None => {
                self.indexer.configure(store.clone())?;
                self.pool.set_limit(settings.query_memory_bytes);
                let width = self.pool.merge_width(store.threads.get());
                self.session.runtime_env().disk_manager.set_max_spill_merge_fan_in(width);
            }
            Some((host, rights)) => {
                let is_scanning = store.strategy == Strategy::Scan;
                let is_own = OWN_SETTINGS.contains(&&*name) || (name == "strategy" && is_scanning);
                if !is_own && host.setting(&name)? != settings.get(&name)? {
                    rights.check_setting(&name)?;
                    host.set(&name, value)?;
                }
                self.indexer.choose(OwnSettings {
                    is_scanning,
                    budget: store.budget,
                    min_index_rows: store.min_index_rows,
                });
            }
        }
        if store.threads != current.store.threads {
            let state = self.session.state_ref();
            state.write().config_mut().options_mut().execution.target_partitions = store.threads.get();
        }
        let of_plans = |settings: &Settings| (settings.store.threads, settings.join, settings.integers_wrap);
        if of_plans(&settings) != of_plans(&current) {
            self.shapes.clear();
        }
        self.shapes.resize(settings.cached_shapes);
        *current = settings;
        Ok(())
    }
}
