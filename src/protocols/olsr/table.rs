//! What a node knows: its neighbours and theirs (RFC 3626, 4.2 and 4.3), and the topology (4.4).

use super::wire::Link;
use crate::routing::link::CAPACITY;
use crate::routing::{Addr, Map, Rejection, Sequence, Time};

pub(super) const WILL_NEVER: u8 = 0;
pub(super) const WILL_ALWAYS: u8 = 7;
const MAX_ORIGINATORS: usize = 4096;
const MAX_LINKS: usize = 65_536;

pub(super) struct Known {
    pub link: Link,
    pub since: Time,
    until: Time,
}

/// One node's links. No node has more than this one could.
#[derive(Default)]
pub(super) struct Advertised(pub Vec<Known>);

impl Advertised {
    pub fn iter(&self) -> impl Iterator<Item = Link> + '_ {
        self.0.iter().map(|known| known.link)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Says whether that is news, as do the next two.
    pub fn refresh(&mut self, link: Link, (now, until): (Time, Time)) -> bool {
        if let Some(known) = self.0.iter_mut().find(|known| known.link.0 == link.0) {
            known.until = until;
            return std::mem::replace(&mut known.link, link) != link;
        }
        let has_room = self.0.len() < CAPACITY;
        self.0.extend(has_room.then_some(Known { link, since: now, until }));
        has_room
    }

    pub fn remove(&mut self, is_gone: impl Fn(Addr) -> bool) -> bool {
        self.0.extract_if(.., |known| is_gone(known.link.0)).count() > 0
    }

    pub fn expire(&mut self, now: Time) -> bool {
        self.0.extract_if(.., |known| known.until <= now).count() > 0
    }

    pub fn next_expiry(&self) -> Time {
        self.0.iter().map(|known| known.until).min().unwrap_or(Time::NEVER)
    }
}

/// With one interface, a node's link, neighbour and MPR selector tuples are one.
#[derive(Default)]
pub(super) struct Neighbour {
    pub heard_until: Time,
    pub symmetric_until: Time,
    /// Until then a lost link is advertised as such.
    pub forget_at: Time,
    /// Until then it has this node as an MPR.
    pub selector_until: Time,
    pub willingness: u8,
    /// `None` unless the link is symmetric, and works as far as the link layer knows.
    pub cost: Option<u8>,
    pub is_mpr: bool,
    pub two_hop: Advertised,
}

impl Neighbour {
    pub fn relays(&self) -> bool {
        self.cost.is_some() && self.willingness != WILL_NEVER
    }

    pub fn is_selector(&self, now: Time) -> bool {
        self.cost.is_some() && now < self.selector_until
    }

    pub fn next_expiry(&self, now: Time) -> Time {
        let symmetry = if now < self.symmetric_until { self.symmetric_until } else { Time::NEVER };
        self.forget_at.min(symmetry).min(self.two_hop.next_expiry())
    }
}

pub(super) type Neighbours = Map<Addr, Neighbour>;

/// By originator, with the ANSN of its last TC.
#[derive(Default)]
pub(super) struct Topology {
    pub nodes: Map<Addr, (u16, Advertised)>,
    links: usize,
}

impl Topology {
    pub fn is_full(&self) -> bool {
        self.nodes.len() >= MAX_ORIGINATORS || self.links >= MAX_LINKS
    }

    /// 9.5. Says whether anything has changed. A full table still follows the nodes that it has.
    pub fn learn(
        &mut self,
        from: Addr,
        ansn: u16,
        links: &[Link],
        valid: (Time, Time),
    ) -> Result<bool, Rejection> {
        if self.is_full() && !self.nodes.contains_key(&from) {
            return Err(Rejection::TableFull);
        }
        let (known_ansn, known) =
            self.nodes.entry(from).or_insert_with(|| (ansn, Advertised::default()));
        if known_ansn.is_newer_than(ansn) {
            return Ok(false);
        }
        let others = self.links - known.len();
        let mut changed = std::mem::replace(known_ansn, ansn) != ansn
            && known.remove(|address| links.iter().all(|link| link.0 != address));
        for &link in links {
            changed |= others + known.len() <= MAX_LINKS && known.refresh(link, valid);
        }
        self.links = others + known.len();
        Ok(changed)
    }

    /// Drops what has expired, and the nodes that are not wanted. Says whether a link has expired.
    pub fn prune(&mut self, now: Time, is_wanted: impl Fn(Addr) -> bool) -> bool {
        let mut changed = false;
        self.nodes.retain(|&node, (_, links)| {
            changed |= links.expire(now);
            links.len() > 0 && is_wanted(node)
        });
        self.links = self.nodes.values().map(|(_, links)| links.len()).sum();
        changed
    }
}
