//! A node that has a position tells it to its neighbours, for them to remember.
//!
//! Each beacon also passes on one neighbour's. When a group walks out of range together, its members
//! are then remembered too, and not only the one that was heard last.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Known, Roster};
use crate::node::events::kind;
use crate::node::services::topology::Sighting;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Position, Rejection, Time, secs};

/// Beacons add at most one part in so many to what the node sends anyway, in bytes and in datagrams.
/// So they set no timer, and a silent protocol stays silent.
const SHARE: isize = 5;
/// Of a beacon without a key, from the IP header on.
const USUAL_BYTES: isize = 66;
const LEAST_GAP: Duration = secs(3);
const GAP_AT_REST: Duration = secs(60);
/// Less may be the receiver's own error.
const LEAST_MOVE_M: f64 = 10.0;
/// To a new neighbour, which may miss the first for want of a session.
const GREETINGS: u8 = 2;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Beacon {
    pub position: Position,
    pub neighbour: Option<Sighting>,
}

#[derive(Default)]
pub(super) struct Beacons {
    /// In bytes, times [`SHARE`].
    credit: isize,
    greetings: u8,
    looked_at: Option<Time>,
    told: Option<(Time, Position)>,
}

impl Beacons {
    pub fn new_neighbour(&mut self) {
        self.greetings = GREETINGS;
    }
}

/// Whether `position` is worth telling, after it was `told` last.
fn is_news(now: Time, position: Position, told: Option<(Time, Position)>) -> bool {
    told.is_none_or(|(then, there)| {
        now >= then + GAP_AT_REST || there.distance_to(position) >= LEAST_MOVE_M
    })
}

impl Roster {
    /// The node has sent a datagram or a probe of this kind and size.
    pub fn sent(&mut self, kind: &str, bytes: usize) {
        let (bytes, most) = (bytes as isize, SHARE * USUAL_BYTES);
        let gain = match kind {
            kind::POSITION => -SHARE * bytes.max(USUAL_BYTES),
            _ => bytes.min(USUAL_BYTES),
        };
        self.beacons.credit = (self.beacons.credit + gain).clamp(-most, most);
    }

    /// The datagram to broadcast, if one is due.
    pub fn beacon(&mut self, now: Time, position: Position) -> Option<Vec<u8>> {
        let Beacons { credit, greetings, looked_at, told } = self.beacons;
        if (greetings == 0 && credit < SHARE * USUAL_BYTES)
            || looked_at.is_some_and(|then| now < then + LEAST_GAP)
        {
            return None;
        }
        self.beacons.looked_at = Some(now);
        let has_news = |it: &Addr| {
            let Known { position, passed_on, .. } = self.nodes[it];
            position.is_some_and(|(_, position)| is_news(now, position, passed_on))
        };
        let told_at = |it: &Addr| self.nodes[it].passed_on.map(|(then, _)| then);
        let chosen = self.neighbours().filter(has_news).min_by_key(told_at);
        if greetings == 0 && chosen.is_none() && !is_news(now, position, told) {
            return None;
        }
        (self.beacons.told, self.beacons.greetings) =
            (Some((now, position)), greetings.saturating_sub(1));
        let neighbour = chosen.and_then(|address| {
            let known = &mut self.nodes[&address];
            known.passed_on = known.position.map(|(_, position)| (now, position));
            known.sighting(now.as_secs_f64(), address)
        });
        Some(wire::encode(WireId::Position, &Beacon { position, neighbour }))
    }

    pub fn beacon_heard(&mut self, now: Time, from: Addr, body: &[u8]) -> Result<(), Rejection> {
        let (Beacon { position, neighbour }, _) = wire::split(body)?;
        if !position.is_possible() || neighbour.is_some_and(|it| !it.is_possible()) {
            return Err(Rejection::Malformed);
        }
        let (now, own) = (now.as_secs_f64(), self.address);
        self.entry(from, now).located(now, position);
        if let Some(sighting) = neighbour.filter(|it| it.address != own) {
            self.sighted(now, &sighting).was_near = true;
        }
        Ok(())
    }
}
