//! Route maintenance (RFC 4728, 8.3): broken links, the errors about them, and salvaging.

use std::time::Duration;

use smallvec::smallvec;

use super::Dsr;
use super::buffers::Payload;
use super::config::Config;
use super::path::{Path, joined, link_position, reversed};
use super::wire::{Control, DataHeader, Errors, Fault, Route, RouteError, RoutedMessage};
use crate::routing::explain;
use crate::routing::{Addr, Context, DropReason, Frame, Packet, Time, secs};

/// An older error is not piggybacked, since the link may be back. ns-2 has the same limit.
const ERROR_FRESHNESS: Duration = secs(1);
/// How deep errors about errors may go.
const MAX_NESTING: usize = 3;

/// How a neighbour does as a next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LinkStatus {
    Good,
    /// Better than nothing, but sources should look for another way.
    Poor,
    Down,
}

impl Dsr {
    /// Judges a link that a packet is about to take. A lossy or slow one is reported as broken once
    /// in each `distrust_time`, so that its sources leave it while it still works.
    pub(super) fn link_status(&mut self, cx: &mut Context<'_>, neighbour: Addr) -> LinkStatus {
        let (now, Config { down_time, distrust_time, min_quality, .. }) = (cx.now(), &self.config);
        let Some(link) = cx.links.get(neighbour).filter(|_| !down_time.is_zero()) else {
            return LinkStatus::Good;
        };
        if link.has_failed() && link.lost_at().is_some_and(|at| now < at + *down_time) {
            return LinkStatus::Down;
        }
        let is_poor = f64::from(link.quality()) < *min_quality || link.is_slow();
        if !is_poor || distrust_time.is_zero() {
            return LinkStatus::Good;
        }
        match self.link_history.held_down_since(now, self.me, neighbour) {
            Some(since) if now >= since + *down_time => LinkStatus::Good,
            Some(_) => LinkStatus::Poor,
            None => {
                self.give_link_up(cx, neighbour);
                LinkStatus::Poor
            }
        }
    }

    pub(super) fn lose_neighbour(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        if self.link_status(cx, neighbour) != LinkStatus::Down {
            cx.link_failed(neighbour);
            self.give_link_up(cx, neighbour);
        }
    }

    pub(super) fn give_link_up(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        self.remove_link(cx, self.me, neighbour);
        // The neighbour may still hear this node's requests, and must learn not to prefer them.
        if !self.config.distrust_time.is_zero() {
            let fault = Fault::Unreachable(neighbour);
            let error = RouteError { reporter: self.me, notify: self.me, salvage: 0, fault };
            self.keep_error(cx.now(), error);
        }
    }

    fn remove_link(&mut self, cx: &mut Context<'_>, from: Addr, to: Addr) {
        let now = cx.now();
        self.link_history.hold_down(now, from, to);
        for &(from, to) in &[(from, to), (to, from)][..=usize::from(self.config.two_way_links)] {
            self.cache.remove_link(from, to);
            self.flows.remove_link(now, from, to, |destination| {
                explain!(
                    cx,
                    destination,
                    "the link from {from} to {to} on its route is broken or poor"
                );
                self.searches.route_broke(now, &self.config, destination);
            });
        }
    }

    pub(super) fn send_failed(
        &mut self,
        cx: &mut Context<'_>,
        next_hop: Addr,
        frame: Frame<'_, Packet>,
    ) {
        self.lose_neighbour(cx, next_hop);
        if self.config.recall {
            cx.recall(next_hop);
        }
        match frame {
            Frame::Packet(packet) => {
                self.report_packet(cx, next_hop, &packet);
                self.salvage_packet(cx, packet);
            }
            Frame::Message(bytes) => {
                if let Ok(Control::RoutedMessage(message, route)) = Control::decode(bytes) {
                    self.report_break(cx, next_hop, &route, message.errors.clone());
                    self.salvage_routed(cx, message, &route);
                }
            }
        }
    }

    /// The route of a packet that this node has forwarded, or was about to.
    fn route_of(&self, now: Time, packet: &Packet) -> Option<Route> {
        let route = if packet.header.is_empty() {
            self.flows.latest(now, packet)?.clone()
        } else {
            DataHeader::decode(packet).ok()?.route
        };
        (route.travelled().last() == Some(&self.me)).then_some(route)
    }

    pub(super) fn report_packet(&mut self, cx: &mut Context<'_>, next_hop: Addr, packet: &Packet) {
        if let Some(route) = self.route_of(cx.now(), packet) {
            self.report_break(cx, next_hop, &route, Errors::new());
        }
    }

