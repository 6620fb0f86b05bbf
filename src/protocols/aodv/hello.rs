//! Hellos (RFC 3561, 6.9), and what a node says when it starts and stops (6.13).

use std::time::Duration;

use super::Aodv;
use super::neighbours::NeighbourState;
use super::table::{Cost, Offer};
use super::wire::{Reply, RouteError, whole_millis};
use crate::routing::link::{CAPACITY, HELLO_SPACING, Neighbour};
use crate::routing::{Addr, Context, Message, Time, millis, secs};

/// HELLO_INTERVAL of RFC 3561, 10. Any other is announced in an extension.
const USUAL_INTERVAL: Duration = secs(1);
/// Keeps a bad `hello_interval`, ours or a neighbour's, from making a busy loop.
const MIN_INTERVAL: Duration = millis(10);
/// Broadcasts are not acknowledged. At 10% loss, one neighbour in a thousand misses all three.
const START_NOTICES: u32 = 3;

#[derive(Debug)]
pub(super) struct Hellos {
    pub due: Time,
    /// Until when this node is part of an active route.
    active_until: Time,
    pub last_broadcast: Time,
}

impl Hellos {
    pub const SILENT: Self =
        Self { due: Time::NEVER, active_until: Time::ZERO, last_broadcast: Time::ZERO };
}

impl Aodv {
    /// Starts sending hellos, since this node is on an active route.
    pub(super) fn stay_active(&mut self, cx: &mut Context<'_>) {
        self.hellos.active_until = cx.now() + self.config.active_route_timeout;
        if self.hellos.due == Time::NEVER && !self.config.hello_interval.is_zero() {
            let delay = cx.rng().up_to(self.config.hello_interval / 2);
            self.hellos.due = (cx.now() + delay).max(self.silent_until);
        }
    }

    pub(super) fn send_hello(&mut self, cx: &mut Context<'_>) {
        let (now, interval) = (cx.now(), self.config.hello_interval.max(MIN_INTERVAL));
        let interval = interval.max(HELLO_SPACING * cx.links.len().min(CAPACITY) as u32);
        if now >= self.hellos.active_until {
            self.hellos.due = Time::NEVER;
            return;
        }
        // Any broadcast replaces a hello. On a congested channel none is sent, since the MAC's
        // acknowledgements show the link.
        if cx.links.is_congested(now) {
            self.hellos.last_broadcast = now;
        } else if now >= self.hellos.last_broadcast + interval / 2 {
            let lifetime = whole_millis(interval * self.config.allowed_hello_loss.into());
            let mut hello = Reply::new(self.me, self.sequence, self.me, lifetime);
            hello.extensions.hello_interval_ms =
                (interval != USUAL_INTERVAL).then(|| whole_millis(interval));
            cx.send(Message::broadcast("hello", hello.encode()));
            self.hellos.last_broadcast = now;
        }
        self.hellos.due = self.hellos.last_broadcast + cx.rng().jittered(interval);
    }

    pub(super) fn on_hello(&mut self, cx: &mut Context<'_>, from: Addr, hello: &Reply) {
        let now = cx.now();
        let lifetime = millis(match hello.extensions.hello_interval_ms {
            Some(interval) => u64::from(interval) * u64::from(self.config.allowed_hello_loss),
            None => hello.lifetime_ms.into(),
        });
        self.hear(cx, from);
        let silence = lifetime.max(MIN_INTERVAL);
        let overdue = now + silence;
        self.neighbours.entry(now, from).hello_due = Some((overdue, silence));
        // A hello does not show that the link works both ways, so it displaces no longer route.
        let direct = self.table.valid(from).map(|route| route.next_hop == from);
        if direct.unwrap_or_else(|| self.deserves_direct_route(cx, from)) {
            let offer = Offer {
                destination: from,
                next_hop: from,
                sequence: hello.destination_sequence,
                cost: Cost::DIRECT,
                prefix_size: 0,
                lifetime,
            };
            self.learn(cx, &offer);
        }
        self.neighbours.wake_at(overdue);
    }

    /// Missed hellos only start a probe, since broadcasts are the first frames to be lost on a busy
    /// channel.
    pub(super) fn check_hellos(&mut self, cx: &mut Context<'_>, address: Addr) {
        let now = cx.now();
        let Some(NeighbourState { hello_due, .. }) = self.neighbours.get_mut(address) else {
            return;
        };
        let Some((_, silence)) = hello_due.take_if(|(due, _)| *due <= now) else { return };
        // Any other message does a hello's job.
        let heard_at = cx.links.get(address).and_then(Neighbour::heard_at).unwrap_or_default();
        if now < heard_at + silence {
            *hello_due = Some((heard_at + silence, silence));
        } else if !self.flood_control.was_active_lately(now)
            && self.table.through(address).any(|(to, route)| to != address || route.is_in_use(now))
        {
            cx.probe(address);
        }
    }

    /// Replaces the RFC's wait of a whole `delete_period` after a start. The node tells its
    /// neighbours to drop their routes through it. In case one misses that, it stays silent until
    /// old messages have died out, and then for a while accepts only replies from the destination
    /// itself.
    pub(super) fn start(&mut self, cx: &mut Context<'_>) {
        // Ids used before a restart may still be in other nodes' caches.
        self.request_id = cx.rng().bits() as u32;
        let wait = self.config.reboot_wait;
        if wait.is_zero() {
            return;
        }
        self.silent_until = cx.now() + wait;
        self.table.forgetful_until = self.silent_until + self.config.delete_period;
        let slot = wait.min(secs(1)) / (START_NOTICES + 1);
        for notice in 0..START_NOTICES {
            let delay = slot * notice + cx.rng().up_to(slot);
            cx.send(self.self_error().after(delay));
        }
    }

    /// An error that names its own sender.
    pub(super) fn self_error(&self) -> Message {
        let error = RouteError { no_delete: false, unreachable: vec![(self.me, self.sequence)] };
        Message::broadcast("rerr", error.encode())
    }
}
