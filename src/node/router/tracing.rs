//! Joins the tracer to the protocol, and to what the link layer knows.

use super::Node;
use super::peers::Peers;
use super::send::Port;
use crate::node::events::{Event, kind};
use crate::node::name::Name;
use crate::node::trace::{Figures, Output, Route, is_search};
use crate::routing::stack::Stack;
use crate::routing::{self, Addr, Packet, Time};

fn figures(now: Time, stack: &Stack, peers: &Peers, ports: &[Port], neighbour: Addr) -> Figures {
    let link = stack.neighbours(now).into_iter().find(|link| link.info.address == neighbour);
    let port = ports.iter().find(|port| Some(port.link.index) == peers.interface_of(neighbour));
    let (signal, rate) = link.map(|link| (link.signal_dbm, link.rate_mbit_s)).unwrap_or_default();
    Figures {
        interface: port.map(|port| Name::from(port.link.name.clone())).unwrap_or_default(),
        signal_dbm: signal.map(|signal| signal.round() as i8),
        rate_100_kbit_s: rate.map(|rate| (rate * 10.0).round() as u32),
        ..Figures::default()
    }
}

impl Node {
    /// Begins a trace to a node, or to an address behind one. Ask again until there is a result.
    pub fn trace(&mut self, now: Time, address: Addr) -> Option<Route> {
        self.now = now;
        let target = self.services.exit_node(self.address, address);
        if target != self.address && !self.policy().is_routable(target) {
            return Some(Route { target, reached: false, hops: Vec::new() });
        }
        let mut route = self.tracer.ask(now, target)?;
        for hop in &mut route.hops {
            hop.name = self.name_of(now, hop.address).or(self.roster.name(hop.address).cloned());
        }
        Some(route)
    }

    pub(super) fn tick_tracer(&mut self) {
        let (now, stack, peers, ports) = (self.now, &self.stack, &self.peers, &self.ports);
        self.tracer.tick(now, &|neighbour| figures(now, stack, peers, ports, neighbour));
        self.carry_out_tracer();
    }

    pub(super) fn trace_heard(&mut self, from: Addr, datagram: &[u8]) {
        let (now, stack, peers, ports) = (self.now, &self.stack, &self.peers, &self.ports);
        let link = |neighbour| figures(now, stack, peers, ports, neighbour);
        if let Err(why) = self.tracer.receive(now, from, datagram, &link) {
            self.tell(Event::rejected(from, why));
        }
        self.carry_out_tracer();
    }

    /// If a packet in the tunnel is a search, adds this node to it.
    pub(super) fn trace_passing(&mut self, packet: &mut Packet, is_flooded: bool) {
        if is_search(&packet.payload)
            && let Some(search) = self.tracer.pass(self.now, &packet.payload, is_flooded)
        {
            (packet.length, packet.payload) = (search.len() as u16, search.into());
            self.carry_out_tracer();
        }
    }

    fn carry_out_tracer(&mut self) {
        while let Some(output) = self.tracer.output() {
            let (to, datagram) = match output {
                Output::Send(to, datagram) => (to, datagram),
                Output::Route { origin, target, search } => {
                    let Some(next_hop) =
                        self.stack.next_hop(target).filter(|_| self.settings.kernel_forwards())
                    else {
                        // Where the kernel forwards, this only makes the protocol look for a route.
                        let (id, length) = (self.stack.new_packet_id(), search.len() as u16);
                        let packet = Packet::new(origin, target, id, length, search.into());
                        if self.policy().is_routable(target) {
                            self.stack.handle(self.now, routing::Event::Packet(packet));
                        }
                        continue;
                    };
                    (next_hop, search)
                }
            };
            if self.peers.get(to).is_some() {
                self.send(kind::TRACE, Some(to), datagram);
            }
        }
    }
}
