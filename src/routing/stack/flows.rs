//! What the stack makes of the packets that the kernel forwards. A flow that is too busy to watch is
//! muted, so that the kernel forwards it at full speed while every packet of a quiet flow is still seen.

use std::time::Duration;

use super::Stack;
use crate::routing::{Addr, Event, Map, Protocol, Time, millis};

/// A flow with this many packets in one period is filtered out. Flows of up to 20 packets a second
/// stay below it.
const BUSY_PACKETS: u32 = 12;
/// A filtered flow shows again after this long, well within any protocol's route lifetime.
const PERIOD: Duration = millis(500);
/// A longer filter might exceed the memory that the kernel allows a socket.
const MAX_MUTED: usize = 128;
const MAX_COUNTED: usize = 4096;

/// A packet's IP addresses, and the node at which it leaves the mesh.
#[derive(Clone, Copy)]
pub(crate) struct Flow {
    pub source: Addr,
    pub destination: Addr,
    pub exit: Addr,
}

impl<P: Protocol + ?Sized> Stack<P> {
    /// The kernel has sent a packet of a flow that is not muted.
    pub fn packet_left(&mut self, now: Time, flow: Flow, entered_here: bool) {
        let until = self.busy_flows.seen(now, flow.source, flow.destination, true);
        if entered_here {
            self.flow_seen(now, self.address, flow.exit, None, until)
        } else {
            // The protocol heard of it when it arrived.
            self.route_used(now, flow.exit, until)
        }
    }

    /// The same for a packet that the kernel has received. Only a protocol with an interest in the
    /// use of its routes needs this.
    pub fn packet_arrived(&mut self, now: Time, flow: Flow, previous_hop: Option<Addr>) {
        let until = self.busy_flows.seen(now, flow.source, flow.destination, false);
        self.flow_seen(now, flow.source, flow.exit, previous_hop, until)
    }

    /// The kernel has handled a packet of this flow, and more are expected until `until`.
    pub(in crate::routing) fn flow_seen(
        &mut self,
        now: Time,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
        until: Time,
    ) {
        if self.interests.route_use
            && self.reported_flows.is_new(now, (source, destination, previous_hop))
        {
            self.handle(now, Event::RouteUsed { source, destination, previous_hop });
        }
        if let Some(neighbour) = previous_hop {
            self.links.data_received(now, neighbour);
            if let Some(next_hop) = self.next_hop(destination) {
                self.links.relayed(now, neighbour, next_hop);
            }
        }
        self.route_used(now, destination, until);
    }

    /// As [`Stack::flow_seen`], without telling the protocol.
    pub(in crate::routing) fn route_used(&mut self, now: Time, destination: Addr, until: Time) {
        if let Some(route) = self.routes.get_mut(&destination) {
            route.used_until = route.used_until.max(until);
            self.links.watch(now, route.next_hop, until);
            self.act_on_links(now);
        }
    }
}

#[derive(Default)]
pub(crate) struct BusyFlows {
    /// A relay sees each packet come and go, so the two ways are counted apart.
    counts: Map<(Addr, Addr, bool), u32>,
    muted: Vec<(Addr, Addr)>,
    period_ends: Time,
    changed: bool,
}

impl BusyFlows {
    /// Counts a packet. Returns the time until which the flow is assumed to continue.
    pub fn seen(&mut self, now: Time, source: Addr, destination: Addr, leaving: bool) -> Time {
        self.roll_over(now);
        if self.counts.len() >= MAX_COUNTED {
            self.counts.retain(|_, count| *count >= BUSY_PACKETS);
            self.counts.truncate(MAX_MUTED);
        }
        let count = self.counts.entry((source, destination, leaving)).or_default();
        *count += 1;
        if *count == BUSY_PACKETS
            && self.muted.len() < MAX_MUTED
            && !self.muted.contains(&(source, destination))
        {
            self.muted.push((source, destination));
            self.changed = true;
        }
        if *count >= BUSY_PACKETS { self.period_ends } else { now }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn is_muted(&mut self, now: Time, source: Addr, destination: Addr) -> bool {
        self.roll_over(now);
        self.muted.contains(&(source, destination))
    }

    /// Whether the filters must be made again.
    pub fn take_changed(&mut self, now: Time) -> bool {
        self.roll_over(now);
        std::mem::take(&mut self.changed)
    }

    pub fn muted(&self) -> &[(Addr, Addr)] {
        &self.muted
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.muted.is_empty()).then_some(self.period_ends)
    }

    fn roll_over(&mut self, now: Time) {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            self.changed |= !self.muted.is_empty();
            self.counts.clear();
            self.muted.clear();
        }
    }
}
