//! Where multicast enters and leaves the mesh: at the host's programs, and at its shared LANs.
//! `routing::multicast` carries it between the nodes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use bytes::BytesMut;
use ipnet::{IpNet, Ipv4Net};

use super::{Node, Output};
use crate::node::events::{Event, kind};
use crate::node::host::{DEFAULT_TABLE, Interface, RouteKey, Target};
use crate::node::ip;
use crate::node::multicast::election::Election;
use crate::node::multicast::{Carried, mdns};
use crate::node::packing::{PlainCopy, pack, unpack};
use crate::node::problems::{Check, Finding};
use crate::routing::link::Medium;
use crate::routing::multicast::{Action, Counter, MAX_PACKET};
use crate::routing::relays::LOWEST_BROADCAST_RATE;
use crate::routing::{Addr, Time, earliest, wire};

/// What a radio that someone else has set up may well broadcast at, in bit/s.
const USUAL_BROADCAST_RATE: f32 = 12e6;

#[derive(Default)]
pub(super) struct Edges {
    carried: Carried,
    lans: Vec<Lan>,
    /// The IP identification of the last packet that needed one.
    identification: u32,
}

struct Lan {
    link: Interface,
    election: Election,
}

impl Node {
    pub fn carried(&self) -> &Carried {
        &self.edges.carried
    }

    pub(super) fn follow_groups(&mut self) {
        let all = self.plan.usable.iter().flat_map(|link| &link.addresses);
        let subnets = all.filter(|net| self.plan.is_in_mesh(net.addr().into())).copied();
        self.edges.carried = self.settings.groups.carried(subnets);
        self.stack.carries_multicast = !self.settings.groups.prefixes.is_empty();
    }

    /// `known` is in bit/s, if the daemon has set up every radio.
    pub(super) fn set_broadcast_rate(&mut self, known: Option<f32>) {
        let has_radio = self.ports.iter().any(|port| port.medium == Medium::Radio);
        self.stack.broadcast_rate = match known {
            _ if !has_radio => LOWEST_BROADCAST_RATE..=LOWEST_BROADCAST_RATE,
            Some(rate) => rate..=rate,
            None => LOWEST_BROADCAST_RATE..=USUAL_BROADCAST_RATE,
        };
    }

    /// Whether a mesh interface is also in a network of ordinary hosts. They need the programs' own
    /// frames, so those are copied there, and not taken off the interface.
    pub fn has_other_hosts(&self, link: &Interface) -> bool {
        let is_other =
            |net: &Ipv4Net| !self.plan.is_in_mesh(net.addr().into()) && !net.addr().is_link_local();
        link.foreign_leases().next().is_some() || link.addresses.iter().any(is_other)
    }

