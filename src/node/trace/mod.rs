//! `manetd trace`: the way that data takes to a node, and how good each hop is.
//!
//! A search goes to the protocol like any packet, so it finds the true path under every protocol.
//! Each node on that path then pings the next. All answers come back along the path, and need no routes.

mod pings;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use pings::Pings;
use serde::{Deserialize, Serialize};
pub(crate) use wire::{Figures, is_search};
use wire::{MAX_PATH, Message, Path};

use super::name::Name;
use crate::routing::{Addr, Map, Rejection, Rng, Time, earliest, millis, secs};

/// Traces from this node at once, and links that it measures at once for anyone.
const MAX_TRACES: usize = 4;
const MAX_MEASURED: usize = 4;
/// The origin repeats its message until all answers have come.
const REPEAT: Duration = millis(250);
/// Time for an on-demand protocol to find a route.
const LONGEST_SEARCH: Duration = secs(6);
const LONGEST_MEASURING: Duration = secs(9);
/// A result waits this long for whoever asked.
const KEPT_FOR: Duration = secs(2);

/// What `manetd trace` prints.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Route {
    /// The node that was asked for, or the one behind which that address lies.
    pub target: Addr,
    pub reached: bool,
    pub hops: Vec<Hop>,
}

/// A link, named after the node at its far end. The figures are missing if they have not come back.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hop {
    pub address: Addr,
    pub name: Option<Name>,
    pub interface: Option<Name>,
    pub signal_dbm: Option<i8>,
    pub rate_mbit_s: Option<f32>,
    /// For each crossing, if both directions lose alike.
    pub loss: Option<f32>,
    /// Half the round trip.
    pub delay_ms: Option<f32>,
    pub weakest: bool,
}

pub(crate) enum Output {
    /// A datagram for a neighbour.
    Send(Addr, Vec<u8>),
    /// To be routed from `origin` to `target` as data would be.
    Route { origin: Addr, target: Addr, search: Vec<u8> },
}

pub(crate) struct Tracer {
    address: Addr,
    rng: Rng,
    /// By target.
    traces: Map<Addr, Trace>,
    /// By neighbour, each with the last traces that have asked.
    measured: Map<Addr, (Pings, VecDeque<[u8; 4]>)>,
    outputs: VecDeque<Output>,
}

struct Trace {
    /// The furthest so far.
    path: Path,
    /// By the far end of each hop. `None` while the search goes on.
    figures: Option<Map<Addr, Figures>>,
    /// Of the search, and then of the measuring.
    ends_at: Time,
    repeat_at: Time,
}

impl Trace {
    fn is_over(&self, now: Time) -> bool {
        self.figures.is_some() && now >= self.ends_at
    }
}

impl Tracer {
    pub fn new(address: Addr, rng: Rng) -> Self {
        let (traces, measured, outputs) = Default::default();
        Self { address, rng, traces, measured, outputs }
    }

    /// Begins a trace, or returns its result once there is one. Its hops have no names yet.
    pub fn ask(&mut self, now: Time, target: Addr) -> Option<Route> {
        self.traces.retain(|_, trace| trace.figures.is_none() || now < trace.ends_at + KEPT_FOR);
        if self.traces.get(&target).is_some_and(|trace| trace.is_over(now)) {
            return self.traces.swap_remove(&target).map(|trace| route(target, trace));
        } else if self.traces.len() < MAX_TRACES && !self.traces.contains_key(&target) {
            let path =
                Path { id: (self.rng.bits() as u32).to_be_bytes(), nodes: vec![self.address] };
            let trace =
                Trace { path, figures: None, ends_at: now + LONGEST_SEARCH, repeat_at: now };
            self.traces.insert(target, trace);
        }
        None
    }

    pub fn deadline(&self) -> Option<Time> {
        let running =
            self.traces.values().filter(|it| it.figures.is_none() || it.repeat_at < it.ends_at);
        let pings = self.measured.values().map(|(pings, _)| pings.deadline());
        earliest(running.map(|trace| Some(trace.repeat_at)).chain(pings))
    }

