//! When to send updates, and what goes into them.

use std::time::Duration;

use super::Dsdv;
use super::config::Config;
use super::triggers::Triggers;
use super::wire::{self, Entry, Metric, Preamble};
use crate::routing::{Addr, Context, Message, RateLimit, Sequence, Time, earliest, secs};
use crate::routing::{UpdateTimer, explain};

/// For this long after its start, a node asks new neighbours for their tables. Measured: half or
/// twice this delivers the same.
const NEWCOMER_FOR: Duration = secs(5);

/// The least period, for each pair of nodes that hear each other. In a period each sends its route to
/// the other twice, in 0.2 ms at 1 Mb/s, so these entries take 3% of such a channel at most.
const PERIOD_PER_PAIR: Duration = Duration::from_micros(6400);

#[derive(Debug)]
pub(super) struct Schedule {
    started_at: Time,
    next_dump: Time,
    /// When the sequence number was last raised.
    sequence_raised_at: Time,
    /// Without hellos, what triggers updates.
    triggers: Triggers,
    timer: UpdateTimer,
    /// When to pass requests on, if any still need it.
    relay: Option<Time>,
    /// A new neighbour needs the whole table.
    dump_owed: bool,
    dump_limit: RateLimit,
    /// Limits the full dumps that correct a retraction of this node. Two nodes could otherwise
    /// correct each other for ever.
    correction_limit: RateLimit,
}

impl Schedule {
    pub fn new() -> Self {
        Self {
            started_at: Time::ZERO,
            next_dump: Time::NEVER,
            sequence_raised_at: Time::ZERO,

            triggers: Triggers::default(),
            timer: UpdateTimer::default(),
            relay: None,

            dump_owed: false,
            dump_limit: RateLimit::new(secs(1), 3),
            correction_limit: RateLimit::new(secs(1), 20),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([Some(self.next_dump), self.triggers.deadline(), self.timer.due, self.relay])
    }
}

pub(super) fn neighbour_count(cx: &Context<'_>) -> u32 {
    cx.links.count_usable() as u32
}

impl Dsdv {
    pub(super) fn start(&mut self, cx: &mut Context<'_>) {
        self.schedule.started_at = cx.now();
        self.schedule.next_dump = cx.now() + cx.rng().up_to(self.config.first_dump);
        cx.start_hellos();
    }

    pub(super) fn stop(&mut self, cx: &mut Context<'_>) {
        if self.config.beacons {
            let preamble = Preamble { hello: Some(cx.farewell()), newcomer: false };
            for bytes in wire::encode(preamble, &[], cx.max_message()) {
                cx.send(Message::broadcast("farewell", bytes));
            }
        }
    }

    /// Has a changed route go out once it has settled: with a hello, or else in an update of its own.
    pub(super) fn announce(&mut self, destination: Addr) {
        if let Some(route) = self.table.get(destination).filter(|_| !self.config.beacons) {
            self.schedule.triggers.set(destination, route.quiet_until);
        }
    }

    /// Announces a route whether or not it has changed or settled.
    pub(super) fn advertise_again(&mut self, now: Time, destination: Addr) {
        let Some(route) = self.table.get_mut(destination) else { return };
        route.quiet_until = now;
        self.table.changed(destination).cost = true;
        self.announce(destination);
    }

    /// Triggers an update as soon as the gap between them allows.
    pub(super) fn trigger_update(&mut self, cx: &mut Context<'_>) {
        self.schedule.timer.trigger(cx, self.config.jitter);
    }

    /// Schedules relayed requests. The jitter grows with the neighbours, so that the first relay is
    /// heard and the others are cancelled.
    pub(super) fn plan_relay(&mut self, cx: &mut Context<'_>) {
        if self.schedule.relay.is_none() {
            let allowed = cx.now().max(self.schedule.timer.allowed_from);
            let spread = self.config.jitter * neighbour_count(cx).div_ceil(4);
            self.schedule.relay = Some(allowed + cx.rng().up_to(spread));
        }
    }

    /// Sends the table to a neighbour that is unlikely to know much of it.
    pub(super) fn trigger_full_dump(&mut self, cx: &mut Context<'_>) {
        if self.config.beacons {
            self.schedule.dump_owed = true;
            self.trigger_update(cx);
        }
    }

