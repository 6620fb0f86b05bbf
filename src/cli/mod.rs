//! The command line: parsing and printing, one file per subcommand.

mod output;
mod protocols;
#[cfg(feature = "sim")]
mod results;
#[cfg(feature = "sim")]
mod scenario;
#[cfg(feature = "sim")]
mod sim;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "manetd", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the protocols, or the parameters of one
    Protocols(protocols::Args),
    /// Simulate one scenario
    #[cfg(feature = "sim")]
    Sim(Box<sim::Args>),
    /// Look at a scenario, or write it for ns-2
    #[cfg(feature = "sim")]
    #[command(subcommand)]
    Scenario(Box<scenario::Command>),
}

/// The `manetd` program.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::reader_has_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Protocols(args) => protocols::run(&args),
        #[cfg(feature = "sim")]
        Command::Sim(args) => sim::run(&args),
        #[cfg(feature = "sim")]
        Command::Scenario(command) => scenario::run(&command),
    }
}
