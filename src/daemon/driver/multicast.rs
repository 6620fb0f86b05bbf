//! The sockets and filters by which multicast passes between the node, the host's programs and its LANs.

use std::io;
use std::rc::Rc;
use std::task::Context;

use super::Driver;
use crate::daemon::control::report::{LanRow, MulticastRow};
use crate::linux::multicast::{Captured, Delivery, GroupCapture, LanHellos};
use crate::linux::netlink::Netlink;
use crate::linux::tc;
use crate::linux::udp::UdpPort;
use crate::node::events::Event;
use crate::node::host::Interface;
use crate::node::multicast::Carried;
use crate::node::router::Envelope;
use crate::routing::wire;

/// Packets from one socket before the others get their turn.
const READ_BUDGET: usize = 64;

#[derive(Default)]
pub(super) struct Multicast {
    /// What the sockets' filters were made for.
    carried: Carried,
    ports: Vec<Port>,
    lans: Vec<Lan>,
    /// Whether a frame may still be in an interface's queue. Asking costs a system call.
    has_sent: bool,
    /// What does not work on the mesh's interfaces, and on the LANs'.
    warnings: [Vec<String>; 2],
}

/// A mesh interface. It has one even without multicast, to remove what a killed daemon has left.
struct Port {
    interface: u32,
    delivery: Delivery,
    /// Sends our frames and nothing else, so that its backlog is theirs alone.
    sender: Option<UdpPort>,
    /// Only where the programs' frames stay on the interface, since it slows every packet there.
    copies: Option<GroupCapture>,
}

struct Lan {
    interface: u32,
    capture: GroupCapture,
    hellos: LanHellos,
}

impl Port {
    fn new(netlink: &Rc<Netlink>, interface: u32) -> Self {
        let delivery = Delivery::new(netlink.clone(), interface);
        Self { interface, delivery, sender: None, copies: None }
    }
}

impl Lan {
    fn open(interface: u32, carried: &Carried) -> io::Result<Self> {
        let capture = GroupCapture::of_lan(interface, carried)?;
        Ok(Self { interface, capture, hellos: LanHellos::open(interface)? })
    }
}

fn failure(link: &Interface, error: &io::Error) -> String {
    format!("no multicast is carried on {}: {error}", link.name)
}

impl Multicast {
    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.ports.iter().flat_map(|port| &port.copies).any(|copies| copies.is_ready(cx))
            || self.lans.iter().any(|lan| lan.capture.is_ready(cx) || lan.hellos.is_ready(cx))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().flatten().cloned()
    }
}

impl Driver {
    /// What is to be taken off an interface, and given to the node.
    pub(super) fn diverted_on(&self, link: &Interface) -> Carried {
        if self.node.has_other_hosts(link) {
            Carried::default()
        } else {
            self.node.carried().clone()
        }
    }

    /// After the TUN device has been hidden. A failure leaves routing alone.
    pub(super) fn open_multicast(&mut self) {
        let mut old = std::mem::take(&mut self.multicast.ports);
        if self.multicast.carried != *self.node.carried() {
            self.multicast.carried = self.node.carried().clone();
            self.multicast.lans.clear();
            old.iter_mut().for_each(|port| port.copies = None);
        }
        let mut warnings = Vec::new();
        for link in &self.node.plan().usable {
            let kept = old.extract_if(.., |port| port.interface == link.index).next();
            let mut port = kept.unwrap_or_else(|| Port::new(&self.netlink, link.index));
            let outcome = self.open_port(&mut port, link, &mut warnings);
            warnings.extend(outcome.err().map(|error| failure(link, &error)));
            self.multicast.ports.push(port);
        }
        self.multicast.warnings[0] = warnings;
    }

    fn open_port(
        &self,
        port: &mut Port,
        link: &Interface,
        said: &mut Vec<String>,
    ) -> io::Result<()> {
        let (carried, name) = (self.node.carried(), &link.name);
        // The filters that hide the TUN device there serve for IPv4's multicast too.
        let is_front = self.redirect.as_ref().is_some_and(|it| it.interface == link.index);
        let needs_filters = carried.groups.iter().any(|it| !is_front || it.addr().is_ipv6());
        let diverted = Some(self.diverted_on(link)).filter(|it| needs_filters && !it.is_empty());
        let diversion = port.delivery.divert(link, diverted.as_ref().zip(self.tun()));
        if let Err(error) = port.delivery.install(link, needs_filters) {
            let cause =
                format!("since tc filters cannot be added: {error}. They take {}", tc::NEEDS);
            let spared =
                if diversion.is_err() { " and the rate limit spares the first hop," } else { "" };
            said.push(format!(
                "multicast arrives on {name} with a TTL of 0,{spared} {cause} on it"
            ));
        }
        if carried.is_empty() {
            return Ok(());
        }
        if diversion.is_ok() && !self.node.has_other_hosts(link) {
            port.copies = None;
        } else if port.copies.is_none() {
            port.copies = Some(GroupCapture::of_sent(link, carried)?);
        }
        if port.sender.is_none() {
            port.sender.insert(UdpPort::open(self.node.address(), Some(link.index), 0)?).port =
                wire::PORT;
        }
        Ok(())
    }

