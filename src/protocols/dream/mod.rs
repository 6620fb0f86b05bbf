//! DREAM and iDREAM: nodes spread their positions, and data goes towards the destination's.
//!
//! docs/reference/protocols/dream.md describes both profiles.

mod acks;
mod cone;
mod config;
mod data;
mod discovery;
mod next_hop;
mod receive;
mod send;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::{Links, Neighbour, Scale, Sensing, Settings};
use crate::routing::wire::{PORT, WireId};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Fix, Frame, Interests, LinkEvent, Packet, Plane,
    Protocol, RouteInfo, Setup, Time, View, earliest, secs,
};
use acks::Unacknowledged;
use cone::Model;
use config::{Config, Prediction};
use discovery::Discovery;
use send::UpdateSchedule;
use table::{Entry, Table};
use wire::{Control, MAX_HEADER, Mode, Motion, Reach};

pub(super) static DREAM: Descriptor = Descriptor {
    name: "dream",
    summary: "Geographic: sends data towards where the destination was last seen",
    forwarding: Forwarding::Tunnel,
    port: PORT,
    max_header: MAX_HEADER,
    needs_position: true,
    is_proactive: false,
    bytes_per_node: 270,
    second_ip_header: false,
    messages: &["location", "search", "ack"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| {
            Box::new(Dream::new(config, Model::Spreading, setup))
        })
    },
};

pub(super) static IDREAM: Descriptor = Descriptor {
    name: "idream",
    summary: "DREAM that aims at where the destination's heading has taken it",
    bytes_per_node: 270,
    second_ip_header: false,
    configure: &|profile| {
        Recipe::boxed(
            (Config::new(profile), Prediction::new(profile)),
            |(config, prediction), setup| {
                Box::new(Dream::new(
                    config,
                    Model::Heading { uncertainty: prediction.uncertainty },
                    setup,
                ))
            },
        )
    },
    ..DREAM
};

/// Longer than a copy can linger in the queues of a congested network.
const DUPLICATE_LIFETIME: Duration = secs(30);
const MAX_DUPLICATES: usize = 8192;
/// How many times in one `lifetime` expired entries are removed.
const SWEEPS: u32 = 8;
/// A link that is lost twice within this time is held down for as long. Measured: half or twice
/// this delivers the same.
const FLAPPING: Duration = secs(60);

struct Dream {
    config: Config,
    model: Model,
    wire_id: WireId,
    me: Addr,
    /// Metres.
    range: f64,
    least_sine: f64,
    /// This node's fix, as it is announced and as the origin of all geometry.
    motion: Option<Motion>,
    plane: Option<Plane>,
    table: Table,
    /// Neighbours that have been silent since before this are gone.
    heard_since: Time,
    sweep_due: Time,

    schedule: UpdateSchedule,
    to_repeat: Vec<(Addr, Reach)>,
    repeat_due: Time,
    repeated: DuplicateCache<(Addr, u32)>,

    /// By source, id, mode and attempt.
    visits: DuplicateCache<(Addr, u32, Mode, u8)>,
    /// Broadcasts that wait out their jitter, earliest first.
    delayed: VecDeque<(Time, Packet)>,
    unacknowledged: Unacknowledged,
    acks_sent: DuplicateCache<(Addr, u32)>,
    searches: Discovery,
}

impl Dream {
    fn new(config: &Config, model: Model, setup: &Setup) -> Self {
        Self {
            config: config.clone(),
            model,
            wire_id: if model == Model::Spreading { WireId::Dream } else { WireId::Idream },
            me: setup.address,
            range: setup.range.unwrap_or(config.range),
            least_sine: libm::sin(config.min_angle.to_radians()),
            motion: None,
            plane: None,
            table: Table::new(config.lifetime),
            heard_since: Time::ZERO,
            sweep_due: Time::ZERO,
            schedule: UpdateSchedule::new(setup.address, config),
            to_repeat: Vec::new(),
            repeat_due: Time::NEVER,
            repeated: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            visits: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            delayed: VecDeque::new(),
            unacknowledged: Unacknowledged::default(),
            acks_sent: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            searches: Discovery::new(config),
        }
    }

    /// Metres between location updates.
    fn step(&self) -> f64 {
        self.config.step * self.range
    }

    fn set_fix(&mut self, now: Time, fix: Option<Fix>) {
        self.motion = fix.map(|fix| self.model.describe(fix));
        self.plane = fix.map(|fix| Plane::around(fix.position));
        self.schedule.moved(now, self.motion, self.step(), &self.config);
    }

