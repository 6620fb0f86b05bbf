//! Virtual time, and who hears whom.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::routing::{Rng, Time, millis};

/// One direction of a link. A unicast needs the other direction to exist as well.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    /// The share of broadcasts lost.
    pub loss: f64,
    /// The share of unicasts lost.
    pub unicast_loss: f64,
    pub delay: Duration,
    /// Each frame takes up to this much longer, which reorders them.
    pub jitter: Duration,
    /// Makes it a radio link, whose driver has station data.
    pub signal_dbm: Option<f32>,
}

impl Link {
    pub const CLEAN: Self = Self {
        loss: 0.0,
        unicast_loss: 0.0,
        delay: millis(1),
        jitter: Duration::ZERO,
        signal_dbm: None,
    };

    pub const fn radio(signal_dbm: f32) -> Self {
        Self { signal_dbm: Some(signal_dbm), ..Self::CLEAN }
    }

    /// Loses this share of all frames.
    pub const fn lossy(loss: f64) -> Self {
        Self { loss, unicast_loss: loss, ..Self::CLEAN }
    }
}

/// Stations without links, and an agenda of what is to happen to each.
pub(crate) struct Air<H> {
    pub rng: Rng,
    now: Time,
    hearers: Vec<BTreeMap<usize, Link>>,
    /// By time, and then by order of scheduling.
    agenda: BTreeMap<(Time, u64), (usize, H)>,
    scheduled: u64,
}

impl<H> Air<H> {
    pub fn new(count: usize, seed: u64) -> Self {
        let (rng, hearers) = (Rng::new(seed), vec![BTreeMap::new(); count]);
        Self { rng, now: Time::ZERO, hearers, agenda: BTreeMap::new(), scheduled: 0 }
    }

    pub fn len(&self) -> usize {
        self.hearers.len()
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Sets one direction of a link, or removes it.
    pub fn set_link(&mut self, from: usize, to: usize, link: Option<Link>) {
        match link {
            Some(link) => self.hearers[from].insert(to, link),
            None => self.hearers[from].remove(&to),
        };
    }

    pub fn link_with(&mut self, a: usize, b: usize, link: Link) {
        self.set_link(a, b, Some(link));
        self.set_link(b, a, Some(link));
    }

    /// Makes a clean link, or heals a cut one.
    pub fn link(&mut self, a: usize, b: usize) {
        self.link_with(a, b, Link::CLEAN);
    }

    pub fn links(&mut self, pairs: &[(usize, usize)]) {
        pairs.iter().for_each(|&(a, b)| self.link(a, b));
    }

    /// Links each node to the one after it.
    pub fn line(&mut self, nodes: impl IntoIterator<Item = usize>) {
        let nodes: Vec<_> = nodes.into_iter().collect();
        nodes.windows(2).for_each(|pair| self.link(pair[0], pair[1]));
    }

    /// Removes a link without a word to either end.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.set_link(a, b, None);
        self.set_link(b, a, None);
    }

    pub fn is_linked(&self, from: usize, to: usize) -> bool {
        self.hearers[from].contains_key(&to)
    }

    pub fn link_from(&self, from: usize, to: usize) -> Option<Link> {
        self.hearers.get(from)?.get(&to).copied()
    }

    pub fn hearers_of(&self, from: usize) -> BTreeMap<usize, Link> {
        self.hearers[from].clone()
    }

    /// When a frame that is sent now arrives.
    pub fn arrival_over(&mut self, link: Link) -> Time {
        self.now + link.delay + self.rng.up_to(link.jitter)
    }

    pub fn schedule(&mut self, at: Time, station: usize, what: H) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), (station, what));
    }

    pub fn forget(&mut self, is_void: impl Fn(usize, &H) -> bool) {
        self.agenda.retain(|_, (station, what)| !is_void(*station, what));
    }

    /// Moves time on to what happens next, or else to `end`.
    pub fn next(&mut self, end: Time) -> Option<(usize, H)> {
        assert!(self.agenda.len() < 1_000_000, "a storm at {:?}", self.now);
        let next = self.agenda.first_entry().filter(|next| next.key().0 <= end);
        self.now = next.as_ref().map_or(end, |next| next.key().0);
        next.map(|next| next.remove())
    }
}
