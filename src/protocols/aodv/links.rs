//! Telling good links from bad: acknowledgements and the blacklist (RFC 3561, 6.8), and probes.

use std::time::Duration;

use bytes::Bytes;

use super::Aodv;
use super::neighbours::{Deferred, Unacknowledged};
use super::request::Received;
use super::wire::ACKNOWLEDGEMENT;
use crate::routing::link::Neighbour;
use crate::routing::{Addr, Context, LinkEvent, Message, Time, millis, secs};

/// A link that has answered a unicast needs no probe for this long. Measured: half or twice this
/// delivers the same.
const CONFIRMATION: Duration = secs(2);
/// How long a request waits for a probe's answer: more than `link_timeout`. Measured: half or twice
/// this delivers the same.
const PROBE_WAIT: Duration = millis(400);
/// Per neighbour, of deferred requests and of unacknowledged replies.
const MAX_WAITING: usize = 8;
/// One lost frame would otherwise cost a whole ring. As RREQ_RETRIES in RFC 3561, 10.
const REPLY_RESENDS: u8 = 2;
/// The first pause between searches for a way around a slow or lossy link. It doubles five times.
/// Measured: with half this, AODV delivers 0.4 points less on 802.11g.
const DETOUR_INTERVAL: Duration = millis(500);

fn is_confirmed(cx: &Context<'_>, address: Addr, at: Time) -> bool {
    let confirmed = cx.links.get(address).and_then(Neighbour::confirmed_at);
    confirmed.is_some_and(|then| at < then + CONFIRMATION)
}

impl Aodv {
    /// Notes a message from a neighbour, and makes sure of a route to it (6.5, 6.7).
    pub(super) fn hear(&mut self, cx: &mut Context<'_>, from: Addr) {
        cx.heard(from);
        if self.config.two_way_routes
            && self.deserves_direct_route(cx, from)
            && self.table.add_neighbour(cx, from, cx.now() + self.config.active_route_timeout)
        {
            self.route_found(cx, from);
        }
    }

    /// Whether to route to a neighbour directly. If not, route discovery finds the best way.
    pub(super) fn deserves_direct_route(&self, cx: &Context<'_>, address: Addr) -> bool {
        !self.is_blacklisted(cx, address) && !cx.links.get(address).is_some_and(Neighbour::is_slow)
    }

    /// Whether a link is lossy or keeps breaking.
    fn is_unreliable(&self, now: Time, link: &Neighbour) -> bool {
        link.is_held_down(now) || f64::from(link.quality()) < self.config.min_quality
    }

    pub(super) fn is_blacklisted(&self, cx: &Context<'_>, address: Addr) -> bool {
        let (now, timeout) = (cx.now(), self.config.blacklist_timeout);
        let in_trouble = |link: &Neighbour| {
            link.lost_at().is_some_and(|at| now < at + timeout)
                || link.is_one_way(now)
                || self.is_unreliable(now, link)
        };
        !timeout.is_zero() && cx.links.get(address).is_some_and(in_trouble)
    }

    fn needs_detour(&self, cx: &Context<'_>, address: Addr) -> bool {
        cx.links.get(address).is_some_and(|it| it.is_slow() || self.is_unreliable(cx.now(), it))
    }

    /// Data is crossing the link to `address`.
    pub(super) fn watch_next_hop(&mut self, cx: &Context<'_>, address: Addr) {
        if !self.config.blacklist_timeout.is_zero() && self.needs_detour(cx, address) {
            let (due, _) =
                *self.neighbours.entry(cx.now(), address).detour.get_or_insert((cx.now(), 0));
            self.neighbours.wake_at(due);
        }
    }

    pub(super) fn on_link_event(&mut self, cx: &mut Context<'_>, address: Addr, event: LinkEvent) {
        match event {
            LinkEvent::Confirmed => self.release_deferred(cx, address),
            LinkEvent::Lost => {
                self.neighbours.get_mut(address).into_iter().for_each(|each| each.deferred.clear());
                self.break_link(cx, address);
            }
            // AODV has no standby route, and a flood costs too much for what may be a short stall.
            _ => {}
        }
    }

    /// Defers a request by `delay`, and with `needs_proof` until its link has answered a probe. A
    /// copy that arrives by another link meanwhile is handled instead.
    pub(super) fn defer(
        &mut self,
        cx: &mut Context<'_>,
        received: Received,
        delay: Duration,
        needs_proof: bool,
    ) {
        let (from, not_before) = (received.from, cx.now() + delay);
        let needs_proof = needs_proof && !is_confirmed(cx, from, not_before);
        let state = self.neighbours.entry(cx.now(), from);
        let is_full = state.deferred.len() >= MAX_WAITING;
        if !needs_proof && (delay.is_zero() || is_full) {
            self.accept_request(cx, received);
        } else if !is_full {
            if needs_proof {
                cx.probe(from);
            }
            let expires = not_before + PROBE_WAIT;
            state.deferred.push(Deferred { received, needs_proof, not_before, expires });
            self.neighbours.wake_at(if delay.is_zero() { expires } else { not_before });
        }
    }