    fn heard(&mut self, cx: &mut Context<'_>, from: Addr, is_starting: bool) {
        if from == self.me || !from.is_host() {
            return;
        }
        let is_new = !cx.heard(from);
        // Hearing a lost neighbour is not enough, as the link may work one way only.
        if cx.links.get(from).is_some_and(Neighbour::has_failed) {
            cx.verify_link(from);
        }
        self.note_where_heard(from);
        if self.config.greet && (is_new || is_starting) {
            self.schedule.greet(cx, &self.config);
        }
    }

    fn note_where_heard(&mut self, from: Addr) {
        if let Some(entry) = self.table.get_mut(from) {
            entry.heard_from = self.motion.map(|motion| motion.position);
        }
    }

    fn receive_message(&mut self, cx: &mut Context<'_>, from: Addr, bytes: &[u8]) {
        match Control::decode(self.wire_id, bytes) {
            Ok(Some(Control::Updates { starting, updates })) => {
                self.heard(cx, from, starting);
                updates.iter().for_each(|update| self.receive_update(cx, from, update));
                self.note_where_heard(from);
            }
            Ok(Some(Control::Ack(ack))) => {
                self.heard(cx, from, false);
                self.receive_ack(cx, &ack);
            }
            Ok(Some(Control::Search(search))) => {
                self.heard(cx, from, false);
                self.spread_search(cx, search);
            }
            Ok(None) => {}
            Err(why) => cx.reject(why),
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        if now >= self.sweep_due {
            self.sweep_due = now + self.config.lifetime / SWEEPS;
            self.table.expire(now);
            self.heard_since = now.minus(self.config.lifetime);
        }
        self.announce(cx);
        self.repeat_updates(cx);
        self.flood_unacknowledged(cx);
        self.continue_searches(cx);
        self.send_delayed(cx);
    }

    fn describe(&self, now: Time, links: &Links, destination: Addr, entry: &Entry) -> RouteInfo {
        let choice = self.choose(now, links, destination, Mode::Cone);
        let way = match choice.as_ref().map(|choice| choice.mode) {
            Some(Mode::Cone) => "cone",
            Some(Mode::ReversePath) => "trail",
            Some(Mode::Flood) | None => "flood",
        };
        let place = entry.motion.map_or("no fix".into(), |motion| {
            let (north, east) = (motion.position.latitude(), motion.position.longitude());
            format!("{north:.5},{east:.5} at {:.1} m/s", motion.speed())
        });
        RouteInfo {
            destination,
            next_hop: choice.filter(|it| it.recipients.len() == 1).map(|it| it.recipients[0]),
            hops: None,
            cost: None,
            sequence: Some(entry.sequence),
            active: true,
            detail: format!("{way}; {place}, {} s ago", entry.age(now).as_secs()),
        }
    }
}

impl Protocol for Dream {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Start | Event::InterfaceUp => self.schedule.start(cx, &self.config),
            Event::Deadline => self.tick(cx),
            Event::Position(fix) => self.set_fix(cx.now(), fix),
            Event::Message { from, bytes, .. } => self.receive_message(cx, from, bytes),
            Event::Packet(packet) => self.receive_packet(cx, packet),
            // The channel may only have been busy. A neighbour at rest seldom sends, so only a
            // probe can tell.
            Event::Link(neighbour, LinkEvent::Lost) => cx.verify_link(neighbour),
            Event::Link(neighbour, LinkEvent::Confirmed) => self.resume_through(cx, neighbour),
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } => {
                cx.link_failed(next_hop);
                cx.verify_link(next_hop);
                self.retry(cx, packet, None);
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        let timers =
            [self.sweep_due, self.schedule.deadline(), self.repeat_due, self.searches.deadline()];
        let delayed = self.delayed.front().map(|&(due, _)| due);
        earliest([timers.into_iter().min(), delayed, self.unacknowledged.deadline()])
    }

    fn interests(&self) -> Interests {
        // Hellos would not do: a node at rest is to be silent.
        let memory = self.config.lifetime + self.config.lifetime / SWEEPS;
        let sensing = Sensing::OnDemand { memory, flapping: FLAPPING, hold_down: FLAPPING };
        Interests {
            position: true,
            links: Settings::new(sensing, Scale::COARSE),
            ..Interests::default()
        }
    }

    fn routes(&self, &View { now, links }: &View<'_>) -> Vec<RouteInfo> {
        self.table.iter().map(|(node, entry)| self.describe(now, links, node, entry)).collect()
    }
}
