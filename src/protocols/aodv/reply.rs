//! Replies on their way to the originator (RFC 3561, 6.7).

use bytes::Bytes;

use super::Aodv;
use super::table::{Cost, Offer, Precursors};
use super::wire::Reply;
use crate::routing::{Addr, Context, Message, millis};

impl Aodv {
    /// `reply` has the hop that brought it counted in.
    pub(super) fn on_reply(&mut self, cx: &mut Context<'_>, from: Addr, reply: Reply) {
        let Reply { destination, originator, .. } = reply;
        let now = cx.now();
        if reply.wants_ack {
            self.acknowledge(cx, from);
        }
        if destination == self.me {
            return self.hear(cx, from);
        }
        let offer = Offer {
            destination,
            next_hop: from,
            sequence: reply.destination_sequence,
            cost: Cost { load: reply.extensions.load, hops: reply.hops },
            prefix_size: reply.prefix_size,
            lifetime: millis(reply.lifetime_ms.into()),
        };

        let taken = self.learn(cx, &offer);
        self.hear(cx, from);
        if taken {
            self.note_position(now, destination, &reply.extensions);
            self.subnets.note(destination, reply.prefix_size);
            if let Some(asked) = reply.extensions.timestamp_ms.filter(|_| originator == self.me) {
                self.time_reply(now, destination, asked);
            }
        }
        if originator != self.me {
            self.relay_reply(cx, reply, taken);
        }
    }

    fn relay_reply(&mut self, cx: &mut Context<'_>, mut reply: Reply, taken: bool) {
        let Reply { destination, originator, .. } = reply;
        let now = cx.now();
        let (Some(back), Some(route)) =
            (self.table.valid(originator), self.table.valid(destination))
        else {
            return;
        };
        // In the RFC, if two searches for one destination meet here, only one gets a reply. This
        // forwards the first reply of each.
        let first = self.config.relay_first_reply
            && self.answered.is_new(now, (originator, back.sequence, destination));
        if !taken {
            if !first || !route.numbered || route.next_hop == back.next_hop {
                return;
            }
            reply = route.as_reply(now, destination, originator);
        }
        let (onward, upstream) = (route.next_hop, back.next_hop);
        if let Some(back) = self.table.valid_mut(originator) {
            back.keep_until(now + self.config.active_route_timeout);
        }
        if self.config.two_way_routes
            && let Some(next_hop) = self.table.valid_mut(onward)
        {
            next_hop.precursors.add(Precursors::One(upstream));
        }
        reply.extensions.load = reply.extensions.load.saturating_add(self.is_busy(cx).into());
        self.send_reply(cx, reply);
    }

    /// Sends a reply one hop along the route to its originator.
    pub(super) fn send_reply(&mut self, cx: &mut Context<'_>, mut reply: Reply) {
        let Some(to) = self.table.valid(reply.originator).map(|back| back.next_hop) else { return };
        if let Some(route) = self.table.valid_mut(reply.destination) {
            route.precursors.add(Precursors::One(to));
        }
        reply.wants_ack =
            !self.config.next_hop_wait.is_zero() && !self.flood_control.is_active(cx.now());
        let bytes = Bytes::from(reply.encode());
        if reply.wants_ack {
            self.expect_acknowledgement(cx.now(), to, bytes.clone());
        }
        // ns-3 counts a reply's TTL down from hop to hop, and drops it at 1.
        cx.send(Message::unicast(to, "rrep", bytes).with_ttl(self.config.net_diameter));
    }
}
