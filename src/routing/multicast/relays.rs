//! Who relays: the essential connected dominating set (E-CDS) of RFC 6621, appendix A.
//!
//! The RFC takes every link for perfect. Here the set is built on selected links only: the good
//! ones, and those poor ones that have no better detour.

use std::time::Duration;

use super::wire::{Hello, HelloLink, MAX_LISTED};
use crate::routing::link::Links;
use crate::routing::{Addr, Map, Rng, Time, TokenBucket, millis, secs};

/// Hellos repay their airtime only under steady traffic, and until then every node relays. Each
/// packet counts for this long, and traffic is steady when the count is [`STEADY`] ahead of the clock.
const PACKET_WEIGHT: Duration = millis(500);
/// So does each further copy, since a flood costs most where nodes are dense.
const COPY_WEIGHT: Duration = millis(50);
const STEADY: Duration = secs(5);
/// Hellos go on for this long after the traffic.
const LINGER: Duration = secs(10);
const HELLO_INTERVAL: Duration = secs(1);
/// So many hellos come at a quarter of the interval, and every node relays until they are sent.
const FIRST_HELLOS: u8 = 3;
/// With more neighbours than this, hellos are further apart in proportion, as they are longer too.
const NEIGHBOURS_PER_INTERVAL: f32 = 14.0;
const INTERVAL_UNIT: Duration = millis(250);
/// A neighbour is forgotten after so many of its intervals.
const PATIENCE: f32 = 3.5;
/// The delivery ratio at which a link becomes good, and that below which it ceases to be.
/// Measured: with 0.75 and 0.6, about 4% of the packets need repair, and come that much later.
const GOOD: (f32, f32) = (0.85, 0.75);
/// On a busy channel a link counts as perfect at this ratio, since repair takes less air than relays.
const ENOUGH_WHEN_BUSY: f32 = 0.85;
/// How long the channel counts as busy after a frame has had to wait for it.
const BUSY_MEMORY: Duration = secs(10);
/// A link whose cost is this airtime or less carries unicasts at 12 Mb/s. What it loses of the
/// broadcasts has collided, and more relays would make that worse.
const STRONG: Duration = Duration::from_micros(1500);
/// Unless it delivers less than this, as where broadcasts go faster still.
const STRONG_AT_LEAST: f32 = 0.3;
/// With more neighbours than this, their links can be compared. The link layer has the same number.
const DENSE: usize = 6;
/// If their upper quartile delivers this much, nothing is blamed on collisions.
const UNCONGESTED: f32 = 0.8;
/// A copy is spare if no neighbour is likelier than this to have missed the others. Measured: with
/// 0.2, so many packets need repair that the 95th percentile of delay nearly doubles.
const RISK: f32 = 0.08;

pub(super) struct Relays {
    me: Addr,
    /// At most [`MAX_LISTED`].
    neighbours: Map<Addr, Neighbour>,
    traffic: TokenBucket,
    steady_until: Time,
    solicited_until: Time,
    channel_busy_until: Time,
    pub hello_due: Option<Time>,
    hellos_sent: u8,
    priority: u8,
    /// Whether this node was in the set at its last hello, and at the one before. It relays if it
    /// was at either, which gives the node that takes over the time to learn of it.
    in_set: [bool; 2],
    /// Some node has appeared since the set was last computed.
    has_newcomer: bool,
}

#[derive(Default)]
struct Neighbour {
    heard_at: Time,
    sequence: u8,
    /// How many of its frames have been heard.
    frames: u8,
    hello: Option<Hello>,
    /// The delivery ratio less the loss that all links share, as at our last hello.
    inward: f32,
    /// The same for both directions.
    quality: f32,
    is_good: bool,
    selected: bool,
}

impl Neighbour {
    fn links(&self) -> &[HelloLink] {
        self.hello.as_ref().map_or(&[], |hello| &hello.links)
    }

    fn link_to(&self, node: Addr) -> Option<&HelloLink> {
        self.links().iter().find(|link| link.neighbour == node)
    }

    /// For how many of its hello intervals it has not been heard.
    fn silence(&self, now: Time) -> f32 {
        let interval = self.hello.as_ref().map_or(HELLO_INTERVAL, interval_of);
        (now - self.heard_at).div_duration_f32(interval)
    }

    fn priority(&self) -> u8 {
        self.hello.as_ref().map_or(0, |hello| hello.priority)
    }

    /// Whether either end relies on the link.
    fn depends_on(&self, me: Addr) -> bool {
        self.selected || self.link_to(me).is_some_and(|link| link.selected)
    }
}

fn interval_of(hello: &Hello) -> Duration {
    (INTERVAL_UNIT * hello.interval.into()).clamp(HELLO_INTERVAL, 5 * HELLO_INTERVAL)
}

fn ratio(link: &HelloLink) -> f32 {
    f32::from(link.delivery.min(100)) / 100.0
}

impl Relays {
    pub fn new(me: Addr) -> Self {
        Self {
            me,
            neighbours: Map::default(),
            traffic: TokenBucket::default(),
            steady_until: Time::ZERO,
            solicited_until: Time::ZERO,
            channel_busy_until: Time::ZERO,
            hello_due: None,
            hellos_sent: 0,
            priority: 0,
            in_set: [true; 2],
            has_newcomer: false,
        }
    }

