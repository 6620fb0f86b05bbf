use std::ffi::OsString;
use std::io::{BufRead, BufReader, IsTerminal};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;

use super::output;
use super::results::{self, Run};
use crate::lab::owner::{self, Ends, Entrance, LabStatus, Order};
use crate::lab::run::Outcome;
use crate::lab::{self, Folder, Lab, Medium, Quality, Software};
use crate::scenario::topology::Topology;
use crate::scenario::{Spec, read, units};

const DEFAULT_NAME: &str = "default";
/// Tells the process that `lab up` starts that it is the one to stay.
const DETACHED: &str = "MANETD_LAB_DETACHED";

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
    Up(Box<Up>),
    /// Run a command on a node
    Exec {
        /// The node's id or address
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
    /// Make a link, or give one another quality
    Link {
        #[command(flatten)]
        pair: Pair,
        #[command(flatten)]
        quality: Quality,
    },
    /// Stop a node's daemon
    Stop(Halt),
    /// Start a node's daemon again
    Start {
        /// The node's id or address
        node: String,
    },
    /// Stop a node's daemon and start it again
    Restart(Halt),
    /// Print what a node's daemon has logged
    Log {
        /// The node's id or address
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
    Run(Box<Play>),
}

#[derive(clap::Args)]
struct Up {
    /// line:N, ring:N, grid:WxH, random:N, or a meshnet-lab, NetJSON or movement file [default: line:5]
    #[arg(value_name = "LAYOUT", conflicts_with_all = ["topology", "movement"])]
    layout: Option<String>,
    /// The same as LAYOUT
    #[arg(long, value_name = "LAYOUT", conflicts_with = "movement")]
    topology: Option<String>,
    /// An ns-2 or BonnMotion movement file, played from the start in real time
    #[arg(long, value_name = "FILE")]
    movement: Option<PathBuf>,
    /// Decides a random layout
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Stay in the foreground, and end at Ctrl-C
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    setup: Setup,
}

#[derive(clap::Args)]
struct Play {
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    /// Send the traffic over a layout or a file as `lab up` takes it, its nodes numbered from 0
    #[arg(long, value_name = "LAYOUT", conflicts_with_all = ["movement", "nodes", "mobility", "area", "speed"])]
    topology: Option<String>,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    spec: Spec,
}

#[derive(Clone, clap::Args)]
struct Setup {
    /// How far a node is heard
    #[arg(long, value_name = "METRES", default_value = "250", value_parser = units::metres)]
    range: f64,
    /// Capture the air to this file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    software: Software,
    #[command(flatten)]
    quality: Quality,
}

#[derive(clap::Args)]
struct Pair {
    /// One end: a node's id or address
    from: String,
    /// The other
    to: String,
    /// Only from the first to the second
    #[arg(long)]
    one_way: bool,
}

#[derive(clap::Args)]
struct Halt {
    /// The node's id or address
    node: String,
    /// With SIGKILL, as in a crash
    #[arg(long)]
    kill: bool,
}

impl Setup {
    fn build(&self, folder: impl FnOnce() -> Result<Folder>, topology: Topology) -> Result<Lab> {
        Lab::build(folder, topology, &self.software, self.quality, self.pcap.as_deref())
    }
}

impl Pair {
    fn ends(&self) -> Ends {
        Ends { from: self.from.clone(), to: self.to.clone(), one_way: self.one_way }
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let stop =
        |halt: &Halt| args.ask::<()>(&Order::Stop { node: halt.node.clone(), kill: halt.kill });
    match &args.command {
        Command::Up(up) if up.foreground || std::env::var_os(DETACHED).is_some() => {
            own(args.name.as_deref().unwrap_or(DEFAULT_NAME), up)
        }
        Command::Up(_) => detach(),
        Command::Exec { node, command } => exec(&args.ask(&Order::Enter(node.clone()))?, command),
        Command::Cut(pair) => args.ask(&Order::Cut(pair.ends())),
        Command::Heal { from, to, one_way } => {
            args.ask(&Order::Heal(from.clone().zip(to.clone()).map(|(from, to)| Ends {
                from,
                to,
                one_way: *one_way,
            })))
        }
        Command::Link { pair, quality } => args.ask(&Order::Link(pair.ends(), *quality)),
        Command::Stop(halt) => stop(halt),
        Command::Start { node } => args.ask(&Order::Start(node.clone())),
        Command::Restart(halt) => {
            stop(halt).and_then(|()| args.ask(&Order::Start(halt.node.clone())))
        }
        Command::Log { node } => log(&args.ask(&Order::Enter(node.clone()))?),
        Command::Status { json: true } => output::json(&args.ask::<LabStatus>(&Order::Status)?),
        Command::Status { json: false } => status(&args.ask(&Order::Status)?),
        Command::Down if Folder::running()?.is_empty() => output::line("No lab is up."),
        Command::Down => args.ask(&Order::Down),
        Command::Run(play) => self::play(play),
    }
}

impl Args {
    /// Without a name: the default lab, or the only one.
    fn ask<T: DeserializeOwned>(&self, order: &Order) -> Result<T> {
        let labs = Folder::running()?;
        let only = labs.first().filter(|_| self.name.is_none() && labs.len() == 1);
        let name = self.name.as_deref().unwrap_or(DEFAULT_NAME);
        match labs.iter().find(|lab| lab.0 == name).or(only) {
            Some((_, folder)) => owner::ask(folder, order),
            None if labs.is_empty() => bail!("no lab is up; start one with `manetd lab up`"),
            None => bail!(
                "no lab is named {name}; choose with --name among {}",
                labs.into_iter().map(|lab| lab.0).collect::<Vec<_>>().join(", ")
            ),
        }
    }
}

/// Runs this same command again in the background, and passes on its first word.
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
    let mut lines = BufReader::new(reader).lines().map_while(Result::ok);
    let first = lines.next().unwrap_or_default();
    if first.starts_with("Lab ") {
        return output::line(first);
    }
    let message = [first].into_iter().chain(lines).collect::<Vec<_>>().join("\n");
    let status = owner.wait()?;
    ensure!(!message.is_empty(), "the lab ended as it started ({status})");
    bail!("{}", message.trim_start_matches("error: "))
}

fn own(name: &str, up: &Up) -> Result<()> {
    let topology = match &up.movement {
        Some(path) => Topology::moving(read::movement(path)?, up.setup.range)?,
        None => Topology::named(
            up.layout.as_deref().or(up.topology.as_deref()).unwrap_or("line:5"),
            up.setup.range,
            up.seed,
        )?,
    };
    let (count, first) = (topology.names.len(), output::printable(&topology.names[0]));
    let mut lab = up.setup.build(|| Folder::create(name), topology)?;
    let listener = owner::listen(&lab)?;
    lab.start_all()?;
    lab.await_daemons(0..count)?;
    if !up.foreground {
        nix::unistd::setsid()?;
    }
    let look = if up.setup.software.daemon.is_some() { "ip route" } else { "manetd routes" };
    let flag = if name == DEFAULT_NAME { String::new() } else { format!(" --name {name}") };
    output::line(format_args!(
        "Lab {name} is up with {count} nodes. Try `manetd lab{flag} exec {first} -- {look}`, and end it with `manetd lab{flag} down`."
    ))?;
    owner::serve(lab, &listener)
}

fn exec(entrance: &Entrance, command: &[OsString]) -> Result<()> {
    lab::namespace::enter(entrance.owner, &entrance.netns).context("cannot enter the node")?;
    let error = std::process::Command::new(&command[0])
        .env("PATH", lab::search_path(&entrance.programs))
        .args(&command[1..])
        .envs(entrance.environment.iter().cloned())
        .exec();
    Err(error).with_context(|| format!("cannot run {}", command[0].display()))
}

fn log(entrance: &Entrance) -> Result<()> {
    let log = std::fs::read(&entrance.log).context("no daemon has run on this node")?;
    String::from_utf8_lossy(&log).lines().map(output::printable).try_for_each(output::line)
}

fn status(status: &LabStatus) -> Result<()> {
    let rows = status.nodes.iter().map(|node| {
        let marked = |way: &owner::Way| {
            format!("{}{}", way.from, if way.quality.is_perfect() { "" } else { "*" })
        };
        let hears: Vec<_> =
            status.links.iter().filter(|way| way.to == node.id).map(marked).collect();
        [
            node.id.clone(),
            node.address.to_string(),
            node.daemon.clone(),
            node.frames.to_string(),
            hears.join(" "),
        ]
    });
    output::table(["NODE", "ADDRESS", "DAEMON", "FRAMES", "HEARS"], rows)?;
    output::line("")?;
    if status.links.iter().any(|way| !way.quality.is_perfect()) {
        output::line("* with loss, delay or a rate; --json has the figures")?;
    }
    if !status.cuts.is_empty() {
        let cuts: Vec<_> = status.cuts.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
        output::line(output::printable(&format!("Cut: {}", cuts.join(", "))))?;
    }
    let folder = status.nodes.first().and_then(|node| node.log.parent()).unwrap_or("".as_ref());
    output::line(format_args!(
        "Up for {:.0} s as process {}; the logs are in {}",
        status.uptime_s,
        status.pid,
        folder.display()
    ))
}

/// What `sim` reports, and a little more.
#[derive(serde::Serialize)]
struct Played<'a> {
    #[serde(flatten)]
    run: Run<'a>,
    flows_connected: usize,
}

