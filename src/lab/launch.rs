//! What runs on a node: its command, its environment and its process.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::Folder;
use super::namespace::{INTERFACE, Namespace};
use crate::daemon::config::Flags;
use crate::node::name::Name;
use crate::protocols::{Choice, Selection};
use crate::routing::{Addr, Profile, millis, secs};
use crate::scenario::topology::Topology;

/// How long a daemon gets to stop by itself.
const GRACE: Duration = secs(3);

/// What runs on every node.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Software {
    #[command(flatten)]
    pub choice: Choice,
    /// Give every daemon this configuration file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["proto", "profile", "forwarding", "set", "daemon"])]
    pub config: Option<PathBuf>,
    /// Run this shell command on each node instead of manetd, or nothing if it is empty
    ///
    /// It finds its node in $MANETD_LAB_NODE and $MANETD_LAB_ADDRESS, its position in the file
    /// $MANETD_LAB_POSITION, and a folder of its own in $MANETD_LAB_DIR. The interface is wlan0.
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["proto", "profile", "forwarding", "set"])]
    pub daemon: Option<String>,
}

impl Software {
    /// `None` for a foreign daemon.
    pub fn selection(&self) -> Result<Option<Selection>> {
        if let Some(path) = &self.config {
            let config = Flags::of_file(path).resolve()?;
            config.check_key()?;
            return Ok(Some(config.options.choice.select(Profile::Field)?));
        }
        self.daemon.is_none().then(|| self.choice.select(Profile::Field)).transpose()
    }
}

pub(super) enum Launcher {
    Ours { flags: Vec<OsString>, needs_position: bool },
    Foreign(String),
}

impl Launcher {
    pub fn new(software: &Software) -> Result<Self> {
        let Some(protocol) = software.selection()? else {
            return Ok(Self::Foreign(software.daemon.clone().unwrap_or_default()));
        };
        let chosen = [
            format!("--proto={}", protocol.descriptor.name),
            format!("--profile={}", protocol.profile),
            format!("--forwarding={}", protocol.forwarding),
        ];
        let set = software.choice.set.iter().map(|setting| format!("--set={setting}"));
        let flags = match &software.config {
            Some(path) => vec!["--config".into(), path.into()],
            None => chosen.into_iter().chain(set).map(Into::into).collect(),
        };
        Ok(Self::Ours { flags, needs_position: protocol.descriptor.needs_position })
    }

    pub fn is_foreign(&self) -> bool {
        matches!(self, Self::Foreign(command) if !command.is_empty())
    }

    pub fn may_need_position(&self) -> bool {
        !matches!(self, Self::Ours { needs_position: false, .. })
    }

    pub fn launch(
        &self,
        node: usize,
        topology: &Topology,
        namespace: &Namespace,
        folder: &Folder,
    ) -> Result<Option<Process>> {
        let name = &topology.names[node];
        let mut command = match self {
            Self::Foreign(script) if script.is_empty() => return Ok(None),
            Self::Foreign(script) => {
                let mut command = Command::new("/bin/sh");
                command.args(["-c", script]);
                command
            }
            Self::Ours { flags, needs_position } => {
                let mut command = Command::new(std::env::current_exe()?);
                let position = OsString::from_iter([
                    OsString::from("--position=file:"),
                    folder.position(node).into(),
                ]);
                command.arg(format!("--hostname={}", hostname(topology, node)));
                command.args(flags).args(needs_position.then_some(position)).arg(INTERFACE);
                command
            }
        };
        let log = File::options().create(true).append(true).open(folder.log(node))?;
        command.envs(environment(node, name, folder)?).env_remove("NOTIFY_SOCKET");
        command.env("PATH", search_path(&folder.programs()));
        // A group of its own keeps the terminal's Ctrl-C for the lab, and lets the lab signal a shell's children.
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);
        namespace.confine(&mut command)?;
        Ok(Some(Process {
            child: command
                .spawn()
                .with_context(|| format!("cannot start the daemon of node {name}"))?,
            exit: None,
        }))
    }
}

/// The nodes share the host's name, so each daemon is given one.
pub(super) fn hostname(topology: &Topology, node: usize) -> Name {
    let label = topology.labels.get(node).cloned().flatten();
    label.unwrap_or_else(|| format!("node-{}", topology.names[node])).into()
}

/// This process's own, with `programs` in front.
pub(super) fn search_path(programs: &Path) -> OsString {
    let rest = std::env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into());
    [programs.as_os_str(), &rest].join(":".as_ref())
}

/// For whatever runs on a node.
pub(super) fn environment(
    node: usize,
    name: &str,
    folder: &Folder,
) -> Result<Vec<(String, String)>> {
    let own = folder.path.join(node.to_string());
    std::fs::create_dir_all(&own)?;
    let variables = [
        ("MANETD_LAB_NODE", name.to_owned()),
        ("MANETD_LAB_ADDRESS", Addr::of_node(node).to_string()),
        ("MANETD_LAB_POSITION", folder.position(node).display().to_string()),
        ("MANETD_LAB_DIR", own.display().to_string()),
        ("RUNTIME_DIRECTORY", own.display().to_string()),
        ("STATE_DIRECTORY", own.display().to_string()),
        (folder.mark().0, folder.mark().1.to_owned()),
    ];
    Ok(variables.map(|(name, value)| (name.to_owned(), value)).into())
}

/// A daemon and its process group, which end when this is dropped.
pub(super) struct Process {
    child: Child,
    exit: Option<ExitStatus>,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.exit = self.exit.or_else(|| self.child.try_wait().ok().flatten());
        self.exit
    }

    pub fn stop(mut self, signal: Signal) {
        if self.exit.is_some() {
            return;
        }
        let (group, deadline) = (self.group(), Instant::now() + GRACE);
        let _ = killpg(group, signal);
        // A shell may be gone before the daemon under it has finished.
        while (self.exit().is_none() || (signal != Signal::SIGKILL && killpg(group, None).is_ok()))
            && Instant::now() < deadline
        {
            std::thread::sleep(millis(2));
        }
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its number may be another process's.
        if self.exit.is_none() {
            let _ = killpg(self.group(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}
