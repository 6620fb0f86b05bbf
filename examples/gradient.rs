//! A complete protocol in a program of its own, which has all of manetd's commands:
//!
//!     cargo run --release --example gradient -- sweep examples/gradient.toml --out gradient
//!
//! A node that has received data floods a numbered advertisement now and then. Every other node
//! sends that node's data to the neighbour from which the latest advertisement came first. Data
//! without a route is flooded, which wakes its destination up.

use std::collections::{BTreeMap, VecDeque};
use std::process::ExitCode;
use std::time::Duration;

use manetd::routing::{Addr, Context, DropReason, Event, Frame, Message, Packet, Protocol, Time};

/// Neighbours that hear one flood must not all repeat it at once.
const JITTER: Duration = Duration::from_millis(10);
/// How many flooded packets are remembered, so that each is repeated once.
const REMEMBERED: usize = 256;
/// The header of a packet that is being flooded.
const FLOODED: &[u8] = &[1];

struct Gradient {
    me: Addr,
    period: Duration,
    sequence: u32,
    /// When to advertise next, if data has come since the last time.
    due: Option<Time>,
    advertised_at: Option<Time>,
    /// For each destination, its latest sequence number and the next hop.
    routes: BTreeMap<Addr, (u32, Option<Addr>)>,
    flooded: VecDeque<(Addr, u32)>,
}

impl Gradient {
    fn advertise(cx: &mut Context<'_>, origin: Addr, sequence: u32) {
        let bytes = [std::net::Ipv4Addr::from(origin).octets(), sequence.to_be_bytes()].concat();
        let delay = cx.rng().up_to(JITTER);
        cx.send(Message::broadcast("advertisement", bytes).after(delay));
    }

    fn on_advertisement(&mut self, cx: &mut Context<'_>, from: Addr, bytes: &[u8]) {
        let (&[origin, sequence], []) = bytes.as_chunks() else { return };
        let origin = Addr::from(std::net::Ipv4Addr::from(origin));
        let sequence = u32::from_be_bytes(sequence);
        if origin != self.me && self.routes.get(&origin).is_none_or(|route| sequence > route.0) {
            self.routes.insert(origin, (sequence, Some(from)));
            Self::advertise(cx, origin, sequence);
        }
    }

    fn on_packet(&mut self, cx: &mut Context<'_>, mut packet: Packet) {
        if packet.destination == self.me {
            self.due = Some(self.advertised_at.map_or(cx.now(), |last| last + self.period));
            return cx.deliver(packet);
        }
        let route = self.routes.get(&packet.destination).and_then(|route| route.1);
        let name = (packet.source, packet.id());
        match route.filter(|_| packet.header != FLOODED) {
            Some(next_hop) => cx.forward(next_hop, packet),
            None if self.flooded.contains(&name) => cx.drop_packet(packet, DropReason::NotRelayed),
            None => {
                self.flooded.truncate(REMEMBERED - 1);
                self.flooded.push_front(name);
                packet.header = FLOODED.into();
                cx.forward_to_all(packet);
            }
        }
    }
}

impl Protocol for Gradient {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::Message { from, bytes, .. } => self.on_advertisement(cx, from, bytes),
            Event::Deadline if self.due.take_if(|due| *due <= cx.now()).is_some() => {
                (self.sequence, self.advertised_at) = (self.sequence + 1, Some(cx.now()));
                Self::advertise(cx, self.me, self.sequence);
            }
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } => {
                for (_, via) in self.routes.values_mut() {
                    via.take_if(|via| *via == next_hop);
                }
                self.on_packet(cx, packet);
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.due
    }
}

fn main() -> Result<ExitCode, manetd::sim::Error> {
    manetd::sim::register("gradient", [("period", 2.0)], |setup, [period]| {
        Box::new(Gradient {
            me: setup.address,
            period: Duration::from_secs_f64(period.clamp(0.01, 1e6)),
            sequence: 0,
            due: None,
            advertised_at: None,
            routes: BTreeMap::new(),
            flooded: VecDeque::new(),
        })
    })?;
    Ok(manetd::main())
}
