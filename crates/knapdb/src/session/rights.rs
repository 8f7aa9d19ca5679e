//! What a server's guest may do.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as Planned};

use crate::{Error, ErrorKind, Result};

/// The groups of DataFusion's settings that take no memory, threads or files.
const HARMLESS_SETTINGS: [&str; 8] = [
    "datafusion.execution.time_zone",
    "datafusion.explain.",
    "datafusion.optimizer.",
    "datafusion.sql_parser.dialect",
    "datafusion.sql_parser.enable_ident_normalization",
    "datafusion.sql_parser.parse_float_as_decimal",
    "time.zone",
    "timezone",
];

/// What a guest may do besides querying.
#[derive(Clone, Copy, Debug)]
pub struct Rights {
    /// Create, change and drop tables.
    pub changes: bool,
    /// Read and write files.
    pub files: bool,
    /// Change the settings that all guests share.
    pub settings: bool,
}

fn denied(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Denied, message)
}

impl Rights {
    pub(crate) fn check_setting(self, name: &str) -> Result<()> {
        let is_harmless = HARMLESS_SETTINGS.iter().any(|start| name.to_lowercase().starts_with(start));
        (self.settings || is_harmless).then_some(()).ok_or_else(|| {
            denied(format_args!("{name} is the server's to set, unless it is started with --allow-settings"))
        })
    }

    pub(crate) fn check_changes(self) -> Result<()> {
        self.changes.then_some(()).ok_or_else(|| denied("the server is read-only"))
    }

    pub(crate) fn check_files(self) -> Result<()> {
        self.files.then_some(()).ok_or_else(|| {
            denied("the server's files are closed to clients, unless it is started with --allow-files")
        })
    }

    /// It looks inside `EXPLAIN` and `PREPARE` too.
    pub(crate) fn check_plan(self, plan: &LogicalPlan) -> Result<()> {
        plan.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::Dml(_) | LogicalPlan::Ddl(_) | LogicalPlan::Copy(_) if !self.changes => {
                    self.check_changes()
                }
                LogicalPlan::Copy(_) | LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_)) => {
                    self.check_files()
                }
                LogicalPlan::Statement(Planned::SetVariable(set)) => self.check_setting(&set.variable),
                _ => Ok(()),
            }?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }
}
