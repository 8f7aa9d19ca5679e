//! The interactive shell.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use clap::ValueEnum;
use knapdb::{Database, Script};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use crate::complete::{SqlHelper, quoted};
use crate::output::{Format, printable};
use crate::session::Session;
use crate::{is_closed_pipe, tell};

const HISTORY_FILE: &str = ".knapdb_history";
const HISTORY_ENTRIES: usize = 1000;
const MAX_TABLE_ROWS: usize = 100;
const HELP: &str = "\
End a statement with a semicolon. Tab completes names, and Ctrl-C cancels a query.
.tables            list the tables
.schema [TABLE]    show the columns of one table, or of all
.timer on|off      print the time of each statement
.format NAME       print as table, csv, json, jsonl or markdown
.quit              leave (or Ctrl-D)";

pub(crate) fn run(session: &mut Session) -> Result<()> {
    cancel_on_interrupt(session.db.clone())?;
    let config = Config::builder()
        .max_history_size(HISTORY_ENTRIES)?
        .completion_type(CompletionType::List)
        .auto_add_history(true);
    let mut editor = Editor::<_, FileHistory>::with_config(config.build())?;
    editor.set_helper(Some(SqlHelper(session.db.clone())));
    // History is a convenience: the shell works without a home folder that it can use.
    let history: Option<PathBuf> = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    history.iter().for_each(|path| editor.load_history(path).unwrap_or(()));
    session.max_table_rows = MAX_TABLE_ROWS;
    tell(format_args!("KnapDB {} ({}). Type .help for help.", env!("CARGO_PKG_VERSION"), session.db.simd()));

    loop {
        let entry = match editor.readline("knapdb> ") {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        history.iter().for_each(|path| editor.append_history(path).unwrap_or(()));
        let outcome = match entry.trim().strip_prefix('.').map(|command| command.trim_end_matches(';')) {
            Some("quit" | "exit" | "q") => return Ok(()),
            Some(command) => run_command(session, command),
            None => session.run_script(entry.as_bytes(), None),
        };
        match outcome {
            Err(error) if is_closed_pipe(&error) => return Ok(()),
            Err(error) => tell(format_args!("error: {error:#}")),
            Ok(()) => {}
        }
    }
}

/// Whether Enter should run what has been typed, and not start another line.
pub(crate) fn is_complete(entry: &str) -> bool {
    let mut script = Script::default();
    script.push(entry);
    while script.next_statement().is_some() {}
    entry.trim_start().starts_with('.') || script.is_blank()
}

/// From now on, Ctrl-C stops the running query and not the program.
fn cancel_on_interrupt(db: Database) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    std::thread::Builder::new().spawn(move || {
        while runtime.block_on(tokio::signal::ctrl_c()).is_ok() {
            db.cancel();
        }
    })?;
    Ok(())
}

fn run_command(session: &mut Session, command: &str) -> Result<()> {
    let (name, argument) = command.split_once(char::is_whitespace).unwrap_or((command, ""));
    let mut out = io::stdout().lock();
    match (name, argument.trim()) {
        ("help", _) => writeln!(out, "{HELP}")?,
        ("tables", _) => {
            session.db.table_names().iter().try_for_each(|table| writeln!(out, "{}", printable(table)))?
        }
        ("schema", "") => session
            .db
            .table_names()
            .iter()
            .try_for_each(|table| write_schema(&mut out, &session.db, table))?,
        ("schema", table) => write_schema(&mut out, &session.db, table.trim_matches('"'))?,
        ("timer", switch @ ("on" | "off")) => session.timer = switch == "on",
        ("timer", "") => session.timer = !session.timer,
        ("timer", _) => bail!("write .timer on or .timer off"),
        ("format", name) => {
            session.format = Format::from_str(name, true)
                .map_err(|_| anyhow!("the formats are table, csv, json, jsonl and markdown"))?;
        }
        _ => bail!("unknown command .{name}; see .help"),
    }
    Ok(())
}

fn write_schema(out: &mut impl Write, db: &Database, table: &str) -> Result<()> {
    let schema = db.table(table)?.schema();
    writeln!(out, "{}", printable(&quoted(table)))?;
    for field in schema.fields() {
        let constraint = if field.is_nullable() { "" } else { " NOT NULL" };
        writeln!(
            out,
            "  {}",
            printable(&format!("{} {}{constraint}", quoted(field.name()), field.data_type()))
        )?;
    }
    Ok(())
}
