//! How old a route's sequence number is.
//!
//! A route expires unless its destination floods a new number. If a full dump made it young again,
//! newcomers would pass it on for ever. So an entry carries its age, in the place of the least cost,
//! which this exchange does not use.

use std::time::Duration;

use super::super::super::Config;
use super::super::super::table::{Route, Tick};

/// An age is counted in these parts of a period.
const STEPS: u32 = 64;

fn held_for(route: &Route, now: Tick, config: &Config) -> u32 {
    let (ticks, period) = (u64::from(now.since(route.heard)), Tick::count(config.period));
    (ticks * u64::from(STEPS)).div_ceil(period.into()).min(u8::MAX.into()) as u32
}

fn steps(span: Duration, config: &Config) -> u32 {
    (span * STEPS).div_duration_f32(config.period) as u32
}

pub(super) fn has_expired(route: &Route, now: Tick, config: &Config) -> bool {
    u32::from(route.least_cost) + held_for(route, now, config)
        > steps(config.route_lifetime, config)
}

/// A flood waits for a hello at each hop. That is left out, or far routes would expire on their way.
pub(super) fn to_send(route: &Route, now: Tick, is_dump: bool, config: &Config) -> u8 {
    let held = held_for(route, now, config);
    let is_flood =
        !is_dump && route.least_cost == 0 && held <= 1 + steps(2 * config.hello_max, config);
    route.least_cost.saturating_add(if is_flood { 0 } else { held as u8 })
}
