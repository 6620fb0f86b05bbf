//! A network in virtual time for protocol tests. It drives the same `Stack` as the daemon, and
//! asserts the protocol's side of the contract.
//!
//! Nodes are named by index; [`addr`] gives the address. [`Network`] runs many, and [`TestNode`] runs
//! one, an event at a time. `node::tests::Mesh` puts whole nodes on the same [`Air`].
//!
//! ```ignore
//! let mut net = Network::new(3, DataPath::Kernel, 1, |setup| Box::new(Dsdv::new(&config, setup)));
//! net.line(0..3);
//! net.run(secs(5));
//! assert_eq!(net.trace(0, 2, secs(1)), Some(vec![0, 1, 2]));
//! ```

mod air;
#[cfg(test)]
mod churn;
mod driver;
mod log;
mod network;
mod node;
mod state;

pub(crate) use air::{Air, Link};
#[cfg(test)]
pub(crate) use churn::{Churn, Restarts};
pub(crate) use log::{Delivery, Dropped, Log, Sent};
pub(crate) use network::{Fate, Network};
pub(crate) use node::{Effects, TestNode};

pub(crate) use super::stack::DataPath;
use super::{Addr, Packet};

/// The address of the node at `index`.
pub(crate) const fn addr(index: usize) -> Addr {
    // Wraps, so that `node_index` can be undone for any address that a damaged message names.
    Addr(Addr::of_node(0).0.wrapping_add(index as u32))
}

/// A data packet at its source.
pub(crate) fn packet(source: usize, destination: usize, id: u32) -> Packet {
    Packet::new(addr(source), addr(destination), id, 532, bytes::Bytes::new())
}

#[cfg(test)]
mod tests;
