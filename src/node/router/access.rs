//! The interfaces that serve clients: DHCP, ARP, and noticing a client that has come from another node.
//!
//! To a client the whole mesh is one subnet, so the node answers ARP for every address that is
//! elsewhere. One that has just moved still sends to the hardware address of its last node, and is
//! told of ours.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{EtherType, Ethernet2Header};

use super::{Node, Output};
use crate::node::arp::{self, Arp, Kind, Mac};
use crate::node::events::Event;
use crate::node::pool::Pool;
use crate::node::services::clients::{MAX_ATTACHED, Poll};
use crate::node::{dhcp, ip};
use crate::routing::{Addr, Map, RateLimit, Time, earliest, millis, secs};

/// Between the probes by which nodes on one LAN find each other, and the same once they have.
const PROBE_INTERVAL: Duration = secs(30);
const SHARED_PROBE_INTERVAL: Duration = secs(1);
/// Another node has left the LAN when it has missed three.
const PEER_LIFETIME: Duration = millis(3500);
const MAX_PEERS: usize = 64;
/// When others' clients are asked for, after a cable has been plugged in. Its far end may be slower.
const SEARCHES: [Duration; 4] = [millis(1200), millis(500), millis(150), Duration::ZERO];
const MAX_DECLINED: usize = 64;

pub(super) struct Access {
    /// Until when another node counts as serving the LAN on an interface too.
    peers: Map<(u32, Addr), Time>,
    /// See [`crate::node::plan::Plan::client_ports`].
    ports: Vec<u32>,
    /// The next is last.
    searches: Vec<Time>,
    next_probe: Option<Time>,
    /// Addresses that clients have found to be in use, the oldest first.
    declined: Vec<Addr>,
    /// Limits the frames that clients and their packets make us send.
    replies: RateLimit,
    /// The same for those that are about no known client.
    rare_replies: RateLimit,
}

impl Default for Access {
    fn default() -> Self {
        Self {
            peers: Map::default(),
            ports: Vec::new(),
            searches: Vec::new(),
            next_probe: None,
            declined: Vec::new(),
            replies: RateLimit::new(millis(2), 1000),
            rare_replies: RateLimit::new(secs(1), 3),
        }
    }
}

impl Access {
    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_probe, self.searches.last().copied()])
    }
}

/// An interface that serves clients.
#[derive(Clone, Copy)]
struct Lan {
    interface: u32,
    mac: Mac,
    pool: Pool,
}

impl Node {
    fn client_lan(&self, interface: u32) -> Option<Lan> {
        let link = self.plan.clients.iter().find(|link| link.index == interface)?;
        Some(Lan { interface, mac: link.mac?, pool: self.plan.pool()? })
    }

    fn client_lans(&self) -> Vec<Lan> {
        self.plan.clients.iter().filter_map(|link| self.client_lan(link.index)).collect()
    }

    pub(super) fn follow_client_interfaces(&mut self) {
        let is_gone = |interface| self.plan.clients.iter().all(|link| link.index != interface);
        self.services.clients.detach(is_gone);
        let before = std::mem::replace(&mut self.access.ports, self.plan.client_ports.clone());
        if self.access.ports.iter().any(|port| !before.contains(port)) {
            self.access.searches = SEARCHES.map(|wait| self.now + wait).into();
        }
        self.access.next_probe = self.plan.clients.first().map(|_| self.now);
    }

    pub(super) fn tend_clients(&mut self) {
        let now = self.now;
        for Poll { interface, claim } in self.services.clients.take_polls() {
            if let Some(lan) = self.client_lan(interface) {
                self.ask_for(lan, claim.mac, claim.address);
            }
        }
        // An access point tells of a client that joins it, but on a cable an idle one says nothing.
        if self.access.searches.pop_if(|due| *due <= now).is_some() {
            let others = self.services.clients.all().filter(|it| it.owner != self.address);
            for claim in Vec::from_iter(others.map(|it| it.claim).take(MAX_ATTACHED)) {
                self.client_lans()
                    .into_iter()
                    .for_each(|it| self.ask_for(it, claim.mac, claim.address));
            }
        }
        if let Some(due) = self.access.next_probe.as_mut().filter(|due| **due <= now) {
            self.access.peers.retain(|_, until| now < *until);
            let is_alone = self.access.peers.is_empty();
            *due = now + if is_alone { PROBE_INTERVAL } else { SHARED_PROBE_INTERVAL };
            for lan in self.client_lans() {
                self.send_client_arp(
                    lan,
                    arp::BROADCAST,
                    Kind::Probe,
                    self.address,
                    lan.pool.router(),
                );
            }
        }
    }

