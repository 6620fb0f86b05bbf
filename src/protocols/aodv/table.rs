//! The routing table, and the rule that keeps it free of loops.
//!
//! An entry's sequence number never falls, and with the same number its cost never rises. A node
//! advertises a cost above its own, so each next hop is strictly nearer the destination.

use std::cmp::{Ordering, Reverse};
use std::time::Duration;

use super::config::Config;
use crate::routing::{Addr, Context, Map, Sequence, Time, millis};
use crate::routing::{Counts, explain};

pub(super) const MAX_ROUTES: usize = 8192;
/// Lifetimes are checked only at multiples of this, like ns-2's route purge timer.
const SWEEP: Duration = millis(500);

/// Lower load wins, then fewer hops. The load is 0 unless TAODV relays have counted themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    pub load: u8,
    pub hops: u8,
}

impl Cost {
    pub const DIRECT: Self = Self { load: 0, hops: 1 };
}

/// The neighbours that must get a route error. Two or more get a broadcast, so their addresses are
/// not kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Precursors {
    #[default]
    Nobody,
    One(Addr),
    Several,
}

impl Precursors {
    pub fn add(&mut self, more: Self) {
        if *self == Self::Nobody {
            *self = more;
        } else if more != Self::Nobody && more != *self {
            *self = Self::Several;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Valid,
    /// Broken, but the precursors have not been told: the next packet starts a local repair.
    Repairable,
    Invalid,
}

#[derive(Clone, Debug)]
pub(super) struct Route {
    pub next_hop: Addr,
    pub cost: Cost,
    /// The newest sequence number that the destination has issued. In the RFC a break raises it.
    /// Here a break raises only [`Route::wanted`], so repeated breaks cannot push it past the
    /// destination's own.
    pub sequence: Option<u32>,
    /// When `sequence` was learnt.
    pub learnt: Time,
    /// Whether the route came with its number, and so may answer requests.
    pub numbered: bool,
    pub prefix_size: u8,
    pub state: State,
    pub has_lapsed: bool,
    /// When the present state ends.
    pub expires: Time,
    /// Until when it counts as carrying data.
    pub used_until: Time,
    pub precursors: Precursors,
    /// Milliseconds per hop, there and back, that the last replies took; 0 where there was none.
    pub hop_times: [u16; 3],
}

impl Route {
    pub fn is_valid(&self) -> bool {
        self.state == State::Valid
    }

    pub fn is_in_use(&self, now: Time) -> bool {
        self.is_valid() && now < self.used_until
    }

    /// The oldest sequence number that is of use: the one that the RFC's table would hold.
    pub fn wanted(&self) -> Option<u32> {
        self.sequence.map(|known| known.wrapping_add((!self.is_valid()).into()))
    }

    pub fn keep_until(&mut self, time: Time) {
        self.expires = self.expires.max(time);
    }

    /// RFC 3561, 6.2 and 6.7.
    pub fn yields_to(&self, offer: &Offer) -> bool {
        match self.sequence.map(|known| offer.sequence.compare_age(known)) {
            None | Some(Ordering::Greater) => true,
            Some(Ordering::Equal) if self.state != State::Invalid => offer.cost < self.cost,
            Some(Ordering::Equal) => offer.next_hop == offer.destination,
            Some(Ordering::Less) => false,
        }
    }

    fn activate(&mut self, cx: &mut Context<'_>, destination: Addr, next_hop: Addr, until: Time) {
        if !self.is_valid() || self.next_hop != next_hop {
            cx.set_route(destination, next_hop);
        }
        self.expires = if self.is_valid() { self.expires.max(until) } else { until };
        (self.state, self.next_hop) = (State::Valid, next_hop);
    }
}

/// A route as a message describes it, with the last hop counted in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub destination: Addr,
    pub next_hop: Addr,
    pub sequence: u32,
    pub cost: Cost,
    pub prefix_size: u8,
    pub lifetime: Duration,
}

#[derive(Debug)]
pub(super) struct Table {
    routes: Map<Addr, Route>,
    delete_period: Duration,
    lasting_precursors: bool,
    next_expiry: Time,
    /// Until this time, a neighbour may route through this node to a destination that it has
    /// forgotten, after a restart or an eviction.
    pub forgetful_until: Time,
}

impl Table {
    pub fn new(&Config { delete_period, lasting_precursors, .. }: &Config) -> Self {
        let (next_expiry, forgetful_until) = (Time::NEVER, Time::ZERO);
        Self {
            routes: Map::default(),
            delete_period,
            lasting_precursors,
            next_expiry,
            forgetful_until,
        }
    }

    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Addr, &Route)> {
        self.routes.iter().map(|(&destination, route)| (destination, route))
    }

