//! What TAODV adds: requests that head for the destination, and routes that avoid loaded nodes.

use std::time::Duration;

use super::Aodv;
use super::config::TacticalConfig;
use super::extensions::{Extensions, Zone};
use super::wire::{Request, whole_millis};
use crate::routing::{Addr, Context, Map, Position, Time, millis};

/// Messages carry ages and not timestamps, so two copies of one position can differ in age by their
/// time in flight.
const AGE_TOLERANCE: Duration = millis(250);

#[derive(Debug)]
pub(super) struct Taodv {
    config: TacticalConfig,
    pub here: Option<Position>,
    /// Where other nodes were, and when. Pruned to those in the routing table.
    locations: Map<Addr, (Position, Time)>,
}

impl Taodv {
    pub fn new(config: &TacticalConfig) -> Self {
        Self { config: config.clone(), here: None, locations: Map::default() }
    }

    /// Equations 1 and 2 of the paper: as far as the destination can be from `place` by now.
    fn zone(&self, place: Position, target: Position, age: Duration) -> Zone {
        let allowance = self.config.max_speed * age.as_secs_f64() + self.config.position_error;
        let radius_m = (place.distance_to(target) + allowance).ceil() as u32;
        Zone { radius_m, age_ms: whole_millis(age) }
    }

    /// The zone of a request that starts here, or `None` to flood.
    pub fn first_zone(&self, now: Time, destination: Addr, failed_attempts: u8) -> Option<Zone> {
        let (here, &(target, learnt)) = self.here.zip(self.locations.get(&destination))?;
        (failed_attempts < self.config.localised_attempts)
            .then(|| self.zone(here, target, now - learnt))
    }

    /// Says whether this node lies in a request's zone, and if so narrows the zone to it. A node
    /// that cannot tell passes the request on as it is.
    pub fn narrow_zone(&self, now: Time, request: &mut Request) -> bool {
        let Extensions { zone: Some(mut zone), position: source, .. } = request.extensions else {
            return true;
        };
        let Some((here, &(target, learnt))) =
            self.here.zip(self.locations.get(&request.destination))
        else {
            return true;
        };
        let age = now - learnt;
        if let Some(source) = source.filter(|_| age + AGE_TOLERANCE < millis(zone.age_ms.into())) {
            zone = self.zone(source, target, age);
        }
        request.extensions.zone = Some(self.zone(here, target, age));
        here.distance_to(target) < f64::from(zone.radius_m)
    }

    fn load(&self, cx: &Context<'_>, awaiting_routes: usize) -> usize {
        awaiting_routes + if self.config.count_backlog { cx.backlog() } else { 0 }
    }
}

impl Aodv {
    pub(super) fn position(&self) -> Option<Position> {
        self.taodv.as_ref()?.here
    }

    /// Remembers where a message's maker is, or that it has no fix.
    pub(super) fn note_position(&mut self, now: Time, node: Addr, extensions: &Extensions) {
        let Some(Taodv { locations, .. }) = &mut self.taodv else { return };
        match extensions.position {
            Some(position) => locations.insert(node, (position, now)),
            None => locations.swap_remove(&node),
        };
        if locations.len() > 2 * self.table.len() {
            locations.retain(|&known, _| self.table.get(known).is_some());
        }
    }

    /// Whether this node counts towards the load of routes through it.
    pub(super) fn is_busy(&self, cx: &Context<'_>) -> bool {
        self.taodv.as_ref().is_some_and(|it| it.load(cx, self.pending.len()) > it.config.busy_load)
    }

    /// Whether this node refuses to become part of another route.
    pub(super) fn is_too_full(&self, cx: &Context<'_>, network_wide: bool) -> bool {
        self.taodv.as_ref().is_some_and(|it| {
            (it.config.refuse_floods || !network_wide)
                && it.load(cx, self.pending.len()) >= it.config.full_load
        })
    }
}
