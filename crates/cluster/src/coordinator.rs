//! Making a database the coordinator of some workers.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use knapdb::arrow::array::AsArray;
use knapdb::arrow::datatypes::Int64Type;
use knapdb::datafusion::execution::SessionStateBuilder;
use knapdb::{Database, extend};
use url::Url;

use crate::channels::Channels;
use crate::columns::merge;
use crate::exec::failure;
use crate::members::Members;
use crate::planner::Planner;
use crate::share::Origin;
use crate::storage::{S3, Storage};
use crate::table::{Files, SpreadTable};

/// The table with a row about each share.
const FACTS: &str = "knapdb_shares";

/// Adds tables whose rows are on workers to a database.
pub struct Coordinator {
    db: Database,
    members: Arc<Members>,
    storage: Arc<Storage>,
    tables: Vec<Arc<Files>>,
}

fn url_of(worker: &String) -> Result<Url> {
    let has_port = worker.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let url = Url::parse(&format!("http://{worker}")).ok().filter(|url| has_port && url.path() == "/");
    url.with_context(|| format!("a worker is written HOST:PORT, and not {worker:?}"))
}

impl Coordinator {
    /// It fails unless at least one of the `workers`, each a host and a port, can be used.
    pub fn new(db: &Database, workers: &[String], token: Option<&str>) -> Result<Self> {
        let urls = workers.iter().map(url_of).collect::<Result<BTreeSet<_>>>()?;
        let members = Members::new(urls.into_iter().collect(), Channels::new(token)?);
        extend::wait(db, async {
            members.call_all().await;
            members.keep_calling();
            members.alive()
        })?;
        let state = extend::session(db).state_ref();
        let mut state = state.write();
        *state = SessionStateBuilder::new_from_existing(state.clone())
            .with_query_planner(Arc::new(Planner(Arc::clone(&members))))
            .build();
        Ok(Self { db: db.clone(), members, storage: Arc::default(), tables: Vec::new() })
    }

    /// Each worker that cannot be used now, with the reason.
    pub fn losses(&self) -> Vec<String> {
        self.members.losses()
    }

    /// Has the workers load the files at `path`, a path or an `s3://` URL, as the table `name`.
    /// Returns their warnings.
    pub fn spread(
        &mut self,
        name: &str,
        path: &Path,
        options: &[(String, String)],
    ) -> Result<BTreeSet<String>> {
        let written = path.to_str().with_context(|| format!("{path:?} is not named in UTF-8"))?;
        let root = if written.starts_with(S3) {
            written.into()
        } else {
            std::path::absolute(path)?.to_string_lossy().into_owned()
        };
        let (_, passed_over) =
            extend::wait(&self.db, async { self.storage.list(&root).await.map_err(failure) })?;
        let mut warnings: BTreeSet<_> =
            passed_over.map(|warning| format!("{root:?}: {warning}")).into_iter().collect();
        let files = Files::new(
            Origin { table: name.into(), root, options: options.iter().cloned().collect() },
            &self.storage,
        );
        let session = extend::session(&self.db);
        session.register_table(FACTS, SpreadTable::facts(vec![Arc::clone(&files)]))?;

        let (mut columns, mut rows) = (Vec::new(), 0);
        for batch in
            self.db.query(&format!("SELECT path, columns, warnings, rows FROM {FACTS} ORDER BY path"))?
        {
            let batch = batch?;
            let [paths, own, doubts] = [0, 1, 2].map(|column| batch.column(column).as_string::<i32>());
            for row in 0..batch.num_rows() {
                merge(&mut columns, serde_json::from_str(own.value(row))?, paths.value(row))?;
                warnings.extend(doubts.value(row).lines().map(String::from));
                rows += batch.column(3).as_primitive::<Int64Type>().value(row) as usize;
            }
        }
        session.register_table(
            knapdb::datafusion::common::TableReference::bare(name),
            SpreadTable::rows(Arc::clone(&files), columns, rows)?,
        )?;
        self.tables.push(files);
        session.register_table(FACTS, SpreadTable::facts(self.tables.clone()))?;
        Ok(warnings)
    }
}
