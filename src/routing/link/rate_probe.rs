//! Measures a radio link's rate where the driver does not tell it: a padded probe takes longer than
//! a plain one by the time that its padding spends on the air.

use std::time::Duration;

use super::Links;
use crate::routing::{Addr, Time, millis, secs};

/// Rate control starts at the lowest rate and climbs only while frames flow, so these come first.
/// Measured: half or twice this delivers the same.
const PLAIN_PROBES: u8 = 20;
/// The quickest of these is taken, since noise only adds to an RTT. Measured: half or twice this
/// delivers the same.
const PADDED_PROBES: u8 = 4;
/// Bytes: as many as fit the smallest MTU in common use, 1,280.
const PADDING: usize = 1200;
/// Minstrel tries another rate at most every 20 ms.
const PROBE_GAP: Duration = millis(25);
/// A link that loses more hellos than this is taken to be slow, and is not probed. Measured: the
/// benchmark never reaches it.
const MOST_LOSS: f32 = 0.1;
/// Two minutes keep the probes' share of the air small at rest.
const REPEAT_AFTER: Duration = secs(120);
/// All nodes of a neighbourhood together spend one part in so many of the time on first
/// measurements. Measured: half or twice this delivers the same.
const FIRST_SHARE: u32 = 8;
/// The same for repeats: the 2% of `link_share`.
const REPEAT_SHARE: u32 = 50;
/// How often to look for a link that has become fit to measure. Measured: the benchmark never
/// reaches it.
const IDLE_WAIT: Duration = secs(5);

/// One link is measured at a time.
#[derive(Debug, Default)]
pub(super) struct RateProbes {
    pub due: Option<Time>,
    series: Option<Series>,
}

#[derive(Debug)]
struct Series {
    neighbour: Addr,
    sent: u8,
    /// Whether the probe that is under way is one of this series.
    waiting: bool,
    /// The lowest RTTs of plain and padded probes.
    quickest: [Option<Duration>; 2],
    spent: Duration,
}

impl RateProbes {
    /// `rtt` is `None` if the probe had to be repeated.
    pub fn answered(&mut self, from: Addr, rtt: Option<Duration>) {
        let Some(series) = self.series.as_mut().filter(|it| it.neighbour == from) else { return };
        if std::mem::take(&mut series.waiting) {
            let took = rtt.unwrap_or(PROBE_GAP);
            let quickest = &mut series.quickest[usize::from(series.sent > PLAIN_PROBES)];
            *quickest = Some(quickest.map_or(took, |least| least.min(took)));
            series.spent += took;
        }
    }
}

impl Links {
    pub(super) fn continue_rate_probes(&mut self, now: Time) {
        let Some(mut series) = self.rate_probes.series.take().or_else(|| self.next_series(now))
        else {
            let needed = self.table.values().any(|each| each.metric.needs_rate_probes());
            return self.rate_probes.due = needed.then_some(now + IDLE_WAIT);
        };
        self.rate_probes.due = Some(now + PROBE_GAP);
        let Some(index) = self.table.get_index_of(&series.neighbour) else { return };
        if series.sent < PLAIN_PROBES + PADDED_PROBES && self.table[index].cost().is_some() {
            let padding = if series.sent < PLAIN_PROBES { 0 } else { PADDING };
            if self.with_prober(now, index, |prober, env| prober.time(env, padding)) {
                (series.sent, series.waiting) = (series.sent + 1, true);
            }
            return self.rate_probes.series = Some(series);
        }
        let (neighbours, neighbour) = (self.table.len() as u32 + 1, &mut self.table[index]);
        let is_repeat = neighbour.timed_at.replace(now).is_some();
        if let [Some(plain), Some(padded)] = series.quickest {
            neighbour.metric.timed(PADDING, padded.saturating_sub(plain));
        }
        let share = if is_repeat { REPEAT_SHARE } else { FIRST_SHARE };
        self.rate_probes.due = Some(now + PROBE_GAP + series.spent * neighbours * share);
        self.update_neighbour(now, index);
    }

    /// Links that were never measured come first, and among them those that lose least.
    fn next_series(&self, now: Time) -> Option<Series> {
        let due = self.table.iter().filter(|(_, each)| {
            each.metric.needs_rate_probes()
                && each.cost().is_some()
                && each.state.loss() <= MOST_LOSS
                && each.timed_at.is_none_or(|at| now >= at + REPEAT_AFTER)
        });
        let (&neighbour, _) =
            due.min_by_key(|(_, each)| (each.timed_at, (each.state.loss() * 100.0) as u8))?;
        let (quickest, spent) = ([None; 2], Duration::ZERO);
        Some(Series { neighbour, sent: 0, waiting: false, quickest, spent })
    }
}
