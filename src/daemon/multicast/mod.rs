//! Where multicast enters and leaves the mesh: at local programs, and at announced LANs.
//! `routing::multicast` carries it between the nodes.

mod lan;
mod port;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;
use lan::{Lan, is_announced};
use port::{Port, hash};

use super::clock::Clock;
use super::control::report::{LanRow, MulticastRow};
use super::journal::Journal;
use crate::linux::multicast::{Captured, group_mac};
use crate::linux::netlink::Netlink;
use crate::linux::raw::RawSender;
use crate::linux::tc;
use crate::node::events::Event;
use crate::node::host::Interface;
use crate::node::ip;
use crate::node::multicast::Groups;
use crate::node::router::{Envelope, Node};
use crate::node::settings::Settings;
use crate::routing::multicast::MAX_PACKET;
use crate::routing::{Addr, Map, Time, earliest, millis, secs};

/// Packets from one socket before the others get their turn.
const READ_BUDGET: usize = 64;
/// A group stays diverted for this long after it was last over the rate limit.
const DIVERSION: Duration = secs(10);
const MAX_DIVERTED: usize = 32;
/// A neighbour's copy of a packet may come by cable so much sooner than the packet itself by radio.
const OVERTAKING: Duration = millis(50);
const MAX_EARLY: usize = 256;

pub(crate) struct Multicast {
    own: Addr,
    groups: Groups,
    announced: Vec<IpNet>,
    ports: Vec<Port>,
    lans: Vec<Lan>,
    /// Groups to which local programs send too much. Their own frames would fill the channel
    /// whatever we relay, so those come through the TUN device until this time.
    diverted: Map<IpAddr, Time>,
    /// Copies that wait for the program's own frame, and until when.
    early: VecDeque<(Time, Bytes)>,
    /// Whether a frame may still be in an interface's queue. Asking costs a system call.
    has_sent: bool,
    tun: Option<u32>,
    /// The interfaces that could not be opened, and why.
    failures: Vec<String>,
    /// For use while the driver's own holds a datagram. Made for the first packet.
    buffer: Vec<u8>,
    netlink: Rc<Netlink>,
    clock: Clock,
    journal: Rc<Journal>,
}

/// Leaves one in `opened` for each of `links`, in their order. Returns why any could not be opened.
fn keep_or_open<'a, T>(
    opened: &mut Vec<T>,
    links: impl IntoIterator<Item = &'a Interface>,
    link_of: fn(&mut T) -> &mut Interface,
    open: impl Fn(&Interface) -> std::io::Result<T>,
) -> Vec<String> {
    let (mut old, mut failures) = (std::mem::take(opened), Vec::new());
    for link in links {
        let kept = old.extract_if(.., |it| link_of(it).index == link.index).next();
        match kept.map_or_else(|| open(link), Ok) {
            Ok(it) => *link_of(opened.push_mut(it)) = link.clone(),
            Err(error) => failures.push(format!("{}: {error}", link.name)),
        }
    }
    failures
}

impl Multicast {
    pub fn new(own: Addr, netlink: Rc<Netlink>, clock: Clock, journal: Rc<Journal>) -> Self {
        let (groups, announced, ports, lans, diverted, early, tun, failures, buffer) =
            Default::default();
        Self {
            own,
            has_sent: false,
            groups,
            announced,
            ports,
            lans,
            diverted,
            early,
            tun,
            failures,
            buffer,
            netlink,
            clock,
            journal,
        }
    }

    fn is_on(&self) -> bool {
        !self.groups.prefixes.is_empty()
    }

    /// Opens and closes sockets to match the settings and the host. A failure leaves routing alone.
    pub fn follow(
        &mut self,
        settings: &Settings,
        mesh: &[Interface],
        all: &[Interface],
        tun: Option<u32>,
    ) {
        if self.groups != settings.groups {
            (self.groups, self.ports, self.lans) =
                (settings.groups.clone(), Vec::new(), Vec::new());
            self.diverted.clear();
        }
        (self.announced, self.tun) = (settings.announce.clone(), tun);
        self.failures.clear();
        if !self.is_on() {
            return;
        }
        let open =
            |link: &Interface| Port::open(self.netlink.clone(), self.own, link, &self.groups);
        self.failures = keep_or_open(&mut self.ports, mesh, |port| &mut port.link, open);
        for port in &mut self.ports {
            port.failure = port.delivery.install(&port.link).err().map(|it| it.to_string());
        }
        let is_lan = |link: &&Interface| {
            let mut addresses = link.addresses.iter().map(|net| net.addr().into());
            link.carrier
                && link.mac.is_some()
                && !settings.scope.interfaces.contains(&link.name)
                && addresses.any(|address| is_announced(&settings.announce, address))
        };
        let open = |link: &Interface| Lan::open(self.clock.now(), self.own, link, &self.groups);
        let lans = all.iter().filter(is_lan);
        self.failures.extend(keep_or_open(&mut self.lans, lans, |lan| &mut lan.link, open));
        self.divert();
    }

