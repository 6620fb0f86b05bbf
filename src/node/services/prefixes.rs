//! Which owner this node uses for each announced prefix.
//!
//! A change of gateway breaks every connection through NAT. So the owner in use is kept while it
//! works and no other has a better grade. A cheaper one is taken only when there can be no such
//! connection.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::IpNumber;
use ipnet::IpNet;

use crate::node::services::announcements::{Health, Offer};
use crate::routing::{Addr, Map, Set, Time, earliest, millis, secs};

const MAX_PREFIXES: usize = 4096;
/// How long a NAT must keep an idle TCP connection (RFC 5382, REQ-5), and how long it should keep
/// any other (RFC 4787, REQ-5).
pub(super) const TCP_LIFETIME: Duration = secs(124 * 60);
const UDP_LIFETIME: Duration = secs(300);
/// An owner is watched for this long after a packet for it.
const IN_USE: Duration = secs(5);
const WATCH_INTERVAL: Duration = millis(250);
/// Time for the protocol to mend a route or to find one, before its owner is given up.
const PATIENCE: Duration = secs(3);
const HOLD_DOWN: Duration = secs(60);
/// The pause after choosing, for each offer, so that a flood of them cannot take all our time.
const PAUSE_PER_OFFER: Duration = Duration::from_micros(50);

/// How long after a packet of this protocol its connection may be open.
pub(super) fn connection_lifetime(protocol: IpNumber) -> Duration {
    match protocol {
        IpNumber::ICMP | IpNumber::IPV6_ICMP => Duration::ZERO,
        IpNumber::TCP => TCP_LIFETIME,
        _ => UDP_LIFETIME,
    }
}

#[derive(Default)]
pub(crate) struct Prefixes {
    /// This node's own uplink is then an alternative to any other's.
    pub is_gateway: bool,
    chosen: Map<IpNet, Choice>,
    lengths: BTreeSet<Reverse<u8>>,
    /// When owners were found unreachable, within `HOLD_DOWN`.
    failures: Map<Addr, Time>,
    next_review: Option<Time>,
    /// Something has changed since the last choice.
    is_stale: bool,
    pause_ends: Time,
}

struct Choice {
    offer: Offer,
    has_alternative: bool,
    /// Another owner is better, and is taken once no connection can be open.
    is_beaten: bool,
    used_until: Time,
    /// Until when a connection through it may be open.
    kept_until: Time,
    unreachable_since: Option<Time>,
}

impl Choice {
    fn new(offer: Offer) -> Self {
        let (used_until, kept_until, unreachable_since) = (Time::ZERO, Time::ZERO, None);
        Self {
            offer,
            has_alternative: false,
            is_beaten: false,
            used_until,
            kept_until,
            unreachable_since,
        }
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let watch = (self.has_alternative && now < self.used_until).then(|| now + WATCH_INTERVAL);
        earliest([watch, Some(self.kept_until).filter(|&end| self.is_beaten && end > now)])
    }
}

impl Prefixes {
    /// Returns the prefixes whose owner changed.
    pub fn choose(&mut self, now: Time, offers: impl Iterator<Item = Offer>) -> Vec<IpNet> {
        let (mut old, failures) = (std::mem::take(&mut self.chosen), &self.failures);
        let health =
            |offer: &Offer| (failures.get(&offer.owner).copied(), offer.health >= Health::Doubtful);
        let mut offers: Vec<_> = offers.collect();
        (self.is_stale, self.pause_ends) = (false, now + PAUSE_PER_OFFER * offers.len() as u32);
        // A last resort gives way to a wider prefix too.
        let is_sound = |offer: &Offer| offer.health < Health::Doubtful;
        let sound = Set::from_iter(offers.iter().filter(|it| is_sound(it)).map(|it| it.prefix));
        offers.retain(|offer| {
            let mut wider = std::iter::successors(offer.prefix.supernet(), IpNet::supernet);
            is_sound(offer) || !wider.any(|prefix| sound.contains(&prefix))
        });
        // When there are too many, those already in use keep their places.
        offers.sort_by_cached_key(|offer| {
            let rank =
                (health(offer), offer.is_in_doubt(), offer.grade(), offer.metric.cost, offer.owner);
            (!old.contains_key(&offer.prefix), offer.prefix, rank)
        });
        let mut changed = Vec::new();
        for alternatives in offers.chunk_by(|a, b| a.prefix == b.prefix).take(MAX_PREFIXES) {
            let best = alternatives[0];
            let kept = old.swap_remove(&best.prefix).and_then(|choice| {
                let offer = *alternatives.iter().find(|offer| offer.owner == choice.offer.owner)?;
                let (ours, theirs) = (offer.metric, best.metric);
                let is_worse = best.grade() < offer.grade()
                    || (ours.lossy && !theirs.lossy && theirs.cost < ours.cost);
                let fails = health(&best) < health(&offer) || (is_worse && !best.is_in_doubt());
                let is_cheaper = 5 * u32::from(theirs.cost) < 4 * u32::from(ours.cost);
                let is_beaten = (offer.is_in_doubt() || is_cheaper) && !best.is_in_doubt();
                let stays = !fails && (!is_beaten || now < choice.kept_until);
                stays.then_some(Choice { offer, is_beaten, ..choice })
            });
            changed.extend(kept.is_none().then_some(best.prefix));
            let choice = kept.unwrap_or_else(|| Choice::new(best));
            let has_alternative =
                alternatives.len() > 1 || (self.is_gateway && best.prefix == IpNet::default());
            self.chosen.insert(best.prefix, Choice { has_alternative, ..choice });
        }
        changed.extend(old.keys());
        self.lengths = self.chosen.keys().map(|prefix| Reverse(prefix.prefix_len())).collect();
        self.plan(now);
        changed
    }