    fn release_deferred(&mut self, cx: &mut Context<'_>, address: Addr) {
        let Some(state) = self.neighbours.get_mut(address) else { return };
        let (now, confirmed) = (cx.now(), is_confirmed(cx, address, cx.now()));
        state.deferred.retain(|deferred| now < deferred.expires);
        let is_ready = |it: &mut Deferred| it.not_before <= now && (confirmed || !it.needs_proof);
        let ready: Vec<_> = state.deferred.extract_if(.., is_ready).collect();
        ready.into_iter().for_each(|deferred| self.accept_request(cx, deferred.received));
    }

    /// Sends a RREP-ACK, unless the link is unreliable. The other end sends no data over the link
    /// and cannot measure it, so the missing RREP-ACK is what makes it blacklist us.
    pub(super) fn acknowledge(&mut self, cx: &mut Context<'_>, to: Addr) {
        if !cx.links.get(to).is_some_and(|link| self.is_unreliable(cx.now(), link)) {
            cx.send(Message::unicast(to, "rrep_ack", ACKNOWLEDGEMENT));
        }
    }

    pub(super) fn expect_acknowledgement(&mut self, now: Time, from: Addr, reply: Bytes) {
        let due = now + self.flood_control.stretch(now, self.config.next_hop_wait);
        let waiting = self.neighbours.entry(now, from).unacknowledged.get_or_insert_with(|| {
            Unacknowledged { replies: Vec::new(), missing: 0, resent: 0, due }
        });
        if waiting.replies.len() < MAX_WAITING {
            waiting.replies.push(reply);
            waiting.missing += 1;
        }
        self.neighbours.wake_at(due);
    }

    pub(super) fn on_acknowledgement(&mut self, cx: &mut Context<'_>, from: Addr) {
        let state = self.neighbours.entry(cx.now(), from);
        state.unacknowledged.take_if(|waiting| {
            waiting.missing -= 1;
            waiting.missing == 0
        });
        cx.link_confirmed(from);
        cx.link_is_one_way(from, Time::ZERO);
        self.release_deferred(cx, from);
    }

    pub(super) fn blacklist(&self, cx: &mut Context<'_>, address: Addr) {
        cx.link_is_one_way(address, cx.now() + self.config.blacklist_timeout);
    }

    pub(super) fn serve_neighbour_timers(&mut self, cx: &mut Context<'_>) {
        for address in self.neighbours.needing_attention(cx.now()) {
            self.check_hellos(cx, address);
            self.resend_replies(cx, address);
            self.release_deferred(cx, address);
            self.seek_detours(cx, address);
        }
        self.neighbours.tidy(cx.now());
    }

    fn resend_replies(&mut self, cx: &mut Context<'_>, address: Addr) {
        let now = cx.now();
        let Some(state) = self.neighbours.get_mut(address) else { return };
        let slot = &mut state.unacknowledged;
        let Some(mut waiting) = slot.take_if(|waiting| waiting.due <= now) else { return };
        // With a backlog or during floods, the acknowledgement may only be queued.
        let is_quiet = cx.backlog() == 0 && !self.flood_control.is_active(now);
        let unanswered = is_quiet && waiting.missing == waiting.replies.len();
        if waiting.resent < REPLY_RESENDS {
            if is_quiet {
                for reply in &waiting.replies {
                    let message = Message::unicast(address, "rrep", reply.clone());
                    cx.send(message.with_ttl(self.config.net_diameter));
                }
                waiting.missing = waiting.replies.len();
            }
            waiting.resent += 1;
            waiting.due = now + self.config.next_hop_wait * (1 << waiting.resent);
            *slot = Some(waiting);
        }
        if unanswered {
            self.blacklist(cx, address);
        }
    }

    /// Searches for routes around a slow or unreliable link, which stays in use meanwhile.
    fn seek_detours(&mut self, cx: &mut Context<'_>, address: Addr) {
        let (now, needed) = (cx.now(), self.needs_detour(cx, address));
        let Some(state) = self.neighbours.get_mut(address) else { return };
        let Some((_, tries)) = state.detour.take_if(|(due, _)| *due <= now) else { return };
        let in_use = self.table.through(address).filter(|(_, route)| route.is_in_use(now));
        let destinations: Vec<_> = in_use.map(|(destination, _)| destination).collect();
        if !needed || destinations.is_empty() {
            return;
        }
        state.detour = Some((now + DETOUR_INTERVAL * (1 << tries), (tries + 1).min(5)));
        for destination in destinations {
            self.seek_better_route(cx, destination, self.config.ttl_increment.saturating_mul(2));
        }
    }
}
