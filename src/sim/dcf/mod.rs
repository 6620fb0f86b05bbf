//! The 802.11 distributed coordination function, with ns-2's reading of it.

mod carrier;
mod medium;
mod timing;

use carrier::{Arrival, Carrier, NOBODY};
use medium::Medium;

use super::events::{Events, Kind, NEVER, Nanos};
use super::filter::BranchlessFilter;
use super::mac::{DATA_HEADER, MICROSECOND, Mac, Outgoing, Purpose, Rates, Report, Spent};
use super::radio::Radio;
use super::settings::Settings;
use super::stations::{Outcome, Stations};
use crate::routing::link::Observation;
use crate::routing::{Rng, prefetch};
use timing::SIFS;

/// What a timeout allows for the signal's way there and back.
const ROUND_TRIP: Nanos = 4 * MICROSECOND;
/// This and the next three are ns-2's CWMin_, CWMax_, ShortRetryLimit_ and LongRetryLimit_.
const WINDOW_MIN: u32 = 31;
const WINDOW_MAX: u32 = 1023;
const SHORT_RETRIES: u8 = 7;
const LONG_RETRIES: u8 = 4;
const RTS_BYTES: usize = 20;
/// Of a CTS too.
const ACK_BYTES: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Type {
    Rts,
    Cts,
    Data,
    Ack,
}

#[derive(Clone, Copy)]
struct Transmission {
    kind: Type,
    purpose: Purpose,
    to: Option<usize>,
    /// The duration field: how long the exchange goes on after this frame.
    reserves: Nanos,
}

/// The frame being sent.
#[derive(Clone, Copy)]
struct Job {
    to: Option<usize>,
    airtime: Nanos,
    purpose: Purpose,
    uses_rts: bool,
    short_tries: u8,
    long_tries: u8,
    /// The addressee has it, and will discard a repeat.
    accepted: bool,
}

#[derive(Clone, Default)]
struct Station {
    job: Option<Job>,
    /// What it sent last, while it is sending that or waiting for the answer.
    exchange: Option<Transmission>,
    timeout: Nanos,
    /// To be sent after SIFS.
    response: Option<Transmission>,
    window: u32,
    backing_off: bool,
    /// The time of the queued back-off event. It may be too early, never too late.
    backoff_event: Nanos,
    /// Those who could decode its data frame when that began.
    listeners: Vec<u32>,
    sending_time: Nanos,
}

pub(super) struct Dcf<'a> {
    radio: Radio<'a>,
    rates: Rates,
    rts_threshold: usize,
    rts_airtime: Nanos,
    ack_airtime: Nanos,
    overhearing: bool,
    carriers: Vec<Carrier>,
    stations: Vec<Station>,
    /// Kept only for nodes that read them.
    records: Option<Stations>,
    medium: Medium,
    spent: Spent,
    chosen: BranchlessFilter<u32>,
    rng: Rng,
}

impl<'a> Dcf<'a> {
    pub fn new(
        radio: Radio<'a>,
        settings: &Settings,
        nodes: usize,
        (overhearing, keeps_records): (bool, bool),
        rng: Rng,
    ) -> Self {
        let station = Station {
            timeout: NEVER,
            window: WINDOW_MIN,
            backoff_event: NEVER,
            ..Station::default()
        };
        let rates = Rates::new(settings);
        Self {
            radio,
            rts_threshold: settings.rts_threshold as usize,
            rts_airtime: rates.control_airtime(RTS_BYTES),
            ack_airtime: rates.control_airtime(ACK_BYTES),
            rates,
            overhearing,
            carriers: vec![Carrier::new(); nodes],
            stations: vec![station; nodes],
            records: keeps_records.then(|| Stations::new(nodes)),
            medium: Medium::new(nodes),
            spent: Spent::default(),
            chosen: BranchlessFilter::new(nodes),
            rng,
        }
    }

    fn transmit(&mut self, now: Nanos, node: usize, frame: Transmission, events: &mut Events) {
        let station = &mut self.stations[node];
        let airtime = match frame.kind {
            Type::Rts => self.rts_airtime,
            Type::Cts | Type::Ack => self.ack_airtime,
            Type::Data => station.job.map_or(0, |job| job.airtime),
        };
        let arrival = Arrival {
            sender: node as u32,
            addressee: frame.to.map_or(NOBODY, |to| to as u32),
            start: now,
            end: now + airtime,
            reserved: now + airtime + frame.reserves,
        };
        station.exchange = Some(frame);
        station.timeout = NEVER;
        station.sending_time += airtime;
        self.carriers[node].transmit(now, arrival.end);
        events.push(arrival.end, Kind::FrameEnd, node);

        let signals = self.radio.signals(now, node).parts();
        if frame.kind == Type::Data && (frame.to.is_none() || self.overhearing) {
            station.listeners.clear();
            station.listeners.extend(signals.0.iter().map(|signal| signal.node));
        }
        let sensed =
            self.medium.carry(&arrival, signals, &mut self.carriers, |listener, carrier| {
                self.stations[listener].watch_backoff(listener, carrier, events);
            });
        let spent = &mut self.spent[frame.purpose as usize];
        *spent = (spent.0 + airtime, spent.1 + sensed);
    }

