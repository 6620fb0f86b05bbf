//! Carries multicast flows between the applications, the stacks and the link.

use super::World;
use crate::routing::multicast::{Action, Counter};
use crate::sim::events::{Kind, nanos};
use crate::sim::frame::{Body, Frame, IP_HEADER, UDP_HEADER};

impl World<'_> {
    pub fn schedule_multicast(&mut self) {
        let flows = self.multicast.as_ref().map_or(0, |traffic| traffic.flows());
        (0..flows).for_each(|flow| self.schedule_multicast_flow(flow));
    }

    fn schedule_multicast_flow(&mut self, flow: usize) {
        if let Some(time) = self.multicast.as_mut().and_then(|it| it.next_due(flow)) {
            self.events.push(nanos(time), Kind::Multicast, flow);
        }
    }

    pub fn multicast_is_due(&mut self, flow: usize) {
        self.schedule_multicast_flow(flow);
        let now = self.time();
        let Some(traffic) = &mut self.multicast else { return };
        let node = traffic.source(flow);
        if self.interfaces[node].absent {
            return;
        }
        let is_present = |other: usize| !self.interfaces[other].absent;
        let packet = traffic.send(self.now, node, self.nodes.len(), is_present);
        self.nodes[node].stack.send_multicast(now, flow as u64, packet);
        self.drain(node);
    }

    pub fn carry_out_multicast(&mut self, node: usize, action: Action) {
        let Some(traffic) = &mut self.multicast else { return };
        match action {
            Action::Send { datagram, packets } => {
                let bytes = IP_HEADER + UDP_HEADER + datagram.len();
                self.send(
                    node,
                    Frame { to: None, bytes, body: Body::Relayed { datagram, packets } },
                );
            }
            Action::Deliver { packet, .. } => traffic.arrived(self.now, node, &packet),
            Action::Count(Counter::RateLimited) => traffic.tally.rate_limited += 1,
            Action::Count(_) => {}
        }
    }
}