    /// This node has sent a packet of this IP protocol to `prefix`.
    pub fn used(&mut self, now: Time, prefix: IpNet, protocol: IpNumber) {
        let Some(choice) = self.chosen.get_mut(&prefix) else { return };
        (choice.used_until, choice.kept_until) =
            (now + IN_USE, choice.kept_until.max(now + connection_lifetime(protocol)));
        self.next_review = earliest([self.next_review, choice.deadline(now)]);
    }

    /// Whether an owner has lately been found unreachable.
    pub fn has_failed(&self, owner: Addr) -> bool {
        self.failures.contains_key(&owner)
    }

    pub fn offers_changed(&mut self) {
        self.is_stale = true;
    }

    pub fn is_choice_due(&self, now: Time) -> bool {
        self.is_stale && now >= self.pause_ends
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_review, self.is_stale.then_some(self.pause_ends)])
    }

    pub fn is_review_due(&self, now: Time) -> bool {
        self.next_review.is_some_and(|due| due <= now)
    }

    /// Gives up the owners that have been unreachable while packets were waiting.
    pub fn review(&mut self, now: Time, is_reachable: impl Fn(&Offer) -> bool) {
        let held_down = self.failures.len();
        self.failures.retain(|_, failed| now < *failed + HOLD_DOWN);
        self.is_stale |= self.failures.len() < held_down;
        for choice in self.chosen.values_mut().filter(|choice| choice.has_alternative) {
            let is_missed = now < choice.used_until && !is_reachable(&choice.offer);
            choice.unreachable_since = is_missed.then(|| choice.unreachable_since.unwrap_or(now));
            let is_lost = |since: &mut Time| choice.offer.silent || now >= *since + PATIENCE;
            if choice.unreachable_since.take_if(is_lost).is_some() {
                self.failures.insert(choice.offer.owner, now);
                self.is_stale = true;
            } else if !is_missed && now < choice.used_until {
                self.failures.swap_remove(&choice.offer.owner);
            }
            self.is_stale |= choice.is_beaten && now >= choice.kept_until;
        }
        self.plan(now);
    }

    fn plan(&mut self, now: Time) {
        let choices = self.chosen.values().map(|choice| choice.deadline(now));
        let planned =
            earliest(choices.chain(self.failures.values().map(|&at| Some(at + HOLD_DOWN))));
        self.next_review = earliest([planned, self.next_review.filter(|&due| due > now)]);
    }

    pub fn get(&self, prefix: IpNet) -> Option<Offer> {
        self.chosen.get(&prefix).map(|choice| choice.offer)
    }

    /// The longest match.
    pub fn lookup(&self, address: IpAddr) -> Option<Offer> {
        self.lengths
            .iter()
            .find_map(|&Reverse(length)| self.get(IpNet::new(address, length).ok()?.trunc()))
    }

    pub fn all(&self) -> impl Iterator<Item = Offer> {
        self.chosen.values().map(|choice| choice.offer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::services::announcements::PathMetric;

    fn gateway(node: usize, cost: u16) -> Offer {
        let (owner, metric) =
            (Addr::of_node(node), PathMetric { cost, lossy: false, one_way: false, mtu: 1500 });
        Offer {
            prefix: IpNet::default(),
            owner,
            hops: 1,
            metric,
            health: Health::Good,
            priority: 0,
            silent: false,
        }
    }

    fn chosen(prefixes: &mut Prefixes, second: u64, offers: &[Offer]) -> usize {
        prefixes.choose(Time::ZERO + secs(second), offers.iter().copied());
        prefixes.lookup([8, 1, 1, 1].into()).unwrap().owner.node_index()
    }

    /// Gateway 1, at a cost of 9, has carried one packet.
    fn after(protocol: IpNumber) -> Prefixes {
        let mut prefixes = Prefixes::default();
        chosen(&mut prefixes, 0, &[gateway(1, 9), gateway(2, 20)]);
        prefixes.used(Time::ZERO, IpNet::default(), protocol);
        prefixes
    }

    #[test]
    fn the_longest_match_wins() {
        let (mut prefixes, prefix) = (Prefixes::default(), "9.0.0.0/8".parse().unwrap());
        assert_eq!(
            chosen(&mut prefixes, 0, &[gateway(1, 1), Offer { prefix, ..gateway(3, 9) }]),
            1
        );
        assert_eq!(prefixes.lookup([9, 1, 1, 1].into()).unwrap().owner, Addr::of_node(3));
        assert_eq!(prefixes.lookup("fd00::1".parse().unwrap()), None);
    }

    #[test]
    fn a_cheaper_gateway_waits_until_no_connection_can_be_open() {
        let offers = [gateway(1, 9), gateway(2, 1)];
        let used = [IpNumber::ICMP, IpNumber::UDP, IpNumber::TCP].map(|protocol| {
            let mut prefixes = after(protocol);
            [1, 301, 7500].map(|second| chosen(&mut prefixes, second, &offers))
        });
        assert_eq!(used, [[2, 2, 2], [1, 2, 2], [1, 1, 2]]);
        assert_eq!(chosen(&mut after(IpNumber::ICMP), 1, &[gateway(1, 9), gateway(2, 8)]), 1);
    }

    #[test]
    fn a_gateway_is_left_at_once_if_it_does_not_work_and_another_does() {
        let lossy = PathMetric { lossy: true, ..gateway(1, 9).metric };
        let (dead, lossy) = (
            Offer { health: Health::Doubtful, ..gateway(1, 9) },
            Offer { metric: lossy, ..gateway(1, 9) },
        );
        let situations = [
            [dead, gateway(2, 99)],
            [dead, Offer { health: Health::Doubtful, ..gateway(2, 1) }],
            [lossy, gateway(2, 8)],
            [lossy, gateway(2, 20)],
            [Offer { silent: true, ..gateway(1, 9) }, gateway(2, 1)],
        ];
        assert_eq!(situations.map(|it| chosen(&mut after(IpNumber::TCP), 1, &it)), [2, 1, 2, 1, 1]);
    }

    #[test]
    fn priority_beats_cost_and_open_connections_unless_its_gateway_is_unsound() {
        let fibre = Offer { priority: 10, ..gateway(2, 99) };
        let path = |metric| Offer { metric, ..fibre };
        let others = [
            fibre,
            Offer { health: Health::Poor, ..fibre },
            Offer { silent: true, ..fibre },
            path(PathMetric { lossy: true, ..fibre.metric }),
            path(PathMetric { one_way: true, ..fibre.metric }),
        ];
        let choose = |other| chosen(&mut after(IpNumber::TCP), 1, &[gateway(1, 9), other]);
        assert_eq!(others.map(choose), [2, 1, 1, 1, 1]);
    }

    #[test]
    fn a_short_loss_of_the_route_is_borne_and_a_long_one_is_not() {
        let after_outage = |length: Duration| {
            let mut prefixes = after(IpNumber::TCP);
            while let Some(now) = prefixes.next_review.filter(|&due| due < Time::ZERO + secs(30)) {
                prefixes.review(now, |_| now > Time::ZERO + length);
                prefixes.choose(now, [gateway(1, 9), gateway(2, 20)].into_iter());
            }
            prefixes.get(IpNet::default()).unwrap().owner.node_index()
        };
        assert_eq!([secs(2), secs(4)].map(after_outage), [1, 2]);
    }
}
