//! The flows' two ends: what applications send, and what becomes of what arrives.

use super::World;
use crate::routing::stack::DataPath;
use crate::routing::{Addr, DropReason, Packet};
use crate::sim::accounting::{Content, Payload, Way};
use crate::sim::events::{Kind, NEVER, Nanos, nanos};
use crate::sim::source::Connection;

impl World<'_> {
    pub fn schedule_flow(&mut self, flow: usize) {
        if let Some(time) = self.sources[flow].schedule.next() {
            self.events.push(nanos(time), Kind::Flow, flow);
        }
    }

    /// ns-2's, or Linux's.
    fn initial_ttl(&self) -> u8 {
        if self.path == DataPath::Direct { 32 } else { 64 }
    }

    pub fn flow_is_due(&mut self, flow: usize) {
        if self.sources[flow].connection.is_some() {
            return self.on_connection(flow, |now, connection| {
                connection.sender.start(now);
                None
            });
        }
        for size in self.scenario.traffic.flows[flow].segments() {
            self.originate(Payload { flow, content: Content::Datagram, size });
        }
        self.schedule_flow(flow);
    }

    fn originate(&mut self, cargo: Payload) {
        let source = &self.sources[cargo.flow];
        let (from, to) = match cargo.content {
            Content::Ack(_) => (source.exit, source.from),
            _ => (source.from, source.to),
        };
        if self.interfaces[from].absent {
            return;
        }
        let exit = if self.hosting.is_some() { self.exit_node(from, to, cargo) } else { Some(to) };
        let (source, to) = (&mut self.sources[cargo.flow], exit.unwrap_or(to));
        if from == source.from && std::mem::replace(&mut source.exit, to) != to {
            source.shortest.1 = 0;
        }
        if cargo.is_data() && source.shortest.1 <= self.now {
            source.shortest = self.shortest_paths.hops(self.now, from, to, |_| false);
        }
        let (shortest, is_off) = (source.shortest.0, |node: usize| self.interfaces[node].off);
        let is_connected = shortest.is_some()
            && (!self.may_be_off
                || self.shortest_paths.hops(self.now, from, to, is_off).0.is_some());
        let way = Way { shortest, is_connected };
        let payload = self.accounting.open(self.now, cargo, way, from, &mut self.tally);
        let (id, length) = (self.nodes[from].stack.new_packet_id(), self.length_of(cargo));
        let packet = Packet::new(Addr::of_node(from), Addr::of_node(to), id, length, payload);
        self.recorder.sent(self.now, cargo, &packet);
        match exit {
            Some(_) => self.route(from, Packet { ttl: self.initial_ttl(), ..packet }),
            None => self.drop(from, &packet, DropReason::NoRoute),
        }
    }

    /// Of the IP packet that holds this.
    pub fn length_of(&self, cargo: Payload) -> u16 {
        let is_datagram = cargo.content == Content::Datagram;
        (cargo.size + if is_datagram { self.header_bytes() as u32 } else { self.tcp_headers })
            as u16
    }

    pub fn deliver(&mut self, node: usize, packet: &Packet) {
        let hops =
            u32::from(self.initial_ttl() - packet.ttl) + u32::from(packet.previous_hop.is_some());
        if packet.destination != Addr::of_node(node) {
            return;
        }
        let from = packet.source.node_index();
        let shortest = || self.shortest_paths.hops(self.now, from, node, |_| false).0;
        let Some(Payload { flow, content, .. }) =
            self.accounting.deliver(self.now, packet, hops, shortest, &mut self.tally)
        else {
            return;
        };
        self.recorder.delivered(self.now, node, packet, hops);
        match content {
            Content::Datagram => {}
            Content::Segment(number) => {
                self.on_connection(flow, |now, it| it.receiver.on_segment(now, number))
            }
            Content::Ack(number) => self.on_connection(flow, |now, connection| {
                connection.sender.on_ack(now, number);
                None
            }),
        }
    }

    pub fn connection_is_due(&mut self, flow: usize) {
        self.on_connection(flow, |now, Connection { sender, receiver, wake_at }| {
            if *wake_at == now {
                *wake_at = NEVER;
            }
            if sender.deadline <= now {
                sender.on_timeout(now);
            }
            (receiver.deadline <= now).then(|| receiver.acknowledge())
        });
    }

    /// Makes one call on a connection, which may return an acknowledgement, and sends what comes of it.
    fn on_connection(
        &mut self,
        flow: usize,
        call: impl FnOnce(Nanos, &mut Connection) -> Option<u64>,
    ) {
        let (plan, now_s) = (&self.scenario.traffic.flows[flow], self.now as f64 / 1e9);
        let Some(connection) = &mut self.sources[flow].connection else { return };
        if now_s >= plan.stop {
            connection.sender.stop();
        }
        let before = connection.receiver.in_order();
        let ack = call(self.now, connection);
        let due = connection.sender.deadline.min(connection.receiver.deadline);
        if due < connection.wake_at {
            connection.wake_at = due;
            self.events.push(due, Kind::Connection, flow);
        }
        let (breakdown, gained) =
            (&mut self.tally.breakdown, connection.receiver.in_order() - before);
        breakdown.deliver_in_order(flow, now_s, gained * u64::from(plan.size));
        let repeats = std::mem::take(&mut connection.sender.retransmissions);
        *breakdown.flows[flow].result.tcp_retransmissions.get_or_insert(0) += repeats;
        self.tally.tcp_retransmissions += repeats;

        for number in std::mem::take(&mut connection.sender.outbox) {
            let size = if number == 0 { 0 } else { plan.size };
            self.originate(Payload { flow, content: Content::Segment(number), size });
        }
        if let Some(number) = ack {
            self.originate(Payload { flow, content: Content::Ack(number), size: 0 });
        }
    }
}
