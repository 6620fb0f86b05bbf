//! What has been learnt of each interface, and of how far its driver can be trusted.

use std::time::Duration;

use smallvec::SmallVec;

use super::airtime::{MARKED, OVERHEAD, Pace};
use super::row::Link;

/// HaLow on 1 MHz is about this much slower than 802.11n on 20.
const MOST_SLOWNESS: f32 = 20.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Interface {
    pub index: u32,
    pub pace: Pace,
    /// How much longer trains took than the driver's figures say, and the quickest plain probe.
    pub understated: Pace,
    pub quickest: Option<Duration>,
    /// Whether it has been seen to send at a rate that aggregates frames.
    pub aggregates: bool,
    /// Whether the driver has ever counted a failed frame. Realtek's report every frame as
    /// acknowledged.
    pub counts_failures: bool,
    /// Whether it has ever counted a retry, which can then stand in for a failure.
    pub counts_retries: bool,
}

impl Interface {
    /// Compares a link's `timed` airtime with what the driver has `claimed`.
    pub fn check_driver(&mut self, timed: f32, claimed: f32, round_trip: Option<Duration>) {
        self.understated.learn(timed / (claimed + OVERHEAD / 2.0));
        self.quickest = self.quickest.into_iter().chain(round_trip).min();
    }

    /// The factor on timeouts, if the air is far slower than Wi-Fi's.
    pub fn slowness(&self) -> Option<f32> {
        Some(self.pace.if_marked().min(MOST_SLOWNESS)).filter(|&it| it > 1.0)
    }

    /// The factor on the driver's figures, for one that gives the rates of faster air than it has, as
    /// HaLow's do. Trains alone are slowed by other traffic, and plain probes alone by USB.
    pub fn stretch(&self) -> f32 {
        let by_probes = self.quickest.map_or(1.0, |it| it.as_micros() as f32 / (2.0 * OVERHEAD));
        Some(self.understated.factor.min(by_probes)).filter(|&it| it > MARKED).unwrap_or(1.0)
    }
}

#[derive(Debug, Default)]
pub(super) struct Interfaces(SmallVec<[Interface; 1]>);

impl Interfaces {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, index: u32) -> Interface {
        self.0.iter().find(|each| each.index == index).copied().unwrap_or_default()
    }

    pub fn get_mut(&mut self, index: u32) -> &mut Interface {
        let place = self.0.iter().position(|each| each.index == index).unwrap_or_else(|| {
            self.0.push(Interface { index, ..Interface::default() });
            self.0.len() - 1
        });
        &mut self.0[place]
    }

    /// Each node's pace has errors of its own, so on the move only a marked one is kept.
    pub fn forget_paces(&mut self) {
        self.0.iter_mut().for_each(|each| each.pace.factor = each.pace.if_marked());
    }

    pub fn remove(&mut self, index: u32) {
        self.0.retain(|each| each.index != index);
    }

    /// In microseconds, for a link whose neighbour's hellos have this `loss`.
    pub fn airtime(&self, link: &Link, loss: f32) -> Option<f32> {
        link.airtime.expected(loss, self.get(link.interface).pace)
    }

    /// The pace against which a link counts as slow. A wired link has few others beside it, so it is
    /// held against the quickest interface.
    pub fn usual_pace(&self, link: &Link) -> f32 {
        let paces = self.0.iter().filter(|each| !link.is_radio() || each.index == link.interface);
        paces.map(|each| each.pace.if_marked()).reduce(f32::min).unwrap_or(1.0)
    }
}
