use std::fmt;

use serde::{Deserialize, Serialize};

use crate::routing::parameters::Tunable;
use crate::routing::{Profile, Protocol, Setup};

/// What a driver needs to know of a protocol.
pub(crate) struct Descriptor {
    /// As typed after `--proto`.
    pub name: &'static str,
    /// One line for `--help`.
    pub summary: &'static str,
    /// The default. A protocol that names `Tunnel` cannot run in kernel mode.
    pub forwarding: Forwarding,
    /// The UDP port of its control messages.
    pub port: u16,
    /// The longest header that it puts on a data packet; the tunnel's MTU leaves room for it.
    pub max_header: usize,
    pub needs_position: bool,
    /// Whether it keeps a route to every node, even without traffic.
    pub is_proactive: bool,
    /// Roughly what a node keeps for every other node of the mesh, even without traffic.
    pub bytes_per_node: usize,
    /// Its agent in ns-2 adds an IP header to TCP's packets, which have one already.
    pub second_ip_header: bool,
    /// Every kind of message that it sends; not known for a registered protocol.
    pub messages: &'static [&'static str],
    pub configure: &'static (dyn Fn(Profile) -> Box<dyn Blueprint> + Sync),
}

#[cfg(feature = "daemon")]
impl Descriptor {
    /// It builds no routes, and so a node cannot keep out of them.
    pub fn chooses_by_position(&self) -> bool {
        self.needs_position && self.forwarding == Forwarding::Tunnel
    }
}

/// How data crosses a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Forwarding {
    /// The kernel forwards plain IP along the daemon's routes
    Kernel,
    /// The daemon carries each packet hop by hop in UDP
    Tunnel,
}

impl fmt::Display for Forwarding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Kernel { "kernel" } else { "tunnel" })
    }
}

/// A protocol with its parameters, from which any number of nodes can be made.
pub(crate) trait Blueprint: Send + Sync {
    fn parameters(&mut self) -> &mut dyn Tunable;
    fn build(&self, setup: &Setup) -> Box<dyn Protocol>;
}

/// The usual [`Blueprint`]: a struct of parameters and a constructor.
pub(crate) struct Recipe<C> {
    config: C,
    build: fn(&C, &Setup) -> Box<dyn Protocol>,
}

impl<C: Tunable + Send + Sync + 'static> Recipe<C> {
    pub fn boxed(config: C, build: fn(&C, &Setup) -> Box<dyn Protocol>) -> Box<dyn Blueprint> {
        Box::new(Self { config, build })
    }
}

impl<C: Tunable + Send + Sync> Blueprint for Recipe<C> {
    fn parameters(&mut self) -> &mut dyn Tunable {
        &mut self.config
    }

    fn build(&self, setup: &Setup) -> Box<dyn Protocol> {
        (self.build)(&self.config, setup)
    }
}
