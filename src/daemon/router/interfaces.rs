//! All mesh interfaces as one medium: their sockets, and authenticating and sending datagrams.

use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::task::Context;

use anyhow::{Result, anyhow};

use super::peers::Peers;
use super::port::Port;
use crate::daemon::control::report;
use crate::daemon::log::Log;
use crate::linux::flow_monitor::FlowFilter;
use crate::linux::random;
use crate::linux::udp::{Envelope, Received, UdpPort};
use crate::node::entropy::Entropy;
use crate::node::host::Link;
use crate::node::ip;
use crate::node::services::sessions::{Endpoints, Keys, Sessions, TRAILER_LEN};
use crate::routing::link::ANY_INTERFACE;
use crate::routing::stack::TunnelFrame;
use crate::routing::{Addr, Message, Time, secs, wire};

pub(super) const IP_AND_UDP: usize = 28;
/// The kernel's limits for one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_BATCH_BYTES: usize = 65_000;
/// After a neighbour has broadcast only to its subnet's address, we broadcast there too for this
/// long.
const SUBNET_MEMORY: std::time::Duration = secs(60);
/// A manetd that broadcasts to both addresses sends the two copies well within this time.
const TWIN_GAP: std::time::Duration = secs(5);

pub(super) struct Interfaces {
    own: Addr,
    control_port: u16,
    /// The best medium first, so that it gets the first copy of a broadcast, sent or read.
    pub ports: Vec<Port>,
    pub peers: Peers,
    pub auth: Option<Sessions>,
    batches: Vec<Batch>,
    log: Rc<Log>,
}

/// Tunnel frames of one size and DSCP for one neighbour.
struct Batch {
    to: Option<Addr>,
    tos: u8,
    segment: usize,
    bytes: Vec<u8>,
}

impl Interfaces {
    pub fn new(own: Addr, log: Rc<Log>) -> Self {
        Self {
            own,
            control_port: wire::PORT,
            ports: Vec::new(),
            peers: Peers::default(),
            auth: None,
            batches: Vec::new(),
            log,
        }
    }

    /// True if authentication has just begun. Changing keys keeps the sessions, and so the routes.
    pub fn set_keys(&mut self, keys: Option<&Keys>) -> bool {
        let begun = self.auth.is_none() && keys.is_some();
        match (&mut self.auth, keys) {
            (Some(auth), Some(keys)) => auth.keys = keys.clone(),
            (auth, keys) => {
                *auth = keys.cloned().map(|keys| Sessions::new(keys, Entropy::new(random)))
            }
        }
        begun
    }

    /// Opens and closes ports. Returns whether one was opened, those that were closed, and any failure.
    pub fn follow(
        &mut self,
        links: &[Link],
        control_port: u16,
        flow_filter: FlowFilter<'_>,
    ) -> (bool, Vec<u32>, Result<()>) {
        let same_port = std::mem::replace(&mut self.control_port, control_port) == control_port;
        let closed: Vec<_> = self
            .ports
            .extract_if(.., |port| {
                !same_port || links.iter().all(|link| link.index != port.link.index)
            })
            .map(|port| port.link.index)
            .collect();
        let (mut opened, mut outcome) = (false, Ok(()));
        for link in links {
            if let Some(port) = self.ports.iter_mut().find(|port| port.link.index == link.index) {
                port.update(link);
                continue;
            }
            match Port::open(link, flow_filter) {
                Ok(port) => {
                    self.ports.push(port);
                    opened = true;
                }
                Err(error) => outcome = Err(explain(&link.name, &error)),
            }
        }
        self.ports.sort_by_key(|port| std::cmp::Reverse(port.rank()));
        self.set_filter(flow_filter);
        (opened, closed, outcome)
    }

    pub fn set_filter(&mut self, flow_filter: FlowFilter<'_>) {
        for error in self.ports.iter_mut().filter_map(|port| port.set_filter(flow_filter).err()) {
            self.log.warn_once("filter", None, format_args!("cannot set a packet filter: {error}"));
        }
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.ports.iter().any(|port| {
            port.flow_monitor.is_ready(cx) || port.sockets.iter().any(|socket| socket.is_ready(cx))
        })
    }

    pub fn backlog(&self) -> usize {
        let sockets = self.ports.iter().flat_map(|port| &port.sockets);
        sockets
            .filter(|socket| [wire::PORT, self.control_port].contains(&socket.port))
            .map(UdpPort::backlog)
            .sum()
    }

    pub fn indexes(&self) -> impl Iterator<Item = u32> {
        self.ports.iter().map(|port| port.link.index)
    }

    pub fn port(&self, interface: u32) -> Option<&Port> {
        self.ports.iter().find(|port| port.link.index == interface)
    }

    /// The first port stands in for a neighbour that has not been heard.
    pub fn port_to(&self, neighbour: Addr) -> Option<&Port> {
        self.peers.interface_of(neighbour).map_or(self.ports.first(), |index| self.port(index))
    }

    /// For an interface that the link layer has named.
    pub fn port_for(&self, neighbour: Addr, interface: u32) -> Option<&Port> {
        if interface == ANY_INTERFACE { self.port_to(neighbour) } else { self.port(interface) }
    }

    pub fn mtu(&self) -> usize {
        self.ports.iter().map(|port| port.link.mtu).min().unwrap_or(1500).min(MAX_BATCH_BYTES)
    }

    /// The most that fits in one datagram on every interface.
    pub fn max_datagram(&self) -> usize {
        self.mtu() - IP_AND_UDP - self.trailer_len()
    }

    pub fn trailer_len(&self) -> usize {
        if self.auth.is_some() { TRAILER_LEN } else { 0 }
    }

