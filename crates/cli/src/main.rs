//! The `knapdb` program: SQL on files, from arguments, scripts or a shell.

mod complete;
mod demo;
mod output;
mod session;
mod shell;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use knapdb::Database;

use crate::output::{Format, printable};
use crate::session::Session;

/// SQL on Parquet, CSV, JSON, Arrow and Excel files, over columns that index themselves
///
/// With neither -c nor -f, it opens a shell on a terminal, and otherwise reads statements from
/// standard input.
#[derive(Parser)]
#[command(name = "knapdb", version, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
struct Args {
    /// A file, a folder, a glob or NAME=PATH, to load as a table
    #[arg(value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// Run these statements
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,
    /// Run the statements in this file
    #[arg(short, long, value_name = "SCRIPT")]
    file: Vec<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Change a setting, such as threads=2 or budget=50ms
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    set: Vec<(String, String)>,
    /// Say how to read the sources, such as delimiter=';' or date_order=dmy
    #[arg(long, value_name = "OPTION=VALUE", value_parser = parse_pair)]
    read: Vec<(String, String)>,
    /// Print the time of each load and statement on standard error
    #[arg(long)]
    timer: bool,
    #[command(subcommand)]
    subcommand: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a made-up table index itself, beside plain scans
    Demo(demo::Args),
}

fn parse_pair(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn parse_setting(text: &str) -> Result<(String, String)> {
    parse_pair(text).map(|(name, value)| (name, value.trim_matches('\'').to_owned()))
}

enum Input<'a> {
    Text(&'a str),
    File(&'a PathBuf),
}

/// Each `-c` and `-f`, in the order given.
fn inputs<'a>(args: &'a Args, matches: &ArgMatches) -> Vec<Input<'a>> {
    let places = |name| matches.indices_of(name).into_iter().flatten();
    let texts = places("command").zip(args.command.iter().map(|text| Input::Text(text)));
    let mut inputs: Vec<_> = texts.chain(places("file").zip(args.file.iter().map(Input::File))).collect();
    inputs.sort_by_key(|(place, _)| *place);
    inputs.into_iter().map(|(_, input)| input).collect()
}

fn run(args: &Args, matches: &ArgMatches) -> Result<()> {
    if let Some(Command::Demo(demo)) = &args.subcommand {
        return demo::run(demo);
    }
    let db = Database::new()?;
    args.set.iter().try_for_each(|(name, value)| db.set(name, value))?;
    let mut session = Session { db, format: args.format, timer: args.timer, max_table_rows: usize::MAX };
    session.load_all(&args.sources, &args.read)?;
    let outcome = match &inputs(args, matches)[..] {
        [] if io::stdin().is_terminal() => shell::run(&mut session),
        [] => session.run_script(io::stdin().lock(), None),
        inputs => inputs.iter().try_for_each(|input| match input {
            Input::Text(text) => session.run_script(text.as_bytes(), None),
            Input::File(path) => session.run_file(path),
        }),
    };
    // The system takes the tables back far sooner than they could be freed piece by piece.
    std::mem::forget(session);
    outcome
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe)
}

/// Writes a line to standard error. If that is closed, there is nobody left to tell.
fn tell(line: impl std::fmt::Display) {
    use io::Write;
    writeln!(io::stderr(), "{}", printable(&line.to_string())).unwrap_or(());
}

fn main() -> ExitCode {
    // The library turns a panic into an error, which is reported like any other.
    std::panic::set_hook(Box::new(|_| {}));
    let matches = Args::command().get_matches();
    let args = Args::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&args, &matches))) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) if is_closed_pipe(&error) => return ExitCode::SUCCESS,
        Ok(Err(error)) => tell(format_args!("error: {error:#}")),
        Err(panic) => tell(format_args!(
            "error: internal error: {}",
            panic.downcast_ref::<String>().map_or("a panic", String::as_str)
        )),
    }
    ExitCode::FAILURE
}