    pub fn is_elected_on(&self, interface: &str) -> bool {
        self.lans
            .iter()
            .any(|it| it.link.name == interface && it.election.is_forwarder(self.clock.now()))
    }

    pub fn deadline(&self) -> Option<Time> {
        let elections = self.lans.iter().map(|lan| lan.election.deadline());
        earliest(
            elections
                .chain(self.diverted.values().copied())
                .chain(self.early.front().map(|it| it.0))
                .map(Some),
        )
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.ports.iter().any(|port| port.sent.is_ready(cx) || port.received.is_ready(cx))
            || self.lans.iter().any(|lan| lan.is_ready(cx))
    }

    /// Takes in what local programs and LANs have sent.
    pub fn work(&mut self, node: &mut Node, raw: &RawSender, buffer: &mut [u8]) {
        let now = self.clock.now();
        for index in 0..self.ports.len() {
            self.ports[index].read_received(now, &self.groups, buffer, false);
            for _ in 0..READ_BUDGET {
                let Some(captured) = self.ports[index].sent.next(buffer, false) else { break };
                self.usable(captured).into_iter().for_each(|it| self.sent_locally(node, raw, it));
            }
        }
        for index in 0..self.lans.len() {
            let outcome = self.lans[index].take_part_in_election(now);
            self.note(outcome);
            for _ in 0..READ_BUDGET {
                let Some(captured) = self.lans[index].capture.next(buffer, false) else { break };
                if self.lans[index].election.forwards(now)
                    && let Some(packet) = self.usable(captured)
                {
                    self.sent_on_lan(node, raw, index, packet);
                }
            }
        }
        while self.early.front().is_some_and(|(until, it)| *until <= now || self.is_heard(it))
            && let Some((_, packet)) = self.early.pop_front()
        {
            ip::header(&packet).inspect(|header| self.deliver_locally(raw, header, &packet));
        }
        self.has_sent = self.has_sent && self.ports.iter().any(|port| port.sender.backlog() > 0);
        node.set_multicast_busy(self.has_sent);
        if self.diverted.values().any(|&until| until <= now) {
            self.diverted.retain(|_, until| *until > now);
            self.divert();
        }
    }

