//! The interfaces on which one neighbour is heard, and which of them is used to reach it.
//!
//! A cable beats a radio and the faster cable wins. Of two that look alike, the one that loses less
//! wins. A failed interface is left at once; a better one must first answer an ARP request.

use std::time::Duration;

use crate::node::arp::Mac;
use crate::routing::link::Medium;
use crate::routing::{Time, millis, secs};

/// The copies of one broadcast arrive on all interfaces within this time.
const SAME_BROADCAST: Duration = millis(200);
/// Broadcasts heard only elsewhere, after which an interface counts as silent.
const MISSES_BEFORE_SILENT: u8 = 3;
/// The weight of one broadcast in the loss ratio, as in the link layer.
const LOSS_GAIN: f32 = 1.0 / 32.0;
/// An interface that loses more than this is worse than any that does not, however fast it is.
const BAD_LOSS: f32 = 0.2;
/// Less than one recent loss, so that old losses are no reason to move.
const LOSS_MARGIN: f32 = LOSS_GAIN / 2.0;
/// An interface that was left is held down, for twice as long each time.
const FIRST_HOLD_DOWN: Duration = secs(2);
const MAX_HOLD_DOWN: Duration = secs(256);
/// The least time between ARP requests on a better interface.
const TRIAL_GAP: Duration = secs(1);

/// Orders media from worst to best.
pub(super) fn rank(medium: Medium) -> u32 {
    match medium {
        Medium::Radio => 0,
        Medium::Unknown => 1,
        Medium::Cable { mbit_s } => (mbit_s as u32).saturating_add(2),
    }
}

/// A datagram's arrival.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub interface: u32,
    pub rank: u32,
    pub broadcast: bool,
    /// False for a second copy of an authenticated broadcast, which anyone could have sent.
    pub fresh: bool,
}

/// Never empty. The one in use comes first.
pub(super) struct Paths {
    paths: Vec<Path>,
    next_trial: Time,
}

struct Path {
    interface: u32,
    rank: u32,
    mac: Option<Mac>,
    /// Whether a fresh datagram has come this way.
    genuine: bool,
    /// It has failed, and nothing has come this way since.
    failed: bool,
    /// Broadcasts heard elsewhere since anything was heard here.
    misses: u8,
    /// When something was last heard here, or a miss counted.
    updated: Time,
    loss: f32,
    hold_down: Duration,
    held_until: Time,
}

impl Path {
    fn new(now: Time, arrival: Arrival) -> Self {
        Self {
            interface: arrival.interface,
            rank: arrival.rank,
            mac: None,
            genuine: arrival.fresh,
            failed: false,
            misses: 0,
            updated: now,
            loss: 0.0,
            hold_down: Duration::ZERO,
            held_until: Time::ZERO,
        }
    }

    fn is_alive(&self) -> bool {
        !self.failed && self.misses < MISSES_BEFORE_SILENT
    }

    fn class(&self) -> (bool, bool, u32) {
        (self.is_alive(), self.loss < BAD_LOSS, self.rank)
    }

    fn beats(&self, other: &Self) -> bool {
        if self.class() == other.class() {
            2.0 * self.loss + LOSS_MARGIN < other.loss
        } else {
            self.genuine && self.class() > other.class()
        }
    }

    fn count(&mut self, lost: bool) {
        self.loss += LOSS_GAIN * (f32::from(u8::from(lost)) - self.loss);
    }
}

impl Paths {
    pub fn new(now: Time, arrival: Arrival) -> Self {
        Self { paths: vec![Path::new(now, arrival)], next_trial: Time::ZERO }
    }

    pub fn interface(&self) -> u32 {
        self.paths[0].interface
    }

    pub fn mac_on(&self, interface: u32) -> Option<Mac> {
        self.paths.iter().find(|path| path.interface == interface)?.mac
    }

    pub fn has_mac(&self, mac: Mac) -> bool {
        self.paths.iter().any(|path| path.mac == Some(mac))
    }

    /// Returns the address that was known before.
    pub fn set_mac(&mut self, interface: u32, mac: Option<Mac>) -> Option<Mac> {
        let path = self.paths.iter_mut().find(|path| path.interface == interface)?;
        std::mem::replace(&mut path.mac, mac)
    }

    /// True if the neighbour has moved, because the interface in use has gone silent.
    pub fn heard(&mut self, now: Time, arrival: Arrival) -> bool {
        if self.paths.iter().all(|path| path.interface != arrival.interface) {
            self.paths.push(Path::new(now, arrival));
        }
        for path in &mut self.paths {
            if path.interface == arrival.interface {
                if arrival.broadcast {
                    // The last miss may be this very broadcast, read elsewhere first.
                    (1..path.misses).for_each(|_| path.count(true));
                    path.count(false);
                }
                path.genuine |= arrival.fresh;
                (path.rank, path.failed, path.misses, path.updated) = (arrival.rank, false, 0, now);
            } else if arrival.broadcast && arrival.fresh && now - path.updated > SAME_BROADCAST {
                (path.misses, path.updated) = ((path.misses + 1).min(MISSES_BEFORE_SILENT), now);
            }
        }
        !self.paths[0].is_alive() && self.fail_over(now)
    }

    /// The fate of a unicast on the interface in use.
    pub fn count(&mut self, lost: bool) {
        self.paths[0].count(lost);
    }

