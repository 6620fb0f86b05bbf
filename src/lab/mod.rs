//! A testbed: a network namespace for each node, with a TAP `wlan0`, and a radio between them.
//!
//! The namespaces have no names and live only as long as descriptors and processes in them, so a
//! lab touches nothing of the host's network and the kernel clears it away.

mod channel;
pub(crate) mod demo;
mod folder;
mod launch;
pub(crate) mod namespace;
pub(crate) mod owner;
mod quality;
mod radio;
pub(crate) mod run;
mod traffic;

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
pub(crate) use folder::{Folder, check_name};
use launch::{Launcher, Process};
pub(crate) use launch::{Software, search_path};
use namespace::Namespace;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
pub(crate) use quality::{Medium, Quality};
use radio::Radio;

use crate::daemon::control::client;
use crate::routing::{Addr, Position, millis, secs};
use crate::scenario::Point;
use crate::scenario::capture::Capture;
use crate::scenario::topology::{Pairs, Topology};

/// How often the links follow the movement, and every how many times the positions do.
const MOVEMENT_STEP: Duration = millis(50);
const STEPS_PER_FIX: u64 = 4;
/// The longest that one of our daemons may take to start.
const START_LIMIT: Duration = secs(30);
/// Long enough for a mistyped command to fail.
const FOREIGN_START: Duration = millis(150);

pub(crate) struct Lab {
    nodes: Vec<Node>,
    pub topology: Topology,
    radio: Radio,
    launcher: Launcher,
    quality: Quality,
    in_range: Pairs,
    /// What has been ordered for the way from one node to another; `None` cuts it.
    orders: BTreeMap<(usize, usize), Option<Quality>>,
    began: Instant,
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
    radio_on: bool,
}

/// The lab was told to stop by a signal.
#[derive(Debug)]
pub(crate) struct Interrupted;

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
            nodes.push(Node { daemon: None, namespace, place: None, radio_on: true });
            taps.push(tap);
        }
        let (radio, in_range, steps) =
            (Radio::start(taps, capture)?, topology.pairs_at(0.0), topology.moves().then_some(0));
        let mut lab = Self {
            nodes,
            topology,
            radio,
            launcher,
            quality,
            in_range,
            orders: BTreeMap::new(),
            began: Instant::now(),
            steps,
            tells_positions: true,
            signals,
            folder,
        };
        lab.retune();
        lab.write_positions(0.0)?;
        Ok(lab)
    }

    /// Starts every daemon, and the clock that movement follows.
    pub fn start_all(&mut self) -> Result<()> {
        (0..self.nodes.len()).try_for_each(|node| self.start(node))?;
        self.began = Instant::now();
        Ok(())
    }

    pub fn start(&mut self, node: usize) -> Result<()> {
        if self.nodes[node].daemon.as_mut().is_none_or(|daemon| daemon.exit().is_some()) {
            let name = &self.topology.names[node];
            self.nodes[node].daemon =
                self.launcher.launch(node, name, &self.nodes[node].namespace, &self.folder)?;
        }
        Ok(())
    }

    /// Returns once the daemons of these nodes, just started, can be asked questions.
    pub fn await_daemons(&mut self, nodes: Range<usize>) -> Result<()> {
        if self.launcher.is_foreign() {
            self.wait(self.elapsed() + FOREIGN_START, None)?;
            return self.check_nodes(nodes);
        }
        for node in nodes {
            let limit = self.elapsed() + START_LIMIT;
            while self.nodes[node].daemon.is_some()
                && !self.nodes[node].namespace.visit(|| Ok(client::is_any_listening()))?
            {
                self.check_nodes(node..node + 1)?;
                let name = &self.topology.names[node];
                ensure!(self.elapsed() < limit, "the daemon of node {name} does not start");
                self.wait(self.elapsed() + millis(5), None)?;
            }
        }
        Ok(())
    }

    pub fn stop(&mut self, node: usize, signal: Signal) {
        if let Some(daemon) = self.nodes[node].daemon.take() {
            daemon.stop(signal);
        }
    }

    /// By its name or its address.
    pub fn node(&self, name: &str) -> Result<usize> {
        let names = &self.topology.names;
        let by_address = || {
            name.parse::<std::net::Ipv4Addr>()
                .ok()
                .map(|address| Addr::from(address).node_index())
                .filter(|&node| node < names.len())
        };
        let found = names.iter().position(|known| known == name).or_else(by_address);
        found.ok_or_else(|| {
            anyhow!(
                "there is no node {name:?}; the nodes run from {:?} to {:?}",
                names[0],
                names[names.len() - 1]
            )
        })
    }

    /// Overrules the topology for the way from `from` to `to`, or with `None` leaves it to it again.
    pub fn order(&mut self, from: usize, to: usize, order: Option<Option<Quality>>) {
        match order {
            Some(order) => self.orders.insert((from, to), order),
            None => self.orders.remove(&(from, to)),
        };
        self.retune();
    }

    fn switch(&mut self, node: usize, on: bool) {
        self.nodes[node].radio_on = on;
        self.retune();
    }

    /// Every way that frames can take now.
    fn ways(&self) -> BTreeMap<(usize, usize), Quality> {
        let natural = self
            .in_range
            .iter()
            .flat_map(|&(a, b)| [(a, b), (b, a)])
            .filter(|way| !self.orders.contains_key(way));
        natural
            .map(|way| (way, self.quality))
            .chain(self.orders.iter().filter_map(|(&way, &order)| Some((way, order?))))
            .filter(|&((from, to), _)| self.nodes[from].radio_on && self.nodes[to].radio_on)
            .collect()
    }

    fn retune(&self) {
        self.radio.tune(&self.ways());
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Keeps the nodes moving until `until` on the lab's clock, or until `input` is readable.
    pub fn wait(
        &mut self,
        until: Duration,
        input: Option<std::os::fd::BorrowedFd<'_>>,
    ) -> Result<()> {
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
            if in_range != self.in_range {
                self.in_range = in_range;
                self.retune();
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

    /// Fails, with the end of its log, if a daemon has exited by itself.
    pub fn check_daemons(&mut self) -> Result<()> {
        self.check_nodes(0..self.nodes.len())
    }

    fn check_nodes(&mut self, nodes: Range<usize>) -> Result<()> {
        for index in nodes {
            if let Some(status) = self.nodes[index]
                .daemon
                .as_mut()
                .and_then(Process::exit)
                .filter(|status| !status.success())
            {
                let log =
                    String::from_utf8_lossy(&std::fs::read(self.folder.log(index))?).into_owned();
                let last: Vec<_> =
                    log.lines().skip(log.lines().count().saturating_sub(8)).collect();
                bail!(
                    "the daemon of node {} has ended ({status}):\n{}",
                    self.topology.names[index],
                    last.join("\n")
                );
            }
        }
        Ok(())
    }

    /// Ends the lab, and reports a capture that could not be written.
    pub fn close(mut self) -> Result<()> {
        self.radio.stop()
    }
}