    fn start_backoff(&mut self, now: Nanos, node: usize, events: &mut Events) {
        let station = &mut self.stations[node];
        station.backing_off = true;
        self.carriers[node].load_backoff(self.rng.below(station.window.into()) as u32);
        if station.exchange.is_none() {
            self.end_exchange(now, node, events);
        }
    }

    fn end_exchange(&mut self, now: Nanos, node: usize, events: &mut Events) {
        let station = &mut self.stations[node];
        (station.exchange, station.timeout) = (None, NEVER);
        if station.backing_off {
            self.carriers[node].resume_backoff(now);
            station.watch_backoff(node, &self.carriers[node], events);
        }
    }

    fn backoff_event(&mut self, now: Nanos, node: usize, events: &mut Events) {
        let (station, carrier) = (&mut self.stations[node], &mut self.carriers[node]);
        if station.backoff_event != now {
            return;
        }
        station.backoff_event = NEVER;
        if carrier.backoff_end() > now {
            return station.watch_backoff(node, carrier, events);
        }
        station.backing_off = false;
        carrier.load_backoff(0);
        if let Some(job) = station.job {
            let reserves = 3 * SIFS + 2 * self.ack_airtime + job.airtime;
            let first = if job.uses_rts {
                Transmission { kind: Type::Rts, purpose: job.purpose, to: job.to, reserves }
            } else {
                self.data(job)
            };
            self.transmit(now, node, first, events);
        }
    }

    fn data(&self, job: Job) -> Transmission {
        Transmission {
            kind: Type::Data,
            purpose: job.purpose,
            to: job.to,
            reserves: if job.to.is_some() { SIFS + self.ack_airtime } else { 0 },
        }
    }

    fn respond(&mut self, now: Nanos, node: usize, events: &mut Events) {
        let Some(frame) = self.stations[node].response.take() else { return };
        if frame.kind == Type::Ack || self.carriers[node].is_idle(now) {
            self.transmit(now, node, frame, events);
        } else if frame.kind == Type::Data {
            self.try_again(now, node, events);
        }
    }

    fn try_again(&mut self, now: Nanos, node: usize, events: &mut Events) {
        let station = &mut self.stations[node];
        station.window = WINDOW_MAX.min(2 * station.window + 1);
        station.exchange = None;
        self.start_backoff(now, node, events);
    }

    /// Every frame is followed by a back-off, whether or not another is waiting.
    fn finish(
        &mut self,
        now: Nanos,
        node: usize,
        success: bool,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        let station = &mut self.stations[node];
        if let (Some(records), Some(job @ Job { to: Some(to), .. })) =
            (&mut self.records, station.job)
        {
            // The last try of a frame that is given up is followed by no retry.
            let retries = u32::from(job.short_tries + job.long_tries) - u32::from(!success);
            records.sent(
                now,
                node,
                to,
                Outcome { acknowledged: success, retries, ..Outcome::default() },
            );
        }
        (station.job, station.exchange, station.window) = (None, None, WINDOW_MIN);
        self.start_backoff(now, node, events);
        (report.sender, report.finished) = (node, Some(success));
        true
    }

    fn frame_end(
        &mut self,
        now: Nanos,
        node: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        let station = &mut self.stations[node];
        let Some(frame) = station.exchange else { return false };
        let intact = station.listeners.iter().map(|&other| {
            let bystander = Some(other as usize) != frame.to;
            (other, bystander & self.carriers[other as usize].has_received(node, now))
        });
        let Some(to) = frame.to else {
            report.received.extend_from_slice(self.chosen.refill(intact));
            return self.finish(now, node, true, events, report);
        };
        if frame.kind == Type::Data && self.overhearing {
            report.overheard.extend_from_slice(self.chosen.refill(intact));
        }
        report.sender = node;
        match frame.kind {
            Type::Ack => self.end_exchange(now, node, events),
            kind => {
                let answer = if kind == Type::Cts {
                    frame.reserves - SIFS - self.ack_airtime
                } else {
                    SIFS + self.ack_airtime
                };
                station.timeout = now + answer + ROUND_TRIP;
                events.push(station.timeout, Kind::Timeout, node);
            }
        }
        if self.carriers.get(to).is_some_and(|carrier| carrier.has_received(node, now)) {
            self.receive(now, to, node, frame, events, report);
        }
        report.finished.is_some() || !report.received.is_empty() || !report.overheard.is_empty()
    }

