//! Telling good links from bad: acknowledgements and the blacklist (RFC 3561, 6.8), and probes.

use std::time::Duration;

use bytes::Bytes;

use super::Aodv;
use super::neighbours::{Parked, Unacknowledged};
use super::request::Received;
use super::wire::ACKNOWLEDGEMENT;
use crate::routing::{Addr, Context, LinkEvent, Message, Time, millis, secs};

/// How long an answered unicast vouches for a link.
const CONFIRMATION: Duration = secs(2);
/// How long a request may wait for a probe's answer.
const PROBE_WAIT: Duration = millis(400);
/// Per neighbour, of parked requests and of unacknowledged replies.
const MAX_WAITING: usize = 8;
const REPLY_RESENDS: u8 = 2;
/// A link that breaks twice under data within this time is unreliable.
const FLAPPING: Duration = secs(3);
/// In blacklist timeouts. It is long because the driver does not repeat a measurement that stands.
const LOSSY_HOLD: u32 = 10;
/// The first pause between searches for a way around an unreliable link. It doubles five times.
const DETOUR_INTERVAL: Duration = millis(500);

impl Aodv {
    /// Notes a message from a neighbour, and makes sure of a route to it (6.5, 6.7).
    pub(super) fn hear(&mut self, cx: &mut Context<'_>, from: Addr) {
        let now = cx.now();
        let neighbour = self.neighbours.entry(now, from);
        if let Some(due) = &mut neighbour.hello_due {
            *due += now - neighbour.heard;
        }
        neighbour.heard = now;
        if self.config.two_way_routes
            && !neighbour.is_blacklisted(now)
            && self.table.add_neighbour(cx, from, now + self.config.active_route_timeout)
        {
            self.route_found(cx, from);
        }
    }

    pub(super) fn on_link_event(&mut self, cx: &mut Context<'_>, address: Addr, event: LinkEvent) {
        let (now, until) = (cx.now(), cx.now() + self.config.blacklist_timeout);
        let neighbour = self.neighbours.entry(now, address);
        match event {
            // There is no standby route, and a search is too dear for what may be a short stall.
            LinkEvent::Suspect => {}
            LinkEvent::Confirmed => self.confirm(cx, address),
            LinkEvent::Lost => {
                (neighbour.lost_until, neighbour.confirmed_until) = (until, Time::ZERO);
                neighbour.parked.clear();
                let carried_data = self.table.through(address).any(|(_, each)| each.is_in_use(now));
                if carried_data
                    && neighbour.broke.replace(now).is_some_and(|last| now < last + FLAPPING)
                {
                    neighbour.unreliable_until = neighbour.unreliable_until.max(until);
                }
                self.break_link(cx, address);
            }
            LinkEvent::Quality(quality) => {
                neighbour.quality = Some(quality);
                if f64::from(quality) < self.config.min_quality {
                    neighbour.unreliable_until = now + self.config.blacklist_timeout * LOSSY_HOLD;
                    neighbour.detour.get_or_insert((now, 0));
                    self.neighbours.wake_at(now);
                } else if f64::from(quality) > self.config.min_quality.midpoint(1.0) {
                    neighbour.unreliable_until = Time::ZERO;
                }
            }
        }
    }

    fn confirm(&mut self, cx: &mut Context<'_>, address: Addr) {
        self.neighbours.entry(cx.now(), address).confirmed_until = cx.now() + CONFIRMATION;
        self.release_parked(cx, address);
    }

    /// Holds a request until its link has answered a probe and `delay` has passed. Meanwhile a copy
    /// that comes another way takes its place.
    pub(super) fn park(&mut self, cx: &mut Context<'_>, received: Received, delay: Duration) {
        let (from, not_before) = (received.from, cx.now() + delay);
        let neighbour = self.neighbours.entry(cx.now(), from);
        if neighbour.parked.len() < MAX_WAITING {
            if !neighbour.is_confirmed(not_before) {
                cx.probe(from);
            }
            let expires = not_before + PROBE_WAIT;
            neighbour.parked.push(Parked { received, not_before, expires });
            self.neighbours.wake_at(if delay.is_zero() { expires } else { not_before });
        }
    }

    fn release_parked(&mut self, cx: &mut Context<'_>, address: Addr) {
        let now = cx.now();
        let neighbour = self.neighbours.entry(now, address);
        neighbour.parked.retain(|parked| now < parked.expires);
        if neighbour.is_confirmed(now) {
            let ripe: Vec<_> = neighbour.parked.extract_if(.., |it| it.not_before <= now).collect();
            ripe.into_iter().for_each(|parked| self.accept_request(cx, parked.received));
        }
    }

    /// Leaving a reply unacknowledged is how the other end of an unreliable link, which sends no
    /// data over it and so measures nothing, comes to blacklist it too.
    pub(super) fn acknowledge(&mut self, cx: &mut Context<'_>, to: Addr) {
        if !self.neighbours.get(to).is_some_and(|neighbour| neighbour.is_unreliable(cx.now())) {
            cx.send(Message::unicast(to, "rrep_ack", ACKNOWLEDGEMENT));
        }
    }

    pub(super) fn expect_acknowledgement(&mut self, now: Time, from: Addr, reply: Bytes) {
        let due = now + self.crowding.stretch(now, self.config.next_hop_wait);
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
        let neighbour = self.neighbours.entry(cx.now(), from);
        neighbour.deaf_until = Time::ZERO;
        neighbour.unacknowledged.take_if(|waiting| {
            waiting.missing -= 1;
            waiting.missing == 0
        });
        self.confirm(cx, from);
    }

    pub(super) fn blacklist_deaf(&mut self, now: Time, address: Addr) {
        self.neighbours.entry(now, address).deaf_until = now + self.config.blacklist_timeout;
    }

    pub(super) fn tend_links(&mut self, cx: &mut Context<'_>) {
        for address in self.neighbours.needing_attention(cx.now()) {
            self.check_hellos(cx, address);
            self.resend_replies(cx, address);
            self.release_parked(cx, address);
            self.seek_detours(cx, address);
        }
        self.neighbours.tidy(cx.now());
    }

    fn resend_replies(&mut self, cx: &mut Context<'_>, address: Addr) {
        let now = cx.now();
        let slot = &mut self.neighbours.entry(now, address).unacknowledged;
        let Some(mut waiting) = slot.take_if(|waiting| waiting.due <= now) else { return };
        // Behind a queue or amid floods, the answer may simply not have had its turn.
        let calm = cx.backlog() == 0 && !self.crowding.is_felt(now);
        let unanswered = calm && waiting.missing == waiting.replies.len();
        if waiting.resent < REPLY_RESENDS {
            if calm {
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
            self.blacklist_deaf(now, address);
        }
    }

    /// Looks for other ways for the data that crosses an unreliable link, which serves meanwhile.
    fn seek_detours(&mut self, cx: &mut Context<'_>, address: Addr) {
        let now = cx.now();
        let neighbour = self.neighbours.entry(now, address);
        let Some((_, tries)) = neighbour.detour.take_if(|(due, _)| *due <= now) else { return };
        if !neighbour.is_unreliable(now) {
            return;
        }
        let in_use = self.table.through(address).filter(|(_, route)| route.is_in_use(now));
        let destinations: Vec<_> = in_use.map(|(destination, _)| destination).collect();
        let tries = if destinations.is_empty() { 0 } else { tries };
        neighbour.detour = Some((now + DETOUR_INTERVAL * (1 << tries), (tries + 1).min(5)));
        for destination in destinations {
            self.seek_better_route(cx, destination, self.config.ttl_increment.saturating_mul(2));
        }
    }
}
