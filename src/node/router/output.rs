//! What passes between a node and its driver.

use bytes::{Bytes, BytesMut};

use crate::node::arp::{Arp, Mac};
use crate::node::events::Event;
use crate::node::host::{RouteKey, Rule, Target};
use crate::node::name::Name;
use crate::node::networks::Networks;
use crate::node::reach::barrier::Barrier;
use crate::routing::link::Station;
use crate::routing::{Addr, Map, Set};

/// What the driver must do, in this order. Routes may be gathered, but must be in place before the
/// next datagram, packet or rule, since that may rely on them.
pub(crate) enum Output {
    /// Datagrams of `segment` bytes each, end to end; the last may be shorter.
    Datagrams {
        interface: u32,
        port: u16,
        envelope: Envelope,
        bytes: Bytes,
        segment: usize,
    },
    /// A datagram for [`super::ENCAPSULATION_PORT`]. It follows the routes, unless it names an interface.
    Encapsulated {
        interface: Option<u32>,
        envelope: Envelope,
        bytes: Vec<u8>,
    },
    /// A datagram to broadcast on every interface. It is data, and does not go ahead of other data.
    Multicast(Vec<u8>),
    Arp {
        interface: u32,
        to: Mac,
        bytes: Vec<u8>,
    },
    /// A whole Ethernet frame, for an interface that serves clients.
    ClientFrame {
        interface: u32,
        frame: Vec<u8>,
    },
    /// An IP packet that has passed the firewall, for a neighbour. Without `mac`, the host finds it.
    Forward {
        interface: u32,
        next_hop: Addr,
        mac: Option<Mac>,
        packet: Bytes,
    },
    /// An IP packet for the host, as if it had come from the air.
    Deliver(BytesMut),
    /// The same, but at once and not joined to others: it is to show whether the host forwards.
    Trial(Vec<u8>),
    /// A multicast IP packet that is to arrive on this mesh interface, where [`Output::Deliver`] cannot put it.
    Arrive(u32, Vec<u8>),
    /// A multicast IP packet for the LAN on this interface.
    ToLan(u32, Vec<u8>),
    /// For the other nodes on that LAN.
    LanHello(u32, Vec<u8>),
    /// An ICMP error, to be sent as the host's own.
    Icmp {
        to: Addr,
        packet: Vec<u8>,
    },
    Route(RouteKey, Option<Target>),
    /// All the routes that are wanted.
    Routes(Map<RouteKey, Target>),
    /// All the rules of source-specific routes. Report a failure to [`super::Node::rule_refused`].
    Rules(Set<Rule>),
    /// [`super::Node::flow_filter`] has changed.
    FlowFilter,
    Event(Event),
}

/// How to send.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Envelope {
    /// `None` for all neighbours.
    pub to: Option<Addr>,
    pub ttl: u8,
    /// The type of service of data. `None` for a control datagram, which goes first.
    pub tos: Option<u8>,
}

/// How a datagram has come.
#[derive(Clone, Copy)]
pub(crate) struct Reception {
    pub from: Addr,
    pub to: Addr,
    pub interface: u32,
    pub port: u16,
    pub broadcast: bool,
    pub ttl: u8,
}

/// What only the radios' drivers know. It is asked for when it is needed, since asking is slow.
pub(crate) trait Radios {
    fn station(&mut self, interface: u32, mac: Mac) -> Option<Station>;

    /// The hardware address from which the control datagram being handled has come.
    fn source_of(&mut self, interface: u32, sender: Addr) -> Option<Mac>;
}

/// How the host stands, once the driver has set it up.
#[derive(Default)]
pub(crate) struct Surroundings {
    pub networks: Networks,
    pub barrier: Barrier,
    pub name: Name,
    /// The device that catches packets without a route, and the interface behind which it hides.
    pub tun: Option<u32>,
    pub tun_front: Option<u32>,
    /// Whether the daemon chose the node's address, and may choose another.
    pub can_move: bool,
    /// In bit/s, if the daemon has set up every radio.
    pub broadcast_rate: Option<f32>,
}

/// What the driver has seen on an interface, besides datagrams.
pub(crate) enum Seen {
    /// A request for us, a reply to us, or an announcement.
    Arp(Arp),
    /// The kernel asked for this neighbour's link address.
    Asked(Addr),
    Sent {
        source: Addr,
        destination: Addr,
        protocol: u8,
    },
    Received {
        source: Addr,
        destination: Addr,
        from: Option<Mac>,
    },
    /// A broadcast came from elsewhere with our own address as its source. The kernel drops those, so
    /// no other socket gets the packet.
    DuplicateAddress {
        from: Option<Mac>,
        packet: Vec<u8>,
    },
}

/// Which packets to monitor. ARP and broadcasts from our own address are always monitored.
#[derive(Clone, Copy)]
pub(crate) struct FlowFilter<'a> {
    pub own: Addr,
    pub sent: bool,
    pub received: bool,
    /// Whether whole packets are wanted too.
    pub copies: bool,
    /// The daemon's own traffic is no flow.
    pub control_ports: [u16; 2],
    /// Flows that are known to be busy, as source and destination.
    pub muted: &'a [(Addr, Addr)],
}
