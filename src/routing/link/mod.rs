//! The link layer: who is a neighbour, and what the link to it costs. Every protocol uses this one table.
//!
//! A link is a neighbour on one interface (`row.rs`). Its cost is measured (`schedule.rs`), and of
//! several links to one neighbour the best is used (`choice.rs`).
//!
//! The stack feeds the table with the driver's observations, the answers to probes and the passing of
//! time (`watch.rs`). The protocol passes on the hellos that ride on its messages (`sensing.rs`), looks
//! neighbours up through `Context::links`, and is told of changes by `Event::Link`.

mod airtime;
mod broadcasts;
mod channel;
mod choice;
mod config;
mod copies;
mod cost;
mod floods;
mod hello;
mod hello_timer;
mod interface;
mod interfaces;
mod measure;
mod neighbour;
mod observation;
mod probe;
mod row;
mod schedule;
mod sensing;
mod series;
mod state;
#[cfg(test)]
mod tests;
mod transit;
mod turnover;
mod watch;

use std::collections::VecDeque;

#[cfg(any(test, fuzzing))]
pub(super) use airtime::by_signal;
use channel::Channel;
pub(crate) use config::{LinkConfig, Sensing, Settings};
use copies::Copies;
pub(crate) use cost::{Relaying, Scale, extend_path, multiply, units};
pub(crate) use hello::Hello;
pub(super) use hello::{Tag, tag};
pub(crate) use hello_timer::HELLO_SPACING;
use interfaces::Interfaces;
pub(crate) use neighbour::Neighbour;
pub(super) use observation::Action;
pub(crate) use observation::{
    ANY_INTERFACE, Arrival, LinkInfo, Medium, Observation, Probe, ProbeFrame, Station,
};
use probe::Prober;
use schedule::Schedule;
use sensing::Hellos;
use turnover::Turnover;

use super::{Addr, LinkEvent, Map, Time, earliest};

/// The most neighbours that are remembered, usable or not.
pub(crate) const CAPACITY: usize = 256;
/// The same on demand, where a neighbour costs the protocol nothing.
const ON_DEMAND_CAPACITY: usize = 1024;

#[derive(Debug)]
#[repr(C)] // Every message touches the first four fields.
pub(crate) struct Links {
    channel: Channel,
    /// The earliest deadline of any part. It may be too early, never too late.
    deadline: Option<Time>,
    actions: VecDeque<Action>,
    /// For the protocol.
    events: VecDeque<(Addr, LinkEvent)>,
    config: LinkConfig,
    settings: Settings,
    me: Addr,
    table: Map<Addr, Neighbour>,
    hellos: Hellos,
    turnover: Turnover,
    /// No neighbour's state needs attention before this time.
    next_sweep: Time,
    /// No prober needs attention before this time.
    next_probe: Option<Time>,
    interfaces: Interfaces,
    series: Schedule,
    copies: Copies,
    relaying: Relaying,
}

impl Links {
    pub(super) fn new(me: Addr, config: LinkConfig, settings: Settings) -> Self {
        Self {
            channel: Channel::default(),
            deadline: None,
            actions: VecDeque::new(),
            events: VecDeque::new(),
            copies: Copies::new(config.link_copies),
            config,
            settings,
            me,
            table: Map::default(),
            hellos: Hellos::new(settings.sensing),
            turnover: Turnover::default(),
            next_sweep: Time::NEVER,
            next_probe: None,
            interfaces: Interfaces::default(),
            series: Schedule::new(me),
            relaying: Relaying::Works,
        }
    }

    pub(crate) fn get(&self, address: Addr) -> Option<&Neighbour> {
        self.table.get(&address)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Addr, &Neighbour)> {
        self.table.iter().map(|(&address, neighbour)| (address, neighbour))
    }

    /// How many neighbours are remembered, usable or not.
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// `None` unless the neighbour is usable.
    pub(crate) fn cost(&self, address: Addr) -> Option<u8> {
        self.get(address)?.cost()
    }

    pub(crate) fn is_usable(&self, address: Addr) -> bool {
        self.cost(address).is_some()
    }

    pub(crate) fn is_suspect(&self, address: Addr) -> bool {
        self.get(address).is_some_and(Neighbour::is_suspect)
    }