    fn ask_for(&mut self, lan: Lan, to: Mac, address: Addr) {
        self.send_client_arp(lan, to, Kind::KernelRequest, lan.pool.router(), address);
    }

    /// Asks for a client that this node may have had before it restarted. False if there can be none.
    pub(super) fn look_for_client(&mut self, address: IpAddr) -> bool {
        let IpAddr::V4(address) = address else { return false };
        let (address, mut lans) = (Addr::from(address), self.client_lans());
        lans.retain(|lan| lan.pool.has(address));
        if self.access.rare_replies.allow(self.now) {
            lans.iter().for_each(|&lan| self.ask_for(lan, arp::BROADCAST, address));
        }
        !lans.is_empty()
    }

    fn peer_heard(&mut self, lan: Lan, node: Addr) {
        let (now, peers) = (self.now, &mut self.access.peers);
        if peers.insert((lan.interface, node), now + PEER_LIFETIME).is_none() {
            peers.truncate(MAX_PEERS);
            self.access.next_probe = self.access.next_probe.map(|due| due.min(now + millis(100)));
        }
    }

    /// Whether another node on the same LAN has this client. Both hear it, and must not take turns.
    fn is_with_peer(&self, interface: u32, client: Addr) -> bool {
        let owner = self.services.clients.get(client).map(|it| it.owner);
        let until = owner.and_then(|owner| self.access.peers.get(&(interface, owner)));
        until.is_some_and(|&until| self.now < until)
    }

    /// An Ethernet frame from a client's interface. Those between known clients and this node may
    /// be left out, unless they are ARP or DHCP.
    pub fn client_frame(&mut self, now: Time, interface: u32, frame: &[u8]) {
        self.now = now;
        let Some((lan, (ethernet, payload))) =
            self.client_lan(interface).zip(Ethernet2Header::from_slice(frame).ok())
        else {
            return;
        };
        let Ethernet2Header { source: client, destination: to, ether_type } = ethernet;
        let arp = Arp::decode(payload).filter(|_| ether_type == EtherType::ARP);
        let ends = ip::header(payload).filter(|_| ether_type == EtherType::IPV4);
        let ends = ends.and_then(|it| match (it.source, it.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => Some((Addr::from(from), Addr::from(to))),
            _ => None,
        });
        let is_shared = self.access.peers.keys().any(|peer| peer.0 == interface);
        let is_astray = arp::is_unicast(to) && to != lan.mac;
        let probe = arp.filter(|it| (it.kind, it.target) == (Kind::Probe, lan.pool.router()));
        if !arp::is_unicast(client) || client == lan.mac || (is_shared && is_astray) {
            return;
        } else if let Some(probe) = probe
            .filter(|it| lan.pool.has(it.sender) && self.services.clients.get(it.sender).is_none())
        {
            return self.peer_heard(lan, probe.sender);
        } else if let Some(request) = ends.and_then(|_| dhcp::Message::decode(payload)) {
            if request.client == client {
                self.answer_dhcp(lan, request);
            }
            return;
        }
        let source = arp.map(|it| it.sender).or(ends.map(|it| it.0)).filter(|&it| lan.pool.has(it));
        self.client_heard(lan, client, source);
        if let Some(request) = arp.filter(|it| !it.is_reply() && it.sender.0 != 0) {
            if request.target != request.sender && self.is_reached_through_us(lan, request.target) {
                self.send_client_arp(
                    lan,
                    client,
                    Kind::KernelReply,
                    request.target,
                    request.sender,
                );
            }
        } else if let Some((_, destination)) = ends.filter(|_| is_astray && source.is_some()) {
            let next_hop = if lan.pool.has(destination) { destination } else { lan.pool.router() };
            if self.is_reached_through_us(lan, next_hop) {
                self.claim_address(lan, client, next_hop);
            }
        }
    }

