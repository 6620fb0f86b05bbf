//! Prefix announcements, duplicate address detection and host names. They are flooded separately from
//! the routing protocol, so they work the same with all of them. This module does no I/O.

mod conflict;
mod names;
mod origins;
mod outbox;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use conflict::Conflict;
use ipnet::IpNet;
use names::Names;
pub(crate) use origins::Offer;
use origins::{Origins, Path};
use outbox::Outbox;
use wire::{Instance, Item, Stamp};
pub(crate) use wire::{MAX_PREFIXES, Metric, append_item, append_value, split_items};

use crate::node::name::Name;
use crate::routing::{
    Addr, DuplicateCache, RateLimit, Rejection, Rng, Time, earliest, millis, secs,
};

/// Between announcements of a prefix that another node could take over. Two missed ones then show a
/// failure within 5 s.
const PERIOD: Duration = secs(2);
/// The same for a node's own further addresses, which no other node can take over.
const SLOW_PERIOD: Duration = secs(10);
/// Between duplicate address probes. They are floods, so they are rare unless a new neighbour
/// appears.
const PROBE_PERIOD: Duration = secs(1800);
/// The same for an address that the daemon chose. Nobody has planned those, and when two meshes meet,
/// a node far from the border sees nothing of it.
const PROBE_PERIOD_IF_CHOSEN: Duration = secs(30);
/// DEFEND_INTERVAL of RFC 5227, 1.1.
const PROBE_PERIOD_IN_CONFLICT: Duration = secs(10);
const MAX_HOPS: u8 = 128;
/// A gateway without an uplink starts its hop count here. Older daemons would drop a new field, but
/// they pass this on, and prefer other gateways too.
const NO_UPLINK_HOPS: u8 = 64;
/// A change is repeated after this long, then after twice as long, and so on.
const FIRST_REPEAT: Duration = secs(1);
/// By the time of this repeat, a withdrawn prefix has expired everywhere.
const LAST_REPEAT: Duration = secs(32);
/// What every IPv4 host can take (RFC 791).
pub(crate) const LEAST_MTU: u16 = 576;

/// What this node announces.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct OwnPrefixes {
    pub prefixes: Vec<IpNet>,
    /// For prefixes whose loss others should notice within seconds.
    pub urgent: bool,
    pub no_uplink: bool,
    pub mtu: u16,
}

fn true_hops(on_the_wire: u8) -> u8 {
    if on_the_wire > NO_UPLINK_HOPS { on_the_wire - NO_UPLINK_HOPS } else { on_the_wire }
}

pub(crate) struct Announcements {
    own: Stamp,
    rng: Rng,
    announced: OwnPrefixes,
    /// The wait before the next repeat of the last change.
    repeat: Duration,
    next_announcement: Option<Time>,
    next_probe: Option<Time>,
    probes_sent: u32,
    conflict_limit: RateLimit,
    conflict: Conflict,
    origins: Origins,
    names: Names,
    seen: DuplicateCache<Stamp>,
    outbox: Outbox,
}

impl Announcements {
    pub fn new(address: Addr, mut rng: Rng) -> Self {
        Self {
            own: Stamp {
                origin: address,
                instance: (rng.bits() as u32).to_be_bytes(),
                sequence: 0,
            },
            rng,
            announced: OwnPrefixes::default(),
            repeat: FIRST_REPEAT,
            next_announcement: None,
            next_probe: None,
            probes_sent: 0,
            conflict_limit: RateLimit::new(secs(1), 2),
            conflict: Conflict::default(),
            origins: Origins::default(),
            names: Names::new(address),
            seen: DuplicateCache::new(secs(20), 8192),
            outbox: Outbox::default(),
        }
    }

    pub fn announce(&mut self, now: Time, mut new: OwnPrefixes) {
        new.prefixes.truncate(MAX_PREFIXES);
        if self.announced != new && !(new.prefixes.is_empty() && self.announced.prefixes.is_empty())
        {
            (self.next_announcement, self.repeat) = (Some(now), FIRST_REPEAT);
        }
        self.announced = new;
    }

    pub fn set_name(&mut self, now: Time, name: Name) {
        if self.names.own != name && self.next_probe.is_some() {
            (self.probes_sent, self.next_probe) = (0, Some(now));
        }
        self.names.own = name;
    }

    pub fn name_of(&self, now: Time, node: Addr) -> Option<Name> {
        self.names.get(now, node)?.unless_empty()
    }

