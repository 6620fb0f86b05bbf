//! The stack's side of the link layer: data that is sent, answers, and the driver's observations.

use std::time::Duration;

use super::interface::Interface;
use super::probe::{Env, Prober};
use super::{Action, Links, Neighbour, Observation};
use crate::routing::{Addr, LinkEvent, Packet, Rng, Time, earliest, millis};

/// The driver is asked about a neighbour that is merely heard at most this often. Measured: half or
/// twice this delivers the same.
const OBSERVATION_INTERVAL: Duration = millis(200);
/// The same without station data, where only the medium can change.
const MEDIUM_INTERVAL: Duration = millis(2000);
/// A radio spends about 20 ms on each frame for a dead link, and may have 50 of them queued.
const QUEUE_DRAINS_IN: Duration = millis(1000);
/// The driver reports every flow at least twice in this time.
const FLOW_MEMORY: Duration = millis(1000);

impl Links {
    #[inline]
    pub(in crate::routing) fn action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    #[inline]
    pub(in crate::routing) fn message_heard(&mut self, now: Time) {
        self.channel.message_heard(now);
        if self.settings.sensing.is_on_demand() && self.series.due.is_some() {
            self.series.data_seen_at = Some(now);
        }
    }

    /// Whether an ARP reply could be so late that the kernel gives up on it.
    pub(in crate::routing) fn is_loaded(&self, now: Time, backlog: usize) -> bool {
        self.channel.is_loaded(now, backlog)
    }

    /// Whether the driver tells what becomes of frames to a neighbour.
    pub(in crate::routing) fn has_counters(&self, neighbour: Addr) -> bool {
        self.get(neighbour).is_some_and(|each| each.prober.has_counters() && !each.has_failed())
    }

    pub(in crate::routing) fn heard_since(&self, neighbour: Addr, since: Time) -> bool {
        self.get(neighbour).and_then(Neighbour::heard_at).is_some_and(|at| at >= since)
    }

    pub(in crate::routing) fn wants_observation(&self, now: Time, from: Addr, on: u32) -> bool {
        (self.config.link_airtime || self.config.link_station_data)
            && self.get(from).and_then(|each| each.link_on(on)).is_none_or(|link| {
                let changes = link.airtime.signal_dbm().is_some();
                let interval = if changes { OBSERVATION_INTERVAL } else { MEDIUM_INTERVAL };
                link.observed_at.is_none_or(|at| now >= at + interval)
            })
    }

    pub(in crate::routing) fn observe(
        &mut self,
        now: Time,
        address: Addr,
        interface: u32,
        mut seen: Observation,
    ) {
        let Some(index) = self.admit(address) else { return };
        seen.station = seen.station.filter(|_| self.config.link_station_data);
        let Some(link) = self.table[index].link_mut(interface) else { return };
        let interface = link.interface;
        link.observed_at = Some(now);
        let driver = self.interfaces.get_mut(interface);
        driver.aggregates |= seen.station.is_some_and(|station| station.aggregates);
        // On the move each hop is another link that can break, so its whole overhead is counted.
        let aggregates = driver.aggregates && !self.series.is_moving(now);
        if link.airtime.observe(now, seen, &Interface { aggregates, ..*driver }) {
            self.link_moved(now);
        }
        if interface == self.table[index].link.interface
            && self
                .with_prober(now, index, |prober, env| prober.observe(env, seen.station.as_ref()))
        {
            self.copies.confirm(address);
        }
        self.wake_series(now, index);
        self.update_neighbour(now, index);
    }

    pub(super) fn wake_series(&mut self, now: Time, index: usize) {
        let neighbour = &self.table[index];
        if self.series.due.is_none()
            && neighbour.links().any(|link| self.needs_series(now, neighbour, link))
        {
            self.series.wake(now);
        }
    }

    /// Data is going to `neighbour`, and more is expected until `until`.
    pub(in crate::routing) fn watch(&mut self, now: Time, neighbour: Addr, until: Time) {
        self.series.data_seen_at = Some(now);
        self.on_prober(now, neighbour, |prober, env| prober.watch(env, until));
    }

    /// As [`Links::watch`], for a packet that is then kept until the link is known to work.
    pub(in crate::routing) fn watch_packet(
        &mut self,
        now: Time,
        neighbour: Addr,
        packet: &Packet,
        late_at: Time,
    ) {
        self.series.data_seen_at = Some(now);
        let in_doubt = self.on_prober(now, neighbour, |prober, env| {
            prober.watch(env, now);
            prober.is_in_doubt(env)
        });
        if self.channel.has_room_for_copy(now) && in_doubt == Some(true) {
            self.copies.keep(neighbour, Packet { late_at, ..packet.clone() });
        }
    }

    pub(in crate::routing) fn data_received(&mut self, now: Time, neighbour: Addr) {
        if self.settings.sensing.has_hellos()
            && let Some(neighbour) = self.table.get_mut(&neighbour)
        {
            neighbour.upstream_until = now + FLOW_MEMORY;
        }
    }

    /// The neighbours that also need a unicast copy of an update: those that send us data, while a
    /// link is failing. In ad hoc mode a broadcast queues behind the frames for the dead link, and
    /// would arrive half a second late.
    pub(in crate::routing) fn upstream_neighbours(&self, now: Time) -> impl Iterator<Item = Addr> {
        let blocked = (now < self.channel.blocked_until).then(|| self.iter()).into_iter().flatten();
        blocked
            .filter(move |(_, each)| now < each.upstream_until)
            .filter(|(_, each)| each.cost().is_some() && !each.is_suspect())
            .map(|(address, _)| address)
    }

    /// What may have been lost on the way to `neighbour`.
    pub(in crate::routing) fn take_copies(&mut self, neighbour: Addr) -> Vec<Packet> {
        self.copies.take(neighbour)
    }