    pub fn is_relay(&self) -> bool {
        self.hello_due.is_none() || self.in_set != [false; 2] || self.has_newcomer
    }

    /// Whether every neighbour that depends on this node has probably heard one of `senders`.
    pub fn are_covered(&self, senders: &[Addr]) -> bool {
        let is_covered = |(address, each): (&Addr, &Neighbour)| {
            let links = senders.iter().filter_map(|&sender| each.link_to(sender));
            let missed = || links.map(|link| 1.0 - ratio(link)).product::<f32>();
            !each.depends_on(self.me) || senders.contains(address) || missed() <= RISK
        };
        let is_known = self.hellos_sent > FIRST_HELLOS && !self.has_newcomer;
        is_known && self.neighbours.iter().all(is_covered)
    }

    pub fn packet_seen(&mut self, now: Time, rng: &mut Rng, is_copy: bool) {
        self.traffic.spend(now, if is_copy { COPY_WEIGHT } else { PACKET_WEIGHT });
        if !self.traffic.wait(now, STEADY).is_zero() {
            self.traffic.cap(now, STEADY);
            self.steady_until = now + LINGER;
            self.start_hellos(now, rng);
        }
    }

    pub fn channel_is_busy(&mut self, now: Time) {
        self.channel_busy_until = now + BUSY_MEMORY;
    }

    pub fn neighbours(&self) -> usize {
        self.neighbours.len()
    }

    fn start_hellos(&mut self, now: Time, rng: &mut Rng) {
        self.hello_due.get_or_insert_with(|| now + rng.up_to(HELLO_INTERVAL / 8));
    }

    /// Returns how many frames were missed before this one, unless it is no news.
    pub fn heard(
        &mut self,
        now: Time,
        rng: &mut Rng,
        from: Addr,
        sequence: u8,
        hello: Option<Hello>,
    ) -> Option<u8> {
        if let Some(hello) = hello.as_ref().filter(|hello| hello.solicits) {
            self.solicited_until =
                self.solicited_until.max(now + interval_of(hello).mul_f32(PATIENCE));
            self.start_hellos(now, rng);
        }
        if !self.neighbours.contains_key(&from) && !self.make_room(now, from) {
            return None;
        }
        let neighbour = self.neighbours.entry(from).or_insert_with(|| Neighbour {
            sequence: sequence.wrapping_sub(1),
            ..Neighbour::default()
        });
        neighbour.heard_at = now;
        neighbour.hello = hello.or(neighbour.hello.take());
        // A copy through a second interface, or a frame that was overtaken, is no step forward.
        let step @ 1..=224 = sequence.wrapping_sub(neighbour.sequence) else { return None };
        (neighbour.sequence, neighbour.frames) = (sequence, neighbour.frames.saturating_add(1));
        Some(step - 1)
    }

    /// A full table gives up a neighbour that is silent, or else one that nothing depends on.
    fn make_room(&mut self, now: Time, newcomer: Addr) -> bool {
        let is_served = |each: &Neighbour| each.link_to(newcomer).is_some_and(|link| link.selected);
        self.has_newcomer |= !self.neighbours.values().any(is_served);
        self.neighbours.retain(|_, each| each.silence(now) < PATIENCE);
        let spare = |each: &Neighbour| each.frames >= 4 && !each.depends_on(self.me);
        self.neighbours.len() < MAX_LISTED
            || (self.neighbours.values().position(spare))
                .is_some_and(|index| self.neighbours.swap_remove_index(index).is_some())
    }

    /// The hello, if one is due within `slack`. Sending it early saves a frame of its own.
    pub fn hello(&mut self, now: Time, rng: &mut Rng, links: &Links) -> Option<Hello> {
        let is_first = self.hellos_sent < FIRST_HELLOS;
        let stretch = (self.neighbours.len() as f32 / NEIGHBOURS_PER_INTERVAL).max(1.0);
        let usual = HELLO_INTERVAL.mul_f32(stretch);
        let interval = if is_first { usual / 4 } else { usual };
        self.hello_due.filter(|&due| due <= now + interval / 8)?;
        if now >= self.steady_until.max(self.solicited_until) {
            *self = Self::new(self.me);
            return None;
        }
        self.hello_due = Some(now + rng.jittered(interval));
        self.hellos_sent = self.hellos_sent.saturating_add(1);
        self.neighbours.retain(|_, each| each.silence(now) < PATIENCE);
        self.assess_links(now, links);
        self.select_links();
        self.in_set = [is_first || self.is_essential(), self.in_set[0]];
        self.has_newcomer = false;
        self.update_priority();
        let describe = |(&neighbour, each): (&Addr, &Neighbour)| HelloLink {
            neighbour,
            priority: each.priority(),
            delivery: (100.0 * each.inward.max(each.quality.min(GOOD.0))) as u8,
            selected: each.selected,
        };
        let links = self.neighbours.iter().map(describe).collect();
        let interval = usual.div_duration_f32(INTERVAL_UNIT) as u8 + 1;
        Some(Hello { interval, solicits: now < self.steady_until, priority: self.priority, links })
    }

