//! The energy that the radios use.

use super::events::Nanos;
use super::mac::Purpose;
use super::world::World;

impl World<'_> {
    fn joules(&self, (sending, sensing): (Nanos, Nanos), idle: Nanos) -> f64 {
        let power = self.settings;
        (sending as f64 * power.tx_power
            + sensing as f64 * power.rx_power
            + idle as f64 * power.idle_power)
            / 1e9
    }

    /// As if the battery had no end.
    fn demand(&self, node: usize) -> f64 {
        let (busy, absent) = (self.mac.busy_time(node), self.time_absent(node));
        self.joules(busy, self.now.saturating_sub(busy.0 + busy.1 + absent))
    }

    pub fn energy_used(&self, node: usize) -> f64 {
        self.demand(node).min(self.settings.battery.unwrap_or(f64::MAX))
    }

    /// Where batteries have run out, the parts shrink with the whole.
    pub fn count_energy(&mut self) {
        let (mut used, mut demand) = (0.0, 0.0);
        for node in 0..self.nodes.len() {
            self.tally.breakdown.nodes[node].energy_j = Some(self.energy_used(node));
            (used, demand) = (used + self.energy_used(node), demand + self.demand(node));
        }
        let met = if demand > 0.0 { used / demand } else { 1.0 };
        let part =
            |purpose: Purpose| Some(met * self.joules(self.mac.spent()[purpose as usize], 0));
        (self.tally.energy_control_j, self.tally.energy_data_j) =
            (part(Purpose::Control), part(Purpose::Data));
    }
}