fn play(play: &Play) -> Result<()> {
    let (protocol, range) = (play.setup.software.selection()?, play.setup.range);
    let (scenario, topology) = if let Some(name) = &play.topology {
        let topology = Topology::named(name, range, play.spec.seed)?;
        (Spec { nodes: topology.names.len(), ..play.spec.clone() }.build()?, topology)
    } else {
        let scenario = play.spec.build()?;
        let topology = Topology::moving(scenario.movement.clone(), range)?;
        (scenario, topology)
    };
    results::warn(&scenario.warnings);
    if std::io::stderr().is_terminal() {
        eprintln!("Playing {} s in real time.", scenario.duration);
    }
    let mut setup = play.setup.clone();
    setup.quality.channel =
        setup.quality.channel.or(play.topology.is_none().then_some(Medium::Dcf));
    let mut lab = setup.build(|| Folder::unnamed("run"), topology)?;
    let Outcome { metrics, flows_connected, sent_late } =
        lab::run::play(&mut lab, &scenario, protocol.is_some())?;
    lab.close()?;
    if sent_late as u64 > metrics.sent / 100 {
        eprintln!(
            "warning: this machine did not keep up ({sent_late} datagrams left late), which may have caused losses"
        );
    }
    let name = protocol.as_ref().map_or("other", |protocol| protocol.descriptor.name);
    let profile = protocol.as_ref().map(|protocol| protocol.profile.to_string());
    let run = Run::new(name, profile, &scenario, &metrics);
    if play.json {
        return output::json(&Played { run, flows_connected });
    }
    run.print(false)?;
    let flows = scenario.traffic.flows.len();
    output::line(format_args!("\n{flows_connected} of {flows} flows got datagrams through."))
}