    /// `link` tells what the link layer knows of a neighbour.
    pub fn tick(&mut self, now: Time, link: &dyn Fn(Addr) -> Figures) {
        for (&neighbour, (pings, _)) in &mut self.measured {
            let ping = pings.tick(now).map(|number| Message::Ping(number).encode());
            self.outputs.extend(ping.map(|ping| Output::Send(neighbour, ping)));
        }
        for index in 0..self.traces.len() {
            let (target, trace) = (self.traces.keys()[index], &mut self.traces[index]);
            if now < trace.repeat_at || trace.is_over(now) {
                trace.repeat_at = trace.repeat_at.max(now);
                continue;
            }
            trace.repeat_at = now + REPEAT;
            let has_arrived = trace.path.nodes.last() == Some(&target);
            if trace.figures.is_none() && (has_arrived || now >= trace.ends_at) {
                let has_hops = trace.path.nodes.len() > 1;
                trace.ends_at = if has_hops { now + LONGEST_MEASURING } else { now };
                trace.figures = Some(Map::default());
            }
            let (path, origin) = (trace.path.clone(), self.address);
            if trace.figures.is_some() {
                self.measure(now, path, link);
            } else {
                let search = Message::Search(Path { nodes: vec![origin], ..path }, target).encode();
                self.outputs.push_back(Output::Route { origin, target, search });
            }
        }
    }

    pub fn receive(
        &mut self,
        now: Time,
        from: Addr,
        datagram: &[u8],
        link: &dyn Fn(Addr) -> Figures,
    ) -> Result<(), Rejection> {
        match Message::decode(datagram)? {
            Message::Ping(number) => self.send(from, &Message::Pong(number)),
            Message::Pong(number) => {
                self.measured.get_mut(&from).into_iter().for_each(|it| it.0.answered(now, number))
            }
            // Where the kernel forwards, a packet that comes back is in a loop.
            Message::Search(path, _) if path.nodes.contains(&self.address) => {}
            Message::Search(path, target) => {
                let origin = path.nodes[0];
                let search =
                    self.extend(now, path, target, true).filter(|_| target != self.address);
                self.outputs.extend(search.map(|search| Output::Route { origin, target, search }));
            }
            Message::Measure(path) => self.measure(now, path, link),
            Message::Reached(path) => self.answer(now, path, None),
            Message::Measured(path, figures) => self.answer(now, path, Some(figures)),
        }
        Ok(())
    }

    /// A search has come through the tunnel. Returns what is to go on in its place.
    pub fn pass(&mut self, now: Time, search: &[u8], is_flooded: bool) -> Option<Vec<u8>> {
        let Ok(Message::Search(mut path, target)) = Message::decode(search) else { return None };
        // A protocol may take a packet back to where it has been, and on by another way.
        path.nodes.iter().position(|&it| it == self.address).inspect(|&at| path.nodes.truncate(at));
        self.extend(now, path, target, !is_flooded)
    }

    fn extend(
        &mut self,
        now: Time,
        mut path: Path,
        target: Addr,
        answers: bool,
    ) -> Option<Vec<u8>> {
        (path.nodes.len() < MAX_PATH).then(|| {
            path.nodes.push(self.address);
            if answers || target == self.address {
                self.answer(now, path.clone(), None);
            }
            Message::Search(path, target).encode()
        })
    }

