//! One client's statements: its transactions, its variables, and what goes to the engine.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::response::TransactionStatus;
use futures::FutureExt;
use knapdb::arrow::array::{ArrayRef, RecordBatch, StringArray};
use knapdb::arrow::datatypes::SchemaRef;
use knapdb::{Database, ErrorKind, ScalarValue, extend};
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::Shared;
use crate::errors::{self, error, of_engine};
use crate::variables::Variables;

/// Says when the running statement must stop.
pub(crate) struct Clock {
    deadline: Mutex<Option<Instant>>,
    is_cancelled: AtomicBool,
    /// The client's socket again, to see whether it has hung up.
    socket: TcpStream,
}

impl Clock {
    pub(crate) fn new(socket: TcpStream) -> Self {
        Self { deadline: Mutex::default(), is_cancelled: AtomicBool::new(false), socket }
    }

    pub(crate) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub(crate) fn start(&self, timeout: Option<Duration>) {
        self.is_cancelled.store(false, Ordering::Relaxed);
        *self.deadline.lock() = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    }

    fn is_late(&self) -> bool {
        self.deadline.lock().is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn should_stop(&self) -> bool {
        let readiness = || self.socket.ready(Interest::READABLE).now_or_never();
        let has_left = || readiness().is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()));
        self.is_cancelled.load(Ordering::Relaxed) || self.is_late() || has_left()
    }

    pub(crate) fn explain(&self, cause: knapdb::Error) -> PgWireError {
        match cause.kind() {
            ErrorKind::Cancelled if self.is_late() => {
                error(errors::CANCELLED, "canceling statement due to statement timeout")
            }
            ErrorKind::Cancelled => error(errors::CANCELLED, "canceling statement due to user request"),
            _ => of_engine(cause),
        }
    }
}

pub(crate) type Batches = Box<dyn Iterator<Item = knapdb::Result<RecordBatch>> + Send>;

pub(crate) enum Outcome {
    Rows(SchemaRef, Batches),
    Done(Tag),
    /// One prepared statement is to be forgotten, or all.
    Deallocate(Option<String>),
}

pub(crate) struct Client {
    pub(crate) shared: Arc<Shared>,
    pub(crate) db: Database,
    pub(crate) clock: Arc<Clock>,
    /// The names of its prepared statements, and of its portals.
    pub(crate) names: Mutex<[HashSet<String>; 2]>,
    variables: Mutex<Variables>,
    /// Within `BEGIN`, whether anything has been changed since.
    transaction: Mutex<Option<bool>>,
    /// The warnings that it has not been sent yet.
    pub(crate) warnings: Mutex<Vec<String>>,
}

/// Whether a statement returns rows, and has no other effect.
pub(crate) fn is_query(sql: &str) -> bool {
    let first = extend::words(sql).next().unwrap_or_default().to_lowercase();
    matches!(
        &*first,
        "select" | "with" | "values" | "show" | "explain" | "describe" | "from" | "execute" | "("
    ) && (first == "explain" || !extend::words(sql).any(|word| word.eq_ignore_ascii_case("into")))
}

impl Client {
    pub(crate) fn new(shared: &Arc<Shared>, clock: Arc<Clock>) -> Self {
        let watched = Arc::clone(&clock);
        let db =
            extend::guest(&shared.db, shared.config.rights).with_interrupt(move || watched.should_stop());
        let variables = Mutex::new(Variables::new(shared.config.statement_timeout));
        let (names, transaction, warnings) = Default::default();
        Self { shared: Arc::clone(shared), db, clock, names, variables, transaction, warnings }
    }

    pub(crate) fn status(&self) -> TransactionStatus {
        if self.transaction.lock().is_some() {
            TransactionStatus::Transaction
        } else {
            TransactionStatus::Idle
        }
    }

    pub(crate) fn start_clock(&self) {
        self.clock.start(self.variables.lock().timeout);
    }

    pub(crate) fn check_size(&self, sql: &str) -> PgWireResult<()> {
        let most = self.shared.config.max_statement_bytes;
        (sql.len() <= most).then_some(()).ok_or_else(|| {
            error(
                errors::PAST_A_LIMIT,
                format_args!("the statement has {} bytes: --max-statement-bytes is {most}", sql.len()),
            )
        })
    }

