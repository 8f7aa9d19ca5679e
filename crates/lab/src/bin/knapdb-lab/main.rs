//! `knapdb-lab`: measures KnapDB's kernels and indexes, and checks every answer.

mod bench;
mod index;
mod kernels;
mod report;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use knapdb_index::Strategy;

/// Measures KnapDB's kernels and indexes, and checks every answer
#[derive(Parser)]
#[command(name = "knapdb-lab", version)]
enum Command {
    /// Run a sequence of range sums on each strategy
    Index(index::Args),
    /// Time each kernel on each back end, beside this machine's read bandwidth
    Kernels(kernels::Args),
    /// Print the names of the strategies
    List,
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Index(args) => index::run(&args),
        Command::Kernels(args) => kernels::run(&args),
        Command::List => {
            Ok(Strategy::ALL.iter().try_for_each(|strategy| writeln!(io::stdout(), "{strategy}"))?)
        }
    }
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Err(error) if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
