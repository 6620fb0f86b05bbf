//! Runs a series of probes, and takes in what it finds.

use std::time::Duration;

use super::airtime::PACKET_BITS;
use super::cost::{LONGEST_AIRTIME, OVERHEAD};
use super::schedule::{LEAST_PAUSE, LOOK_AGAIN, SURPRISE};
use super::series::{Finding, Series};
use super::{Action, Links};
use crate::routing::Time;

/// A wire with more nodes may be a slow radio in disguise, so its rounds are paced as a radio's are.
const FEW_SHARERS: u32 = 4;

/// When a series leaves the air to others.
#[derive(Clone, Copy, PartialEq)]
enum Pacing {
    /// After each round that was answered, and long enough for rate control to try another rate.
    Radio,
    /// After each round, answered or not.
    SharedWire,
    /// Only after its last round, since a pause would let a shaper's bucket fill again.
    AtEnd,
}

impl Links {
    /// The nodes on an interface's medium, this one included.
    fn sharers(&self, interface: u32) -> u32 {
        self.table.values().filter(|each| each.link_on(interface).is_some()).count() as u32 + 1
    }

    fn pacing(&self, interface: u32, is_radio: bool) -> Pacing {
        match is_radio {
            true => Pacing::Radio,
            false if self.sharers(interface) > FEW_SHARERS => Pacing::SharedWire,
            false => Pacing::AtEnd,
        }
    }

    /// Plans the next probe for when the others have had their share of the air.
    fn pause(&mut self, now: Time, interface: u32, least: Duration) {
        self.series.round_ended(now, self.sharers(interface), least);
    }

    pub(super) fn continue_series(&mut self, now: Time) {
        // Probes that follow a neighbour out of range would hold up data with their retries.
        let running = self.series.running.take().filter(|series| {
            let neighbour = self.table.get(&series.neighbour);
            let link = neighbour.and_then(|each| each.link_on(series.interface));
            neighbour.zip(link).is_some_and(|(each, link)| self.is_fit(now, each, link))
        });
        let Some(mut series) = running.or_else(|| self.next_series(now).map(Box::new)) else {
            (self.series.due, self.series.paused_until) = (None, now + LOOK_AGAIN);
            return;
        };
        self.series.due = Some(now);
        let Some((index, _, neighbour)) = self.table.get_full_mut(&series.neighbour) else {
            return;
        };
        let Some(link) = neighbour.link_mut(series.interface) else { return };
        let guess = link.airtime.signal_dbm().and(self.interfaces.airtime(link, 0.0));
        let stretch = self.interfaces.get(series.interface).stretch();
        let lost = series.time_out();
        if lost == Some(false) {
            link.delivery.count(false);
        }
        match series.finding(link.airtime.mtu, guess.map(|guess| guess / stretch)) {
            Some(finding) => self.conclude(now, index, &series, finding),
            // A lost train has taken air too: about this much at 1 Mb/s.
            None if lost.is_some()
                && self.pacing(series.interface, series.is_radio) == Pacing::SharedWire =>
            {
                self.series.round += if lost == Some(true) { LEAST_PAUSE } else { Duration::ZERO };
                self.pause(now, series.interface, LEAST_PAUSE);
                self.series.running = Some(series);
            }
            None => {
                self.series.running = Some(series);
                self.send_in_series(now, false);
            }
        }
    }

    fn send_in_series(&mut self, now: Time, is_train: bool) {
        let Some(series) = &mut self.series.running else { return };
        let (probe, lost_at) = series.send(now, is_train);
        if is_train && series.is_radio && self.config.link_station_data {
            self.actions.push_back(Action::Observe(probe.neighbour, probe.interface));
        }
        self.actions.push_back(Action::Measure(probe));
        self.series.due = Some(lost_at);
    }

    /// Says whether the series was waiting for this answer.
    pub(super) fn series_answered(&mut self, now: Time, index: usize, interface: u32) -> bool {
        let (&address, neighbour) = self.table.get_index_mut(index).expect("a row's index");
        let (Some(series), Some(link)) = (&mut self.series.running, neighbour.link_mut(interface))
        else {
            return false;
        };
        let is_ours = (series.neighbour, series.interface) == (address, link.interface);
        let answer = is_ours.then(|| series.answered(now, link.airtime.reading)).flatten();
        let Some((on_air, train_follows)) = answer else { return false };
        link.delivery.count(true);
        // A wire is not proven until its full frames have been tried, which takes only a moment.
        let is_radio = link.is_radio();
        link.is_proven |= is_radio;
        self.series.round += on_air;
        match self.pacing(interface, is_radio) {
            _ if train_follows => self.send_in_series(now, true),
            Pacing::Radio => self.pause(now, interface, LEAST_PAUSE),
            Pacing::SharedWire => self.pause(now, interface, Duration::ZERO),
            Pacing::AtEnd => self.series.due = Some(now),
        }
        self.plan();
        true
    }

    fn conclude(&mut self, now: Time, index: usize, series: &Series, finding: Finding) {
        if self.pacing(series.interface, series.is_radio) == Pacing::AtEnd {
            self.pause(now, series.interface, Duration::ZERO);
            // A slow wire is no reason to leave the other interfaces unmeasured.
            self.series.due = self.series.due.min(Some(now + LOOK_AGAIN));
        }
        let interface = self.interfaces.get_mut(series.interface);
        let Some(link) = self.table[index].link_mut(series.interface) else { return };
        let is_first = !link.airtime.is_measured() && link.airtime.signal_dbm().is_some();
        link.is_doubted = false;
        (link.probed_at, link.is_proven) = (Some(now), !matches!(finding, Finding::NoAnswer));
        match finding {
            Finding::NoAnswer => {}
            Finding::DropsFullFrames => _ = link.airtime.set_measured(LONGEST_AIRTIME),
            Finding::Quick => {
                link.airtime.set_measured(0.0);
                interface.pace = Default::default();
            }
            Finding::Airtime { timed, claimed } => {
                if let Some(claimed) = claimed {
                    interface.check_driver(timed, claimed, series.round_trip());
                }
                // A train's second frame has an overhead of its own, which a stream's need not have.
                let shared = if series.is_radio { OVERHEAD / 3.0 } else { 0.0 };
                let by_trains = (timed - shared).max(OVERHEAD / 2.0);
                let airtime = claimed.map_or(by_trains, |it| it * interface.stretch());
                let pace = link.airtime.set_measured(airtime);
                link.is_doubted = is_first && pace > SURPRISE * interface.pace.factor;
                interface.pace.learn(pace);
                link.airtime.rate_mbit_s = Some(PACKET_BITS / airtime);
            }
        }
        if let Some(rtt) = series.round_trip()
            && self.table[index].link.interface == series.interface
        {
            self.with_prober(now, index, |prober, env| prober.measure(env, rtt));
        }
        // The pace has changed what the other links are taken to cost.
        self.next_sweep = now;
    }
}