    fn usable<'a>(&self, captured: Captured<'a>) -> Option<&'a [u8]> {
        match captured {
            Captured::Packet(packet) if packet.len() <= MAX_PACKET => Some(packet),
            Captured::Error => None,
            _ => {
                self.journal.record(Event::Dropped("multicast_too_large"));
                None
            }
        }
    }

    /// Sends one of the stack's frames. It is data, and does not go ahead of other data.
    pub fn broadcast(&mut self, datagram: &[u8]) {
        let envelope = Envelope { to: None, ttl: 1, tos: Some(0) };
        self.ports
            .iter()
            .for_each(|port| self.note(port.sender.send(envelope, datagram, datagram.len())));
        self.has_sent = true;
    }

    /// The TUN device has given us a multicast packet.
    pub fn sent_to_tun(&mut self, node: &mut Node, raw: &RawSender, group: IpAddr, packet: &[u8]) {
        if (node.settings().encrypts() || self.diverted.contains_key(&group))
            && let Some(packet) = self.usable(Captured::Packet(packet))
        {
            self.sent_locally(node, raw, packet);
        }
    }

    fn sent_locally(&mut self, node: &mut Node, raw: &RawSender, packet: &[u8]) {
        let Some((header, packet)) = self.groups.select(packet) else { return };
        if self.originate(node, &header, packet) {
            self.send_to_lans(raw, &header, packet, None);
        } else if self.diverted.len() < MAX_DIVERTED
            || self.diverted.contains_key(&header.destination)
        {
            let until = self.clock.now() + DIVERSION;
            if self.diverted.insert(header.destination, until).is_none() {
                self.divert();
            }
        }
    }

    /// IPv4 must come from an announced network. So what another node has sent to the LAN cannot
    /// come back, even while two nodes take themselves for its forwarder.
    fn sent_on_lan(&mut self, node: &mut Node, raw: &RawSender, lan: usize, packet: &[u8]) {
        let Some((header, packet)) = self.groups.select(packet) else { return };
        if !self.groups.crosses_to_lans(header.destination) {
            return;
        }
        if header.source.is_ipv4() && !is_announced(&self.announced, header.source) {
            self.journal.record(Event::Dropped("multicast_foreign_source"));
        } else if self.originate(node, &header, packet) {
            self.send_to_lans(raw, &header, packet, Some(lan));
            self.deliver_locally(raw, &header, packet);
        }
    }

    fn originate(&self, node: &mut Node, header: &ip::Header, packet: &[u8]) -> bool {
        let ip::Header { source, destination, .. } = header;
        let (flow, bytes) = (hash((source, destination)), Bytes::copy_from_slice(packet));
        let is_admitted = node.send_multicast(self.clock.now(), flow, bytes);
        if is_admitted {
            self.journal.record(Event::Count("multicast_originated"));
        } else {
            let what = format_args!(
                "multicast from {source} to {destination} is over the rate limit, and some is dropped; see multicast_rate"
            );
            self.journal.warn_once("multicast rate", None, what);
        }
        is_admitted
    }

    /// A packet has come through the mesh.
    pub fn deliver(&mut self, raw: &RawSender, bytes: Bytes, from_neighbour: bool) {
        let Some((header, packet)) = self.groups.select(&bytes) else { return };
        self.journal.record(Event::Count("multicast_delivered"));
        // The program's own frame may have come just before.
        self.buffer.resize(usize::from(u16::MAX), 0);
        for port in &mut self.ports {
            port.read_received(self.clock.now(), &self.groups, &mut self.buffer, true);
        }
        self.send_to_lans(raw, &header, packet, None);
        let may_be_early = from_neighbour && self.ports.len() > 1 && !self.is_heard(packet);
        if may_be_early && self.early.len() < MAX_EARLY {
            self.early.push_back((self.clock.now() + OVERTAKING, bytes.slice_ref(packet)));
        } else {
            self.deliver_locally(raw, &header, packet);
        }
    }

    fn is_heard(&self, packet: &[u8]) -> bool {
        self.ports.iter().any(|port| port.has_heard(packet))
    }

    fn deliver_locally(&mut self, raw: &RawSender, header: &ip::Header, packet: &[u8]) {
        for index in 0..self.ports.len() {
            let outcome = self.ports[index].deliver(raw, header, packet);
            self.note(outcome);
        }
    }

    fn send_to_lans(
        &mut self,
        raw: &RawSender,
        header: &ip::Header,
        packet: &[u8],
        from: Option<usize>,
    ) {
        let crosses = self.groups.crosses_to_lans(header.destination);
        for index in (0..self.lans.len()).filter(|&index| crosses && from != Some(index)) {
            let lan = &mut self.lans[index];
            if !lan.has_host(header.source) && lan.election.forwards(self.clock.now()) {
                let outcome = raw.send_frame(packet, group_mac(header.destination), lan.link.index);
                self.note(outcome);
            }
        }
    }

    fn note(&self, outcome: std::io::Result<()>) {
        if let Err(error) = outcome {
            self.journal.record(Event::Count("multicast_send_error"));
            self.journal.warn_once(
                "multicast error",
                None,
                format_args!("cannot pass multicast on: {error}"),
            );
        }
    }

    fn divert(&self) {
        let groups = Vec::from_iter(self.diverted.keys().map(|&group| IpNet::from(group)));
        for port in self.ports.iter().filter(|port| port.failure.is_none()) {
            self.note(port.delivery.divert(&groups, self.tun));
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let unfiltered = self.ports.iter().filter_map(|port| {
            Some(format!(
                "multicast arrives on {} with a TTL of 0, and the rate limit spares the first hop, since tc filters \
                 cannot be added: {}. They take {} on it",
                port.link.name, port.failure.as_ref()?, tc::NEEDS
            ))
        });
        self.failures
            .iter()
            .map(|cause| format!("no multicast is carried on {cause}"))
            .chain(unfiltered)
    }

    pub fn describe(&self, node: &Node) -> MulticastRow {
        let now = self.clock.now();
        let lan = |lan: &Lan| LanRow {
            name: lan.link.name.clone(),
            forwarding: lan.election.is_forwarder(now),
        };
        MulticastRow {
            groups: self.groups.prefixes.iter().map(ToString::to_string).collect(),
            rate_kbit_s: node.multicast_rate(),
            relay: self.is_on() && node.relays_multicast(now),
            lans: self.lans.iter().map(lan).collect(),
            rate_limited: node.limited_origins(now),
        }
    }
}
