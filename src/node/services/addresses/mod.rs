//! Duplicate address detection. Each node floods a probe for its address, which also carries its name.

mod conflict;
#[cfg(test)]
mod tests;

use std::time::Duration;

use conflict::Conflict;
use serde::{Deserialize, Serialize};

use super::flood::{Flood, Instance, Stamp, least_period};
use super::names::Names;
use crate::node::name::Name;
use crate::routing::relays::Relays;
use crate::routing::wire::{WireId, unpack};
use crate::routing::{Addr, Map, RateLimit, Rejection, Rng, Time, earliest, secs};

/// Between probes. They are floods, so they are rare unless a new neighbour appears.
const PERIOD: Duration = secs(1800);
/// The same for an address that the daemon chose. Nobody has planned those, and when two meshes meet,
/// a node far from the border sees nothing of it. It is longer in a large mesh.
const PERIOD_IF_CHOSEN: Duration = secs(30);
/// DEFEND_INTERVAL of RFC 5227, 1.1.
const PERIOD_IN_CONFLICT: Duration = secs(10);
const MAX_NEIGHBOURS: usize = 1024;

/// The origin uses its address. A datagram is a run of these.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Probe {
    stamp: Stamp,
    reason: Reason,
    name: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Reason {
    /// Its period has ended. Other nodes then probe too, so that all share a few datagrams.
    Period,
    /// It has heard this other instance using the address.
    Conflict(Instance),
    /// Such a probe draws no others, or they would never end.
    Other,
}

pub(crate) struct Addresses {
    pub(super) flood: Flood,
    /// How many other nodes there are, going by their names.
    nodes: usize,
    /// For each neighbour's address, who has last probed for it, and until when it is disputed.
    neighbours: Map<Addr, (Instance, Time)>,
    next_probe: Option<Time>,
    probes_sent: u32,
    last_probe: Time,
    conflict_limit: RateLimit,
    conflict: Conflict,
}

impl Addresses {
    pub fn new(address: Addr, rng: Rng) -> Self {
        let mut flood = Flood::new(WireId::Addresses, address, rng);
        flood.is_urgent = false;
        Self {
            flood,
            nodes: 0,
            neighbours: Map::default(),
            next_probe: None,
            probes_sent: 0,
            last_probe: Time::ZERO,
            conflict_limit: RateLimit::new(secs(1), 2),
            conflict: Conflict::default(),
        }
    }

    /// A neighbour has appeared after a time without any.
    pub fn first_neighbour_heard(&mut self, now: Time) {
        self.conflict.first_neighbour_at = Some(now);
        (self.probes_sent, self.next_probe) = (0, Some(now + self.flood.rng.jittered(secs(1))));
    }

    pub fn name_changed(&mut self, now: Time) {
        if self.next_probe.is_some() {
            (self.probes_sent, self.next_probe) = (0, Some(now));
        }
    }

    pub fn is_duplicate(&self, now: Time) -> bool {
        self.conflict.exists(now)
    }

    /// The driver has heard our address from another radio. See [`Conflict::heard`].
    pub fn duplicate_heard(&mut self, now: Time, goes_first: bool, is_trusted: bool) {
        let turn = self.conflict.heard(now, goes_first, is_trusted);
        self.next_probe = earliest([self.next_probe, turn, Some(now + PERIOD_IN_CONFLICT)]);
    }

    pub fn can_move(&self) -> bool {
        self.conflict.can_move
    }

    pub fn set_can_move(&mut self, now: Time, can_move: bool) {
        self.conflict.can_move = can_move;
        self.next_probe = self.next_probe.map(|due| due.min(now + self.period()));
    }

    pub fn take_must_move(&mut self) -> bool {
        std::mem::take(&mut self.conflict.must_move)
    }

    fn period(&self) -> Duration {
        let shortest = if self.can_move() { PERIOD_IF_CHOSEN } else { PERIOD };
        shortest.max(least_period(2 * self.nodes))
    }

