//! What the simulator keeps for each flow.

use super::events::{NEVER, Nanos, nanos};
use super::tcp::{Receiver, Sender};
use crate::scenario::{Scenario, Schedule};

pub(super) struct Source {
    pub schedule: Schedule,
    pub from: usize,
    pub to: usize,
    /// The node that its data last went to, which is another if `to` stands for any gateway.
    pub exit: usize,
    /// The fewest hops to the destination, and until when that holds.
    pub shortest: (Option<u32>, Nanos),
    pub connection: Option<Box<Connection>>,
}

pub(super) struct Connection {
    pub sender: Sender,
    pub receiver: Receiver,
    /// The time of its queued event. It may be before either end's deadline, never after.
    pub wake_at: Nanos,
}

pub(super) fn sources(scenario: &Scenario) -> Vec<Source> {
    let index = |id| scenario.index(id);
    let sources = scenario.traffic.flows.iter().enumerate().map(|(number, flow)| Source {
        schedule: Schedule::new(flow, scenario.seed, number),
        from: index(flow.source),
        to: index(flow.destination),
        exit: index(flow.destination),
        shortest: (None, 0),
        connection: flow.tcp.map(|tcp| {
            let (sender, receiver) =
                (Sender::new(tcp, flow.max_packets), Receiver::new(tcp.ack_delay.map(nanos)));
            Box::new(Connection { sender, receiver, wake_at: NEVER })
        }),
    });
    sources.collect()
}