    pub fn get(&self, destination: Addr) -> Option<&Route> {
        self.routes.get(&destination)
    }

    pub fn get_mut(&mut self, destination: Addr) -> Option<&mut Route> {
        self.routes.get_mut(&destination)
    }

    pub fn valid(&self, destination: Addr) -> Option<&Route> {
        self.get(destination).filter(|route| route.is_valid())
    }

    pub fn valid_mut(&mut self, destination: Addr) -> Option<&mut Route> {
        self.get_mut(destination).filter(|route| route.is_valid())
    }

    /// The valid routes whose next hop is `neighbour`.
    pub fn through(&self, neighbour: Addr) -> impl Iterator<Item = (Addr, &Route)> {
        self.iter().filter(move |(_, route)| route.is_valid() && route.next_hop == neighbour)
    }

    /// Takes the offer if it is better, and says whether it was.
    pub fn offer(&mut self, cx: &mut Context<'_>, offer: &Offer) -> bool {
        // The next hop must still remember the destination when this route ends.
        let until = cx.now() + offer.lifetime.min(self.delete_period / 2);
        let route = self.entry(cx, offer.destination, until);
        let better = route.yields_to(offer);
        let repeated = route.is_valid()
            && (route.next_hop, route.sequence, route.cost)
                == (offer.next_hop, Some(offer.sequence), offer.cost);
        if (better && route.next_hop != offer.next_hop) || !route.is_valid() {
            let Offer { next_hop, sequence, cost: Cost { hops, .. }, .. } = offer;
            let verdict = if better { "took" } else { "refused as too old" };
            explain!(
                cx,
                offer.destination,
                "{verdict} the route via {next_hop} (sequence number {sequence}, {hops} hops)"
            );
        }
        if better || repeated {
            if route.sequence.replace(offer.sequence) != Some(offer.sequence) {
                route.learnt = cx.now();
            }
            (route.cost, route.numbered, route.prefix_size) = (offer.cost, true, offer.prefix_size);
            route.activate(cx, offer.destination, offer.next_hop, until);
        }
        better
    }

    /// Makes or prolongs the one-hop route to a neighbour, which needs no sequence number as it
    /// cannot loop. A longer route that works is left alone. Says whether the route is new.
    pub fn add_neighbour(&mut self, cx: &mut Context<'_>, neighbour: Addr, until: Time) -> bool {
        let route = self.entry(cx, neighbour, until);
        let new = !route.is_valid();
        if new {
            (route.cost, route.numbered, route.prefix_size) = (Cost::DIRECT, false, 0);
        }
        if new || route.next_hop == neighbour {
            route.activate(cx, neighbour, neighbour, until);
        }
        new
    }

    /// Withdraws a route, and returns who has to be told.
    pub fn invalidate(&mut self, cx: &mut Context<'_>, destination: Addr) -> Precursors {
        self.take_down(cx, destination, State::Invalid, self.delete_period)
            .map(|route| std::mem::take(&mut route.precursors))
            .unwrap_or_default()
    }

    /// Withdraws a route that may be repaired within `window`.
    pub fn await_repair(&mut self, cx: &mut Context<'_>, destination: Addr, window: Duration) {
        self.take_down(cx, destination, State::Repairable, window);
    }

