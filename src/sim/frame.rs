//! What the simulated link layer carries.

use crate::routing::stack::TunnelFrame;
use crate::routing::{Addr, Message, Packet};

pub(super) const IP_HEADER: usize = 20;
pub(super) const UDP_HEADER: usize = 8;
pub(super) const ARP_BYTES: usize = 28;

#[derive(Clone, Debug)]
pub(super) struct Frame {
    /// `None` for a broadcast.
    pub to: Option<Addr>,
    /// What it is charged for, from the IP header on.
    pub bytes: usize,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub(super) enum Body {
    Message(Message),
    /// A datagram of one of the services.
    Service(Message),
    Packet(Packet),
    Tunnel(TunnelFrame),
    /// A datagram of the stack's multicast forwarding, and how many packets it holds.
    Relayed {
        datagram: Vec<u8>,
        packets: usize,
    },
    /// Broadcast to find a neighbour, or unicast to probe it.
    ArpRequest(Origin, Addr),
    /// From the kernel, or from the daemon.
    ArpReply(Origin),
}

/// Who sends an ARP frame. The daemon's go ahead of data, and the kernel's do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Kernel,
    Daemon {
        /// The other daemon is to reply as well as its kernel.
        urgent: bool,
    },
}

impl Frame {
    pub fn arp(to: Option<Addr>, body: Body) -> Self {
        Self { to, bytes: ARP_BYTES, body }
    }

    pub fn packet(&self) -> Option<&Packet> {
        match &self.body {
            Body::Packet(packet) | Body::Tunnel(TunnelFrame::Data { packet, .. }) => Some(packet),
            _ => None,
        }
    }

    /// The bytes of a datagram that has them.
    pub fn datagram(&self) -> Option<&[u8]> {
        match &self.body {
            Body::Message(message) | Body::Service(message) => Some(&message.bytes),
            Body::Relayed { datagram, .. } => Some(datagram),
            _ => None,
        }
    }

    /// Whether it is for the neighbour's daemon.
    pub fn is_datagram(&self) -> bool {
        matches!(
            self.body,
            Body::Message(_) | Body::Service(_) | Body::Tunnel(_) | Body::Relayed { .. }
        )
    }

    pub fn is_multicast(&self) -> bool {
        matches!(self.body, Body::Relayed { .. })
    }

    /// Its name in a trace.
    pub fn kind(&self) -> &'static str {
        match &self.body {
            Body::Message(message) | Body::Service(message) => message.kind,
            Body::Packet(_) | Body::Tunnel(TunnelFrame::Data { .. }) => "data",
            Body::Tunnel(TunnelFrame::Ping { .. }) => "tunnel_ping",
            Body::Tunnel(TunnelFrame::Ack(_)) => "tunnel_ack",
            Body::Relayed { packets: 0, .. } => "multicast_control",
            Body::Relayed { .. } => "multicast_data",
            Body::ArpRequest(..) if self.to.is_some() => "probe",
            Body::ArpRequest(..) => "arp_request",
            Body::ArpReply(_) => "arp_reply",
        }
    }
}
