//! Plays a scenario in real time against real daemons, and measures what the simulator measures.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use super::Lab;
use super::traffic::Endpoints;
use super::transfers::Transfers;
use crate::daemon::control::report::Status;
use crate::daemon::control::{Request, client};
use crate::node::events::kind;
use crate::routing::millis;
use crate::scenario::metrics::{Delivery, Metrics, Tally};
use crate::scenario::{Scenario, Schedule};

/// For the packets under way at the end.
const GRACE: Duration = millis(250);
/// A connection that found no route is tried again after so many seconds.
const RECONNECT_S: f64 = 1.0;
/// A daemon that is held up this long begins to suspect its links.
const LATE: Duration = millis(50);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cue {
    Presence(usize),
    Switch(usize),
    Send(usize),
    /// Opens a TCP flow's connection, unless it has one.
    Connect(usize),
}

pub(crate) struct Outcome {
    pub metrics: Metrics,
    /// How many flows got any data through.
    pub flows_connected: usize,
    /// How many datagrams were sent well after their time, for want of a processor.
    pub sent_late: usize,
}

pub(crate) fn play(lab: &mut Lab, scenario: &Scenario, ours: bool) -> Result<Outcome> {
    let (traffic, end) = (&scenario.traffic, Duration::from_secs_f64(scenario.duration));
    let index = |id| scenario.index(id);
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
    let changes = scenario.movement.presence.iter().enumerate();
    let changes = changes.map(|(number, change)| at(change.time, Cue::Presence(number)));
    let mut cues: BinaryHeap<_> = changes.chain(switches).chain(firsts).collect();
    let (mut transfers, mut present) =
        (Transfers::new(scenario), vec![true; scenario.movement.len()]);
    let mut tally = Tally::new(scenario);

    lab.tells_positions = lab.launcher.may_need_position();
    lab.start_all()?;
    let (mut checked, mut sent_late, mut flow_of_datagram) = (0, 0, Vec::new());
    while let Some(Reverse((time, cue))) = cues.pop().filter(|cue| cue.0.0 < end) {
        endpoints.listen(lab, time, |event, now, epoll| {
            transfers.serve(event, now.as_secs_f64(), epoll, &mut tally)
        })?;
        match cue {
            Cue::Presence(number) => {
                let change = &scenario.movement.presence[number];
                let node = index(change.node);
                present[node] = change.on;
                lab.change_links(|links| links.switch(node, change.on));
                if change.on { lab.start(node)? } else { lab.stop(node, Signal::SIGKILL) }
            }
            Cue::Send(number) | Cue::Connect(number) if traffic.flows[number].tcp.is_some() => {
                transfers.connect(lab, number, &endpoints.epoll)?;
                cues.push(at(time.as_secs_f64() + RECONNECT_S, Cue::Connect(number)));
            }
            Cue::Connect(_) => {}
            Cue::Switch(number) => {
                let switch = &traffic.switches[number];
                lab.change_links(|links| links.switch(index(switch.node), switch.on));
            }
            Cue::Send(number) => {
                let flow = &traffic.flows[number];
                flow.segments().filter(|_| present[index(flow.source)]).for_each(|size| {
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
    endpoints.listen(lab, end + GRACE, |event, now, epoll| {
        transfers.serve(event, now.as_secs_f64(), epoll, &mut tally)
    })?;
    lab.check_daemons()?;

    let mut datagrams = Vec::from_iter(endpoints.datagrams.iter().zip(flow_of_datagram));
    datagrams.sort_by_key(|(datagram, _)| datagram.arrival);
    for (datagram, flow) in datagrams {
        let sent_s = datagram.sent_at.as_secs_f64();
        tally.send(flow, sent_s);
        match datagram.arrival {
            Some((time, hops)) => {
                let delay_s = time.as_secs_f64() - sent_s;
                tally.deliver(Delivery {
                    flow,
                    sent_s,
                    delay_s,
                    payload: datagram.size,
                    hops,
                    shortest: None,
                })
            }
            None => *tally.drops.entry("lost").or_default() += 1,
        }
    }
    count_overhead(lab, ours, &mut tally)?;
    tally.tcp_retransmissions = transfers.retransmissions(lab)?;
    let flows = tally.breakdown.flows.iter().map(|flow| &flow.result);
    let flows_connected =
        flows.filter(|flow| flow.delivered > 0 || flow.tcp_bytes > Some(0)).count();
    Ok(Outcome { metrics: tally.finish(scenario), flows_connected, sent_late })
}

/// Our daemons say what their datagrams were. Of another daemon, all that is not data or ARP is control.
fn count_overhead(lab: &Lab, ours: bool, tally: &mut Tally) -> Result<()> {
    for (index, (node, sent)) in lab.nodes.iter().zip(lab.radio.sent()).enumerate() {
        let control_packets = &mut tally.breakdown.nodes[index].control_packets;
        tally.data_transmissions += sent.data;
        tally.link += sent.arp;
        if !ours {
            *tally.control.entry("other".into()).or_default() += sent.other;
            *control_packets += sent.other.packets;
            continue;
        }
        // A node that is absent at the end has no daemon to ask.
        if node.daemon.is_none() {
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
                kind::DATA | kind::PROBE => {}
                kind::ACK
                | kind::PING
                | kind::ANNOUNCEMENT
                | kind::ADDRESS
                | kind::NAME
                | kind::CHALLENGE => tally.link += count,
                _ => {
                    *control_packets += count.packets;
                    *tally.control.entry(kind.into()).or_default() += count
                }
            }
        }
    }
    Ok(())
}
