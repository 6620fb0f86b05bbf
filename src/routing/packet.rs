use bytes::Bytes;

use super::{Addr, Time};

/// A data packet. The protocol sees its addresses and owns its header; the payload is the driver's.
///
/// Every packet handed to a protocol must in the end be forwarded, delivered or dropped through the
/// [`Context`](super::Context). Clones are cheap, and a spare clone needs no such call.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The node where the packet entered the mesh.
    pub source: Addr,
    /// The node where it is to leave the mesh.
    pub destination: Addr,
    /// The neighbour it came from: `None` at the source, and wherever the kernel forwards.
    pub previous_hop: Option<Addr>,
    /// The protocol's own header, empty at the source. It is lost where the kernel forwards.
    pub header: Bytes,
    pub(crate) id: u32,
    /// As it was on arrival here; the driver lowers it on the way out.
    pub(crate) ttl: u8,
    /// Of the IP packet. The simulator keeps no payload of that length.
    pub(crate) length: u16,
    pub(crate) payload: Bytes,
    /// From then on this node drops it rather than send it.
    pub(crate) late_at: Time,
}

impl Packet {
    /// A packet at its source.
    pub(crate) fn new(
        source: Addr,
        destination: Addr,
        id: u32,
        length: u16,
        payload: Bytes,
    ) -> Self {
        Self {
            source,
            destination,
            previous_hop: None,
            header: Bytes::new(),
            id,
            ttl: 64,
            length,
            payload,
            late_at: Time::NEVER,
        }
    }

    /// Together with `source`, identifies the packet and its copies on every node. Kernel
    /// forwarding does not preserve it.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Bytes in the IP packet, without the protocol's header.
    pub fn size(&self) -> usize {
        usize::from(self.length)
    }
}

/// Why a data packet was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum DropReason {
    /// There is no route, or the search for one failed. The sender gets "host unreachable".
    NoRoute,
    /// It waited too long for a route. The sender gets "host unreachable".
    Timeout,
    /// A way was found only when it was too old to be of use.
    Late,
    /// The buffer of packets that wait for a route was full.
    BufferFull,
    /// The next hop did not take it.
    LinkBroken,
    /// It was going round in a circle.
    Loop,
    /// Its TTL ran out.
    TtlExpired,
    /// Its header made no sense.
    Malformed,
    /// It was broadcast, and no neighbour took it further.
    NotRelayed,
    /// The interface's queue was full.
    QueueFull,
    /// The next hop's link address was not known in time.
    Arp,
    /// The node's battery was empty.
    NoEnergy,
    /// A simulated relay dropped it on purpose.
    Misbehaviour,
    /// The node that held it crashed or left, or its radio was switched off.
    NodeDown,
}

impl DropReason {
    pub(crate) const ALL: [Self; 14] = [
        Self::NoRoute,
        Self::Timeout,
        Self::Late,
        Self::BufferFull,
        Self::LinkBroken,
        Self::Loop,
        Self::TtlExpired,
        Self::Malformed,
        Self::NotRelayed,
        Self::QueueFull,
        Self::Arp,
        Self::NoEnergy,
        Self::Misbehaviour,
        Self::NodeDown,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NoRoute => "no_route",
            Self::Timeout => "timeout",
            Self::Late => "late",
            Self::BufferFull => "buffer_full",
            Self::LinkBroken => "link_broken",
            Self::Loop => "loop",
            Self::TtlExpired => "ttl_expired",
            Self::Malformed => "malformed",
            Self::NotRelayed => "not_relayed",
            Self::QueueFull => "queue_full",
            Self::Arp => "arp",
            Self::NoEnergy => "no_energy",
            Self::Misbehaviour => "misbehaviour",
            Self::NodeDown => "node_down",
        }
    }
}
