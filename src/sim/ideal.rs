//! A channel without contention: frames take their airtime, and all that are in range arrive.

use super::events::{Events, Kind, Nanos};
use super::mac::{Mac, Outgoing, Rates, Report, Spent};
use super::radio::Radio;

pub(super) struct Ideal<'a> {
    radio: Radio<'a>,
    rates: Rates,
    overhearing: bool,
    stations: Vec<Station>,
    spent: Spent,
}

#[derive(Clone, Default)]
struct Station {
    off: bool,
    to: Option<usize>,
    airtime: Nanos,
    purpose: usize,
    sending_time: Nanos,
    sensing_time: Nanos,
}

impl<'a> Ideal<'a> {
    pub fn new(radio: Radio<'a>, rates: Rates, nodes: usize, overhearing: bool) -> Self {
        Self {
            radio,
            rates,
            overhearing,
            stations: vec![Station::default(); nodes],
            spent: Spent::default(),
        }
    }
}

impl Mac for Ideal<'_> {
    fn send(
        &mut self,
        now: Nanos,
        node: usize,
        Outgoing { to, bytes, purpose }: Outgoing,
        events: &mut Events,
    ) {
        let station = &mut self.stations[node];
        (station.to, station.airtime) = (to, self.rates.data_airtime(bytes, to.is_some()));
        station.sending_time += station.airtime;
        station.purpose = purpose as usize;
        self.spent[station.purpose].0 += station.airtime;
        events.push(now + station.airtime, Kind::FrameEnd, node);
    }

    fn handle(
        &mut self,
        now: Nanos,
        _: Kind,
        node: usize,
        _: &mut Events,
        report: &mut Report,
    ) -> bool {
        let Station { to, airtime, purpose, .. } = self.stations[node];
        for signal in self.radio.signals(now, node).parts().0 {
            let listener = &mut self.stations[signal.node as usize];
            if listener.off {
                continue;
            }
            listener.sensing_time += airtime;
            self.spent[purpose].1 += airtime;
            if to.is_none_or(|to| to == signal.node as usize) {
                report.received.push(signal.node);
            } else if self.overhearing {
                report.overheard.push(signal.node);
            }
        }
        report.sender = node;
        report.finished = Some(to.is_none() || !report.received.is_empty());
        true
    }

    fn switch(&mut self, node: usize, on: bool) {
        self.stations[node].off = !on;
    }

    fn spent(&self) -> &Spent {
        &self.spent
    }

    fn busy_time(&self, node: usize) -> (Nanos, Nanos) {
        (self.stations[node].sending_time, self.stations[node].sensing_time)
    }
}