    fn assess_links(&mut self, now: Time, links: &Links) {
        let usual = if now < self.channel_busy_until {
            ENOUGH_WHEN_BUSY * self.usual_delivery(links)
        } else {
            1.0
        };
        for (&address, each) in &mut self.neighbours {
            // Silence is loss too, but one lost hello is common.
            let missed = each.silence(now) as u8;
            let inward =
                (links.broadcast_delivery(address) / usual).min(1.0) / f32::from(1 + missed / 2);
            each.inward = inward;
            let outward = each.link_to(self.me).map_or(0.0, ratio);
            each.quality = inward.midpoint(outward);
            let link = links.get(address).filter(|link| !link.is_suspect() && missed == 0);
            let is_strong = link.and_then(|link| link.airtime()).is_some_and(|it| it <= STRONG);
            if is_strong && inward.min(outward) >= STRONG_AT_LEAST {
                each.quality = each.quality.max(GOOD.0);
            }
            each.is_good = each.quality >= if each.is_good { GOOD.1 } else { GOOD.0 };
        }
    }

    /// What the better links of a dense neighbourhood deliver. The loss that they share is
    /// collisions, and blaming it on the links would add relays, and so more of it.
    fn usual_delivery(&self, links: &Links) -> f32 {
        let mut all =
            Vec::from_iter(self.neighbours.keys().map(|&from| links.broadcast_delivery(from)));
        all.sort_by(|a, b| b.total_cmp(a));
        if all.len() > DENSE { (all[all.len() / 4] / UNCONGESTED).clamp(0.1, 1.0) } else { 1.0 }
    }

    /// Finds the best path to each neighbour, where a path is as good as its worst link.
    fn select_links(&mut self) {
        let mut best = Map::from_iter(self.neighbours.iter().map(|(&to, it)| (to, it.quality)));
        let mut open = best.clone();
        while let Some((&via, &reach)) = open.iter().max_by(|a, b| a.1.total_cmp(b.1)) {
            open.swap_remove(&via);
            for (to, quality) in self.links_of(via) {
                let (path, known) = (reach.min(quality), best.entry(to).or_default());
                if path > *known {
                    *known = path;
                    open.insert(to, path);
                }
            }
        }
        for (address, each) in &mut self.neighbours {
            each.selected = each.is_good || each.quality >= best[address];
        }
    }

    /// The links of a node one or two hops away, other than that to this node, with their quality.
    fn links_of(&self, node: Addr) -> Vec<(Addr, f32)> {
        let Some(near) = self.neighbours.get(&node) else {
            let back = |(&to, each): (&Addr, &Neighbour)| Some((to, ratio(each.link_to(node)?)));
            return self.neighbours.iter().filter_map(back).collect();
        };
        let both_ways = |link: &HelloLink| {
            let back = self.neighbours.get(&link.neighbour).and_then(|far| far.link_to(node));
            (link.neighbour, ratio(link).midpoint(ratio(back.unwrap_or(link))))
        };
        near.links().iter().filter(|link| link.neighbour != self.me).map(both_ways).collect()
    }

    /// RFC 6621, A.4: a node is needed unless nodes of higher priority join all its neighbours.
    fn is_essential(&self) -> bool {
        let own = (self.priority, self.me);
        let dependants = self.neighbours.iter().filter(|(_, each)| each.depends_on(self.me));
        let dependants = Vec::from_iter(dependants.map(|(&address, it)| (it.priority(), address)));
        let Some(&highest) = dependants.iter().max().filter(|_| dependants.len() > 1) else {
            return false;
        };
        let (mut reached, mut next) = (Map::from_iter([(highest.1, highest.0)]), 0);
        while let Some((&via, &priority)) = reached.get_index(next) {
            next += 1;
            if (priority, via) < own {
                continue;
            }
            let forth = self.neighbours.get(&via).map_or(&[][..], Neighbour::links).iter();
            let forth = forth.filter(|link| link.selected && link.neighbour != self.me);
            let back = self
                .neighbours
                .iter()
                .filter(|(_, each)| each.link_to(via).is_some_and(|link| link.selected));
            let forth = forth.map(|link| (link.neighbour, link.priority));
            for (node, priority) in forth.chain(back.map(|(&node, each)| (node, each.priority()))) {
                let priority = self.neighbours.get(&node).map_or(priority, Neighbour::priority);
                reached.entry(node).or_insert(priority);
            }
        }
        highest < own || dependants.iter().any(|(_, address)| !reached.contains_key(address))
    }

    /// The priority is the number of selected links. Neighbours learn of a change late, so once
    /// they rely on it, it follows only large ones.
    fn update_priority(&mut self) {
        let degree = self.neighbours.values().filter(|each| each.selected).count() as u8;
        if self.hellos_sent <= FIRST_HELLOS || degree.abs_diff(self.priority) > 1 + degree / 8 {
            self.priority = degree;
        }
    }
}