    fn take_down(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        state: State,
        span: Duration,
    ) -> Option<&mut Route> {
        let route = self.routes.get_mut(&destination)?;
        if route.is_valid() {
            cx.withdraw_route(destination);
        }
        (route.state, route.expires) = (state, cx.now() + span);
        route.has_lapsed |= state == State::Invalid;
        self.next_expiry = self.next_expiry.min(route.expires);
        Some(route)
    }

    /// Data for `destination` has arrived without a route. A neighbour still relies on us, so the
    /// invalid entry must be kept for longer (RFC 3561, 6.11 and 6.13).
    pub fn delay_deletion(&mut self, now: Time, destination: Addr) {
        let route = self.routes.get_mut(&destination);
        if now < self.forgetful_until && route.as_ref().is_none_or(|route| route.sequence.is_none())
        {
            self.forgetful_until = now + self.delete_period;
        }
        if let Some(route) = route.filter(|route| route.state == State::Invalid) {
            route.keep_until(now + self.delete_period);
        }
    }

    /// Whether an offer for `destination` might lead back here without this node's noticing.
    pub fn may_have_forgotten(&self, now: Time, destination: Addr) -> bool {
        now < self.forgetful_until
            && self.get(destination).is_none_or(|route| route.sequence.is_none())
    }

    pub fn deadline(&self) -> Time {
        round_up(self.next_expiry, SWEEP)
    }

    /// Invalidates the routes whose time is up, and deletes those that have long been invalid.
    pub fn sweep(&mut self, cx: &mut Context<'_>) {
        let (now, mut next_expiry) = (cx.now(), Time::NEVER);
        self.routes.retain(|&destination, route| {
            if route.expires <= now {
                match route.state {
                    State::Invalid => return false,
                    State::Valid => {
                        explain!(cx, destination, "the route has expired unused");
                        cx.withdraw_route(destination)
                    }
                    State::Repairable => {}
                }
                route.state = State::Invalid;
                if !self.lasting_precursors {
                    route.precursors = Precursors::Nobody;
                }
                (route.expires, route.has_lapsed) = (now + self.delete_period, true);
            }
            next_expiry = next_expiry.min(route.expires);
            true
        });
        self.next_expiry = next_expiry;
    }

    fn entry(&mut self, cx: &mut Context<'_>, destination: Addr, until: Time) -> &mut Route {
        if self.routes.len() >= MAX_ROUTES && !self.routes.contains_key(&destination) {
            self.make_room(cx);
        }
        self.next_expiry = self.next_expiry.min(until);
        self.routes.entry(destination).or_insert_with(|| Route {
            next_hop: destination,
            cost: Cost::DIRECT,
            sequence: None,
            learnt: Time::ZERO,
            numbered: false,
            prefix_size: 0,
            state: State::Invalid,
            has_lapsed: false,
            expires: until,
            used_until: Time::ZERO,
            precursors: Precursors::Nobody,
            hop_times: [0; 3],
        })
    }

    /// Evicts an eighth of the table at once, so that the cost per entry is constant: idle routes
    /// before those in use, and first those of the neighbour that has brought the most.
    fn make_room(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        let mut shares = Counts::default();
        self.routes.values().for_each(|route| shares.add(route.next_hop));
        let mut victims: Vec<_> = self
            .iter()
            .map(|(destination, route)| {
                let share = Reverse(shares.of(route.next_hop));
                (route.is_in_use(now), share, route.is_valid(), route.expires, destination)
            })
            .collect();
        victims.sort_unstable();
        for &(_, _, valid, _, destination) in &victims[..MAX_ROUTES / 8] {
            self.routes.swap_remove(&destination);
            if valid {
                cx.withdraw_route(destination);
            }
        }
        self.forgetful_until = now + self.delete_period;
    }
}

/// The first multiple of `step` from `time` on; `time` itself if `step` is zero.
pub(super) fn round_up(time: Time, step: Duration) -> Time {
    let rounded = time.as_nanos().checked_next_multiple_of(step.as_nanos() as u64);
    rounded.map_or(time, Time::from_nanos)
}