    /// Says whether a node has introduced itself, and so may have heard no announcement yet.
    pub fn receive(
        &mut self,
        now: Time,
        from: Addr,
        body: &[u8],
        relays: &Relays,
        names: &mut Names,
    ) -> Result<bool, Rejection> {
        let mut has_news = false;
        for probe in unpack::<Probe>(body)? {
            if probe.stamp.origin == self.flood.own.origin {
                self.own_address_probed(now, &probe, names);
            } else if self.flood.heard(now, from, probe.stamp) {
                has_news |= probe.name.is_some();
                self.take_note(now, &probe, names);
                let origin = probe.stamp.origin;
                if relays.is_neighbour(origin) && (self.is_disputed(now, &probe) || from != origin)
                {
                    self.flood.repeat(now, probe.stamp, &probe);
                } else {
                    self.flood.relay(now, from, probe.stamp, &probe);
                }
            }
        }
        Ok(has_news)
    }

    /// For a datagram from a neighbour with our address. No session is possible with it, so this may be
    /// a replay. That does no harm to a probe for our own address, and the rest is left unread.
    pub fn receive_from_duplicate(&mut self, now: Time, body: &[u8], names: &mut Names) {
        for probe in unpack::<Probe>(body).into_iter().flatten() {
            if probe.stamp.origin == self.flood.own.origin {
                self.own_address_probed(now, &probe, names);
            }
        }
    }

    /// Relays take two nodes with one address for one, which has no need of its own probe. So a probe
    /// for a neighbour's address is repeated if it comes from elsewhere, or if there may be two.
    fn is_disputed(&mut self, now: Time, probe: &Probe) -> bool {
        let Stamp { origin, instance, .. } = probe.stamp;
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&origin) {
            self.neighbours.swap_remove_index(self.flood.rng.below(MAX_NEIGHBOURS as u64) as usize);
        }
        let (last, until) = self.neighbours.entry(origin).or_insert((instance, now));
        if matches!(probe.reason, Reason::Conflict(_)) {
            *until = now + 2 * PERIOD_IN_CONFLICT;
        }
        std::mem::replace(last, instance) != instance || now < *until
    }

    fn take_note(&mut self, now: Time, probe: &Probe, names: &mut Names) {
        if let Some(name) = probe.name.clone() {
            names.learn(now, probe.stamp.origin, name);
        }
        if probe.reason == Reason::Period
            && self.can_move()
            && self.is_settled(now)
            && now - self.last_probe > self.period() / 3
        {
            self.probe(now, Reason::Other, names);
        }
    }

    fn is_settled(&self, now: Time) -> bool {
        self.probes_sent >= 2 && !self.is_duplicate(now)
    }

    /// The probe may be ours from before a restart. Only an answer that names our instance proves a
    /// conflict.
    fn own_address_probed(&mut self, now: Time, probe: &Probe, names: &mut Names) {
        let (ours, theirs) = (self.flood.own.instance, probe.stamp.instance);
        if !self.flood.heard(now, probe.stamp.origin, probe.stamp) {
            return;
        }
        if probe.reason == Reason::Conflict(ours) {
            self.duplicate_heard(now, ours < theirs, true);
        }
        if theirs != ours && self.conflict_limit.allow(now) {
            self.post(now, Reason::Conflict(theirs), names);
        }
    }

    fn post(&mut self, now: Time, reason: Reason, names: &mut Names) {
        // In a conflict, the other node's name has to be displaced.
        let is_news = !self.is_settled(now);
        let (stamp, name) = (self.flood.next_stamp(), names.tell(now, is_news));
        self.flood.originate(now, &Probe { stamp, reason, name });
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_probe, self.flood.deadline()])
    }

    pub fn tick(&mut self, now: Time, names: &mut Names) {
        if self.next_probe.is_some_and(|due| due <= now) {
            let reason = if self.is_settled(now) { Reason::Period } else { Reason::Other };
            self.probe(now, reason, names);
        }
    }

    fn probe(&mut self, now: Time, reason: Reason, names: &mut Names) {
        self.post(now, reason, names);
        (self.probes_sent, self.last_probe) = (self.probes_sent + 1, now);
        self.nodes = names.all(now).count();
        let calm = if self.probes_sent < 2 { secs(4) } else { self.period() };
        let wait = if self.is_duplicate(now) { PERIOD_IN_CONFLICT } else { calm };
        self.next_probe = Some(now + self.flood.rng.jittered(wait));
    }
}
