//! `lab up`.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};

use super::Setup;
use crate::cli::output;
use crate::daemon::http;
use crate::lab::requests::DEFAULT_NAME;
use crate::lab::{Folder, owner};
use crate::scenario::given::{Given, Ignored};
use crate::scenario::ignored;
use crate::scenario::read;
use crate::scenario::topology::{Reading, Topology};

/// Tells the process that `lab up` starts that it is the one to stay.
const DETACHED: &str = "MANETD_LAB_DETACHED";

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    given: Given,
    /// line:N, ring:N, grid:WxH, random:N, or a meshnet-lab, NetJSON or movement file [default: line:5]
    #[arg(value_name = "LAYOUT", conflicts_with_all = ["topology", "movement"])]
    layout: Option<String>,
    /// The same as LAYOUT
    #[arg(long, value_name = "LAYOUT", conflicts_with = "movement")]
    topology: Option<String>,
    /// A movement file, or a log for each node, played from the start in real time
    #[arg(long, value_name = "FILE", num_args = 1..)]
    movement: Vec<PathBuf>,
    /// Decides a random layout
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Serve a live map of the lab at http://ADDRESS:PORT/
    #[arg(long, value_name = "ADDRESS:PORT")]
    web: Option<SocketAddr>,
    /// Stay in the foreground, and end at Ctrl-C
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    reading: read::Options,
    #[command(flatten)]
    setup: Setup,
}

pub(super) fn run(name: &str, up: &Args) -> Result<()> {
    if up.foreground || std::env::var_os(DETACHED).is_some() { own(name, up) } else { detach() }
}

/// Runs this same command again in the background, and passes on what it says until it is up.
fn detach() -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    let mut command = std::process::Command::new(std::env::current_exe()?);
    command
        .args(std::env::args_os().skip(1))
        .env(DETACHED, "1")
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer);
    let mut owner = command.spawn()?;
    drop(command);
    let mut lines = BufReader::new(reader).lines().map_while(Result::ok).peekable();
    let is_remark = |line: &String| line.starts_with("note: ") || line.starts_with("warning: ");
    while let Some(remark) = lines.next_if(is_remark) {
        eprintln!("{remark}");
    }
    let first = lines.next().unwrap_or_default();
    if first.starts_with("Lab ") {
        return output::line(first);
    }
    let message = [first].into_iter().chain(lines).collect::<Vec<_>>().join("\n");
    let status = owner.wait()?;
    ensure!(!message.is_empty(), "the lab ended as it started ({status})");
    bail!("{}", message.trim_start_matches("error: "))
}

fn topology(up: &Args) -> Result<Topology> {
    let layout = up.layout.as_deref().or(up.topology.as_deref()).unwrap_or("line:5");
    let reading = Reading { movement: up.reading.clone(), unknown_ends: up.setup.unknown_ends };
    let topology = match &up.movement[..] {
        [] => Topology::named(layout, up.setup.range, up.seed, &reading)?,
        paths => Topology::load(paths, up.setup.range, &reading)?,
    };
    let (mut rules, format) = (up.given.rules(), topology.notes.format());
    ignored::of_reading(&mut rules, format.is_some(), format);
    rules.unused(!layout.starts_with("random:"), &["seed"], "except on a random:N layout");
    Setup::add_ignored(&mut rules, topology.is_graph());
    Ignored::refuse_mistakes(rules.found)?;
    topology.notes.print();
    Ok(topology)
}

fn own(name: &str, up: &Args) -> Result<()> {
    let topology = topology(up)?;
    let (count, first) = (topology.names.len(), output::printable(&topology.names[0]));
    let bind = |at| http::bind(at, false).with_context(|| format!("cannot serve the map at {at}"));
    let socket = up.web.map(bind).transpose()?;
    let mut lab = up.setup.build(|| Folder::create(name), topology)?;
    let mut map = String::new();
    if let Some(socket) = socket {
        map = format!(" Its map is at http://{}/.", socket.local_addr()?);
        lab.tell_all_positions();
        lab.serve_map(socket)?;
    }
    let listener = owner::start(&mut lab)?;
    if !up.foreground {
        nix::unistd::setsid()?;
    }
    let look = if up.setup.software.daemon.is_some() { "ip route" } else { "manetd routes" };
    let flag = if name == DEFAULT_NAME { String::new() } else { format!(" --name {name}") };
    output::line(format_args!(
        "Lab {name} is up with {count} nodes.{map} Try `manetd lab{flag} exec {first} -- {look}`, and end it with `manetd lab{flag} down`."
    ))?;
    owner::serve(lab, &listener)
}
