//! The energy that the radios use.

use super::events::Nanos;
use super::mac::{Mac, Purpose};
use super::settings::Settings;
use crate::scenario::metrics::Tally;

/// The time for which a node has been away, and so has used nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Absence {
    past: Nanos,
    since: Option<Nanos>,
}

impl Absence {
    pub fn set(&mut self, now: Nanos, is_absent: bool) {
        *self = Self { past: self.until(now), since: is_absent.then_some(now) };
    }

    fn until(self, now: Nanos) -> Nanos {
        self.past + self.since.map_or(0, |since| now - since)
    }
}

/// Reads the use up to `now`.
pub(super) struct Meter<'a> {
    pub now: Nanos,
    pub settings: &'a Settings,
    pub mac: &'a dyn Mac,
    pub absences: &'a [Absence],
}

/// Joules used so far.
pub(super) struct Energy {
    nodes: Vec<f64>,
    /// By all nodes, as if no battery had an end.
    demand: f64,
    control: f64,
    data: f64,
}

impl Meter<'_> {
    fn joules(&self, (sending, sensing): (Nanos, Nanos), idle: Nanos) -> f64 {
        let power = self.settings;
        (sending as f64 * power.tx_power
            + sensing as f64 * power.rx_power
            + idle as f64 * power.idle_power)
            / 1e9
    }

    /// As if the battery had no end.
    fn demand(&self, node: usize) -> f64 {
        let (busy, absent) = (self.mac.busy_time(node), self.absences[node].until(self.now));
        self.joules(busy, self.now.saturating_sub(busy.0 + busy.1 + absent))
    }

    pub fn used(&self, node: usize) -> f64 {
        self.demand(node).min(self.settings.battery.unwrap_or(f64::MAX))
    }

    pub fn read(&self) -> Energy {
        let (nodes, spent) = (0..self.absences.len(), self.mac.spent());
        Energy {
            nodes: nodes.clone().map(|node| self.used(node)).collect(),
            demand: nodes.map(|node| self.demand(node)).sum(),
            control: self.joules(spent[Purpose::Control as usize], 0),
            data: self.joules(spent[Purpose::Data as usize], 0),
        }
    }
}

impl Energy {
    /// Counts the use since `before`. Where batteries have run out, the parts shrink with the whole.
    pub fn count(&self, before: Option<&Self>, tally: &mut Tally) {
        // A frame is charged whole as it starts, which may briefly overstate a node's use.
        let since =
            |part: &dyn Fn(&Energy) -> f64| (part(self) - before.map_or(0.0, part)).max(0.0);
        let mut used = 0.0;
        for (node, result) in tally.breakdown.nodes.iter_mut().enumerate() {
            used += *result.energy_j.insert(since(&|it| it.nodes[node]));
        }
        let demand = since(&|it| it.demand);
        let met = if demand > 0.0 { used / demand } else { 1.0 };
        tally.energy_control_j = Some(met * since(&|it| it.control));
        tally.energy_data_j = Some(met * since(&|it| it.data));
    }
}
