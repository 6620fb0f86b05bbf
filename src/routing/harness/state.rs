//! What a network keeps for each node, and what is on its agenda.

use super::TestNode;
use crate::routing::link::Station;
use crate::routing::stack::TunnelFrame;
use crate::routing::{Fix, Map, Message, Packet, Time};

pub(super) struct Node<P: ?Sized> {
    pub running: Option<TestNode<P>>,
    pub fix: Option<Fix>,
    /// The earliest `Deadline` on the agenda.
    pub armed: Option<Time>,
    /// What a radio's driver would record, and when each neighbour was last active.
    pub stations: Map<usize, (Station, Time)>,
}

impl<P: ?Sized> Default for Node<P> {
    fn default() -> Self {
        Self { running: None, fix: None, armed: None, stations: Map::default() }
    }
}

#[derive(Clone)]
pub(crate) enum Load {
    Message(Message),
    Packet(Packet),
    Tunnel { frame: TunnelFrame, broadcast: bool },
    Multicast(Vec<u8>),
    Probe { is_train: bool },
    Answer,
}

pub(crate) enum Happening {
    Deadline,
    Arrival { from: usize, load: Load },
    Overheard { from: usize, to: usize, load: Load },
    Failure { next_hop: usize, load: Load },
}

impl Happening {
    pub fn is_in_the_air(&self) -> bool {
        matches!(self, Self::Arrival { .. } | Self::Overheard { .. })
    }
}
