//! `lab`, and its subcommands that send one request to a running lab.

mod play;
mod status;
mod up;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;

use super::output;
use crate::lab::requests::{self, DEFAULT_NAME, Ends, LabStatus, NodeAccess, Request};
use crate::lab::{self, Change, Folder, Lab, Quality, Software};
use crate::routing::Addr;
use crate::scenario::given::Rules;
use crate::scenario::graph::UnknownEnds;
use crate::scenario::topology::Topology;
use crate::scenario::units;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Which lab, when several are up
    #[arg(long, global = true, value_parser = lab::check_name)]
    name: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Build a lab and start its daemons; it stays until `lab down`
    Up(Box<up::Args>),
    /// Run a command on a node
    Exec {
        /// The node's id, name or address; a client's name; or internet
        node: String,
        /// The command and its arguments, after --
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Silence a link
    Cut(Pair),
    /// Undo `cut` and `link` for one link, or for all
    Heal {
        /// One end
        #[arg(requires = "to")]
        from: Option<String>,
        /// The other
        to: Option<String>,
        /// Only from the first to the second
        #[arg(long, requires = "to")]
        one_way: bool,
    },
    /// Make a link, or change the options of one that are given
    Link {
        #[command(flatten)]
        pair: Pair,
        #[command(flatten)]
        quality: Change,
    },
    /// Plug a node's eth0 into a mock internet, whose server is 203.0.113.1
    Uplink {
        /// The node's id, name or address
        node: String,
        /// Pull the cable instead
        #[arg(long)]
        down: bool,
    },
    /// Connect a phone to a node's access point ap0, or have it walk there from another
    Client {
        /// A name for it, which `exec` takes
        #[arg(id = "client", value_name = "CLIENT")]
        name: String,
        /// The node's id, name or address
        node: String,
    },
    /// Stop a node's daemon
    Stop(Halt),
    /// Start a node's daemon again
    Start {
        /// The node's id, name or address
        node: String,
    },
    /// Stop a node's daemon and start it again
    Restart(Halt),
    /// Print what a node's daemon has logged
    Log {
        /// The node's id, name or address
        node: String,
    },
    /// Show the nodes and links
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End the lab and everything that runs in it
    Down,
    /// Play a scenario in real time in a lab of its own, and report as `sim` does
    Run(Box<play::Args>),
}

#[derive(Clone, clap::Args)]
struct Setup {
    /// How far a node is heard
    #[arg(long, value_name = "METRES", default_value = "250", value_parser = units::metres)]
    range: f64,
    /// What the ends of a map's links are, if they are not among its nodes
    #[arg(long, value_name = "WHAT")]
    unknown_ends: Option<UnknownEnds>,
    /// Capture the air to this file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    software: Software,
    #[command(flatten)]
    quality: Change,
}

#[derive(clap::Args)]
struct Pair {
    /// One end: a node's id, name or address
    from: String,
    /// The other
    to: String,
    /// Only from the first to the second
    #[arg(long)]
    one_way: bool,
}

#[derive(clap::Args)]
struct Halt {
    /// The node's id, name or address
    node: String,
    /// With SIGKILL, as in a crash
    #[arg(long)]
    kill: bool,
}

impl Setup {
    fn add_ignored(rules: &mut Rules<'_>, is_graph: bool) {
        rules.unused(is_graph, &["range"], "on a map, whose nodes have no places");
        rules.unused(!is_graph, &["unknown_ends"], "without a map in JSON");
    }

    fn build(&self, folder: impl FnOnce() -> Result<Folder>, topology: Topology) -> Result<Lab> {
        let quality = self.quality.applied_to(Quality::default())?;
        Lab::build(folder, topology, &self.software, quality, self.pcap.as_deref())
    }
}

impl Pair {
    fn ends(&self) -> Ends {
        Ends { from: self.from.clone(), to: self.to.clone(), one_way: self.one_way }
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let stop =
        |halt: &Halt| args.ask::<()>(&Request::Stop { node: halt.node.clone(), kill: halt.kill });
    match &args.command {
        Command::Up(up) => up::run(args.name.as_deref().unwrap_or(DEFAULT_NAME), up),
        Command::Exec { node, command } => {
            args.ask::<NodeAccess>(&Request::Enter(node.clone()))?.exec(&command[0], &command[1..])
        }
        Command::Cut(pair) => args.ask(&Request::Cut(pair.ends())),
        Command::Heal { from, to, one_way } => {
            args.ask(&Request::Heal(from.clone().zip(to.clone()).map(|(from, to)| Ends {
                from,
                to,
                one_way: *one_way,
            })))
        }
        Command::Link { pair, quality } => args.ask(&Request::Link(pair.ends(), *quality)),
        Command::Uplink { node, down } => {
            args.ask(&Request::Uplink { node: node.clone(), is_in: !down })
        }
        Command::Client { name, node } => {
            let address: Addr =
                args.ask(&Request::Client { name: name.clone(), node: node.clone() })?;
            output::line(format_args!("{name} has the address {address}."))
        }
        Command::Stop(halt) => stop(halt),
        Command::Start { node } => args.ask(&Request::Start(node.clone())),
        Command::Restart(halt) => {
            stop(halt).and_then(|()| args.ask(&Request::Start(halt.node.clone())))
        }
        Command::Log { node } => log(&args.ask(&Request::Enter(node.clone()))?),
        Command::Status { json: true } => output::json(&args.ask::<LabStatus>(&Request::Status)?),
        Command::Status { json: false } => status::print(&args.ask(&Request::Status)?),
        Command::Down if Folder::running()?.is_empty() => output::line("No lab is up."),
        Command::Down => args.ask(&Request::Down),
        Command::Run(play) => play::run(play),
    }
}

impl Args {
    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        requests::ask(self.name.as_deref(), request)
    }
}

fn log(access: &NodeAccess) -> Result<()> {
    let log = access
        .log
        .as_ref()
        .and_then(|log| std::fs::read(log).ok())
        .context("no daemon has run on this node")?;
    String::from_utf8_lossy(&log).lines().map(output::printable).try_for_each(output::line)
}