    fn measure(&mut self, now: Time, mut path: Path, link: &dyn Fn(Addr) -> Figures) {
        let Some(at) = path.nodes.iter().position(|&node| node == self.address) else { return };
        let Some(&next) = path.nodes.get(at + 1) else { return };
        if at + 2 < path.nodes.len() {
            self.send(next, &Message::Measure(path.clone()));
        }
        if !self.measured.contains_key(&next) && self.measured.len() >= MAX_MEASURED {
            let Some(idle) = self.measured.values().position(|it| it.0.deadline().is_none()) else {
                return;
            };
            self.measured.shift_remove_index(idle);
        }
        let (pings, ids) = self.measured.entry(next).or_insert((Pings::new(now), VecDeque::new()));
        if !ids.contains(&path.id) {
            ids.push_front(path.id);
            ids.truncate(2 * MAX_TRACES);
            if pings.deadline().is_none() {
                *pings = Pings::new(now);
            }
        }
        if let Some(figures) = pings.result(|| link(next)) {
            path.nodes.truncate(at + 2);
            self.answer(now, path, Some(figures));
        }
    }

    /// Takes an answer one hop nearer to the origin, or in at the origin.
    fn answer(&mut self, now: Time, path: Path, figures: Option<Figures>) {
        let Some(at) = path.nodes.iter().position(|&node| node == self.address) else { return };
        if let Some(&before) = path.nodes[..at].last() {
            let message = match figures {
                Some(figures) => Message::Measured(path, figures),
                None => Message::Reached(path),
            };
            return self.send(before, &message);
        }
        let Some((target, trace)) = self.traces.iter_mut().find(|it| it.1.path.id == path.id)
        else {
            return;
        };
        let progress = |path: &Path| (path.nodes.last() == Some(target), path.nodes.len());
        match (&mut trace.figures, figures) {
            (None, None)
                if !progress(&trace.path).0 && progress(&path) >= progress(&trace.path) =>
            {
                trace.path = path
            }
            (Some(all), Some(figures)) if trace.path.nodes.starts_with(&path.nodes) => {
                all.extend(path.nodes[1..].last().map(|&end| (end, figures)));
                if all.len() + 1 == trace.path.nodes.len() {
                    trace.ends_at = trace.ends_at.min(now);
                }
            }
            _ => {}
        }
    }

    fn send(&mut self, to: Addr, message: &Message) {
        self.outputs.push_back(Output::Send(to, message.encode()));
    }

    pub fn output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

fn route(target: Addr, Trace { path, figures, .. }: Trace) -> Route {
    let figures = figures.unwrap_or_default();
    let mut hops = Vec::from_iter(path.nodes[1..].iter().map(|&address| {
        let figures = figures.get(&address).filter(|it| it.sent > 0 && it.answered <= it.sent);
        let loss = figures.map(|it| 1.0 - (f32::from(it.answered) / f32::from(it.sent)).sqrt());
        let answered = figures.filter(|it| it.answered > 0);
        Hop {
            address,
            name: None,
            interface: figures.and_then(|it| it.interface.unless_empty()),
            signal_dbm: figures.and_then(|it| it.signal_dbm),
            rate_mbit_s: figures.and_then(|it| it.rate_100_kbit_s).map(|rate| rate as f32 / 10.0),
            loss: loss.map(|loss| (loss * 1e3).round() / 1e3),
            delay_ms: answered.map(|it| (it.round_trip_us / 2) as f32 / 1e3),
            weakest: false,
        }
    }));
    // Loss counts first. The steps are wide enough that noise marks no hop.
    let weakness = |hop: &Hop| {
        let [loss, slowness, delay] = [
            hop.loss.map(|loss| loss / 0.04),
            hop.rate_mbit_s.map(|rate| -rate),
            hop.delay_ms.map(|delay| delay / 10.0),
        ];
        [loss, slowness, delay].map(|figure| figure.map_or(i32::MIN, |figure| figure as i32))
    };
    let least = hops.iter().filter(|hop| hop.loss.is_some()).map(weakness).min();
    let weakest = hops.iter_mut().max_by_key(|hop| weakness(hop));
    weakest.into_iter().for_each(|hop| hop.weakest = least.is_some_and(|it| weakness(hop) > it));
    Route { target, reached: path.nodes.last() == Some(&target), hops }
}
