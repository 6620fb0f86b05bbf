//! Generated traffic.

use anyhow::{Result, ensure};

use super::read::Notes;
use super::spec::{Pattern, Spec};
use super::{Flow, Movement, Tcp, Traffic, limits};
use crate::routing::{Rng, Set};

const DEFAULT_FLOWS: usize = 10;
const CBRGEN_FLOWS: &str = include_str!("../../configs/experiments/cbrgen-flows.csv");

impl Spec {
    /// A flow as the flags describe it, between the nodes with these ids.
    pub fn flow(&self, source: u32, destination: u32, start: f64) -> Flow {
        Flow {
            source,
            destination,
            start,
            stop: f64::INFINITY,
            interval: 1.0 / self.packet_rate,
            size: self.packet_size,
            segment: self.packet_size,
            jitter: true,
            max_packets: u64::MAX,
            tcp: self.tcp.map(|variant| Tcp {
                variant,
                window: self.tcp_window,
                ack_delay: self.delayed_ack.then_some(Tcp::ACK_DELAY),
            }),
        }
    }

    /// The times between which random flows start.
    pub fn starts(&self) -> (f64, f64) {
        let after = |part: f64| self.warm_up + self.duration / part;
        self.start.unwrap_or((after(10.0), after(5.0)))
    }
}

pub(super) fn generate(spec: &Spec, movement: &Movement, notes: &mut Notes) -> Result<Traffic> {
    let ids = &movement.ids;
    let count = spec.flows.unwrap_or(if ids.len() > 1 { DEFAULT_FLOWS } else { 0 });
    ensure!(count == 0 || ids.len() > 1, "a flow needs two nodes, and there is only one");
    let rng = &mut Rng::stream(spec.seed, "traffic", 0);
    let flow =
        |source: usize, destination: usize, start| spec.flow(ids[source], ids[destination], start);
    let (first, last) = spec.starts();
    let mut flows = Vec::new();
    match spec.pattern {
        // Most vehicles of a long trace never meet, so a flow joins two that are there, while they stay.
        Pattern::Random if !movement.presence.is_empty() => {
            let switches = movement.switches_by_node();
            for (start, ends) in present_pairs(movement, count, (first, last), rng)? {
                let departures = ends.iter().filter_map(|&end| {
                    let switches = switches.get(&ids[end])?;
                    switches.get(switches.partition_point(|switch| switch.time <= start))
                });
                let stop = departures.fold(f64::INFINITY, |stop, switch| stop.min(switch.time));
                flows.push(Flow { stop, ..flow(ends[0], ends[1], start) });
            }
        }
        Pattern::Random => {
            let mut taken = Set::default();
            while flows.len() < count {
                let source = rng.below(ids.len() as u64) as usize;
                let destination =
                    (source + 1 + rng.below(ids.len() as u64 - 1) as usize) % ids.len();
                // A pair is used again only when all have been used.
                if taken.len() / (ids.len() - 1) == ids.len() {
                    taken.clear();
                }
                if taken.insert((source, destination)) {
                    flows.push(flow(source, destination, rng.uniform(first, last)));
                }
            }
        }
        Pattern::Attachment => {
            let sessions = (spec.end() / spec.session).ceil() as usize;
            ensure!(
                sessions.saturating_mul(2 * count) <= limits::FLOWS,
                "that is over {} flows",
                limits::FLOWS
            );
            for session in (0..sessions * count).map(|index| index / count) {
                let node = 1 + rng.below(ids.len() as u64 - 1) as usize;
                let opening = session as f64 * spec.session;
                let start = rng.uniform(opening, spec.end().min(opening + spec.session));
                let down = Flow { stop: start + spec.session, ..flow(0, node, start) };
                flows.push(Flow {
                    stop: down.stop,
                    interval: down.interval / spec.uplink,
                    ..flow(node, 0, start)
                });
                flows.push(down);
            }
        }
        Pattern::Cbrgen => {
            let rows = CBRGEN_FLOWS.lines().filter_map(|row| {
                let mut fields = row.split(',');
                Some((
                    fields.next()?.parse().ok()?,
                    fields.next()?.parse().ok()?,
                    fields.next()?.parse().ok()?,
                ))
            });
            let listed = rows.clone().count();
            ensure!(count <= listed, "the cbrgen pattern has only {listed} flows");
            let possible = rows.filter(|&(source, destination, _): &(usize, usize, f64)| {
                source.max(destination) < ids.len()
            });
            flows.extend(
                possible
                    .take(count)
                    .map(|(source, destination, start)| flow(source, destination, start)),
            );
            if flows.len() < count {
                let (found, nodes) = (flows.len(), ids.len());
                notes.warnings.push(format!(
                    "the cbrgen pattern has only {found} flows among {nodes} nodes, and not {count}"
                ));
            }
        }
    }
    Ok(Traffic { flows, switches: Vec::new() })
}

/// Random times of starting, each with two nodes that exist then.
fn present_pairs(
    movement: &Movement,
    count: usize,
    (first, last): (f64, f64),
    rng: &mut Rng,
) -> Result<Vec<(f64, [usize; 2])>> {
    let is_present = movement.present_at(first);
    let mut present = Vec::from_iter((0..movement.len()).filter(|&node| is_present[node]));
    let switches = &movement.presence[movement.presence.partition_point(|it| it.time <= first)..];
    let passed = |time: f64| switches.partition_point(|switch| switch.time <= time);
    let mut counts = vec![present.len()];
    for (index, switch) in switches[..passed(last)].iter().enumerate() {
        counts.push(if switch.on { counts[index] + 1 } else { counts[index] - 1 });
    }
    // Each end is first drawn as a place among those present, so that one pass through time finds all.
    let mut pairs = Vec::new();
    for _ in 0..count {
        let start = rng.uniform(first, last);
        let nodes = counts[passed(start.min(last))];
        ensure!(nodes > 1, "fewer than two nodes exist at {start:.1} s: choose another --start");
        let [one, other] = [nodes, nodes - 1].map(|among| rng.below(among as u64) as usize);
        pairs.push((start, [one, if other == one { nodes - 1 } else { other }]));
    }
    let (mut by_time, mut done) = (Vec::from_iter(&mut pairs), 0);
    by_time.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (start, ends) in by_time {
        let due = passed(start.min(last));
        for switch in &switches[std::mem::replace(&mut done, due)..due] {
            let node = movement.index_of(switch.node).expect("only its own nodes come and go");
            match present.binary_search(&node) {
                Ok(at) => drop(present.remove(at)),
                Err(at) => present.insert(at, node),
            }
        }
        *ends = ends.map(|place| present[place]);
    }
    Ok(pairs)
}