    /// The packets to send again, now that a probe has been answered after so many `failures`.
    pub(in crate::routing) fn take_failed(
        &mut self,
        neighbour: Addr,
        failures: u32,
    ) -> Vec<Packet> {
        if failures == 0 && self.has_counters(neighbour) {
            self.copies.confirm(neighbour);
            return Vec::new();
        }
        // The driver does not say which frames failed, but the oldest have had most time to.
        self.copies.take(neighbour).into_iter().take(failures as usize).collect()
    }

    /// Whether a packet that has made the link suspect is to be routed anew: the driver's counters
    /// leave no doubt which it was, and the protocol may have a standby.
    pub(in crate::routing) fn may_recall(&self, neighbour: Addr) -> bool {
        self.settings.sensing.has_hellos()
            && self.channel.is_quick()
            && self.has_counters(neighbour)
            && self.copies.count(neighbour) <= 1
    }

    pub(in crate::routing) fn keep_copy(&mut self, neighbour: Addr, packet: Packet) {
        self.copies.keep(neighbour, packet);
    }

    /// Probes now, and reports the outcome even if it is good.
    pub(in crate::routing) fn check(&mut self, now: Time, neighbour: Addr) {
        self.on_prober(now, neighbour, Prober::check);
    }

    /// A frame that will be answered has gone to `neighbour`, and serves as the first probe.
    pub(in crate::routing) fn expect_answer(&mut self, now: Time, neighbour: Addr) {
        self.on_prober(now, neighbour, Prober::expect_answer);
    }

    /// In the tunnel only the daemon's own answer proves a wired link, and `is_proof` is false.
    pub(in crate::routing) fn probe_answered(
        &mut self,
        now: Time,
        from: Addr,
        interface: u32,
        is_proof: bool,
    ) {
        let Some((index, _, neighbour)) = self.table.get_full(&from) else { return };
        let is_in_use = neighbour.link.is_on(interface);
        let is_proof = is_in_use && (is_proof || neighbour.link.is_radio());
        // An answer does not name its probe. A check comes first, so that a lost train stays lost.
        let is_checking = is_proof && neighbour.prober.check_began().is_some();
        if (is_checking || !self.series_answered(now, index, interface)) && is_proof {
            self.with_prober(now, index, Prober::probe_answered);
        }
    }

    pub(in crate::routing) fn acknowledged(
        &mut self,
        now: Time,
        neighbour: Addr,
        rtt: Duration,
        losses: u32,
    ) {
        self.series.data_seen_at = Some(now);
        self.on_prober(now, neighbour, |prober, env| prober.answered(env, rtt, losses));
    }

    /// The driver has its own proof that a neighbour is gone.
    pub(in crate::routing) fn declare_lost(&mut self, neighbour: Addr) {
        self.actions.push_back(Action::Report(neighbour, LinkEvent::Lost));
    }

    /// Takes in an [`Action::Report`], and queues what the protocol is to be told.
    pub(in crate::routing) fn accept(
        &mut self,
        now: Time,
        rng: &mut Rng,
        neighbour: Addr,
        finding: LinkEvent,
    ) {
        if self.settings.sensing.is_on_demand() {
            self.events.push_back((neighbour, finding));
        }
        let Some(index) = self.table.get_index_of(&neighbour) else { return };
        if matches!(finding, LinkEvent::Suspect | LinkEvent::Lost)
            && self.table[index].link.is_radio()
        {
            self.channel.blocked_until = now + QUEUE_DRAINS_IN;
        }
        if finding == LinkEvent::Lost {
            self.table[index].prober.reset(self.channel.rtt);
            // A radio link fades before it breaks, and may come back sound. A lossy wire stays lossy.
            let link = &mut self.table[index].link;
            link.delivery = if link.is_radio() { Default::default() } else { link.delivery };
        } else if finding == LinkEvent::Suspect {
            self.fail_over(now, neighbour);
        }
        if self.settings.heeds_probes {
            self.apply(now, rng, index, finding);
        }
    }

    pub(super) fn tick_probers(&mut self, now: Time, backlog: usize) {
        let oldest = self.table.values().filter_map(|each| each.prober.check_began()).min();
        self.next_probe = None;
        for index in 0..self.table.len() {
            if self.table[index].prober.deadline(&self.config).is_some() {
                self.with_prober(now, index, |prober, env| prober.tick(env, backlog, oldest));
            }
        }
    }

    /// `None` if the table has no room for the neighbour.
    fn on_prober<R>(
        &mut self,
        now: Time,
        neighbour: Addr,
        act: impl FnOnce(&mut Prober, &mut Env<'_>) -> R,
    ) -> Option<R> {
        let index = self.admit(neighbour)?;
        Some(self.with_prober(now, index, act))
    }

    pub(super) fn with_prober<R>(
        &mut self,
        now: Time,
        index: usize,
        act: impl FnOnce(&mut Prober, &mut Env<'_>) -> R,
    ) -> R {
        let Self { table, config, channel, interfaces, actions, .. } = self;
        let (neighbour, failed) = (table.keys()[index], table[index].has_failed());
        let Neighbour { prober, link, .. } = &mut table[index];
        let interface = interfaces.get_mut(link.interface);
        let slowness = interface.slowness().filter(|_| link.is_radio());
        let stretched = slowness.map(|factor| config.stretched(factor));
        let config = stretched.as_ref().unwrap_or(config);
        let mut env =
            Env { now, neighbour, failed, link, interface, slowness, config, channel, actions };
        let outcome = act(prober, &mut env);
        self.next_probe = earliest([self.next_probe, prober.deadline(config)]);
        self.deadline = earliest([self.deadline, self.next_probe]);
        outcome
    }
}
