//! One node among made-up neighbours, on any number of interfaces.

use std::time::Duration;

use super::super::*;
use crate::routing::harness::{DataPath, addr};
use crate::routing::stack::{Output, Stack};
use crate::routing::{Context, Event, Interests, Profile, Protocol, Rng, millis, secs};

/// It hears everyone, and routes to each directly.
struct Listener;

impl Protocol for Listener {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        if let Event::Message { from, .. } = event {
            cx.heard(from);
            cx.set_route(from, from);
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn interests(&self) -> Interests {
        Interests {
            links: Settings::new(Sensing::Timeout(secs(30)), Scale::FINE),
            ..Interests::default()
        }
    }
}

/// The truth about one link.
#[derive(Clone, Copy)]
pub struct Truth {
    pub neighbour: usize,
    pub interface: u32,
    pub medium: Medium,
    /// In microseconds, for a full frame and for a small one.
    pub airtime: u64,
    pub overhead: u64,
    pub station: Option<Station>,
    pub drops_full_frames: bool,
    pub loss: f64,
    pub is_cut: bool,
    /// Whether its broadcasts are all second copies.
    pub is_replayed: bool,
}

impl Truth {
    pub fn wire(neighbour: usize, interface: u32, mbit_s: Option<f32>, airtime: u64) -> Self {
        Self {
            neighbour,
            interface,
            medium: Medium::Wired { mbit_s },
            airtime,
            overhead: 20,
            station: None,
            drops_full_frames: false,
            loss: 0.0,
            is_cut: false,
            is_replayed: false,
        }
    }

    /// Its driver tells a signal of -75 dBm and nothing more.
    pub fn radio(neighbour: usize, interface: u32, airtime: u64) -> Self {
        let station = Some(Station { signal_dbm: Some(-75.0), ..Station::default() });
        let wire = Self::wire(neighbour, interface, None, airtime);
        Self { medium: Medium::Radio, overhead: 180, station, ..wire }
    }
}

pub struct Rig {
    pub links: Vec<Truth>,
    pub now: Time,
    pub stack: Stack<dyn Protocol>,
    /// Each change of a neighbour's interface.
    pub moves: Vec<(usize, u32)>,
    /// What the probes and their answers have taken.
    pub spent: Duration,
    /// The ids of the packets that the stack has sent.
    pub packets: Vec<u32>,
    answers: Vec<(Time, Truth)>,
    next_broadcast: Time,
    rng: Rng,
}

impl Rig {
    pub fn new(links: &[Truth]) -> Self {
        let (config, rng) = (LinkConfig::new(Profile::Field), Rng::new(1));
        Self {
            links: links.to_vec(),
            now: Time::ZERO,
            stack: Stack::new(addr(0), DataPath::Kernel, Box::new(Listener), config, Rng::new(2)),
            moves: Vec::new(),
            spent: Duration::ZERO,
            packets: Vec::new(),
            answers: Vec::new(),
            next_broadcast: Time::ZERO + millis(1),
            rng,
        }
    }

    pub fn interface_to(&self, neighbour: usize) -> Option<u32> {
        self.moves.iter().rfind(|(to, _)| *to == neighbour).map(|&(_, interface)| interface)
    }

    pub fn airtime_to(&self, neighbour: usize) -> u32 {
        let rows = self.stack.neighbours(self.now);
        rows.iter().find(|row| row.info.address == addr(neighbour)).unwrap().airtime_us.unwrap()
    }

    /// Data for `to`, of our own or arriving from a neighbour on some interface.
    pub fn flow(&mut self, from: Option<(usize, u32)>, to: usize, span: Duration) {
        for _ in 0..span.as_millis() / 100 {
            if let Some((from, interface)) = from {
                let arrival = Arrival { interface, broadcast: false, fresh: false };
                self.stack.heard_on(self.now, addr(from), arrival);
            }
            let previous_hop = from.map(|(from, _)| addr(from));
            self.stack.flow_seen(self.now, addr(0), addr(to), previous_hop, self.now);
            self.run(millis(100));
        }
    }

    /// Every neighbour broadcasts once a second.
    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            self.carry_out();
            let answers = self.answers.iter().map(|(at, _)| *at);
            let next = answers.chain(self.stack.deadline()).fold(self.next_broadcast, Time::min);
            self.now = next.clamp(self.now, end);
            if next > end {
                return;
            }
            for (_, link) in self.answers.extract_if(.., |(at, _)| *at <= self.now) {
                self.stack.probe_answered(self.now, addr(link.neighbour), link.interface);
            }
            if self.next_broadcast <= self.now {
                self.next_broadcast += secs(1);
                self.links.clone().into_iter().for_each(|link| self.broadcast(link));
            }
            self.stack.tick(self.now);
        }
    }

    fn broadcast(&mut self, link: Truth) {
        if link.is_cut || self.rng.chance(link.loss) {
            return;
        }
        let (from, interface, fresh) = (addr(link.neighbour), link.interface, !link.is_replayed);
        self.stack.heard_on(self.now, from, Arrival { interface, broadcast: true, fresh });
        if fresh {
            self.observe(link);
            self.stack
                .handle(self.now, Event::Message { from, ttl: 1, broadcast: true, bytes: &[] });
        }
    }

    pub fn observe(&mut self, Truth { neighbour, interface, medium, station, .. }: Truth) {
        let seen = Observation { medium, station, mtu: 1500 };
        self.stack.observe(self.now, addr(neighbour), interface, seen);
    }

    fn truth(&self, to: Addr, on: u32) -> Truth {
        *self.links.iter().find(|it| (addr(it.neighbour), it.interface) == (to, on)).unwrap()
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.stack.output() {
            match output {
                Output::Interface(to, interface) => self.moves.push((to.node_index(), interface)),
                Output::Observe(to, interface) => self.observe(self.truth(to, interface)),
                Output::Probe(Probe { neighbour, interface, is_train, .. }) => {
                    let link = self.truth(neighbour, interface);
                    let took = 2 * link.overhead + if is_train { 2 * link.airtime } else { 0 };
                    let took = Duration::from_micros(took);
                    self.spent += took;
                    // A third of the probes wait for other frames.
                    let wait = if self.rng.chance(0.3) {
                        self.rng.up_to(3 * took)
                    } else {
                        Duration::ZERO
                    };
                    let is_lost = link.is_cut || (is_train && link.drops_full_frames);
                    if !is_lost && !self.rng.chance(link.loss) {
                        self.answers.push((self.now + took + wait, link));
                    }
                }
                Output::Packet { packet, .. } => self.packets.push(packet.id),
                _ => {}
            }
        }
    }
}
