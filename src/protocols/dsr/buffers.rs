//! The send buffer (RFC 4728, 4.2), packets that wait to be salvaged, and delayed work.

use std::time::Duration;

use super::Dsr;
use super::backoff::Role;
use super::path::Path;
use super::wire::{DataHeader, Request, Route, RoutedMessage};
use crate::routing::{Addr, Context, DropReason, Map, Packet, Time};

const MAX_SALVAGED: usize = 64;
const MAX_POSTPONED: usize = 256;

/// What travels along a source route.
pub(super) enum Payload {
    Packet(Packet),
    RoutedMessage(RoutedMessage),
}

impl Payload {
    fn source(&self) -> Addr {
        match self {
            Self::Packet(Packet { source, .. })
            | Self::RoutedMessage(RoutedMessage { source, .. }) => *source,
        }
    }

    fn destination(&self) -> Addr {
        match self {
            Self::Packet(packet) => packet.destination,
            Self::RoutedMessage(message) => message.destination,
        }
    }

    fn discard(self, cx: &mut Context<'_>, reason: DropReason) {
        if let Self::Packet(packet) = self {
            cx.drop_packet(packet, reason);
        }
    }
}

pub(super) struct Salvage {
    payload: Payload,
    travelled: Path,
    /// The count that its next route will carry.
    salvage: u8,
    until: Time,
}

pub(super) enum Postponed {
    /// One of several packets that were set free at once.
    Packet(Addr, Packet),
    CachedReply(RoutedMessage, Route),
    /// A request that crossed a radio link or one in hold-down. It counts only if no other copy
    /// comes first.
    Request {
        hop_limit: u8,
        request: Request,
    },
    /// A route with a link in hold-down. It counts only if no other route comes first.
    LastResort(Path),
}

impl Dsr {
    pub(super) fn wake(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        while let Some((_, task)) = self.postponed.pop_front_if(|(due, _)| *due <= now) {
            self.perform(cx, task);
        }
        self.repeat_unacknowledged(cx);
        if self.next_check.is_some_and(|due| due <= now) {
            self.check_buffers(cx);
        }
    }

    pub(super) fn postpone(&mut self, cx: &mut Context<'_>, due: Time, task: Postponed) {
        if due <= cx.now() || self.postponed.len() >= MAX_POSTPONED {
            return self.perform(cx, task);
        }
        let index = self.postponed.partition_point(|&(other, _)| other <= due);
        self.postponed.insert(index, (due, task));
    }

    fn perform(&mut self, cx: &mut Context<'_>, task: Postponed) {
        match task {
            Postponed::Packet(next_hop, packet) => self.transmit(cx, next_hop, packet),
            Postponed::CachedReply(message, route) => self.send_routed(cx, &message, &route),
            Postponed::Request { hop_limit, request } => {
                self.process_request(cx, hop_limit, request, 1);
            }
            Postponed::LastResort(path) => {
                if self.is_waiting_for(path[path.len() - 1]) {
                    self.accept_route(cx, &path);
                }
            }
        }
    }

    /// A packet shows the route that its source has settled on.
    pub(super) fn cancel_needless_replies(&mut self, in_use: &Route) {
        let used = &in_use.nodes;
        self.postponed.retain(|(_, task)| match task {
            Postponed::CachedReply(RoutedMessage { reply: Some(offer), .. }, _) => {
                offer[0] != used[0] || offer.last() != used.last() || offer.len() < used.len()
            }
            _ => true,
        });
    }

    pub(super) fn is_waiting_for(&self, destination: Addr) -> bool {
        self.pending.is_waiting_for(destination)
            || self.salvage_buffer.iter().any(|each| each.payload.destination() == destination)
    }

    /// Something of this node's own has begun to wait.
    pub(super) fn want_route(&mut self, cx: &mut Context<'_>, destination: Addr) {
        if let Some(step) = self.searches.want(cx.now(), &self.config, destination) {
            self.search(cx, destination, step);
        }
        self.start_checking(cx);
    }