    /// Asks for the node's name, unless it is known or has been asked for in vain.
    pub fn want_name(&mut self, now: Time, node: Addr) {
        self.names.want(now, node);
    }

    /// Another node thinks that this one offers a prefix which it does not.
    pub fn correct(&mut self, now: Time) {
        self.next_announcement = earliest([self.next_announcement, Some(now + FIRST_REPEAT)]);
    }

    fn period(&self) -> Duration {
        if self.announced.urgent { PERIOD } else { SLOW_PERIOD }
    }

    /// A neighbour has appeared after a time without any.
    pub fn first_neighbour_heard(&mut self, now: Time) {
        self.conflict.first_neighbour_at = Some(now);
        (self.probes_sent, self.next_probe) = (0, Some(now + self.rng.jittered(secs(1))));
        self.announce_soon(now);
    }

    pub fn is_address_duplicate(&self, now: Time) -> bool {
        self.conflict.exists(now)
    }

    /// The driver has heard our address from another radio. See [`Conflict::heard`].
    pub fn duplicate_heard(&mut self, now: Time, goes_first: bool, is_trusted: bool) {
        let turn = self.conflict.heard(now, goes_first, is_trusted);
        self.next_probe = earliest([self.next_probe, turn, Some(now + PROBE_PERIOD_IN_CONFLICT)]);
    }

    pub fn can_move(&self) -> bool {
        self.conflict.can_move
    }

    pub fn set_can_move(&mut self, now: Time, can_move: bool) {
        self.conflict.can_move = can_move;
        self.next_probe = self.next_probe.map(|due| due.min(now + self.probe_period()));
    }

    pub fn take_must_move(&mut self) -> bool {
        std::mem::take(&mut self.conflict.must_move)
    }

    fn probe_period(&self) -> Duration {
        if self.can_move() { PROBE_PERIOD_IF_CHOSEN } else { PROBE_PERIOD }
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.origins.offers()
    }

    pub fn is_offered(&self, prefix: IpNet, owner: Addr) -> bool {
        self.origins.is_offered(prefix, owner)
    }

