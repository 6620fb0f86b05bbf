//! Duplicate address detection. Each node floods a probe for its address, which also carries its name.

mod conflict;
#[cfg(test)]
mod tests;

use std::time::Duration;

use conflict::Conflict;
use serde::{Deserialize, Serialize};

use super::flood::{Flood, Instance, Stamp};
use super::names::Names;
use crate::node::name::Name;
use crate::routing::wire::{WireId, unpack};
use crate::routing::{Addr, RateLimit, Rejection, Rng, Time, earliest, secs};

/// Between probes. They are floods, so they are rare unless a new neighbour appears.
const PERIOD: Duration = secs(1800);
/// The same for an address that the daemon chose. Nobody has planned those, and when two meshes meet,
/// a node far from the border sees nothing of it.
const PERIOD_IF_CHOSEN: Duration = secs(30);
/// DEFEND_INTERVAL of RFC 5227, 1.1.
const PERIOD_IN_CONFLICT: Duration = secs(10);

/// The origin uses its address. A datagram is a run of these.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Probe {
    stamp: Stamp,
    /// Another instance that it has heard using the address.
    conflict: Option<Instance>,
    name: Option<Name>,
}

pub(crate) struct Addresses {
    flood: Flood<Probe>,
    next_probe: Option<Time>,
    probes_sent: u32,
    conflict_limit: RateLimit,
    conflict: Conflict,
}

impl Addresses {
    pub fn new(address: Addr, rng: Rng) -> Self {
        Self {
            flood: Flood::new(WireId::Addresses, address, rng),
            next_probe: None,
            probes_sent: 0,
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
        if self.can_move() { PERIOD_IF_CHOSEN } else { PERIOD }
    }

    /// Says whether another node's probe was new, so that this node may be too.
    pub fn receive(
        &mut self,
        now: Time,
        body: &[u8],
        names: &mut Names,
    ) -> Result<bool, Rejection> {
        let mut has_news = false;
        for probe in unpack::<Probe>(body)? {
            if probe.stamp.origin == self.flood.own.origin {
                self.own_address_probed(now, &probe, names);
            } else if self.flood.is_new(now, probe.stamp) {
                self.pass_on(now, probe, names);
                has_news = true;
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

    fn pass_on(&mut self, now: Time, probe: Probe, names: &mut Names) {
        if let Some(name) = probe.name.clone() {
            names.learn(now, probe.stamp.origin, name);
        }
        // Probes that are due soon go with this one, so that the mesh's share a few datagrams.
        if self.can_move() && self.probes_sent >= 2 && !self.is_duplicate(now) {
            let is_near = |due: Time| due - now < PERIOD_IF_CHOSEN / 2;
            self.next_probe = self.next_probe.map(|due| if is_near(due) { now } else { due });
        }
        self.flood.post(now, probe.stamp, probe);
    }

    /// The probe may be ours from before a restart. Only an answer that names our instance proves a
    /// conflict.
    fn own_address_probed(&mut self, now: Time, probe: &Probe, names: &mut Names) {
        let (ours, theirs) = (self.flood.own.instance, probe.stamp.instance);
        if !self.flood.is_new(now, probe.stamp) {
            return;
        }
        if probe.conflict == Some(ours) {
            self.duplicate_heard(now, ours < theirs, true);
        }
        if theirs != ours && self.conflict_limit.allow(now) {
            self.post(now, Some(theirs), names);
        }
    }

    fn post(&mut self, now: Time, conflict: Option<Instance>, names: &mut Names) {
        // In a conflict, the other node's name has to be displaced.
        let is_news = self.probes_sent < 2 || self.is_duplicate(now);
        let (stamp, name) = (self.flood.next_stamp(), names.tell(now, is_news));
        self.flood.post(now, stamp, Probe { stamp, conflict, name });
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_probe, self.flood.deadline()])
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(&mut self, now: Time, max_datagram: usize, names: &mut Names) -> Vec<Vec<u8>> {
        if self.next_probe.is_some_and(|due| due <= now) {
            self.post(now, None, names);
            self.probes_sent += 1;
            let calm = if self.probes_sent < 2 { secs(4) } else { self.period() };
            let wait = if self.is_duplicate(now) { PERIOD_IN_CONFLICT } else { calm };
            self.next_probe = Some(now + self.flood.rng.jittered(wait));
        }
        self.flood.tick(now, max_datagram)
    }
}
