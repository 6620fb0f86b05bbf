//! The daemons of a lab: starting them, waiting for them, and noticing that one has failed.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use nix::sys::signal::Signal;

use super::Lab;
use super::launch::Process;
use crate::daemon::control::client;
use crate::routing::{millis, secs};

/// The longest that one of our daemons may take to start.
const START_LIMIT: Duration = secs(30);
/// Long enough for a mistyped command to fail.
const FOREIGN_START: Duration = millis(150);

impl Lab {
    /// Starts every daemon, and the clock that movement follows.
    pub(super) fn start_all(&mut self) -> Result<()> {
        (0..self.nodes.len()).try_for_each(|node| self.start(node))?;
        self.began = Instant::now();
        Ok(())
    }

    pub(super) fn start(&mut self, node: usize) -> Result<()> {
        if self.nodes[node].daemon.as_mut().is_none_or(|daemon| daemon.exit().is_some()) {
            self.nodes[node].daemon = self.launcher.launch(
                node,
                &self.topology,
                &self.nodes[node].namespace,
                &self.folder,
            )?;
        }
        Ok(())
    }

    /// Returns once the daemons of these nodes, just started, can be asked questions.
    pub(super) fn await_daemons(&mut self, nodes: Range<usize>) -> Result<()> {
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

    pub(super) fn stop(&mut self, node: usize, signal: Signal) {
        if let Some(daemon) = self.nodes[node].daemon.take() {
            daemon.stop(signal);
        }
    }

    /// Fails, with the end of its log, if a daemon has exited by itself.
    pub(super) fn check_daemons(&mut self) -> Result<()> {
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
}
