//! Plays a scenario in real time against real daemons, and measures what the simulator measures.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Lab;
use super::traffic::Endpoints;
use crate::daemon::control::report::{self, Status};
use crate::daemon::control::{Request, client};
use crate::routing::millis;
use crate::scenario::metrics::{Metrics, Tally};
use crate::scenario::{Scenario, Schedule};

/// For the packets under way at the end.
const GRACE: Duration = millis(250);
/// A daemon that is held up this long begins to suspect its links.
const LATE: Duration = millis(50);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cue {
    Switch(usize),
    Send(usize),
}

pub(crate) struct Outcome {
    pub metrics: Metrics,
    /// How many flows got at least one datagram through.
    pub flows_connected: usize,
    /// How many datagrams were sent well after their time, for want of a processor.
    pub sent_late: usize,
}

pub(crate) fn play(lab: &mut Lab, scenario: &Scenario, ours: bool) -> Result<Outcome> {
    let (traffic, end) = (&scenario.traffic, Duration::from_secs_f64(scenario.duration));
    let index = |id| scenario.movement.index_of(id).expect("a scenario's flows join its own nodes");
    let mut endpoints = Endpoints::open(
        lab,
        traffic.flows.iter().flat_map(|flow| [flow.source, flow.destination]).map(index),
    )?;
    let mut schedules: Vec<_> = traffic
        .flows
        .iter()
        .enumerate()
        .map(|(number, flow)| Schedule::new(flow, scenario.seed, number))
        .collect();
    let at =
        |seconds: f64, cue| Reverse((Duration::from_secs_f64(seconds.min(scenario.duration)), cue));
    let switches = traffic
        .switches
        .iter()
        .enumerate()
        .map(|(number, switch)| at(switch.time, Cue::Switch(number)));
    let firsts = schedules
        .iter_mut()
        .enumerate()
        .filter_map(|(flow, schedule)| Some(at(schedule.next()?, Cue::Send(flow))));
    let mut cues: BinaryHeap<_> = switches.chain(firsts).collect();

    lab.tells_positions = lab.launcher.may_need_position();
    lab.start_all()?;
    let (mut checked, mut sent_late, mut flow_of_datagram) = (0, 0, Vec::new());
    while let Some(Reverse((time, cue))) = cues.pop().filter(|cue| cue.0.0 < end) {
        endpoints.listen(lab, time)?;
        match cue {
            Cue::Switch(number) => {
                let switch = &traffic.switches[number];
                lab.change_links(|links| links.switch(index(switch.node), switch.on));
            }
            Cue::Send(number) => {
                let flow = &traffic.flows[number];
                flow.segments().for_each(|size| {
                    endpoints.send(lab, index(flow.source), index(flow.destination), size)
                });
                sent_late += usize::from(lab.elapsed() > time + LATE);
                flow_of_datagram.resize(endpoints.datagrams.len(), number);
                cues.extend(schedules[number].next().map(|time| at(time, Cue::Send(number))));
            }
        }
        if std::mem::replace(&mut checked, time.as_secs()) != time.as_secs() {
            lab.check_daemons()?;
        }
    }
    endpoints.listen(lab, end + GRACE)?;
    lab.check_daemons()?;

    let mut tally = Tally::default();
    tally.sent = endpoints.datagrams.len() as u64;
    for datagram in &endpoints.datagrams {
        match datagram.arrival {
            Some((time, hops)) => {
                tally.deliver((time - datagram.sent_at).as_secs_f64(), datagram.size, hops, None)
            }
            None => *tally.drops.entry("lost").or_default() += 1,
        }
    }
    count_overhead(lab, ours, &mut tally)?;
    let arrived = endpoints
        .datagrams
        .iter()
        .zip(flow_of_datagram)
        .filter(|(datagram, _)| datagram.arrival.is_some());
    let flows_connected = arrived.map(|(_, flow)| flow).collect::<BTreeSet<_>>().len();
    Ok(Outcome { metrics: tally.finish(scenario.duration), flows_connected, sent_late })
}

/// Our daemons say what their datagrams were. Of another daemon, all that is not data or ARP is control.
fn count_overhead(lab: &Lab, ours: bool, tally: &mut Tally) -> Result<()> {
    for (node, sent) in lab.nodes.iter().zip(lab.radio.sent()) {
        tally.data_transmissions += sent.data;
        tally.link += sent.arp;
        if !ours {
            *tally.control.entry("other".into()).or_default() += sent.other;
            continue;
        }
        let status: Status = node
            .namespace
            .visit(|| client::find(None)?.ask(Request::Status))
            .context("cannot read a daemon's counters")?;
        tally.route_changes += status.counters.events.get("route_change").unwrap_or(&0);
        for (kind, traffic) in status.counters.sent {
            let count =
                crate::scenario::metrics::Count { packets: traffic.packets, bytes: traffic.bytes };
            match kind.as_str() {
                report::DATA | report::PROBE => {}
                report::ACK | report::PING | report::ANNOUNCEMENT | report::CHALLENGE => {
                    tally.link += count
                }
                _ => *tally.control.entry(kind.into()).or_default() += count,
            }
        }
    }
    Ok(())
}
