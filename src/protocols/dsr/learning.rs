//! What a node learns from the traffic that it relays or overhears (RFC 4728, 3.3.1 and 3.4.3).

use std::time::Duration;

use super::Dsr;
use super::path::{fingerprint, joined, position, reversed};
use super::table::Tier;
use super::wire::{Control, DataHeader, Route, RoutedMessage};
use crate::routing::link::Neighbour;
use crate::routing::{Addr, Context, Frame, Packet, Time, secs};

/// Longer than a packet can be overheard on its way: SendBufferTimeout of RFC 4728, 9.
const PACKET_MEMORY: Duration = secs(30);
/// A node that was heard within this time is taken to be in range. Measured: half or twice this
/// delivers the same.
const STILL_NEAR: Duration = secs(1);

impl Dsr {
    /// Caches a path that starts at this node.
    pub(super) fn learn(&mut self, now: Time, tier: Tier, path: &[Addr]) {
        let path = &path[..path.len().min(self.config.max_hops + 1)];
        self.cache.add(now, tier, self.link_history.preferred_part(now, path));
    }

    /// From a data packet that has just arrived.
    pub(super) fn learn_from_packet(&mut self, now: Time, route: &Route) {
        self.cancel_needless_replies(route);
        // A busy flow need only renew its paths a few times in their life.
        let (pause, key) = (self.config.cache_lifetime / 8, route_key(route));
        if !pause.is_zero() && !self.already_learnt.is_new(now, key, pause) {
            return;
        }
        self.learn(now, Tier::Secondary, &route.nodes[route.receiver..]);
        if self.config.two_way_links {
            self.learn(now, Tier::Secondary, &reversed(&route.nodes[..=route.receiver]));
        }
    }

    /// From a message that this node is about to relay.
    pub(super) fn learn_from_routed(&mut self, now: Time, message: &RoutedMessage, route: &Route) {
        if self.config.two_way_links {
            self.learn_from_reply(now, message);
        } else {
            self.learn(now, Tier::Secondary, &route.nodes[route.receiver..]);
        }
    }

    fn learn_from_reply(&mut self, now: Time, message: &RoutedMessage) {
        if let Some(path) = &message.reply
            && let Some(index) = position(path, self.me)
        {
            self.learn(now, Tier::Secondary, &path[index..]);
        }
    }

    /// Most overheard frames follow a flow, have no header, and end here.
    #[inline]
    pub(super) fn overhear(&mut self, cx: &mut Context<'_>, frame: &Frame<'_, &Packet>) {
        match *frame {
            Frame::Packet(packet) if packet.header.is_empty() => {}
            Frame::Packet(packet) => self.overhear_packet(cx, packet),
            Frame::Message(bytes) => self.overhear_message(cx, bytes),
        }
    }

    fn overhear_packet(&mut self, cx: &mut Context<'_>, packet: &Packet) {
        let (now, key) = (cx.now(), fingerprint([packet.source.0, packet.id()]));
        if packet.source != self.me
            && self.already_learnt.is_new(now, key, PACKET_MEMORY)
            && let Ok(DataHeader { route, .. }) = DataHeader::decode(packet)
        {
            self.cancel_needless_replies(&route);
            self.overhear_route(now, &route);
            self.shorten(cx, &route);
        }
    }

    fn overhear_message(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        if let Ok(Control::RoutedMessage(message, route)) = Control::decode(bytes)
            && message.source != self.me
        {
            self.note_errors(cx, &message.errors);
            self.learn_from_reply(cx.now(), &message);
            self.overhear_route(cx.now(), &route);
        }
    }

    /// A node that is not on the route takes the transmitter for a neighbour.
    fn overhear_route(&mut self, now: Time, route: &Route) {
        match position(&route.nodes, self.me) {
            Some(index) => self.learn(now, Tier::Secondary, &route.nodes[index..]),
            None => {
                let path = joined(&[self.me], &route.nodes[route.receiver - 1..]);
                self.learn(now, Tier::Secondary, &path);
            }
        }
    }

    /// Route shortening without overhearing, which the daemon cannot do. A broadcast from an
    /// earlier node of the route shows that the hops between can be left out. The gratuitous reply
    /// is worth its airtime only on a congested channel.
    pub(super) fn shorten_by_neighbours(&mut self, cx: &mut Context<'_>, route: &Route) {
        let now = cx.now();
        if !cx.links.is_congested(now) || self.config.one_way_links {
            return;
        }
        let is_near = |&node: &Addr| {
            // Where rates differ, a shorter route is seldom a better one.
            let is_sound = |link: &Neighbour| link.airtime().is_none() && !link.has_failed();
            let heard =
                cx.links.get(node).filter(|link| is_sound(link)).and_then(Neighbour::heard_at);
            heard.is_some_and(|at| now < at + STILL_NEAR)
                && self.link_history.is_preferred(now, node, self.me)
        };
        if let Some(index) = route.nodes[..route.receiver - 1].iter().position(is_near)
            && route.salvage == 0
            && self.shortened_routes.is_new(now, route_key(route))
        {
            let behind = joined(&route.nodes[..=index], &[self.me]);
            let (message, reverse_route) =
                self.reply(now, &behind, &route.nodes[route.receiver + 1..]);
            self.send_routed(cx, &message, &reverse_route);
        }
    }

    /// Having heard a packet before its turn, tells the source which hops it can leave out.
    fn shorten(&mut self, cx: &mut Context<'_>, route: &Route) {
        if let Some(index) = position(&route.nodes, self.me).filter(|&index| index > route.receiver)
            && self.shortened_routes.is_new(cx.now(), route_key(route))
        {
            let behind = joined(route.travelled(), &[self.me]);
            let (message, reverse_route) = self.reply(cx.now(), &behind, &route.nodes[index + 1..]);
            self.send_routed(cx, &message, &reverse_route);
        }
    }
}

fn route_key(route: &Route) -> u64 {
    fingerprint(route.nodes.iter().map(|node| node.0))
}
