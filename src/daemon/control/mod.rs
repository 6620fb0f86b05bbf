//! The control socket: a client sends a request on one line, and gets JSON back, a value to a line.
//!
//! The socket is abstract, so it belongs to a network namespace and leaves no file. Nothing can be
//! changed through it, and no key is in any answer, so every local user may ask.

pub(crate) mod client;
pub(crate) mod graph;
pub(crate) mod report;

use std::fmt;
use std::net::Ipv4Addr;

use crate::routing::Addr;

/// A random suffix follows, so that nobody can take the name first.
pub(super) const NAME_PREFIX: &str = "manetd/";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Request {
    Status,
    Routes,
    Neighbours,
    Nodes,
    Events,
    Monitor,
    /// The whole mesh as far as it has reported, with the path to one node.
    Topology(Option<Addr>),
    /// Begins a trace. The answer is `null` until it has a result.
    Trace(Addr),
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Status => "status",
            Self::Routes => "routes",
            Self::Neighbours => "neighbours",
            Self::Nodes => "nodes",
            Self::Events => "events",
            Self::Monitor => "monitor",
            Self::Topology(None) => "topology",
            Self::Topology(Some(target)) => return write!(f, "topology {target}"),
            Self::Trace(target) => return write!(f, "trace {target}"),
        })
    }
}

impl Request {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let line = str::from_utf8(line).ok()?.trim_ascii();
        let target = line.split_once(' ').and_then(|(_, target)| target.parse::<Ipv4Addr>().ok());
        let target = target.map(Addr::from);
        let topology = Self::Topology(target);
        [
            Self::Status,
            Self::Routes,
            Self::Neighbours,
            Self::Nodes,
            Self::Events,
            Self::Monitor,
            topology,
        ]
        .into_iter()
        .chain(target.map(Self::Trace))
        .find(|each| each.to_string() == line)
    }
}