    /// Tells the node that chose `route`. `errors` are those that could not be passed on.
    fn report_break(
        &mut self,
        cx: &mut Context<'_>,
        lost: Addr,
        route: &Route,
        mut errors: Errors,
    ) {
        let (me, notify) = (self.me, route.nodes[0]);
        if route.receiver > 1
            && errors.len() < MAX_NESTING
            && self.may_report(cx.now(), notify, lost)
        {
            let fault = Fault::Unreachable(lost);
            errors.push(RouteError { reporter: me, notify, salvage: route.salvage, fault });
            if self.config.one_way_links {
                return self.send_errors(cx, errors);
            }
            let message =
                RoutedMessage { source: me, destination: notify, reply: None, ack: None, errors };
            self.send_routed(cx, &message, &Route::new(reversed(route.travelled())));
        }
    }

    pub(super) fn report_unknown_flow(&mut self, cx: &mut Context<'_>, packet: &Packet) {
        if self.may_report(cx.now(), packet.source, packet.destination) {
            let fault = Fault::UnknownFlow(packet.destination);
            let error = RouteError { reporter: self.me, notify: packet.source, salvage: 0, fault };
            self.send_errors(cx, smallvec![error]);
        }
    }

    fn may_report(&mut self, now: Time, notify: Addr, subject: Addr) -> bool {
        self.error_limit.ready_at() <= now
            && self.errors_sent.is_new(now, (notify, subject))
            && self.error_limit.allow(now)
    }

    /// Sends errors by any route to the node that the last of them is for.
    fn send_errors(&mut self, cx: &mut Context<'_>, errors: Errors) {
        if let Some(&RouteError { notify, .. }) = errors.last()
            && notify != self.me
            && notify.is_host()
        {
            let message = RoutedMessage {
                source: self.me,
                destination: notify,
                reply: None,
                ack: None,
                errors,
            };
            self.reroute(cx, Payload::RoutedMessage(message), smallvec![self.me], 0);
        }
    }

    /// Acts on errors, whoever they are for.
    pub(super) fn note_errors(&mut self, cx: &mut Context<'_>, errors: &[RouteError]) {
        for (from, to) in errors.iter().filter_map(RouteError::link) {
            self.remove_link(cx, from, to);
        }
    }

    /// Errors have reached the node that the last of them is for.
    pub(super) fn receive_errors(&mut self, cx: &mut Context<'_>, mut errors: Errors) {
        let Some(error) = errors.pop() else { return };
        match error.fault {
            Fault::Unreachable(_) => self.keep_error(cx.now(), error),
            Fault::UnknownFlow(destination) => self.flows.announce_again(cx.now(), destination),
        }
        self.send_errors(cx, errors);
    }

    /// Has the next request carry an error, so that no cache answers with the broken link.
    fn keep_error(&mut self, now: Time, error: RouteError) {
        self.recent_errors.retain(|(_, kept)| kept.link() != error.link());
        self.recent_errors.push_back((now + ERROR_FRESHNESS, error));
        if self.recent_errors.len() > self.config.piggybacked_errors {
            self.recent_errors.pop_front();
        }
    }

    pub(super) fn salvage_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let (travelled, salvage) = match self.route_of(cx.now(), &packet) {
            Some(route) => (Path::from_slice(route.travelled()), route.salvage),
            None => (smallvec![self.me], 0),
        };
        let own = packet.source == self.me;
        // A source may always try a second time.
        if salvage >= self.config.max_salvage.max(own.into()) {
            cx.drop_packet(packet, DropReason::LinkBroken);
        } else if own {
            self.originate(cx, packet);
        } else {
            self.reroute(cx, Payload::Packet(packet), travelled, salvage + 1);
        }
    }

    fn salvage_routed(&mut self, cx: &mut Context<'_>, message: RoutedMessage, route: &Route) {
        let offers_the_link =
            |path: &Path| link_position(path, route.next_hop(), self.me).is_some();
        if message.source == self.me {
            self.reroute(cx, Payload::RoutedMessage(message), smallvec![self.me], 0);
        } else if route.salvage < self.config.max_salvage
            && !message.reply.as_ref().is_some_and(offers_the_link)
        {
            self.reroute(
                cx,
                Payload::RoutedMessage(message),
                route.travelled().into(),
                route.salvage + 1,
            );
        }
    }

    /// A new route for something that has come along `travelled`, which ends with this node.
    pub(super) fn new_route(
        &self,
        now: Time,
        to: Addr,
        travelled: &[Addr],
        salvage: u8,
    ) -> Option<Route> {
        let behind =
            if self.config.loop_free_salvage { &travelled[..travelled.len() - 1] } else { &[] };
        let nodes = joined(behind, self.cache.find(now, to, behind)?);
        let fits = nodes.len() <= self.config.max_hops + 1;
        fits.then_some(Route { nodes, receiver: behind.len() + 1, salvage })
    }
}