    /// Leaves the interface in use. False if the neighbour is heard on no other.
    pub fn fail_over(&mut self, now: Time) -> bool {
        let Some(best) = self.best(Path::is_alive) else { return false };
        self.paths[0].failed = true;
        self.move_to(now, best);
        true
    }

    /// A better interface, on which an ARP request is now due.
    pub fn trial(&mut self, now: Time) -> Option<u32> {
        let better = self.better(now).filter(|_| now >= self.next_trial)?;
        self.next_trial = now + TRIAL_GAP;
        Some(self.paths[better].interface)
    }

    /// Unicasts work both ways on `interface`. True if the neighbour has moved there.
    pub fn confirmed(&mut self, now: Time, interface: u32) -> bool {
        let better = self.better(now).filter(|&index| self.paths[index].interface == interface);
        better.map(|index| self.move_to(now, index)).is_some()
    }

    /// False if the neighbour was reached that way and has no other.
    pub fn close(&mut self, now: Time, interface: u32) -> bool {
        let reachable = self.interface() != interface || self.fail_over(now);
        if reachable {
            self.paths.retain(|path| path.interface != interface);
        }
        reachable
    }

    fn better(&self, now: Time) -> Option<usize> {
        self.best(|path| path.is_alive() && now >= path.held_until && path.beats(&self.paths[0]))
    }

    /// Of those not in use.
    fn best(&self, eligible: impl Fn(&Path) -> bool) -> Option<usize> {
        let others = self.paths.iter().enumerate().skip(1).filter(|(_, path)| eligible(path));
        let best = others
            .max_by(|(_, a), (_, b)| a.class().cmp(&b.class()).then(b.loss.total_cmp(&a.loss)));
        best.map(|(index, _)| index)
    }

    fn move_to(&mut self, now: Time, index: usize) {
        let left = &mut self.paths[0];
        let relapsed = now - left.held_until < MAX_HOLD_DOWN;
        let doubled = if relapsed { 2 * left.hold_down } else { Duration::ZERO };
        left.hold_down = doubled.clamp(FIRST_HOLD_DOWN, MAX_HOLD_DOWN);
        left.held_until = now + left.hold_down;
        self.paths.swap(0, index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Rng;

    const RADIO: Arrival = Arrival { interface: 1, rank: 0, broadcast: true, fresh: true };
    const CABLE: Arrival = Arrival { interface: 2, rank: 102, ..RADIO };
    const OTHER_RADIO: Arrival = Arrival { interface: 3, ..RADIO };

    fn at(seconds: u64) -> Time {
        Time::ZERO + secs(seconds)
    }

    /// A broadcast that arrives in these ways, with every trial answered. Returns the interface in use.
    fn round(paths: &mut Paths, second: u64, arrivals: &[Arrival]) -> u32 {
        for &arrival in arrivals {
            paths.heard(at(second), arrival);
        }
        if let Some(interface) = paths.trial(at(second)) {
            paths.confirmed(at(second), interface);
        }
        paths.interface()
    }

    #[test]
    fn a_cable_is_taken_once_it_answers_and_held_down_when_it_fails() {
        let mut paths = Paths::new(at(0), RADIO);
        assert!(!paths.heard(at(0), CABLE));
        assert_eq!(round(&mut paths, 1, &[RADIO, CABLE]), 2);
        assert!(paths.fail_over(at(2)) && !paths.fail_over(at(2)));
        assert_eq!([3, 4].map(|second| round(&mut paths, second, &[RADIO, CABLE])), [1, 2]);
        assert!(paths.fail_over(at(4)));
        assert_eq!([7, 8].map(|second| round(&mut paths, second, &[RADIO, CABLE])), [1, 2]);
        assert!(paths.close(at(9), 2) && !paths.close(at(9), 1));
    }

    #[test]
    fn a_silent_interface_is_left_but_not_for_a_burst_or_a_replay() {
        let mut paths = Paths::new(at(0), CABLE);
        assert_eq!(round(&mut paths, 1, &[RADIO; 9]), 2);
        assert_eq!([2, 3].map(|second| round(&mut paths, second, &[RADIO])), [2, 1]);
        let (mut paths, replay) = (Paths::new(at(0), RADIO), Arrival { fresh: false, ..CABLE });
        assert!((1..9).all(|second| round(&mut paths, second, &[replay]) == 1));
    }

    /// The moves in an hour of ten probes a second, and the seconds spent on the first interface.
    fn hour(losses: [f64; 2]) -> (usize, usize) {
        let (mut paths, mut rng) = (Paths::new(at(0), RADIO), Rng::new(1));
        let used = Vec::from_iter((0..3600).map(|second| {
            let loss = losses[usize::from(paths.interface() != 1)];
            (0..10).for_each(|_| paths.count(rng.chance(loss)));
            round(&mut paths, second, &[RADIO, OTHER_RADIO])
        }));
        let moves = used.windows(2).filter(|pair| pair[0] != pair[1]).count();
        (moves, used.iter().filter(|&&interface| interface == 1).count())
    }

    #[test]
    fn of_two_alike_the_cleaner_is_used_and_equals_do_not_flap() {
        let (unequal, equal) = (hour([0.04, 0.0]), hour([0.04, 0.04]));
        assert!(matches!(unequal, (..=1, ..=30)), "{unequal:?}");
        assert!(matches!(equal, (..=40, _)), "{equal:?}");
    }
}
