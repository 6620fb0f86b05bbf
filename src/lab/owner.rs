//! A lab that stays up: the process that owns it, and the orders that other commands send it.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Interrupted, Lab, Quality, launch};
use crate::routing::{Addr, secs};

const MAX_ORDER_BYTES: u64 = 1 << 16;

/// A link, or one direction of it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ends {
    pub from: String,
    pub to: String,
    pub one_way: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    Status,
    Enter(String),
    Cut(Ends),
    Link(Ends, Quality),
    /// Every link, if none is named.
    Heal(Option<Ends>),
    Stop {
        node: String,
        kill: bool,
    },
    Start(String),
    Down,
}

/// `lab status --json`. Fields may be added, but never removed or renamed.
#[derive(Serialize, Deserialize)]
pub(crate) struct LabStatus {
    pub pid: u32,
    pub uptime_s: f64,
    pub nodes: Vec<NodeStatus>,
    /// Each direction that carries frames now.
    pub links: Vec<Way>,
    pub cuts: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub id: String,
    pub address: Addr,
    /// `running`, `stopped` or how it ended.
    pub daemon: String,
    pub pid: Option<u32>,
    pub netns: PathBuf,
    pub log: PathBuf,
    /// Ethernet frames put on the air.
    pub frames: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Way {
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub quality: Quality,
}

/// What it takes to run a command on a node.
#[derive(Serialize, Deserialize)]
pub(crate) struct Entrance {
    pub owner: u32,
    pub netns: PathBuf,
    pub environment: Vec<(String, String)>,
    /// Holds `manetd`, and belongs at the front of the search path.
    pub programs: PathBuf,
    pub log: PathBuf,
}

/// A socket's path may be only about a hundred bytes long, so it is named through its open folder.
fn with_socket<T>(folder: &Path, open: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/socket", folder.as_raw_fd()).into())
}

pub(crate) fn listen(lab: &Lab) -> Result<UnixListener> {
    with_socket(&lab.folder.path, UnixListener::bind).context("cannot open the lab's socket")
}

/// Takes orders until one to go down, or a signal.
pub(crate) fn serve(mut lab: Lab, listener: &UnixListener) -> Result<()> {
    loop {
        match lab.wait(Duration::MAX, Some(listener.as_fd())) {
            Err(error) if error.is::<Interrupted>() => return lab.close(),
            outcome => outcome?,
        }
        let Ok((stream, _)) = listener.accept() else { continue };
        let order = stream
            .set_read_timeout(Some(secs(2)))
            .map_err(Into::into)
            .and_then(|()| read_line(&stream, MAX_ORDER_BYTES));
        match order {
            Ok(Order::Down) => {
                reply(&stream, lab.close().map(|()| Value::Null));
                return Ok(());
            }
            order => match order.and_then(|order| obey(&mut lab, order)) {
                Err(error) if error.is::<Interrupted>() => return lab.close(),
                outcome => reply(&stream, outcome),
            },
        }
    }
}

pub(crate) fn ask<T: DeserializeOwned>(folder: &Path, order: &Order) -> Result<T> {
    let mut stream = with_socket(folder, UnixStream::connect)
        .context("the lab does not answer; is it still starting?")?;
    writeln!(stream, "{}", serde_json::to_string(order)?).context("the lab does not listen")?;
    read_line::<Result<T, String>>(&stream, u64::MAX)
        .context("the lab does not answer")?
        .map_err(|error| anyhow!(error))
}

fn read_line<T: DeserializeOwned>(stream: &UnixStream, limit: u64) -> Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(limit)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// A client that has gone needs no answer.
fn reply(mut stream: &UnixStream, outcome: Result<Value>) {
    let line = serde_json::json!(outcome.map_err(|error| format!("{error:#}"))).to_string() + "\n";
    let _ =
        stream.set_write_timeout(Some(secs(2))).and_then(|()| stream.write_all(line.as_bytes()));
}

fn obey(lab: &mut Lab, order: Order) -> Result<Value> {
    match order {
        Order::Status => return Ok(serde_json::to_value(status(lab))?),
        Order::Enter(name) => {
            let node = lab.node(&name)?;
            let environment = launch::environment(node, &lab.topology.names[node], &lab.folder)?;
            return Ok(serde_json::to_value(Entrance {
                owner: std::process::id(),
                netns: lab.nodes[node].namespace.path(),
                environment,
                programs: lab.folder.programs(),
                log: lab.folder.log(node),
            })?);
        }
        Order::Cut(ends) => {
            let way = (lab.node(&ends.from)?, lab.node(&ends.to)?);
            let could_link = lab.topology.moves()
                || lab.in_range.contains(&(way.0.min(way.1), way.0.max(way.1)));
            ensure!(
                could_link || lab.orders.contains_key(&way),
                "there is no link between {} and {}",
                ends.from,
                ends.to
            );
            change(lab, &ends, Some(None))?;
        }
        Order::Link(ends, quality) => change(lab, &ends, Some(Some(quality)))?,
        Order::Heal(Some(ends)) => change(lab, &ends, None)?,
        Order::Heal(None) => {
            lab.orders.clear();
            lab.retune();
        }
        Order::Stop { node, kill } => {
            lab.stop(lab.node(&node)?, if kill { Signal::SIGKILL } else { Signal::SIGTERM })
        }
        Order::Start(name) => {
            let node = lab.node(&name)?;
            lab.start(node)?;
            lab.await_daemons(node..node + 1)?;
        }
        Order::Down => {}
    }
    Ok(Value::Null)
}

fn change(lab: &mut Lab, ends: &Ends, order: Option<Option<Quality>>) -> Result<()> {
    let (from, to) = (lab.node(&ends.from)?, lab.node(&ends.to)?);
    ensure!(from != to, "a link joins two different nodes");
    lab.order(from, to, order);
    if !ends.one_way {
        lab.order(to, from, order);
    }
    Ok(())
}

fn status(lab: &mut Lab) -> LabStatus {
    let (ways, uptime_s) = (lab.ways(), lab.elapsed().as_secs_f64());
    let name = |node: usize| lab.topology.names[node].clone();
    let nodes =
        lab.nodes.iter_mut().zip(lab.radio.sent()).enumerate().map(|(index, (node, sent))| {
            let (daemon, pid) =
                match node.daemon.as_mut().map(|daemon| (daemon.exit(), daemon.id())) {
                    None => ("stopped".into(), None),
                    Some((None, pid)) => ("running".into(), Some(pid)),
                    Some((Some(status), _)) => (format!("ended ({status})"), None),
                };
            let (address, netns, log) =
                (Addr::of_node(index), node.namespace.path(), lab.folder.log(index));
            NodeStatus {
                id: name(index),
                address,
                daemon,
                pid,
                netns,
                log,
                frames: sent.all.packets,
                bytes: sent.all.bytes,
            }
        });
    LabStatus {
        pid: std::process::id(),
        uptime_s,
        nodes: nodes.collect(),
        links: ways
            .into_iter()
            .map(|((from, to), quality)| Way { from: name(from), to: name(to), quality })
            .collect(),
        cuts: lab
            .orders
            .iter()
            .filter(|(_, order)| order.is_none())
            .map(|(&(from, to), _)| (name(from), name(to)))
            .collect(),
    }
}