    /// `source` is the address that it uses, if the frame tells.
    fn client_heard(&mut self, lan: Lan, client: Mac, source: Option<Addr>) {
        let usable = source.filter(|&it| self.services.is_free_for(self.now, client, it));
        if let Some(address) = usable.or(self.services.clients.address_of(client)) {
            if self.attach(lan, client, address) {
                self.claim_address(lan, client, lan.pool.router());
            }
        } else if let Some(taken) = source.filter(|_| self.access.rare_replies.allow(self.now)) {
            // A client that watches for conflicts (RFC 5227) then asks for another at once.
            self.claim_address(lan, client, taken);
        }
    }

    /// True if the client is new here.
    fn attach(&mut self, lan: Lan, client: Mac, address: Addr) -> bool {
        let is_new = !self.is_with_peer(lan.interface, address)
            && self.services.clients.attach(self.now, lan.interface, client, address);
        if is_new {
            self.tell(Event::Count("client_attached"));
            self.note("client", address, "is here");
            // Its route must be there before it hears from us.
            self.carry_out_services();
        }
        is_new
    }

    fn is_reached_through_us(&self, lan: Lan, address: Addr) -> bool {
        address == lan.pool.router()
            || (lan.pool.has(address) && !self.is_on(lan.interface, address))
    }

    fn answer_dhcp(&mut self, lan: Lan, request: dhcp::Message) {
        use dhcp::Kind::*;
        let (now, client, wanted) = (self.now, request.client, request.address.or(request.has));
        let is_declined = |address| self.access.declined.contains(&address);
        let (kind, address) = match request.kind {
            _ if request.server.is_some_and(|server| server != lan.pool.router()) => return,
            Discover => match self.services.address_for(now, client, wanted, is_declined) {
                None => {
                    let text =
                        "a client gets no address, since the node or the mesh has too many".into();
                    return self.tell(Event::Warning { kind: "clients", about: None, text });
                }
                address => (Offer, address),
            },
            Request => {
                let is_free =
                    |&it: &Addr| !is_declined(it) && self.services.is_free_for(now, client, it);
                let given =
                    wanted.filter(is_free).filter(|_| self.services.clients.has_room_for(client));
                given.inspect(|&address| _ = self.attach(lan, client, address));
                (if given.is_some() { Ack } else { Nak }, given)
            }
            Inform => (Ack, None),
            Decline => return self.declined(client),
            // After a release too, the address stays the client's until it has been silent for long.
            _ => return,
        };
        self.send_to_clients(lan, request.reply(kind, address, lan.mac, lan.pool));
    }

    fn declined(&mut self, client: Mac) {
        if let Some(address) = self.services.clients.address_of(client) {
            self.services.clients.remove(address);
            self.access
                .declined
                .drain(..self.access.declined.len().saturating_sub(MAX_DECLINED - 1));
            self.access.declined.push(address);
        }
    }

    /// Tells a client that `address` is at this node. An announcement (RFC 5227) replaces even an
    /// entry that it has only just learnt.
    fn claim_address(&mut self, lan: Lan, client: Mac, address: Addr) {
        self.send_client_arp(lan, client, Kind::KernelRequest, address, address);
    }

    fn send_client_arp(&mut self, lan: Lan, to: Mac, kind: Kind, sender: Addr, target: Addr) {
        let ethernet =
            Ethernet2Header { source: lan.mac, destination: to, ether_type: EtherType::ARP };
        let arp = Arp { kind, sender, sender_mac: lan.mac, target };
        self.send_to_clients(lan, [&ethernet.to_bytes()[..], &arp.encode(to)].concat());
    }

    fn send_to_clients(&mut self, lan: Lan, frame: Vec<u8>) {
        if self.access.replies.allow(self.now) {
            self.put(Output::ClientFrame { interface: lan.interface, frame });
        }
    }

    /// Whether a client with this address is on an interface. Another node there may have it.
    pub(super) fn has_client_on(&self, interface: u32, address: IpAddr) -> bool {
        self.services.client(address).is_some_and(|it| self.is_on(interface, it.claim.address))
    }

    fn is_on(&self, interface: u32, client: Addr) -> bool {
        self.services.clients.interface_of(client) == Some(interface)
            || self.is_with_peer(interface, client)
    }

    /// The hardware addresses of the clients on an interface.
    pub fn clients_on(&self, interface: u32) -> Vec<Mac> {
        let there = self.services.clients.attached().filter(|it| it.0 == interface);
        there.map(|(_, claim)| claim.mac).collect()
    }
}