    fn start_checking(&mut self, cx: &mut Context<'_>) {
        if self.next_check.is_none() {
            let period = self.config.buffer_check;
            self.next_check = Some(cx.now() + period / 4 + cx.rng().up_to(period));
        }
    }

    /// Sends something on by a route from the cache, now or when there is one.
    pub(super) fn reroute(
        &mut self,
        cx: &mut Context<'_>,
        payload: Payload,
        travelled: Path,
        salvage: u8,
    ) {
        let (now, destination) = (cx.now(), payload.destination());
        if let Some(route) = self.new_route(now, destination, &travelled, salvage) {
            return self.send_payload(cx, payload, &route, Duration::ZERO);
        } else if self.config.salvage_timeout.is_zero() || cx.links.is_congested(now) {
            return payload.discard(cx, DropReason::LinkBroken);
        }
        if self.salvage_buffer.len() >= MAX_SALVAGED
            && let Some(oldest) = self.salvage_buffer.pop_front()
        {
            oldest.payload.discard(cx, DropReason::BufferFull);
        }
        let (own, until) = (payload.source() == self.me, now + self.config.salvage_timeout);
        self.salvage_buffer.push_back(Salvage { payload, travelled, salvage, until });
        if own { self.want_route(cx, destination) } else { self.start_checking(cx) }
    }

    fn send_payload(
        &mut self,
        cx: &mut Context<'_>,
        payload: Payload,
        route: &Route,
        delay: Duration,
    ) {
        match payload {
            Payload::Packet(packet) => {
                let packet = Packet { header: DataHeader::encode(route, None), ..packet };
                self.postpone(cx, cx.now() + delay, Postponed::Packet(route.next_hop(), packet));
            }
            Payload::RoutedMessage(message) => self.send_routed_after(cx, &message, route, delay),
        }
    }

    /// Sends whatever has a route by now, `gap` apart.
    pub(super) fn release(&mut self, cx: &mut Context<'_>, gap: Duration) {
        let (now, version) = (cx.now(), self.cache.version());
        if std::mem::replace(&mut self.checked_version, version) == version {
            return;
        }
        let mut delay = Duration::ZERO;
        let routed = |&to: &Addr| self.cache.find(now, to, &[]).is_some();
        for destination in self.pending.destinations().filter(routed).collect::<Vec<_>>() {
            for mut packet in self.pending.take(destination) {
                match self.stamp(now, &mut packet) {
                    Some(hop) => self.postpone(cx, now + delay, Postponed::Packet(hop, packet)),
                    None => self.pending.hold(cx, packet),
                }
                delay += gap;
            }
        }
        for each in std::mem::take(&mut self.salvage_buffer) {
            match self.new_route(now, each.payload.destination(), &each.travelled, each.salvage) {
                Some(route) => {
                    self.send_payload(cx, each.payload, &route, delay);
                    delay += gap;
                }
                None => self.salvage_buffer.push_back(each),
            }
        }
    }

    /// The neighbours knew no way either.
    pub(super) fn abandon_one(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let oldest =
            self.salvage_buffer.iter().position(|each| each.payload.destination() == destination);
        if let Some(each) = oldest.and_then(|index| self.salvage_buffer.remove(index)) {
            each.payload.discard(cx, DropReason::LinkBroken);
        }
    }

    fn check_buffers(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        self.pending.expire(cx);
        while let Some(each) = self.salvage_buffer.pop_front_if(|each| each.until <= now) {
            each.payload.discard(cx, DropReason::LinkBroken);
        }
        self.release(cx, Duration::ZERO);

        let mut wanted: Map<_, _> =
            self.pending.destinations().map(|to| (to, Role::Source)).collect();
        for Salvage { payload, .. } in &self.salvage_buffer {
            let role = wanted.entry(payload.destination()).or_insert(Role::Relay);
            if payload.source() == self.me {
                *role = Role::Source;
            }
        }
        let period = self.config.buffer_check;
        self.next_check = (!wanted.is_empty()).then(|| now + period + cx.rng().up_to(period));
        for (target, step) in self.searches.steps(now, &self.config, wanted.into_iter()) {
            self.search(cx, target, step);
        }
    }
}