    /// The share of a neighbour's recent broadcasts that have arrived.
    pub(crate) fn broadcast_delivery(&self, address: Addr) -> f32 {
        self.get(address).map_or(0.0, |each| each.state.broadcasts.proven_delivery())
    }

    pub(crate) fn count_usable(&self) -> usize {
        self.table.values().filter(|neighbour| neighbour.cost().is_some()).count()
    }

    /// Whether frames have lately had to wait long for the channel.
    pub(crate) fn is_congested(&self, now: Time) -> bool {
        self.config.link_station_data && self.channel.is_congested(now)
    }

    pub(crate) fn is_on_demand(&self) -> bool {
        self.settings.sensing.is_on_demand()
    }

    /// Whether nearly all frames have lately had to wait long for the channel.
    pub(crate) fn is_full(&self, now: Time) -> bool {
        self.channel.is_full(now)
    }

    pub(crate) fn config(&self) -> &LinkConfig {
        &self.config
    }

    pub(crate) fn describe(&self, now: Time) -> Vec<LinkInfo> {
        let graded = !matches!(self.settings.sensing, Sensing::Timeout(_));
        let heard = self.iter().filter(|(_, each)| each.state.heard_at > Time::ZERO);
        heard.map(|(address, each)| each.describe(now, address, graded, &self.interfaces)).collect()
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    #[inline]
    pub(super) fn event(&mut self) -> Option<(Addr, LinkEvent)> {
        self.events.pop_front()
    }

    /// Does what is due.
    pub(super) fn tick(&mut self, now: Time, backlog: usize) {
        if self.deadline.is_none_or(|deadline| deadline > now) {
            return;
        }
        if self.next_probe.is_some_and(|due| due <= now) {
            self.tick_probers(now, backlog);
        }
        if self.series.due.is_some_and(|due| due <= now) {
            self.continue_series(now);
        }
        // Sweeping along with a hello saves a wake-up of its own.
        if self.next_sweep <= now || self.hello_is_due(now) {
            self.sweep(now);
        }
        self.plan();
    }

    fn plan(&mut self) {
        self.deadline =
            earliest([self.next_probe, Some(self.next_sweep), self.hellos.due(), self.series.due]);
    }

    fn may_be_neighbour(&self, address: Addr) -> bool {
        address != self.me && address.is_host()
    }

    /// Finds or adds a neighbour. A full table evicts the longest silent neighbour that nothing
    /// depends on.
    fn admit(&mut self, address: Addr) -> Option<usize> {
        if let found @ Some(_) = self.table.get_index_of(&address) {
            return found;
        } else if !self.may_be_neighbour(address) {
            return None;
        }
        let on_demand = self.settings.sensing.is_on_demand();
        if self.table.len() >= if on_demand { ON_DEMAND_CAPACITY } else { CAPACITY } {
            let spare =
                |each: &Neighbour| each.prober.is_idle() && (on_demand || each.cost().is_none());
            let candidates = self.table.values().enumerate().filter(|(_, each)| spare(each));
            let (index, _) = candidates.min_by_key(|(_, each)| each.state.heard_at)?;
            self.table.swap_remove_index(index);
        }
        let prober = Prober::new(self.channel.rtt);
        Some(self.table.insert_full(address, Neighbour::new(prober, self.config.link_airtime)).0)
    }

    /// Recomputes a neighbour's state and cost after a change, and queues the events for the
    /// protocol.
    fn update_neighbour(&mut self, now: Time, index: usize) {
        if !self.table[index].spares.is_empty() {
            self.choose(now, index);
        }
        let Some((&address, neighbour)) = self.table.get_index_mut(index) else { return };
        let on_demand = self.settings.sensing.is_on_demand();
        neighbour.assess(now, self.settings.scale, &self.interfaces);
        for event in neighbour.link_events(now, self.relaying).into_iter().flatten() {
            if matches!(event, LinkEvent::Up | LinkEvent::Lost) {
                self.hellos.neighbours_changed();
            }
            if !on_demand || matches!(event, LinkEvent::Cost(_)) {
                self.events.push_back((address, event));
            }
        }
        let deadline = neighbour.state.deadline(now);
        let overdue_at = self.overdue_at(now, index).unwrap_or(Time::NEVER);
        self.next_sweep = self.next_sweep.min(deadline).min(overdue_at.max(now));
        self.plan();
    }
}
