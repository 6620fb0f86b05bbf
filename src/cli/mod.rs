//! The command line: parsing and printing, one file per subcommand.

#[cfg(feature = "daemon")]
mod check;
#[cfg(feature = "daemon")]
mod daemon;
#[cfg(feature = "lab")]
mod demo;
#[cfg(feature = "daemon")]
mod doctor;
#[cfg(feature = "daemon")]
mod events;
#[cfg(feature = "daemon")]
mod inspect;
#[cfg(feature = "daemon")]
mod keygen;
#[cfg(feature = "lab")]
mod lab;
#[cfg(feature = "manual")]
mod manual;
#[cfg(feature = "daemon")]
mod nodes;
mod output;
mod protocols;
#[cfg(any(feature = "sim", feature = "lab"))]
mod results;
#[cfg(feature = "sim")]
mod scenario;
#[cfg(feature = "sim")]
mod sim;
#[cfg(feature = "sim")]
mod sweep;
#[cfg(feature = "daemon")]
mod topology;
#[cfg(feature = "daemon")]
mod trace;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

#[cfg(feature = "daemon")]
use crate::daemon::{config::Flags, control::Request};

/// A routing daemon, testbed and simulator for mobile ad hoc networks
///
/// `manetd --join NAME wlan0` sets the radio up, takes an address and routes, in the foreground.
/// Without --join, the interface needs an address in the mesh's subnet, such as 10.77.0.5/16.
#[derive(Parser)]
#[command(
    name = "manetd",
    version = crate::VERSION,
    args_conflicts_with_subcommands = true,
    arg_required_else_help = true,
    max_term_width = 120
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[cfg(feature = "daemon")]
    #[command(flatten)]
    daemon: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Say whether the running daemon works, and what it is doing
    #[cfg(feature = "daemon")]
    Status(inspect::Args),
    /// List every node that it has seen, lost ones too
    #[cfg(feature = "daemon")]
    Nodes(inspect::Args),
    /// Measure each hop on the way to a node, and mark the weakest
    #[cfg(feature = "daemon")]
    Trace(trace::Args),
    /// Show what has happened: nodes lost and found, gateways and problems
    #[cfg(feature = "daemon")]
    Events(events::Args),
    /// Show its routes, standby ones too
    #[cfg(feature = "daemon")]
    Routes(inspect::Args),
    /// Show its neighbours and the quality of their links
    #[cfg(feature = "daemon")]
    #[command(visible_alias = "neighbors")]
    Neighbours(inspect::Args),
    /// Follow its changes as they happen
    #[cfg(feature = "daemon")]
    Monitor(inspect::Args),
    /// Print the mesh as it knows it, in NetJSON or for Graphviz
    #[cfg(feature = "daemon")]
    Topology(topology::Args),
    /// Check a configuration file
    #[cfg(feature = "daemon")]
    Check(check::Args),
    /// Say what would stop routing on an interface, and how to fix it
    #[cfg(feature = "daemon")]
    Doctor(Box<doctor::Args>),
    /// Make a secret for --key-file
    #[cfg(feature = "daemon")]
    Keygen(keygen::Args),
    /// Run by a daemon with --join, to put an interface back if that daemon is killed
    #[cfg(feature = "daemon")]
    #[command(hide = true)]
    Restore { record: std::path::PathBuf },
    /// List the protocols, or the parameters of one
    Protocols(protocols::Args),
    /// Watch real daemons route around a broken link, in network namespaces
    #[cfg(feature = "lab")]
    Demo(demo::Args),
    /// Run a mesh of real daemons in network namespaces
    #[cfg(feature = "lab")]
    Lab(lab::Args),
    /// Simulate one scenario
    #[cfg(feature = "sim")]
    Sim(Box<sim::Args>),
    /// Look at a scenario, or write it for ns-2
    #[cfg(feature = "sim")]
    #[command(subcommand)]
    Scenario(Box<scenario::Command>),
    /// Run many simulations from a file, and write a report
    #[cfg(feature = "sim")]
    Sweep(sweep::Sweep),
    /// Run a paper's experiments, and test its claims
    #[cfg(feature = "sim")]
    Reproduce(sweep::Reproduce),
    /// Join the shards of a sweep into one report
    #[cfg(feature = "sim")]
    Merge(sweep::Merge),
    /// Print a shell's completion script
    #[cfg(feature = "manual")]
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[cfg(feature = "manual")]
    Manual {
        /// The folder to write them in
        #[arg(long, value_name = "DIR")]
        out: std::path::PathBuf,
    },
}

/// The `manetd` program.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderHasGone>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let Some(command) = &cli.command else {
        #[cfg(feature = "daemon")]
        return daemon::run(&cli.daemon, Cli::command);
        #[cfg(not(feature = "daemon"))]
        return Ok(Cli::command().print_help()?);
    };
    match command {
        #[cfg(feature = "daemon")]
        Command::Status(args) => inspect::run(Request::Status, args),
        #[cfg(feature = "daemon")]
        Command::Nodes(args) => nodes::run(args),
        #[cfg(feature = "daemon")]
        Command::Trace(args) => trace::run(args),
        #[cfg(feature = "daemon")]
        Command::Events(args) => events::run(args),
        #[cfg(feature = "daemon")]
        Command::Routes(args) => inspect::run(Request::Routes, args),
        #[cfg(feature = "daemon")]
        Command::Neighbours(args) => inspect::run(Request::Neighbours, args),
        #[cfg(feature = "daemon")]
        Command::Monitor(args) => inspect::run(Request::Monitor, args),
        #[cfg(feature = "daemon")]
        Command::Topology(args) => topology::run(args),
        #[cfg(feature = "daemon")]
        Command::Check(args) => check::run(args),
        #[cfg(feature = "daemon")]
        Command::Doctor(args) => doctor::run(args),
        #[cfg(feature = "daemon")]
        Command::Keygen(args) => keygen::run(args),
        #[cfg(feature = "daemon")]
        Command::Restore { record } => crate::daemon::join::restore(record),
        Command::Protocols(args) => protocols::run(args),
        #[cfg(feature = "lab")]
        Command::Demo(args) => demo::run(args),
        #[cfg(feature = "lab")]
        Command::Lab(args) => lab::run(args),
        #[cfg(feature = "sim")]
        Command::Sim(args) => sim::run(args),
        #[cfg(feature = "sim")]
        Command::Scenario(command) => scenario::run(command),
        #[cfg(feature = "sim")]
        Command::Sweep(args) => sweep::sweep(args),
        #[cfg(feature = "sim")]
        Command::Reproduce(args) => sweep::reproduce(args),
        #[cfg(feature = "sim")]
        Command::Merge(args) => sweep::merge(args),
        #[cfg(feature = "manual")]
        Command::Completions { shell } => manual::completions(Cli::command(), *shell),
        #[cfg(feature = "manual")]
        Command::Manual { out } => manual::pages(Cli::command(), out),
    }
}