    fn receive(
        &mut self,
        now: Nanos,
        node: usize,
        from: usize,
        frame: Transmission,
        events: &mut Events,
        report: &mut Report,
    ) {
        let reply = |kind, reserves| Transmission {
            kind,
            purpose: frame.purpose,
            to: Some(from),
            reserves,
        };
        let awaited = self.stations[node].exchange.map(|own| (own.kind, own.to == Some(from)));
        let response = match (frame.kind, awaited) {
            (Type::Rts, None) => reply(Type::Cts, frame.reserves - SIFS - self.ack_airtime),
            (Type::Cts, Some((Type::Rts, true))) => {
                let Some(job) = &mut self.stations[node].job else { return };
                job.short_tries = 0;
                let job = *job;
                self.data(job)
            }
            (Type::Data, Some((Type::Cts, _)) | None) => {
                if let Some(job) = self.stations[from].job.as_mut().filter(|job| !job.accepted) {
                    job.accepted = true;
                    report.received.push(node as u32);
                }
                reply(Type::Ack, 0)
            }
            (Type::Ack, Some((Type::Data, true))) => {
                self.finish(now, node, true, events, report);
                return;
            }
            _ => return,
        };
        let station = &mut self.stations[node];
        (station.response, station.timeout) = (Some(response), NEVER);
        events.push(now + SIFS, Kind::Respond, node);
    }

    fn timeout(
        &mut self,
        now: Nanos,
        node: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        let station = &mut self.stations[node];
        let Some(frame) = station.exchange.filter(|_| station.timeout == now) else { return false };
        let (tries, limit) = match (frame.kind, &mut station.job) {
            (Type::Data, Some(job)) if job.uses_rts => (&mut job.long_tries, LONG_RETRIES),
            (Type::Data | Type::Rts, Some(job)) => (&mut job.short_tries, SHORT_RETRIES),
            _ => {
                self.end_exchange(now, node, events);
                return false;
            }
        };
        *tries += 1;
        if *tries >= limit {
            return self.finish(now, node, false, events, report);
        }
        self.try_again(now, node, events);
        false
    }
}

impl Station {
    fn watch_backoff(&mut self, node: usize, carrier: &Carrier, events: &mut Events) {
        if carrier.backoff_end() < self.backoff_event {
            self.backoff_event = carrier.backoff_end();
            events.push(self.backoff_event, Kind::Backoff, node);
        }
    }
}

impl Mac for Dcf<'_> {
    fn send(
        &mut self,
        now: Nanos,
        node: usize,
        Outgoing { to, bytes, purpose }: Outgoing,
        events: &mut Events,
    ) {
        let airtime = self.rates.data_airtime(bytes, to.is_some());
        let uses_rts = to.is_some() && bytes + DATA_HEADER >= self.rts_threshold;
        self.stations[node].job = Some(Job {
            to,
            airtime,
            purpose,
            uses_rts,
            short_tries: 0,
            long_tries: 0,
            accepted: false,
        });
        if !self.stations[node].backing_off {
            self.start_backoff(now, node, events);
        }
    }

    fn handle(
        &mut self,
        now: Nanos,
        kind: Kind,
        node: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        match kind {
            Kind::FrameEnd => {
                let is_news = self.frame_end(now, node, events, report);
                if let Some(records) = &mut self.records {
                    report
                        .received
                        .iter()
                        .for_each(|&at| records.heard(now, at as usize, node, None));
                }
                return is_news;
            }
            Kind::Timeout => return self.timeout(now, node, events, report),
            Kind::Respond => self.respond(now, node, events),
            _ => self.backoff_event(now, node, events),
        }
        false
    }

    fn prefetch(&self, node: usize) {
        prefetch(&self.stations[node]);
        prefetch(&self.carriers[node]);
        self.radio.prefetch(node);
    }

    fn switch(&mut self, node: usize, on: bool) {
        self.carriers[node].switch(on);
    }

    fn spent(&self) -> &Spent {
        &self.spent
    }

    fn busy_time(&self, node: usize) -> (Nanos, Nanos) {
        (self.stations[node].sending_time, self.carriers[node].sensing_time)
    }

    /// This radio has one rate and an ideal receiver, so it tells only what became of frames.
    fn observe(&self, now: Nanos, node: usize, neighbour: usize) -> Observation {
        let station = self.records.as_ref().and_then(|records| records.get(now, node, neighbour));
        Observation { station, ..Observation::default() }
    }
}
