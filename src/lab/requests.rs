//! What other commands send to a lab that is up, and what it answers.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::launch::search_path;
use super::{Change, Folder, Quality, namespace};
use crate::node::name::Name;
use crate::routing::Addr;

pub(crate) const DEFAULT_NAME: &str = "default";

/// A link, or one direction of it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ends {
    pub from: String,
    pub to: String,
    pub one_way: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    Enter(String),
    Cut(Ends),
    Link(Ends, Change),
    /// Every link, if none is named.
    Heal(Option<Ends>),
    Stop {
        node: String,
        kill: bool,
    },
    Start(String),
    Uplink {
        node: String,
        is_in: bool,
    },
    /// Answered with its address.
    Client {
        name: String,
        node: String,
    },
    Down,
}

/// `lab status --json`. Fields may be added, but never removed or renamed.
#[derive(Serialize, Deserialize)]
pub(crate) struct LabStatus {
    pub pid: u32,
    pub uptime_s: f64,
    pub nodes: Vec<NodeStatus>,
    /// Each direction that carries frames now.
    pub links: Vec<LinkStatus>,
    pub cuts: Vec<(String, String)>,
    pub clients: Vec<ClientStatus>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ClientStatus {
    pub name: String,
    pub node: String,
    pub address: Option<Addr>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub id: String,
    pub name: Name,
    pub address: Addr,
    /// Whether its cable is in, if it has one.
    pub uplink: Option<bool>,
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
pub(crate) struct LinkStatus {
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub quality: Quality,
}

/// What it takes to run a command on a node.
#[derive(Serialize, Deserialize)]
pub(crate) struct NodeAccess {
    pub(super) owner: u32,
    pub(super) netns: PathBuf,
    pub(super) environment: Vec<(String, String)>,
    /// Holds `manetd`, and belongs at the front of the search path.
    pub(super) programs: PathBuf,
    /// The file that stands in for `/etc/resolv.conf`.
    pub(super) resolver: Option<PathBuf>,
    pub log: Option<PathBuf>,
}

impl NodeAccess {
    /// This process becomes `program`, on the node.
    pub fn exec(&self, program: &OsStr, arguments: &[OsString]) -> Result<()> {
        namespace::enter(self.owner, &self.netns, self.resolver.as_deref())
            .context("cannot enter the node")?;
        let error = Command::new(program)
            .args(arguments)
            .env("PATH", search_path(&self.programs))
            .envs(self.environment.iter().cloned())
            .exec();
        Err(error).with_context(|| format!("cannot run {}", program.display()))
    }
}

/// A socket's path may be only about a hundred bytes long, so it is named through its open folder.
pub(super) fn with_socket<T>(folder: &Path, open: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/socket", folder.as_raw_fd()).into())
}

/// Without a name: the default lab, or the only one.
fn find(name: Option<&str>) -> Result<PathBuf> {
    let labs = Folder::running()?;
    let only = labs.first().filter(|_| name.is_none() && labs.len() == 1);
    let name = name.unwrap_or(DEFAULT_NAME);
    match labs.iter().find(|lab| lab.0 == name).or(only) {
        Some((_, folder)) => Ok(folder.clone()),
        None if labs.is_empty() => bail!("no lab is up; start one with `manetd lab up`"),
        None => bail!(
            "no lab is named {name}; choose with --name among {}",
            labs.into_iter().map(|lab| lab.0).collect::<Vec<_>>().join(", ")
        ),
    }
}

pub(crate) fn ask<T: DeserializeOwned>(name: Option<&str>, request: &Request) -> Result<T> {
    let mut stream = with_socket(&find(name)?, UnixStream::connect)
        .context("the lab does not answer; is it still starting?")?;
    writeln!(stream, "{}", serde_json::to_string(request)?).context("the lab does not listen")?;
    read_line::<Result<T, String>>(&stream, u64::MAX)
        .context("the lab does not answer")?
        .map_err(|error| anyhow!(error))
}

pub(super) fn read_line<T: DeserializeOwned>(stream: &UnixStream, limit: u64) -> Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(limit)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
