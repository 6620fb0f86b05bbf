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
use crate::node::services::clients::Poll;
use crate::node::{dhcp, ip};
use crate::routing::{Addr, Map, RateLimit, Time, millis, secs};

/// Between the probes by which nodes on one LAN find each other.
const PROBE_INTERVAL: Duration = secs(30);
const MAX_DECLINED: usize = 64;

pub(super) struct Access {
    /// Until when another node counts as serving the same LAN, by interface.
    shared_until: Map<u32, Time>,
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
            shared_until: Map::default(),
            next_probe: None,
            declined: Vec::new(),
            replies: RateLimit::new(millis(2), 1000),
            rare_replies: RateLimit::new(secs(1), 3),
        }
    }
}

impl Access {
    pub fn deadline(&self) -> Option<Time> {
        self.next_probe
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
        self.access.shared_until.retain(|&interface, _| !is_gone(interface));
        self.access.next_probe = self.plan.clients.first().map(|_| self.now);
    }

    pub(super) fn tend_clients(&mut self) {
        for Poll { interface, claim } in self.services.clients.take_polls() {
            if let Some(lan) = self.client_lan(interface) {
                self.send_client_arp(
                    lan,
                    claim.mac,
                    Kind::KernelRequest,
                    lan.pool.router(),
                    claim.address,
                );
            }
        }
        if let Some(due) = self.access.next_probe.as_mut().filter(|due| **due <= self.now) {
            *due = self.now + PROBE_INTERVAL;
            self.client_lans().into_iter().for_each(|lan| self.look_for_other_nodes(lan));
        }
    }

    /// Asks for a client that this node may have had before it restarted. False if there can be none.
    pub(super) fn look_for_client(&mut self, address: IpAddr) -> bool {
        let IpAddr::V4(address) = address else { return false };
        let (address, mut lans) = (Addr::from(address), self.client_lans());
        lans.retain(|lan| lan.pool.has(address));
        if self.access.rare_replies.allow(self.now) {
            for &lan in &lans {
                self.send_client_arp(
                    lan,
                    arp::BROADCAST,
                    Kind::KernelRequest,
                    lan.pool.router(),
                    address,
                );
            }
        }
        !lans.is_empty()
    }

    fn look_for_other_nodes(&mut self, lan: Lan) {
        self.send_client_arp(lan, arp::BROADCAST, Kind::Probe, Addr(0), lan.pool.router());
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
        let is_shared = self.is_lan_shared(interface);
        let is_astray = arp::is_unicast(to) && to != lan.mac;
        if !arp::is_unicast(client) || client == lan.mac || (is_shared && is_astray) {
            return;
        } else if arp.is_some_and(|it| {
            (it.kind, it.target) == (Kind::Probe, lan.pool.router()) && it.sender.0 == 0
        }) {
            self.access.shared_until.insert(interface, now + 3 * PROBE_INTERVAL);
            if !is_shared {
                self.look_for_other_nodes(lan);
            }
            return;
        } else if let Some(request) = ends.and_then(|_| dhcp::Message::decode(payload)) {
            if request.client == client {
                self.answer_dhcp(lan, request);
            }
            return;
        }
        let source = arp.map(|it| it.sender).or(ends.map(|it| it.0)).filter(|&it| lan.pool.has(it));
        let known = self.services.clients.address_of(client);
        // Every node on a LAN hears a client's broadcasts, but only one its unicasts.
        if !is_shared || to == lan.mac || known.is_none() {
            self.client_heard(lan, client, source, known);
        }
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

    /// `source` is the address that it uses, if the frame tells, and `known` the one claimed for it.
    fn client_heard(&mut self, lan: Lan, client: Mac, source: Option<Addr>, known: Option<Addr>) {
        let usable = source.filter(|&it| self.services.is_free_for(self.now, client, it));
        if let Some(address) = usable.or(known) {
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
        let is_new = self.services.clients.attach(self.now, lan.interface, client, address);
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
            || (lan.pool.has(address)
                && self.services.clients.interface_of(address) != Some(lan.interface))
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

    /// Whether a client with this address may be on an interface. Another node there may hold it.
    pub(super) fn has_client_on(&self, interface: u32, address: IpAddr) -> bool {
        self.services.client(address).is_some_and(|it| {
            self.services.clients.interface_of(it.claim.address) == Some(interface)
                || self.is_lan_shared(interface)
        })
    }

    fn is_lan_shared(&self, interface: u32) -> bool {
        self.access.shared_until.get(&interface).is_some_and(|&until| self.now < until)
    }

    /// The hardware addresses of the clients on an interface.
    pub fn clients_on(&self, interface: u32) -> Vec<Mac> {
        let there = self.services.clients.attached().filter(|it| it.0 == interface);
        there.map(|(_, claim)| claim.mac).collect()
    }
}
