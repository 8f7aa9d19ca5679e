//! The `knapdb` program: SQL on files, from arguments, scripts or a shell.

mod complete;
mod demo;
#[cfg(feature = "network")]
mod network;
mod output;
mod session;
mod shell;
mod sources;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::output::{Format, printable};
use crate::session::Session;
use crate::sources::Sources;

/// SQL on Parquet, CSV, JSON, Arrow and Excel files, over columns that index themselves
///
/// With neither -c nor -f, it opens a shell on a terminal, and otherwise reads statements from
/// standard input.
#[derive(Parser)]
#[command(name = "knapdb", version, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
struct Args {
    #[command(flatten)]
    sources: Sources,
    /// Run these statements
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,
    /// Run the statements in this file
    #[arg(short, long, value_name = "SCRIPT")]
    file: Vec<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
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
    /// Serve tables to PostgreSQL clients
    #[cfg(feature = "network")]
    Serve(network::ServeArgs),
    /// Hold and index shares of the tables of a coordinator
    #[cfg(feature = "network")]
    Worker(network::WorkerArgs),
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
    match &args.subcommand {
        Some(Command::Demo(demo)) => return demo::run(demo),
        #[cfg(feature = "network")]
        Some(Command::Serve(serve)) => return network::serve(serve),
        #[cfg(feature = "network")]
        Some(Command::Worker(worker)) => return network::work(worker),
        None => {}
    }
    let db = args.sources.open(args.timer)?;
    let mut session = Session { db, format: args.format, timer: args.timer, max_table_rows: usize::MAX };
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
            panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied())
                .unwrap_or("a panic")
        )),
    }
    ExitCode::FAILURE
}
