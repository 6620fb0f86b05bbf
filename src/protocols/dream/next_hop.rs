//! Which neighbours a packet goes to.

use smallvec::{SmallVec, smallvec};

use super::Dream;
use super::cone::{Cone, Point, length};
use super::wire::{MAX_RECIPIENTS, Mode, Recipients};
use crate::routing::link::{Links, Neighbour};
use crate::routing::{Addr, Plane, Time};

/// A moving neighbour has left if it has missed so many location updates. Measured: half or twice
/// this delivers the same.
const MISSED_STEPS: f64 = 3.0;
/// In metres. Less may be a rounding error.
const LEAST_PROGRESS: f64 = 0.5;
/// A link with a lower delivery ratio is used only if there is no other. Measured: half or twice
/// this delivers the same.
const POOR_QUALITY: f32 = 0.5;

/// Whether a link is neither failed, suspect, held down, slow nor lossy.
pub(super) fn is_sound(now: Time, link: &Neighbour) -> bool {
    !(link.has_failed() || link.is_suspect() || link.is_held_down(now) || link.is_slow())
        && link.quality() >= POOR_QUALITY
}

/// A neighbour that may still be there.
struct Candidate {
    /// `None` if either node has no fix.
    point: Option<Point>,
    /// It is in range however it has moved, and its link is good.
    is_sure: bool,
}

pub(super) struct Choice {
    pub mode: Mode,
    pub recipients: Recipients,
    is_sure: bool,
}

impl Dream {
    /// Chooses the recipients. A packet that has switched from the cone to the reverse path stays
    /// on it, or it would meet the same void again.
    pub(super) fn choose(
        &self,
        now: Time,
        links: &Links,
        destination: Addr,
        mode: Mode,
    ) -> Option<Choice> {
        let prefers_reverse_path = self.table.get(destination).is_some_and(|entry| entry.detour);
        let reverse_path = || self.choose_reverse_path(now, links, destination);
        let cone = || self.choose_in_cone(now, links, destination);
        match mode {
            Mode::ReversePath => reverse_path(),
            _ if prefers_reverse_path => reverse_path().or_else(cone),
            _ => match cone() {
                Some(doubtful) if !doubtful.is_sure => {
                    reverse_path().filter(|it| it.is_sure).or(Some(doubtful))
                }
                choice => choice.or_else(reverse_path),
            },
        }
    }

    fn choose_reverse_path(&self, now: Time, links: &Links, destination: Addr) -> Option<Choice> {
        if !self.config.trails {
            return None;
        }
        let through = |hop: Addr| {
            let is_sure = self.candidate(now, hop, links.get(hop)?)?.is_sure;
            Some(Choice { mode: Mode::ReversePath, recipients: smallvec![hop], is_sure })
        };
        let direct = through(destination).filter(|choice| choice.is_sure);
        direct.or_else(|| through(self.table.get(destination)?.reverse_path?.via))
    }

    pub(super) fn choose_in_cone(
        &self,
        now: Time,
        links: &Links,
        destination: Addr,
    ) -> Option<Choice> {
        let choice = |recipients, is_sure| Some(Choice { mode: Mode::Cone, recipients, is_sure });
        let is_unicast = self.config.recipients == 1;
        let direct = links.get(destination).and_then(|it| self.candidate(now, destination, it));
        if direct.as_ref().is_some_and(|direct| direct.is_sure) && self.config.direct_delivery {
            return choice(smallvec![destination], true);
        }
        let cone = self.cone(now, destination);
        if !is_unicast && cone.is_some_and(|cone| cone.is_open()) {
            return choice(Recipients::new(), true);
        }

        // Best is a sure neighbour, then one in the cone, then the one that brings the packet
        // nearest to the destination for its airtime.
        let mut ranked = SmallVec::<[_; 2 * MAX_RECIPIENTS]>::new();
        ranked.extend(direct.map(|it| ((it.is_sure, true, i64::MAX), destination)));
        for (address, neighbour) in links.iter().filter(|&(it, _)| it != destination) {
            let Some(cone) = cone else { break };
            let Some(Candidate { point: Some(point), is_sure }) =
                self.candidate(now, address, neighbour)
            else {
                continue;
            };
            let (is_inside, progress) = (cone.contains(point), cone.progress(point));
            let is_nearer = progress >= LEAST_PROGRESS;
            if (is_inside && !is_unicast) || (is_nearer && (is_inside || self.config.widen)) {
                let worth = progress / neighbour.airtime().map_or(1.0, |it| it.as_secs_f64() * 1e3);
                ranked.push(((is_sure, is_inside, worth as i64), address));
            }
        }
        ranked.sort_unstable_by(|a, b| b.cmp(a));
        let &((is_sure, is_inside, _), _) = ranked.first()?;
        ranked.retain(|(rank, _)| rank.1 == is_inside);
        choice(ranked.iter().take(self.config.recipients).map(|&(_, it)| it).collect(), is_sure)
    }

    fn cone(&self, now: Time, destination: Addr) -> Option<Cone> {
        let entry = self.table.get(destination)?;
        let mut region = self.model.region(&self.plane?, &entry.motion?, entry.age(now));
        if let Some(speed) = self.config.assumed_speed() {
            region.radius = self.model.radius(speed * entry.age(now).as_secs_f64());
        }
        Some(Cone::towards(region, self.least_sine))
    }

    fn candidate(&self, now: Time, address: Addr, neighbour: &Neighbour) -> Option<Candidate> {
        let heard_at =
            neighbour.heard_at().filter(|&at| at >= self.heard_since && !neighbour.has_failed())?;
        let is_sound = is_sound(now, neighbour);
        let known = self.table.get(address).and_then(|entry| Some((entry.motion?, entry)));
        let Some((plane, (motion, entry))) = self.plane.zip(known) else {
            return Some(Candidate { point: None, is_sure: is_sound });
        };
        let (age, silence) = (entry.age(now), now - heard_at);
        if motion.speed() * silence.as_secs_f64() > MISSED_STEPS * self.step() {
            return None;
        }
        let region = self.model.region(&plane, &motion, age);
        let distance = length(region.centre);
        let mut reach = self.range;
        if distance > reach {
            // It may have been heard from this far, whatever the range is said to be.
            let then = Plane::around(entry.heard_from?);
            let region = self.model.region(&then, &motion, age.saturating_sub(silence));
            reach = reach.max(length(region.centre));
        }
        let is_sure = is_sound && distance + region.radius <= reach;
        (distance <= reach).then_some(Candidate { point: Some(region.centre), is_sure })
    }
}