    /// Whether the offers have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        self.origins.take_changed()
    }

    /// `link` is the link to the sender. `new_origins` limits how many unknown origins the sender
    /// may add.
    pub fn receive(
        &mut self,
        now: Time,
        datagram: &[u8],
        link: Metric,
        new_origins: &mut RateLimit,
    ) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for item in wire::decode(datagram)? {
            match item {
                Item::Announcement { stamp, .. }
                    if stamp.origin == self.own.origin || !stamp.origin.is_host() => {}
                Item::Announcement { stamp, .. }
                    if !self.origins.admits(now, stamp.origin, new_origins) =>
                {
                    outcome = Err(Rejection::TableFull);
                }
                Item::Announcement { stamp, hops, period_s, prefixes, metric } => {
                    let (hops, is_new) = (hops.saturating_add(1), self.seen.is_new(now, stamp));
                    // An older daemon has dropped the metric, so every earlier link is assumed to
                    // be like this one.
                    let cost = link.cost.saturating_mul(u16::from(true_hops(hops)) - 1);
                    let before = metric.unwrap_or(Metric { cost, ..link });
                    let metric = Metric {
                        cost: before.cost.saturating_add(link.cost),
                        lossy: before.lossy || link.lossy,
                        mtu: before.mtu.min(link.mtu).max(LEAST_MTU),
                    };
                    let path = Path { hops, metric };
                    let Some(distance) = self.origins.distance_of(stamp, path, is_new) else {
                        continue;
                    };
                    let period = secs(period_s.into()).clamp(secs(1), SLOW_PERIOD);
                    self.origins.record(now, stamp, distance, period, &prefixes);
                    self.names.want(now, stamp.origin);
                    if hops < MAX_HOPS {
                        let metric = Some(metric);
                        self.post(
                            now,
                            Item::Announcement { stamp, hops, period_s, prefixes, metric },
                        );
                    }
                }
                Item::AddressProbe { stamp, conflict, name } => {
                    self.address_probe(now, stamp, conflict, name)
                }
            }
        }
        self.names.receive(now, datagram, &mut self.rng).and(outcome)
    }

    /// For a datagram from a neighbour with our address. No session is possible with it, so this may be
    /// a replay. That does no harm to a probe for our own address, and the rest is left unread.
    pub fn receive_from_duplicate(&mut self, now: Time, datagram: &[u8]) {
        for item in wire::decode(datagram).into_iter().flatten() {
            if let Item::AddressProbe { stamp, conflict, .. } = item
                && stamp.origin == self.own.origin
            {
                self.address_probe(now, stamp, conflict, None);
            }
        }
    }

    /// A probe for our own address may be ours from before a restart. Only an answer that names our
    /// instance proves a conflict.
    fn address_probe(
        &mut self,
        now: Time,
        stamp: Stamp,
        conflict: Option<Instance>,
        name: Option<Name>,
    ) {
        // From every copy, since the first may have lost the name at an older daemon.
        if let Some(name) = name.clone() {
            self.names.learn(now, stamp.origin, name, &mut self.rng);
        }
        if !self.seen.is_new(now, stamp) {
            return;
        }
        if stamp.origin != self.own.origin {
            // Probes that are due soon go with this one, so that the mesh's share a few datagrams.
            if self.can_move() && self.probes_sent >= 2 && !self.is_address_duplicate(now) {
                let is_near = |due: Time| due - now < PROBE_PERIOD_IF_CHOSEN / 2;
                self.next_probe = self.next_probe.map(|due| if is_near(due) { now } else { due });
            }
            self.announce_soon(now);
            return self.post(now, Item::AddressProbe { stamp, conflict, name });
        }
        if conflict == Some(self.own.instance) {
            self.duplicate_heard(now, self.own.instance < stamp.instance, true);
        }
        if stamp.instance != self.own.instance && self.conflict_limit.allow(now) {
            self.post_probe(now, Some(stamp.instance));
        }
    }

    fn post_probe(&mut self, now: Time, conflict: Option<Instance>) {
        // In a conflict, the other node's name has to be displaced.
        let is_news = self.probes_sent < 2 || self.is_address_duplicate(now);
        let (stamp, name) = (self.next_stamp(), self.names.tell(now, is_news));
        self.post(now, Item::AddressProbe { stamp, conflict, name });
    }

    fn announce_soon(&mut self, now: Time) {
        self.next_announcement = self.next_announcement.map(|due| due.min(now + millis(500)));
    }

    fn next_stamp(&mut self) -> Stamp {
        self.own.sequence = self.own.sequence.wrapping_add(1);
        self.own
    }

    fn post(&mut self, now: Time, item: Item) {
        self.outbox.post(now, item, &mut self.rng);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.next_announcement,
            self.next_probe,
            self.origins.deadline(),
            self.names.deadline(),
            self.outbox.deadline(),
        ])
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        if self.next_announcement.take_if(|due| *due <= now).is_some() {
            self.post_announcement(now);
            let wait = match self.announced.prefixes.is_empty() {
                true => Some(self.repeat).filter(|&wait| wait <= LAST_REPEAT),
                false => Some(self.repeat.min(self.period())),
            };
            self.next_announcement = wait.map(|wait| now + self.rng.jittered(wait));
            self.repeat = (2 * self.repeat).min(2 * LAST_REPEAT);
        }
        if self.next_probe.is_some_and(|due| due <= now) {
            self.post_probe(now, None);
            self.probes_sent += 1;
            let calm = if self.probes_sent < 2 { secs(4) } else { self.probe_period() };
            self.next_probe = Some(
                now + self.rng.jittered(if self.is_address_duplicate(now) {
                    PROBE_PERIOD_IN_CONFLICT
                } else {
                    calm
                }),
            );
        }
        self.origins.review(now);
        let is_due = self.outbox.deadline().is_some_and(|due| due <= now);
        let mut datagrams = if is_due { self.outbox.pack(now, max_datagram) } else { Vec::new() };
        datagrams.extend(self.names.tick(now, max_datagram));
        datagrams
    }

    /// The datagrams that withdraw our prefixes.
    pub fn farewell(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        self.outbox = Outbox::default();
        if !std::mem::take(&mut self.announced.prefixes).is_empty() {
            self.post_announcement(now);
        }
        self.outbox.pack(now, max_datagram)
    }

    fn post_announcement(&mut self, now: Time) {
        let (stamp, period_s) = (self.next_stamp(), self.period().as_secs() as u8);
        let OwnPrefixes { prefixes, no_uplink, mtu, .. } = self.announced.clone();
        let hops = if no_uplink { NO_UPLINK_HOPS } else { 0 };
        let metric = Some(Metric { cost: 0, lossy: false, mtu });
        self.post(now, Item::Announcement { stamp, hops, period_s, prefixes, metric });
    }
}
