//! When to ask for a route: back-off for each destination, and a rate limit for all.

use std::time::Duration;

use super::config::Config;
use super::expiring::Expiring;
use super::rate_limit;
use crate::routing::{Addr, RateLimit, Time};

const MAX_SEARCHES: usize = 8192;

/// Whose packets wait. A relay asks only its neighbours, and only once: the source will search too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Relay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    AskNeighbours,
    Flood,
    GiveUp,
}

#[derive(Default)]
struct Search {
    /// The wait after the latest attempt; zero before the first.
    period: Duration,
    next_attempt: Time,
    flood_after: Option<Time>,
    /// There was a route until lately, so the destination exists.
    was_reachable: bool,
    /// Packets since the latest attempt, and the number of the last among all that have waited.
    demand: u32,
    last_packet: u64,
}

pub(super) struct Searches {
    searches: Expiring<Addr, Search>,
    limit: RateLimit,
    /// Some destination is waiting for the rate limit, and newcomers must not overtake it.
    is_backlogged: bool,
    favour_newest: bool,
    packets: u64,
    /// How many times longer than usual an answer is waited for.
    pub wait_factor: u32,
}

impl Searches {
    pub fn new(config: &Config) -> Self {
        Self {
            searches: Expiring::new(MAX_SEARCHES),
            limit: rate_limit(config.request_rate),
            is_backlogged: false,
            favour_newest: false,
            packets: 0,
            wait_factor: 1,
        }
    }

    /// One more of this node's packets has no route.
    pub fn want(&mut self, now: Time, config: &Config, target: Addr) -> Option<Step> {
        self.packets += 1;
        let (number, is_backlogged) = (self.packets, self.is_backlogged);
        let search = self.entry(now, config, target);
        (search.demand, search.last_packet) = (search.demand.saturating_add(1), number);
        if is_backlogged { None } else { self.step(now, config, target, Role::Source) }
    }

    /// What is due for the destinations that packets are waiting for.
    pub fn steps(
        &mut self,
        now: Time,
        config: &Config,
        wanted: impl Iterator<Item = (Addr, Role)>,
    ) -> Vec<(Addr, Step)> {
        let (mut steps, mut due) = (Vec::new(), Vec::new());
        for (target, role) in wanted {
            let search = self.entry(now, config, target);
            if search.next_attempt <= now && (role == Role::Source || search.period.is_zero()) {
                due.push((target, role, search.was_reachable, search.demand, search.last_packet));
            } else {
                steps.extend(self.step(now, config, target, role).map(|step| (target, step)));
            }
        }
        // During a scan of absent hosts, real ones must get their turn. They are those that had a
        // route before, those with the most packets, and the newest.
        while self.limit.ready_at() <= now
            && let Some(index) = (0..due.len()).max_by_key(|&index| {
                let (_, _, was_reachable, demand, last_packet) = due[index];
                (was_reachable, if self.favour_newest { 0 } else { demand }, last_packet)
            })
        {
            self.favour_newest = !self.favour_newest;
            let (target, role, ..) = due.swap_remove(index);
            steps.extend(self.step(now, config, target, role).map(|step| (target, step)));
        }
        self.is_backlogged = !due.is_empty();
        steps
    }

    pub fn route_broke(&mut self, now: Time, config: &Config, target: Addr) {
        self.entry(now, config, target).was_reachable = true;
    }

    pub fn succeeded(&mut self, target: Addr) {
        self.searches.remove(target);
    }

    fn step(&mut self, now: Time, config: &Config, target: Addr, role: Role) -> Option<Step> {
        let search = self.searches.get_mut(now, target)?;
        if now < search.next_attempt {
            let due = |after: &mut Time| role == Role::Source && *after < now;
            return search.flood_after.take_if(due).map(|_| Step::Flood);
        }
        let first = search.period.is_zero();
        let give_up = role == Role::Relay && !first;
        if !give_up && !self.limit.allow(now) {
            self.is_backlogged = true;
            return None;
        }
        let period =
            if first { config.request_period } else { search.period * config.backoff_factor };
        search.period = period.min(config.max_request_period);
        search.next_attempt =
            now + (search.period * self.wait_factor).min(config.max_request_period);
        search.demand = 0;
        search.was_reachable &= search.period < config.max_request_period;
        let step = match role {
            _ if give_up => Step::GiveUp,
            Role::Source if config.ring_timeout.is_zero() => Step::Flood,
            // The last attempt asked the neighbours and never got to its flood, so this one floods.
            Role::Source if search.flood_after.is_some() && !first => Step::Flood,
            _ => Step::AskNeighbours,
        };
        search.flood_after =
            (step == Step::AskNeighbours).then_some(now + config.ring_timeout * self.wait_factor);
        let until = search.next_attempt + config.backoff_memory;
        self.searches.renew(now, target, until);
        Some(step)
    }

    fn entry(&mut self, now: Time, config: &Config, target: Addr) -> &mut Search {
        self.searches.renew_or(now, target, now + config.backoff_memory, Search::default)
    }
}
