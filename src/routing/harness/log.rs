use crate::routing::{Addr, DropReason, LinkEvent, Message, Packet, Rejection, Time};

/// What has happened in a [`Network`](super::Network), oldest first.
#[derive(Debug, Default)]
pub(crate) struct Log {
    pub messages: Vec<Sent>,
    pub probes: usize,
    /// What each node's probes found of a neighbour.
    pub findings: Vec<(usize, Addr, LinkEvent)>,
    pub deliveries: Vec<Delivery>,
    pub drops: Vec<Dropped>,
    /// Which node was given which multicast packet.
    pub multicasts: Vec<(usize, bytes::Bytes)>,
    /// Who sent each multicast frame, and how many packets it held.
    pub multicast_frames: Vec<(usize, usize)>,
    /// Which node said what about its route to where. Only a node that `explains` says anything.
    pub explanations: Vec<(usize, Addr, String)>,
    pub rejections: Vec<(usize, Rejection)>,
    /// Every transmission of a data packet: the sender, the next hop and the packet.
    pub forwards: Vec<(usize, Option<Addr>, Packet)>,
    /// Every change of a next hop: when, at which node, towards where, and to what.
    pub route_changes: Vec<(Time, usize, Addr, Option<Addr>)>,
    /// Every circle that the routes have formed: when, towards where, and of which nodes.
    pub loops: Vec<(Time, Addr, Vec<usize>)>,
    /// The path so far of every packet that came to a node for the second time.
    pub revisits: Vec<Vec<usize>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Sent {
    pub at: Time,
    pub from: usize,
    pub message: Message,
}

#[derive(Clone, Debug)]
pub(crate) struct Delivery {
    pub at: Time,
    pub id: u32,
    /// From the source to the destination, both included.
    pub path: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Dropped {
    pub at: Time,
    pub id: u32,
    pub node: usize,
    pub reason: DropReason,
}

impl Log {
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// How many control messages of this kind were sent.
    pub fn count(&self, kind: &str) -> usize {
        self.messages.iter().filter(|sent| sent.message.kind == kind).count()
    }

    pub fn control_bytes(&self) -> usize {
        self.messages.iter().map(|sent| sent.message.bytes.len()).sum()
    }

    /// The first delivery of a packet.
    pub fn delivery(&self, id: u32) -> Option<&Delivery> {
        self.deliveries.iter().find(|delivery| delivery.id == id)
    }

    /// Why a packet was first dropped.
    pub fn drop_reason(&self, id: u32) -> Option<DropReason> {
        self.drops.iter().find(|dropped| dropped.id == id).map(|dropped| dropped.reason)
    }

    /// How many of these packets arrived.
    pub fn delivered(&self, ids: &[u32]) -> usize {
        ids.iter().filter(|&&id| self.delivery(id).is_some()).count()
    }
}
