//! Congestion control (RFC 5681), limited transmit (RFC 3042) and NewReno's recovery (RFC 6582).

use super::timeout::Timeout;
use crate::scenario::{Tcp, Variant};
use crate::sim::events::{NEVER, Nanos};

const INITIAL_WINDOW: f64 = 2.0;
const DUPLICATES_FOR_LOSS: u64 = 3;

pub(in crate::sim) struct Sender {
    variant: Variant,
    receive_window: u64,
    /// SND.UNA and SND.NXT of RFC 9293, and the first segment that has never been sent.
    unacknowledged: u64,
    next: u64,
    fresh: u64,
    /// The application has no segment from here on.
    end: u64,
    cwnd: f64,
    ssthresh: f64,
    duplicates: u64,
    /// `fresh` as it was at the last loss. Losses among earlier segments are the same event.
    recover: u64,
    recovery: Option<Recovery>,
    /// The segment whose RTT is being measured, and when it left. Never a repeated one (Karn).
    timed: Option<(u64, Nanos)>,
    timeout: Timeout,
    pub deadline: Nanos,
    pub retransmissions: u64,
    /// Segments to send, for the caller to take.
    pub outbox: Vec<u64>,
}

/// Fast recovery.
struct Recovery {
    /// Segments that have left the network, and so may be replaced.
    inflation: u64,
    has_progressed: bool,
}

impl Sender {
    pub fn new(tcp: Tcp, segments: u64) -> Self {
        Self {
            variant: tcp.variant,
            receive_window: tcp.window.into(),
            unacknowledged: 0,
            next: 0,
            fresh: 0,
            end: segments.saturating_add(1),
            cwnd: 1.0,
            ssthresh: tcp.window.into(),
            duplicates: 0,
            recover: 0,
            recovery: None,
            timed: None,
            timeout: Timeout::default(),
            deadline: NEVER,
            retransmissions: 0,
            outbox: Vec::new(),
        }
    }

    pub fn start(&mut self, now: Nanos) {
        self.fill_window(now, self.window(), u64::MAX);
    }

    /// What has been sent is still repaired, but nothing new follows.
    pub fn stop(&mut self) {
        self.end = self.end.min(self.fresh);
    }

    fn window(&self) -> f64 {
        let inflation = self.recovery.as_ref().map_or(0, |recovery| recovery.inflation);
        (self.cwnd + inflation as f64).min(self.receive_window as f64)
    }

    fn fill_window(&mut self, now: Nanos, window: f64, burst: u64) {
        let edge = (self.unacknowledged + window as u64)
            .min(self.end)
            .min(self.next.saturating_add(burst));
        while self.next < edge {
            self.send(now, self.next);
            self.next += 1;
        }
    }

    fn send(&mut self, now: Nanos, segment: u64) {
        if segment < self.fresh {
            self.retransmissions += 1;
        } else {
            self.fresh = segment + 1;
            self.timed.get_or_insert((segment, now));
        }
        if self.deadline == NEVER {
            self.restart_timer(now);
        }
        self.outbox.push(segment);
    }

    fn restart_timer(&mut self, now: Nanos) {
        let is_waiting = self.unacknowledged < self.fresh;
        self.deadline = if is_waiting { now + self.timeout.current() } else { NEVER };
    }

    /// The receiver has every segment up to and including `last`.
    pub fn on_ack(&mut self, now: Nanos, last: u64) {
        if last >= self.unacknowledged {
            self.advance(now, last + 1);
        } else if last + 1 == self.unacknowledged && self.unacknowledged < self.fresh {
            self.on_duplicate(now);
        }
        let is_recovering = self.variant == Variant::Newreno && self.duplicates > 0;
        self.fill_window(now, self.window(), if is_recovering { 2 } else { u64::MAX });
    }

    fn advance(&mut self, now: Nanos, expected: u64) {
        let newly = expected - std::mem::replace(&mut self.unacknowledged, expected);
        self.next = self.next.max(expected);
        let is_partial = self.variant == Variant::Newreno && expected < self.recover;
        if let Some(recovery) = self.recovery.as_mut().filter(|_| is_partial) {
            recovery.inflation = recovery.inflation.saturating_sub(newly) + 1;
            // Only the first restarts the timer, so that many losses end in a timeout.
            if !std::mem::replace(&mut recovery.has_progressed, true) {
                self.restart_timer(now);
            }
            self.timed = None;
            return self.send(now, expected);
        }
        (self.recovery, self.duplicates) = (None, 0);
        if let Some((_, sent_at)) = self.timed.take_if(|timed| timed.0 < expected) {
            self.timeout.measured(now - sent_at);
        }
        self.restart_timer(now);
        self.cwnd = match expected {
            1 => INITIAL_WINDOW,
            _ if self.cwnd < self.ssthresh => self.cwnd + 1.0,
            _ => self.cwnd + 1.0 / self.cwnd,
        };
    }

    fn on_duplicate(&mut self, now: Nanos) {
        self.duplicates += 1;
        if let Some(recovery) = &mut self.recovery {
            recovery.inflation += 1;
        } else if self.duplicates < DUPLICATES_FOR_LOSS {
            let window = (self.cwnd + self.duplicates as f64).min(self.receive_window as f64);
            self.fill_window(now, window, 1);
        } else if self.duplicates == DUPLICATES_FOR_LOSS && self.unacknowledged > self.recover {
            let half = self.note_loss();
            self.restart_timer(now);
            if self.variant == Variant::Tahoe {
                (self.cwnd, self.next) = (1.0, self.unacknowledged);
            } else {
                self.cwnd = half.max(1.0);
                self.recovery =
                    Some(Recovery { inflation: DUPLICATES_FOR_LOSS, has_progressed: false });
                self.send(now, self.unacknowledged);
            }
        }
    }

    /// Returns half of the window.
    fn note_loss(&mut self) -> f64 {
        (self.recover, self.recovery, self.timed) = (self.fresh, None, None);
        let half = self.window() / 2.0;
        self.ssthresh = half.floor().max(2.0);
        half
    }

    pub fn on_timeout(&mut self, now: Nanos) {
        self.note_loss();
        (self.cwnd, self.next, self.duplicates) = (1.0, self.unacknowledged, 0);
        self.timeout.back_off();
        self.restart_timer(now);
        self.start(now);
    }
}
