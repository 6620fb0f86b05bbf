//! What this node knows of its neighbours, and which links, anywhere, have failed lately.

use std::time::Duration;

use super::config::Config;
use super::expiring::Expiring;
use super::rate_limit;
use crate::routing::{Addr, NeighbourInfo, RateLimit, Time, millis, secs};

const MAX_NEIGHBOURS: usize = 1024;
const MAX_DISTRUSTED: usize = 1024;
const NEIGHBOUR_MEMORY: Duration = secs(60);
/// A link that has carried data or answered a probe is not probed for this long.
const PROOF_LASTS: Duration = secs(3);
const ROUND_OF_REPLIES: Duration = millis(150);
const REPLY_MEMORY: Duration = secs(3);
const PROBE_INTERVAL: Duration = secs(1);

/// Each class has its own allowance, so that a flood which a neighbour merely relays cannot use up
/// what it needs for itself.
#[derive(Clone, Copy)]
pub(super) enum Class {
    /// A request that starts at the neighbour or ends here.
    NearRequest,
    FarRequest,
    Notice,
}

/// How a neighbour does as a next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Good,
    /// Better than nothing, but sources should look for another way.
    Poor,
    Down,
}

struct Neighbour {
    heard: Time,
    next_probe: Time,
    standing: Standing,
    standing_until: Time,
    quality: Option<f32>,
    allowances: [RateLimit; 3],
}

pub(super) struct Links {
    neighbours: Expiring<Addr, Neighbour>,
    distrusted: Expiring<(Addr, Addr), ()>,
    /// The latest round of replies between two nodes, and when it is over.
    replies: Expiring<(Addr, Addr), (u8, Time)>,
    /// After this every neighbour is good, which spares forwarding a look-up.
    trouble_until: Time,
    allowance: RateLimit,
    down_time: Duration,
    distrust_time: Duration,
}

impl Links {
    pub fn new(config: &Config) -> Self {
        Self {
            neighbours: Expiring::new(MAX_NEIGHBOURS),
            distrusted: Expiring::new(MAX_DISTRUSTED),
            replies: Expiring::new(MAX_NEIGHBOURS),
            trouble_until: Time::ZERO,
            allowance: rate_limit(config.neighbour_rate),
            down_time: config.down_time,
            distrust_time: config.distrust_time,
        }
    }

    /// Notes a message, and says whether it is within the neighbour's allowance.
    pub fn admit(&mut self, now: Time, from: Addr, class: Class) -> bool {
        let neighbour = self.entry(now, from);
        neighbour.heard = now;
        neighbour.allowances[class as usize].allow(now)
    }

    /// A unicast came from the neighbour.
    pub fn confirm(&mut self, now: Time, from: Addr) {
        let neighbour = self.entry(now, from);
        (neighbour.heard, neighbour.next_probe) = (now, now + PROOF_LASTS);
        if neighbour.standing == Standing::Down {
            neighbour.standing = Standing::Good;
        }
    }

    /// Notes a reply that offers a route between `ends`. Which round of replies it belongs to,
    /// from 1, tells how many rounds have failed to arrive.
    pub fn count_reply(&mut self, now: Time, ends: (Addr, Addr)) -> u8 {
        let (round, over) = self.replies.renew_or(now, ends, now + REPLY_MEMORY, || (0, now));
        if *over <= now {
            (*round, *over) = (round.saturating_add(1), now + ROUND_OF_REPLIES);
        }
        *round
    }

    /// Whether the link should be checked now, in which case it is taken to have been.
    pub fn is_due_for_probe(&mut self, now: Time, address: Addr) -> bool {
        let neighbour = self.entry(now, address);
        let due = neighbour.next_probe <= now;
        if due {
            neighbour.next_probe = now + PROBE_INTERVAL;
        }
        due
    }

    pub fn standing(&self, now: Time, address: Addr) -> Standing {
        if self.trouble_until <= now {
            return Standing::Good;
        }
        let troubled = self.neighbours.get(now, address).filter(|each| now < each.standing_until);
        troubled.map_or(Standing::Good, |neighbour| neighbour.standing)
    }

    pub fn demote(&mut self, now: Time, address: Addr, standing: Standing) {
        let until = now + self.down_time;
        self.trouble_until = until;
        let neighbour = self.entry(now, address);
        (neighbour.standing, neighbour.standing_until) = (standing, until);
    }

    pub fn set_quality(&mut self, now: Time, address: Addr, quality: f32) {
        self.entry(now, address).quality = Some(quality);
    }

    pub fn distrust(&mut self, now: Time, a: Addr, b: Addr) {
        if !self.distrust_time.is_zero() {
            self.distrusted.insert(now, (a.min(b), a.max(b)), now + self.distrust_time, ());
        }
    }

    pub fn trusts(&self, now: Time, a: Addr, b: Addr) -> bool {
        self.distrusted.get(now, (a.min(b), a.max(b))).is_none()
    }

    /// A path as far as its first distrusted link.
    pub fn trusted_part<'a>(&self, now: Time, path: &'a [Addr]) -> &'a [Addr] {
        let end = path.windows(2).position(|link| !self.trusts(now, link[0], link[1]));
        end.map_or(path, |end| &path[..=end])
    }

    pub fn describe(&self, now: Time, me: Addr) -> Vec<NeighbourInfo> {
        let describe = |(address, neighbour): (Addr, &Neighbour)| {
            let state = match self.standing(now, address) {
                Standing::Down => "lost",
                _ if !self.trusts(now, me, address) => "held",
                _ => "up",
            };
            let info = NeighbourInfo::new(address, now - neighbour.heard);
            NeighbourInfo { state: state.into(), quality: neighbour.quality, ..info }
        };
        self.neighbours.iter(now).map(describe).collect()
    }

    fn entry(&mut self, now: Time, address: Addr) -> &mut Neighbour {
        self.neighbours.renew_or(now, address, now + NEIGHBOUR_MEMORY, || Neighbour {
            heard: now,
            next_probe: now,
            standing: Standing::Good,
            standing_until: now,
            quality: None,
            allowances: std::array::from_fn(|_| self.allowance.clone()),
        })
    }
}