    /// Some implementations of AODV, such as ns-3's, use only their subnet's broadcast address.
    pub fn broadcast_heard(&mut self, now: Time, received: &Received) {
        let Some(peer) = self.peers.get_mut(received.from) else { return };
        let to = Ipv4Addr::from(received.to);
        if to.is_broadcast() {
            peer.broadcast_to_all = Some(now);
        }
        let uses_both = peer.broadcast_to_all.is_some_and(|then| now - then < TWIN_GAP);
        let port = self.ports.iter_mut().find(|port| port.link.index == received.interface);
        if let Some(port) = port.filter(|_| !uses_both)
            && port.link.addresses.iter().any(|net| net.broadcast() == to)
        {
            port.subnet_broadcast = Some((received.to, now + SUBNET_MEMORY));
        }
    }

    pub fn send_message(&mut self, message: &Message) {
        self.send_urgent(
            message.kind,
            Envelope { to: message.to, ttl: message.ttl, tos: None },
            self.control_port,
            &message.bytes,
        );
    }

    /// A datagram of the daemon's own.
    pub fn send(&mut self, kind: &'static str, to: Option<Addr>, bytes: &[u8]) {
        self.send_urgent(kind, Envelope { to, ttl: 1, tos: None }, wire::PORT, bytes);
    }

    fn send_urgent(&mut self, kind: &'static str, envelope: Envelope, port: u16, bytes: &[u8]) {
        let mut datagram = bytes.to_vec();
        self.seal(envelope.to, port, &mut datagram, 0);
        self.log.sent(kind, IP_AND_UDP + datagram.len());
        self.transmit(None, envelope, port, &datagram, datagram.len());
    }

    /// A datagram of the daemon's own, on an interface that need not be the one in use.
    pub fn send_on(&mut self, interface: u32, to: Addr, mut datagram: Vec<u8>) {
        self.seal(Some(to), wire::PORT, &mut datagram, 0);
        self.log.sent(report::PROBE, IP_AND_UDP + datagram.len());
        let envelope = Envelope { to: Some(to), ttl: 1, tos: None };
        self.transmit(Some(interface), envelope, wire::PORT, &datagram, datagram.len());
    }

    pub fn seal(&mut self, to: Option<Addr>, port: u16, bytes: &mut Vec<u8>, start: usize) {
        if let Some(auth) = &mut self.auth {
            auth.seal(Endpoints { from: self.own, to, port }, bytes, start);
        }
    }

    /// Data waits for [`Interfaces::flush`], so that a burst costs one system call.
    pub fn send_frame(&mut self, to: Option<Addr>, frame: &TunnelFrame) {
        let length = frame.encoded_len() + self.trailer_len();
        let (kind, tos) = match frame {
            TunnelFrame::Data { packet, .. } => {
                (report::DATA, ip::header(&packet.payload).map_or(0, |header| header.dscp))
            }
            TunnelFrame::Ping { .. } => (report::PING, 0),
            TunnelFrame::Ack(_) => {
                let mut bytes = Vec::with_capacity(length);
                frame.encode(&mut bytes);
                return self.send(report::ACK, to, &bytes);
            }
        };
        self.log.sent(kind, IP_AND_UDP + length);
        let open = self
            .batches
            .iter()
            .position(|batch| batch.to == to)
            .map(|index| self.batches.swap_remove(index));
        let mut batch = match open {
            Some(batch) if batch.tos == tos && batch.has_room_for(length) => batch,
            Some(full) => Batch { tos, segment: length, ..self.send_batch(full) },
            None => Batch { to, tos, segment: length, bytes: Vec::new() },
        };
        let start = batch.bytes.len();
        frame.encode(&mut batch.bytes);
        self.seal(to, wire::PORT, &mut batch.bytes, start);
        self.batches.push(batch);
    }

    pub fn flush(&mut self) {
        while let Some(batch) = self.batches.pop() {
            self.send_batch(batch);
        }
    }

    /// Returns the batch, emptied.
    fn send_batch(&mut self, mut batch: Batch) -> Batch {
        self.transmit(
            None,
            Envelope { to: batch.to, ttl: 1, tos: Some(batch.tos) },
            wire::PORT,
            &batch.bytes,
            batch.segment,
        );
        batch.bytes.clear();
        batch
    }

    fn transmit(
        &mut self,
        on: Option<u32>,
        envelope: Envelope,
        number: u16,
        bytes: &[u8],
        segment: usize,
    ) {
        let only = on.or_else(|| self.peers.interface_of(envelope.to?));
        for port in
            self.ports.iter_mut().filter(|port| only.is_none_or(|only| only == port.link.index))
        {
            let Some(socket) = port.sockets.iter().find(|socket| socket.port == number) else {
                continue;
            };
            let mut outcome = socket.send(envelope, bytes, segment);
            if let Some((subnet, until)) = port.subnet_broadcast
                && envelope.to.is_none()
                && number == self.control_port
                && self.log.now() < until
            {
                let envelope = Envelope { to: Some(subnet), ..envelope };
                outcome = outcome.and(socket.send(envelope, bytes, segment));
            }
            port.note(outcome, &self.log);
        }
    }
}

impl Batch {
    /// Only the last datagram of a batch may be shorter than the others.
    fn has_room_for(&self, length: usize) -> bool {
        let used = self.bytes.len();
        length <= self.segment
            && used.is_multiple_of(self.segment)
            && used + length <= MAX_BATCH_BYTES.min(MAX_SEGMENTS * self.segment)
    }
}

pub(super) fn explain(place: &str, error: &io::Error) -> anyhow::Error {
    if error.kind() == io::ErrorKind::AddrInUse {
        return anyhow!(
            "another manetd is already running on {place}, or some program has its UDP port\n`manetd status` shows the daemon, and `ss -ulpn` the ports."
        );
    }
    anyhow!("cannot open sockets on {place}: {error}")
}