    /// Those of the host's interfaces whose multicast is joined to the mesh's.
    pub fn wanted_lans<'a>(&self, links: &'a [Interface]) -> Vec<&'a Interface> {
        let shared = self.policy().networks.lans();
        let is_on = |link: &Interface, &(name, prefix): &(&str, IpNet)| {
            let has_own = |net: &Ipv4Net| prefix.contains(&IpAddr::V4(net.addr()));
            name == link.name
                && (self.serves_clients_on(link.index)
                    || is_network(prefix) && link.addresses.iter().any(has_own))
        };
        let is_lan = |link: &&Interface| {
            link.carrier
                && link.mac.is_some()
                && !self.settings.scope.interfaces.contains(&link.name)
                && shared.iter().any(|lan| is_on(link, lan))
        };
        links.iter().filter(|_| self.stack.carries_multicast).filter(is_lan).collect()
    }

    fn serves_clients_on(&self, interface: u32) -> bool {
        self.plan.clients.iter().any(|link| link.index == interface)
    }

    /// Clients are in the mesh's own subnet, so they take part in its mDNS and broadcasts too.
    fn crosses_to(&self, interface: u32, group: IpAddr) -> bool {
        self.serves_clients_on(interface) || self.settings.groups.crosses_to_lans(group)
    }

    /// Those of [`Node::wanted_lans`] that the driver has opened.
    pub fn set_lans(&mut self, now: Time, open: impl Iterator<Item = Interface>) {
        let mut old = std::mem::take(&mut self.edges.lans);
        for link in open {
            let kept = old.extract_if(.., |lan| lan.link.index == link.index).next();
            let new = || Election::new(now, (self.address, link.index));
            let election = kept.map_or_else(new, |lan| lan.election);
            self.edges.lans.push(Lan { link, election });
        }
        for Lan { link, election } in old {
            let farewell = election.farewell();
            self.outputs.extend(farewell.map(|it| Output::LanHello(link.index, it)));
        }
    }

    /// Each LAN's interface, and whether this node is its forwarder.
    pub fn lans(&self, now: Time) -> impl Iterator<Item = (&str, bool)> {
        self.edges.lans.iter().map(move |lan| (&*lan.link.name, lan.election.is_forwarder(now)))
    }

    pub fn lan_hello_heard(&mut self, now: Time, interface: u32, frame: &[u8]) {
        self.lan(interface).into_iter().for_each(|lan| lan.election.heard(now, frame));
    }

    fn lan(&mut self, interface: u32) -> Option<&mut Lan> {
        self.edges.lans.iter_mut().find(|lan| lan.link.index == interface)
    }

    pub(super) fn next_lan_hello(&self) -> Option<Time> {
        earliest(self.edges.lans.iter().map(|lan| Some(lan.election.deadline())))
    }

    pub(super) fn send_lan_hellos(&mut self) {
        for Lan { link, election } in &mut self.edges.lans {
            self.outputs.extend(election.tick(self.now).map(|it| Output::LanHello(link.index, it)));
        }
    }

    /// Whether a packet that has come through the TUN device is one for [`Node::multicast_sent`].
    pub fn is_for_everyone(&self, destination: IpAddr) -> bool {
        let subnets = self.ports.iter().flat_map(|port| &port.link.addresses);
        destination.is_multicast()
            || subnets.filter(|net| net.prefix_len() < 31).any(|net| destination == net.broadcast())
    }

    /// One of the host's programs has sent this on a mesh interface. If the driver has only a copy,
    /// the packet itself `has_left`.
    pub fn multicast_sent(&mut self, now: Time, packet: &[u8], has_left: bool) {
        self.now = now;
        let copy = match self.ports.len() {
            _ if !has_left => PlainCopy::None,
            1 => PlainCopy::Everywhere,
            _ => PlainCopy::Somewhere,
        };
        if let Some((header, packet)) = self.edges.carried.select(packet)
            && let Some(packet) = self.originate(&header, packet, copy)
        {
            self.send_to_lans(&header, &packet, None);
        }
    }

    /// IPv4 must come from a shared network. So what another node has sent to the LAN cannot come
    /// back, even while two nodes take themselves for its forwarder.
    pub fn multicast_on_lan(&mut self, now: Time, interface: u32, packet: &[u8]) {
        self.now = now;
        let Some((header, packet)) = self.edges.carried.select(packet) else { return };
        if !self.crosses_to(interface, header.destination)
            || !self.lan(interface).is_some_and(|lan| lan.election.forwards(now))
        {
            return;
        }
        let mut announced = self.settings.announce.iter().filter(|&&prefix| is_network(prefix));
        let is_shared = announced.any(|prefix| prefix.contains(&header.source))
            || self.has_client_on(interface, header.source);
        if header.source.is_ipv4() && !is_shared {
            self.tell(Event::Dropped("multicast_foreign_source"));
        } else if let Some(packet) = self.originate(&header, packet, PlainCopy::None) {
            self.send_to_lans(&header, &packet, Some(interface));
            // A broadcast has reached the host's programs from the LAN itself.
            self.give_to_host(&header, &packet, |_, _| !header.destination.is_multicast());
        }
    }

    /// Returns the packet as others will get it, unless it is refused.
    fn originate(
        &mut self,
        header: &ip::Header,
        packet: &[u8],
        copy: PlainCopy,
    ) -> Option<Vec<u8>> {
        let (ip::Header { source, destination, .. }, mut packet) = (header, packet.to_vec());
        mdns::withdraw_link_local(&mut packet);
        let packed = pack(self.address, &packet, copy);
        if packed.len() > MAX_PACKET {
            self.tell(Event::Dropped("multicast_too_large"));
            return None;
        }
        let mut flow = DefaultHasher::new();
        let port = ip::udp_port(&packet).filter(|_| !ip::is_fragment(&packet));
        (source, destination, port).hash(&mut flow);
        if self.stack.send_multicast(self.now, flow.finish(), packed.into()) {
            self.tell(Event::Count("multicast_originated"));
            return Some(packet);
        }
        let text = format!(
            "multicast from {source} to {destination} is over the rate limit, and some is dropped; see multicast_rate"
        );
        self.tell(Event::Warning { kind: "multicast rate", about: None, text });
        None
    }

    pub(super) fn carry_out_multicast(&mut self, action: Action) {
        match action {
            Action::Send { datagram, packets } => {
                let kind = if packets > 0 { kind::MULTICAST } else { kind::MULTICAST_CONTROL };
                for mut datagram in self.in_pieces(None, datagram) {
                    self.seal(kind, None, wire::PORT, &mut datagram, 0);
                    self.put(Output::Multicast(datagram));
                }
            }
            Action::Deliver { origin, packet } => self.multicast_arrived(origin, &packet),
            Action::Count(counter) => self.tell(match counter {
                Counter::Relayed => Event::Count("multicast_relayed"),
                Counter::Repaired => Event::Count("multicast_repaired"),
                Counter::RateLimited => Event::Dropped("multicast_rate_limit"),
                Counter::QueueFull => Event::Dropped("multicast_queue_full"),
            }),
        }
    }

    fn multicast_arrived(&mut self, origin: Addr, packed: &[u8]) {
        let identification = self.next_identification() as u16;
        let Some((packet, copy)) = unpack(origin, packed, identification) else { return };
        let Some((header, packet)) = self.edges.carried.select(&packet) else { return };
        self.tell(Event::Count("multicast_delivered"));
        self.send_to_lans(&header, packet, None);
        // Whoever hears the origin's frame has probably heard its program's too.
        self.give_to_host(&header, packet, |node, link| match copy {
            _ if node.sender != origin => false,
            PlainCopy::None => false,
            PlainCopy::Somewhere => node.has_other_hosts(link),
            PlainCopy::Everywhere => node.peers.interface_of(origin) == Some(link.index),
        });
    }

    /// Has a packet arrive on each mesh interface that does not have it yet, or a broadcast on one.
    fn give_to_host(
        &mut self,
        header: &ip::Header,
        packet: &[u8],
        has_it: impl Fn(&Self, &Interface) -> bool,
    ) {
        let lacking = self.ports.iter().map(|port| &port.link).filter(|link| !has_it(self, link));
        let lacking = Vec::from_iter(lacking.map(|link| (link.index, link.mtu)));
        if !header.destination.is_multicast() {
            let is_missing = lacking.len() == self.ports.len();
            return self
                .outputs
                .extend(is_missing.then(|| Output::Deliver(BytesMut::from(packet))));
        }
        for (interface, mtu) in lacking {
            if self.tun_front == Some(interface) && header.destination.is_ipv4() {
                self.put(Output::Deliver(BytesMut::from(packet)));
            } else {
                let fragments = ip::fragments(packet, mtu, self.next_identification());
                self.outputs.extend(fragments.into_iter().map(|it| Output::Arrive(interface, it)));
            }
        }
    }

    fn send_to_lans(&mut self, header: &ip::Header, packet: &[u8], from: Option<u32>) {
        let (identification, mut lans) =
            (self.next_identification(), std::mem::take(&mut self.edges.lans));
        for Lan { link, election } in &mut lans {
            let is_from_there = from == Some(link.index)
                || link.addresses.iter().any(|&net| IpNet::V4(net).contains(&header.source));
            if !is_from_there
                && self.crosses_to(link.index, header.destination)
                && election.forwards(self.now)
            {
                let fragments = ip::fragments(packet, link.mtu, identification);
                self.outputs.extend(fragments.into_iter().map(|it| Output::ToLan(link.index, it)));
            }
        }
        self.edges.lans = lans;
    }

    fn next_identification(&mut self) -> u32 {
        self.edges.identification = self.edges.identification.wrapping_add(1);
        self.edges.identification
    }

    /// For programs that name no interface. The kernel asks the default table last, so a host's other
    /// routes keep their multicast unless the owner wants otherwise.
    pub(super) fn multicast_routes(&self) -> impl Iterator<Item = (RouteKey, Option<Target>)> {
        let link = self.plan.usable.iter().min_by_key(|link| !link.has_address(self.address));
        let source = Some(IpAddr::V4(self.address.into()));
        let target = link.map(|link| Target { interface: link.index, source, ..Target::default() });
        let groups = &self.settings.groups;
        let last =
            groups.prefixes.iter().filter(|group| group.addr().is_ipv4()).map(move |&prefix| {
                let has_tables = self.barrier.first_priority.is_some();
                (RouteKey { table: Some(DEFAULT_TABLE), prefix }, target.filter(|_| has_tables))
            });
        let first = groups.needing_routes().filter(|_| groups.go_first);
        last.chain(first.map(move |prefix| (prefix.into(), target)))
    }

    pub(super) fn misrouted_multicast(&self) -> Option<Finding> {
        let (groups, networks) = (&self.settings.groups, &self.policy().networks);
        let mut elsewhere = groups
            .needing_routes()
            .filter(|_| !groups.go_first)
            .filter_map(|group| Some((group, networks.way_past_mesh(group)?)));
        let (group, interface) = elsewhere.next_back()?;
        Some(Check::Warning.finds(format!(
            "programs that name no interface use {interface} for multicast to {group}, and miss the \
             mesh's; --multicast-route sends them to the mesh"
        )))
    }
}

/// Neither a default route or one of its halves, nor one address.
fn is_network(prefix: IpNet) -> bool {
    (2..prefix.max_prefix_len()).contains(&prefix.prefix_len())
}