    /// A neighbour has advertised its route to this node.
    pub(super) fn on_route_to_self(&mut self, cx: &mut Context<'_>, metric: Metric) {
        let lead = metric.sequence.ahead_of(self.sequence);
        if !self.config.requests {
            if !metric.is_finite() && self.schedule.correction_limit.allow(cx.now()) {
                self.schedule.next_dump = cx.now();
            }
        } else if lead > 1 {
            // The number is from before a restart. Until ours is newer, nobody will believe it.
            self.raise_sequence(cx.now(), (metric.sequence | 1).wrapping_add(1));
            self.trigger_update(cx);
        } else if lead == 1 && cx.now() >= self.schedule.sequence_raised_at + self.period(cx) / 2 {
            self.raise_sequence(cx.now(), self.sequence.wrapping_add(2));
        }
    }

    pub(super) fn raise_sequence(&mut self, now: Time, sequence: u32) {
        (self.sequence, self.schedule.sequence_raised_at) = (sequence, now);
    }

    pub(super) fn send_what_is_due(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        if self.schedule.next_dump <= now {
            self.send_periodic_dump(cx);
        }
        let relays = self.schedule.relay.take_if(|at| *at <= now).is_some();
        if relays && self.requests.has_outgoing() {
            self.schedule.timer.due = Some(now);
        }
        if self.schedule.timer.due.is_some_and(|at| at <= now) {
            self.send_triggered_update(cx);
        }
        while let Some(destination) = self.schedule.triggers.pop(now) {
            let allowed = self.schedule.timer.allowed_from;
            if allowed <= now {
                self.send_triggered_update(cx);
            } else {
                // All timers that would expire before the gap ends are replaced by one.
                while self.schedule.triggers.pop(allowed).is_some() {}
                self.schedule.triggers.set(destination, allowed);
            }
        }
        if cx.hello_is_due() {
            self.send_changes(cx, "beacon");
        }
    }

    fn period(&self, cx: &Context<'_>) -> Duration {
        self.config.period.max(PERIOD_PER_PAIR * cx.links.crowd().pow(2))
    }

    fn send_periodic_dump(&mut self, cx: &mut Context<'_>) {
        let (now, period) = (cx.now(), self.period(cx));
        if self.config.route_periods > 0 {
            for destination in self.table.expire(now, period * self.config.route_periods) {
                explain!(cx, destination, "route expired: its next hop has not repeated it");
                self.break_route(cx, destination);
            }
        }
        self.raise_sequence(now, self.sequence.wrapping_add(2));
        self.schedule.next_dump = now + cx.rng().jittered(period);
        self.send_table(cx);
        self.start_gap(cx);
    }

    fn send_triggered_update(&mut self, cx: &mut Context<'_>) {
        let (now, is_urgent) = (cx.now(), self.schedule.timer.due.take().is_some());
        let changes = self.table.count_changes(now);
        if self.config.promote_updates && changes > 3 && 3 * changes > self.table.len() + 1 {
            self.send_periodic_dump(cx);
        } else if changes > 0 || is_urgent {
            self.send_changes(cx, "update");
            self.start_gap(cx);
        }
    }

    fn start_gap(&mut self, cx: &Context<'_>) {
        let Config { trigger_share, trigger_gap, .. } = self.config;
        self.schedule.timer.charge(cx, trigger_share);
        self.schedule.timer.pause(cx, trigger_share, trigger_gap);
    }

    fn send_table(&mut self, cx: &mut Context<'_>) {
        self.schedule.dump_owed = false;
        let mut entries = Vec::with_capacity(self.table.len() + 1);
        entries.push(Entry::Route(self.me, Metric::origin(self.sequence)));
        self.table.write_all(cx.now(), &mut entries);
        self.send(cx, "full_dump", entries);
    }

    fn send_changes(&mut self, cx: &mut Context<'_>, kind: &'static str) {
        if self.schedule.dump_owed && self.schedule.dump_limit.allow(cx.now()) {
            return self.send_table(cx);
        }
        let mut entries = Vec::new();
        if self.config.beacons || self.config.requests {
            entries.push(Entry::Route(self.me, Metric::origin(self.sequence)));
        }
        // Hellos come too often to repeat every change since the last dump.
        self.table.write_changes(cx.now(), !self.config.beacons, &mut entries);
        self.send(cx, kind, entries);
    }

    fn send(&mut self, cx: &mut Context<'_>, kind: &'static str, mut entries: Vec<Entry>) {
        (self.schedule.timer.due, self.schedule.relay) = (None, None);
        entries.extend(self.requests.take_outgoing());
        let (mut preamble, mut delay) = (Preamble::default(), Duration::ZERO);
        if self.config.beacons {
            preamble.hello = Some(cx.hello());
            preamble.newcomer = cx.now() < self.schedule.started_at + NEWCOMER_FOR;
        } else {
            delay = cx.rng().up_to(self.config.jitter);
        }
        for bytes in wire::encode(preamble, &entries, cx.max_message()) {
            cx.send(Message::broadcast(kind, bytes).after(delay));
        }
    }
}
