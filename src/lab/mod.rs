//! A testbed: a network namespace for each node, with a TAP `wlan0`, and a radio between them.
//!
//! The namespaces have no names and live only as long as descriptors and processes in them, so a
//! lab touches nothing of the host's network and the kernel clears it away.

mod channel;
mod daemons;
pub(crate) mod demo;
mod edges;
mod folder;
mod launch;
mod links;
mod map;
mod namespace;
pub(crate) mod owner;
mod quality;
mod radio;
pub(crate) mod requests;
pub(crate) mod run;
mod traffic;
mod transfers;
mod wiring;

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use edges::Edges;
pub(crate) use folder::{Folder, check_name};
pub(crate) use launch::Software;
use launch::{Launcher, Process};
use links::Links;
use namespace::Namespace;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
pub(crate) use quality::{Change, Medium, Quality};
use radio::Radio;

use crate::routing::{Addr, Position, millis};
use crate::scenario::Point;
use crate::scenario::capture::Capture;
use crate::scenario::topology::Topology;

/// How often the links follow the movement, and every how many times the positions do.
const MOVEMENT_STEP: Duration = millis(50);
const STEPS_PER_FIX: u64 = 4;

pub(crate) struct Lab {
    nodes: Vec<Node>,
    topology: Topology,
    radio: Radio,
    launcher: Launcher,
    links: Links,
    edges: Edges,
    began: Instant,
    /// How many steps the movement has been followed for; `None` if nothing moves.
    steps: Option<u64>,
    /// Whether the files of positions follow the movement.
    tells_positions: bool,
    signals: SignalFd,
    /// Last, since dropping it ends whatever is still running.
    folder: Folder,
}

struct Node {
    daemon: Option<Process>,
    namespace: Namespace,
    place: Option<Point>,
}

/// The lab was told to stop by a signal.
#[derive(Debug)]
struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

impl Lab {
    /// Builds the network; no daemon runs yet. The process must still have only one thread.
    pub fn build(
        folder: impl FnOnce() -> Result<Folder>,
        topology: Topology,
        software: &Software,
        quality: Quality,
        capture: Option<&Path>,
    ) -> Result<Self> {
        let launcher = Launcher::new(software)?;
        let stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        stop_signals.thread_block()?;
        let signals =
            SignalFd::with_flags(&stop_signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        // Only now, when Ctrl-C can no longer leave it behind.
        let folder = folder()?;
        let capture = capture.map(Capture::create).transpose()?;
        namespace::gain_rights()?;
        let (mut nodes, mut taps) = (Vec::new(), Vec::new());
        for index in 0..topology.names.len() {
            let (namespace, tap) = Namespace::with_radio(index, launcher.is_foreign())
                .with_context(|| format!("cannot make node {index}"))?;
            nodes.push(Node { daemon: None, namespace, place: None });
            taps.push(tap);
        }
        let mut lab = Self {
            nodes,
            radio: Radio::start(taps, capture)?,
            launcher,
            links: Links::new(topology.pairs_at(0.0), quality),
            edges: Edges::default(),
            began: Instant::now(),
            steps: topology.moves().then_some(0),
            topology,
            tells_positions: true,
            signals,
            folder,
        };
        lab.radio.tune(&lab.links.open());
        lab.write_positions(0.0)?;
        Ok(lab)
    }

    /// Gives every daemon its position, even if its protocol has no use for one.
    pub fn tell_all_positions(&mut self) {
        if let Launcher::Ours { needs_position, .. } = &mut self.launcher {
            *needs_position |= self.nodes[0].place.is_some();
        }
    }

    /// By its id, its address or its host name.
    fn node(&self, name: &str) -> Result<usize> {
        let names = &self.topology.names;
        let by_address = || {
            name.parse::<std::net::Ipv4Addr>()
                .ok()
                .map(|address| Addr::from(address).node_index())
                .filter(|&node| node < names.len())
        };
        let mut found = names.iter().position(|known| known == name).or_else(by_address);
        if found.is_none() {
            let is_meant = |&node: &usize| launch::hostname(&self.topology, node).is_meant_by(name);
            let named = Vec::from_iter((0..names.len()).filter(is_meant));
            ensure!(
                named.len() < 2,
                "{} nodes are called {name:?}; give an id or an address",
                named.len()
            );
            found = named.first().copied();
        }
        found.ok_or_else(|| {
            anyhow!(
                "there is no node {name:?}; the nodes run from {:?} to {:?}",
                names[0],
                names[names.len() - 1]
            )
        })
    }

    fn change_links(&mut self, change: impl FnOnce(&mut Links)) {
        change(&mut self.links);
        self.radio.tune(&self.links.open());
    }

    fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Keeps the nodes moving until `until` on the lab's clock, or until `input` is readable.
    fn wait(&mut self, until: Duration, input: Option<std::os::fd::BorrowedFd<'_>>) -> Result<()> {
        loop {
            let next_step = self.follow_movement()?;
            let left = next_step.min(until).saturating_sub(self.elapsed());
            let mut watched: Vec<_> = [self.signals.as_fd()]
                .into_iter()
                .chain(input)
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
                .collect();
            let ready =
                poll(&mut watched, left.as_micros().div_ceil(1000).min(60_000) as u16).unwrap_or(0);
            if ready > 0 && self.signals.read_signal()?.is_some() {
                bail!(Interrupted);
            }
            if ready > 0 || self.elapsed() >= until {
                return Ok(());
            }
        }
    }

    /// Returns when the next step is due.
    fn follow_movement(&mut self) -> Result<Duration> {
        let Some(done) = self.steps else { return Ok(Duration::MAX) };
        let due = (self.elapsed().as_nanos() / MOVEMENT_STEP.as_nanos()) as u64;
        if due > done {
            let time = self.elapsed().as_secs_f64();
            let in_range = self.topology.pairs_at(time);
            if in_range != self.links.in_range {
                self.change_links(|links| links.in_range = in_range);
            }
            if self.tells_positions && due / STEPS_PER_FIX > done / STEPS_PER_FIX {
                self.write_positions(time)?;
            }
            self.steps = Some(due);
        }
        Ok(MOVEMENT_STEP.mul_f64((due + 1) as f64))
    }

    fn write_positions(&mut self, time: f64) -> Result<()> {
        for (index, (node, place)) in
            self.nodes.iter_mut().zip(self.topology.places_at(time)).enumerate()
        {
            if node.place.replace(place) != Some(place) {
                let (position, draft) =
                    (Position::from_metres(place.x, place.y), self.folder.path.join("draft"));
                std::fs::write(
                    &draft,
                    format!("{:.7},{:.7}\n", position.latitude(), position.longitude()),
                )?;
                std::fs::rename(draft, self.folder.position(index))?;
            }
        }
        Ok(())
    }

    /// Ends the lab, and reports a capture that could not be written.
    pub fn close(mut self) -> Result<()> {
        self.radio.stop()
    }
}