    /// After the node has learnt the host's networks.
    pub(super) fn open_lans(&mut self, links: &[Interface]) {
        let Multicast { lans, carried, warnings: [_, warnings], .. } = &mut self.multicast;
        let (mut old, mut open) = (std::mem::take(lans), Vec::new());
        warnings.clear();
        for link in self.node.wanted_lans(links) {
            let kept = old.extract_if(.., |lan| lan.interface == link.index).next();
            match kept.map_or_else(|| Lan::open(link.index, carried), Ok) {
                Ok(lan) => {
                    lans.push(lan);
                    open.push(link.clone());
                }
                Err(error) => warnings.push(failure(link, &error)),
            }
        }
        self.node.set_lans(self.clock.now(), open.into_iter());
    }

    pub(super) fn read_multicast(&mut self) {
        let Self { multicast, node, buffer, journal, .. } = self;
        let now = self.clock.now();
        let read = |capture: &GroupCapture, buffer: &mut [u8], take: &mut dyn FnMut(&[u8])| {
            for _ in 0..READ_BUDGET {
                match capture.next(buffer) {
                    Some(Captured::Packet(packet)) => take(packet),
                    Some(Captured::Segmented) => {
                        journal.record(Event::Dropped("multicast_too_large"))
                    }
                    Some(Captured::Error) | None => break,
                }
            }
        };
        for copies in multicast.ports.iter().flat_map(|port| &port.copies) {
            read(copies, buffer, &mut |packet| node.multicast_sent(now, packet, true));
        }
        for Lan { interface, capture, hellos } in &multicast.lans {
            for _ in 0..READ_BUDGET {
                let Some(hello) = hellos.next(buffer) else { break };
                node.lan_hello_heard(now, *interface, hello);
            }
            read(capture, buffer, &mut |packet| node.multicast_on_lan(now, *interface, packet));
        }
        let mut senders = multicast.ports.iter().flat_map(|port| &port.sender);
        multicast.has_sent = multicast.has_sent && senders.any(|sender| sender.backlog() > 0);
        node.set_multicast_busy(multicast.has_sent);
        self.carry_out();
    }

    /// Sends one of the stack's frames. It is data, and does not go ahead of other data.
    pub(super) fn broadcast_multicast(&mut self, datagram: &[u8]) {
        let envelope = Envelope { to: None, ttl: 1, tos: Some(0) };
        for sender in self.multicast.ports.iter().flat_map(|port| &port.sender) {
            self.note_multicast(sender.send(envelope, datagram, datagram.len()));
        }
        self.multicast.has_sent = true;
    }

    pub(super) fn arrive(&mut self, interface: u32, packet: Vec<u8>) {
        let port = self.multicast.ports.iter_mut().find(|port| port.interface == interface);
        let outcome = port.map_or(Ok(()), |port| port.delivery.deliver(&self.raw, packet));
        self.note_multicast(outcome);
    }

    pub(super) fn note_multicast(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            self.journal.record(Event::Count("multicast_send_error"));
            let warning = format_args!("cannot pass multicast on: {error}");
            self.journal.warn_once("multicast error", None, warning);
        }
    }

    pub fn multicast(&self) -> MulticastRow {
        let (now, node, carried) = (self.clock.now(), &self.node, self.node.carried());
        let broadcasts = carried.broadcasts.iter().map(|address| format!("{address}/32"));
        let lan = |(name, forwarding): (&str, _)| LanRow { name: name.into(), forwarding };
        MulticastRow {
            groups: carried.groups.iter().map(ToString::to_string).chain(broadcasts).collect(),
            rate_kbit_s: node.multicast_rate(),
            relay: !carried.is_empty() && node.relays_multicast(now),
            lans: node.lans(now).map(lan).collect(),
            rate_limited: node.limited_origins(now),
        }
    }
}
