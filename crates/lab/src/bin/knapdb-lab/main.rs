//! `knapdb-lab`: measures KnapDB's kernels and indexes, and checks every answer.

mod bench;
mod holistic;
mod index;
mod join;
mod kernels;
mod partition;
mod plot;
mod published;
mod reconstruct;
mod report;
mod rewire;
mod updates;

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
    /// Join two relations on a foreign key, by each algorithm
    Join(join::Args),
    /// Time each kernel on each back end, beside this machine's read bandwidth
    Kernels(kernels::Args),
    /// Time radix partitioning, one optimization at a time
    Partition(partition::Args),
    /// Time a rewired vector and rewired partitioning, beside copying
    Rewire(rewire::Args),
    /// Time each way to fetch other columns for the rows that cracking finds
    Reconstruct(reconstruct::Args),
    /// Query many columns while spare threads refine their indexes, beside parallel cracking
    Holistic(holistic::Args),
    /// Insert and delete rows between queries, beside the same queries with no changes
    Updates(updates::Args),
    /// Rerun every published comparison, and print each claim beside the result here
    Published(published::Args),
    /// Print the names of the strategies
    List,
}

fn run(command: Command) -> Result<()> {
    let (rows, setup) = match command {
        Command::Index(args) => (index::run(&args)?, args.setup),
        Command::Join(args) => return Ok(report::print(&join::run(&args)?, args.json)?),
        Command::Kernels(args) => (kernels::run(&args)?, args.setup),
        Command::Partition(args) => (partition::run(&args)?, args.setup),
        Command::Rewire(args) => (rewire::run(&args)?, args.setup),
        Command::Reconstruct(args) => (reconstruct::run(&args)?, args.setup),
        Command::Holistic(args) => (holistic::run(&args)?, args.setup),
        Command::Updates(args) => (updates::run(&args)?, args.setup),
        Command::Published(args) => return Ok(report::print(&published::run(&args)?, args.json)?),
        Command::List => {
            return Ok(Strategy::ALL.iter().try_for_each(|strategy| writeln!(io::stdout(), "{strategy}"))?);
        }
    };
    Ok(report::print(&rows, setup.json)?)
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
