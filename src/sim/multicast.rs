//! Multicast flows: every other node is a receiver.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use bytes::Bytes;
use etherparse::PacketBuilder;

use super::events::Nanos;
use super::frame::{Body, Frame, IP_HEADER, UDP_HEADER};
use crate::node::packing::{PlainCopy, pack};
use crate::routing::multicast::MAX_PACKET;
use crate::routing::{Addr, Rng};
use crate::scenario::multicast::{MulticastResults, MulticastTally};
use crate::scenario::{Flow, Scenario, Schedule, Spec, limits};

const GROUP: [u8; 4] = [239, 2, 3, 1];
/// A datagram that arrives later than this is counted as lost.
const LIFETIME: Nanos = 60_000_000_000;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Traffic")]
pub(crate) struct MulticastFlows {
    /// How many flows go from a random node to all others, besides --flows
    #[arg(long, value_name = "N", default_value_t = 0,
        value_parser = clap::value_parser!(u32).range(0..=limits::FLOWS as i64))]
    pub multicast_flows: u32,
}

impl MulticastFlows {
    pub(super) fn check(&self, spec: &Spec) -> Result<()> {
        let most = MAX_PACKET - IP_HEADER - UDP_HEADER;
        ensure!(
            self.multicast_flows == 0 || spec.packet_size as usize <= most,
            "--packet-size cannot be more than {most} with --multicast-flows"
        );
        ensure!(
            self.multicast_flows == 0 || spec.dropping_nodes == 0,
            "--dropping-nodes drop only unicast, and cannot be used with --multicast-flows"
        );
        Ok(())
    }

    /// A node gets a second flow only when all have one.
    pub(super) fn traffic(&self, spec: &Spec, scenario: &Scenario) -> Result<Option<Box<Traffic>>> {
        if self.multicast_flows == 0 {
            return Ok(None);
        }
        let (nodes, rng) = (scenario.movement.len(), &mut Rng::stream(spec.seed, "multicast", 0));
        let arrivals =
            f64::from(self.multicast_flows) * spec.packet_rate * scenario.duration * nodes as f64;
        ensure!(
            arrivals <= limits::PACKETS,
            "this multicast is {arrivals:.1e} arrivals, and the limit is {:e}",
            limits::PACKETS
        );
        let ((first, last), mut unused) = (scenario.starts, Vec::new());
        let source = |number: usize| {
            if unused.is_empty() {
                unused.extend(0..nodes);
            }
            let node = unused.swap_remove(rng.below(unused.len() as u64) as usize);
            let id = scenario.movement.ids[node];
            let flow = Flow { tcp: None, ..spec.flow(id, id, rng.uniform(first, last)) };
            (node, Schedule::new(&flow, spec.seed, limits::FLOWS + number))
        };
        Ok(Some(Box::new(Traffic {
            sources: (0..self.multicast_flows as usize).map(source).collect(),
            payload: vec![0; spec.packet_size as usize],
            open: VecDeque::new(),
            first: 0,
            tally: MulticastTally::new(&scenario.movement.ids),
        })))
    }
}

pub(super) struct Traffic {
    sources: Vec<(usize, Schedule)>,
    payload: Vec<u8>,
    /// The datagrams of the last [`LIFETIME`], and the number of the first.
    open: VecDeque<Datagram>,
    first: u32,
    pub tally: MulticastTally,
}

struct Datagram {
    sent_at: Nanos,
    receivers: Vec<Receiver>,
}

#[derive(Clone, Copy, PartialEq)]
enum Receiver {
    /// The sender, or a node that was absent.
    None,
    Waiting,
    Served,
}

impl Traffic {
    pub fn flows(&self) -> usize {
        self.sources.len()
    }

    pub fn source(&self, flow: usize) -> usize {
        self.sources[flow].0
    }

    /// When the flow's next datagram is due, in seconds.
    pub fn next_due(&mut self, flow: usize) -> Option<f64> {
        self.sources[flow].1.next()
    }

    /// Makes a datagram of `node`, which those of the `nodes` that are present should get.
    pub fn send(
        &mut self,
        now: Nanos,
        node: usize,
        nodes: usize,
        is_present: impl Fn(usize) -> bool,
    ) -> Bytes {
        while self.open.pop_front_if(|old| old.sent_at + LIFETIME < now).is_some() {
            self.first += 1;
        }
        let listens = |other: usize| other != node && is_present(other);
        self.tally.send(listens);
        let state = |other| if listens(other) { Receiver::Waiting } else { Receiver::None };
        let packet = self.packet(node, self.first + self.open.len() as u32);
        self.open.push_back(Datagram { sent_at: now, receivers: (0..nodes).map(state).collect() });
        packet
    }

    /// As the daemon would carry it. The datagram's number is in its ports, which precede the payload.
    fn packet(&self, node: usize, number: u32) -> Bytes {
        let (origin, mut bytes) = (Addr::of_node(node), Vec::new());
        let ip = PacketBuilder::ipv4(origin.0.to_be_bytes(), GROUP, 1);
        let udp = ip.udp((number >> 16) as u16, number as u16);
        udp.write(&mut bytes, &self.payload).expect("the size has been checked");
        pack(origin, &bytes, PlainCopy::None).into()
    }

    pub fn arrived(&mut self, now: Nanos, node: usize, packet: &[u8]) {
        let ports = packet[..packet.len() - self.payload.len()].last_chunk();
        let number = u32::from_be_bytes(*ports.expect("it is one of ours"));
        let Some(datagram) = self.open.get_mut(number.wrapping_sub(self.first) as usize) else {
            return;
        };
        let receiver = &mut datagram.receivers[node];
        match *receiver {
            Receiver::None => return,
            Receiver::Waiting => self.tally.deliver(node, (now - datagram.sent_at) as f64 / 1e9),
            Receiver::Served => self.tally.duplicates += 1,
        }
        *receiver = Receiver::Served;
    }

    pub fn transmitted(&mut self, frame: &Frame) {
        let has_data = !matches!(frame.body, Body::Relayed { packets: 0, .. });
        self.tally.transmit(frame.bytes, has_data);
    }

    /// Counts only the datagrams that are sent from now on.
    pub fn restart(&mut self, ids: &[u32]) {
        self.first += self.open.drain(..).len() as u32;
        self.tally = MulticastTally::new(ids);
    }

    pub fn finish(self) -> MulticastResults {
        self.tally.finish()
    }
}