    pub(crate) fn run(&self, sql: &str, parameters: &[ScalarValue]) -> PgWireResult<Outcome> {
        self.start_clock();
        let verb = extend::words(sql).next().unwrap_or_default().to_uppercase();
        if let Some(outcome) = self.control(&verb, sql)? {
            return Ok(outcome);
        }
        let rewritten = self.shared.catalog.rewritten(&self.db, sql, parameters, &self.variables.lock())?;
        let (sql, parameters) = rewritten.as_ref().map_or((sql, parameters), |sql| (sql, &[]));
        let rows = self.db.query_with(sql, parameters).map_err(|cause| self.clock.explain(cause))?;
        self.warnings.lock().extend_from_slice(rows.warnings());
        if rows.returns_rows() {
            return Ok(Outcome::Rows(Arc::clone(rows.schema()), Box::new(rows)));
        }
        if !matches!(&*verb, "SET" | "RESET" | "PREPARE" | "DEALLOCATE") && rows.affected() != Some(0) {
            self.transaction.lock().iter_mut().for_each(|has_changed| *has_changed = true);
        }
        Ok(Outcome::Done(match (&*verb, rows.affected()) {
            ("INSERT", Some(count)) => Tag::new(&verb).with_oid(0).with_rows(count as usize),
            ("UPDATE" | "DELETE" | "COPY", Some(count)) => Tag::new(&verb).with_rows(count as usize),
            ("CREATE" | "DROP", _) => {
                let mut kinds = extend::words(sql).map(str::to_uppercase);
                let kind = kinds.find(|word| ["TABLE", "VIEW", "INDEX", "SCHEMA"].contains(&&**word));
                Tag::new(format!("{verb} {}", kind.unwrap_or_default()).trim_end())
            }
            _ => Tag::new(&verb),
        }))
    }

    /// Runs a statement that is about the connection, and not about data.
    fn control(&self, verb: &str, sql: &str) -> PgWireResult<Option<Outcome>> {
        let rest = || extend::words(sql).skip(1).collect::<Vec<_>>();
        let has = |word: &str| rest().iter().any(|own| own.eq_ignore_ascii_case(word));
        let mut transaction = self.transaction.lock();
        let tag = match verb {
            "BEGIN" | "START" | "SET" if has("isolation") && (has("serializable") || has("repeatable")) => {
                return Err(error(
                    errors::NOT_SUPPORTED,
                    "each statement commits alone, so the only isolation is READ COMMITTED",
                ));
            }
            "SET" if rest().first().is_some_and(|scope| scope.eq_ignore_ascii_case("local")) => {
                return Err(error(
                    errors::NOT_SUPPORTED,
                    "each statement commits alone, so there is no SET LOCAL; use SET",
                ));
            }
            "BEGIN" | "START" => {
                transaction.get_or_insert(false);
                "BEGIN"
            }
            "COMMIT" | "END" => {
                *transaction = None;
                "COMMIT"
            }
            "ROLLBACK" | "ABORT" => {
                let has_changed = if has("to") { *transaction } else { transaction.take() };
                if has_changed == Some(true) {
                    return Err(error(
                        errors::NOT_SUPPORTED,
                        "nothing was rolled back: each statement commits alone, so the changes stand",
                    ));
                }
                "ROLLBACK"
            }
            "SAVEPOINT" | "RELEASE" => verb,
            "DEALLOCATE" => {
                let name =
                    rest().last().filter(|_| !has("all")).map(|name| name.trim_matches('"').to_owned());
                match name {
                    Some(name) if !self.names.lock()[0].contains(&name) => return Ok(None),
                    name => return Ok(Some(Outcome::Deallocate(name))),
                }
            }
            "SET" | "RESET" if self.variables.lock().set(&self.db, verb == "RESET", &rest())? => verb,
            "SHOW" => {
                let Some((name, value)) = self.variables.lock().show(&rest()) else { return Ok(None) };
                let row = RecordBatch::try_from_iter([(
                    name,
                    Arc::new(StringArray::from(vec![value])) as ArrayRef,
                )]);
                let row = row.map_err(of_engine)?;
                return Ok(Some(Outcome::Rows(row.schema(), Box::new(std::iter::once(Ok(row))))));
            }
            _ => return Ok(None),
        };
        Ok(Some(Outcome::Done(Tag::new(tag))))
    }
}
