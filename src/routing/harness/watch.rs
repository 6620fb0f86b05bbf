//! The driver's checks on links that carry data or were asked about.

use std::mem::take;
use std::time::Duration;

use super::driver::Happening;
use super::{Network, addr};
use crate::routing::{Event, Frame, LinkEvent, Packet, Protocol, Time, millis};

const ROUND_TRIP: Duration = millis(2);
const INTERVAL: Duration = millis(100);
const RETRY: Duration = millis(30);
/// A link is watched for this long after its last packet.
const LINGER: Duration = millis(500);
const SUSPECT_AFTER: u32 = 5;
const LOST_AFTER: u32 = 10;
const QUALITY_MEMORY: f32 = 15.0 / 16.0;
const MARKED_CHANGE: f32 = 0.1;

#[derive(Default)]
pub(super) struct Watch {
    pub used: Option<Time>,
    pub asked: bool,
    pub unacknowledged: Vec<Packet>,
    scheduled: bool,
    misses: u32,
    loss: f32,
    reported_loss: f32,
}

impl<P: Protocol + ?Sized> Network<P> {
    /// The watch on a link, with a check on the agenda.
    pub(super) fn watch(&mut self, node: usize, neighbour: usize) -> &mut Watch {
        let watch = self.nodes[node].watches.entry(neighbour).or_default();
        if !std::mem::replace(&mut watch.scheduled, true) {
            self.schedule(self.now + ROUND_TRIP, node, Happening::Check { neighbour });
        }
        &mut self.nodes[node].watches[&neighbour]
    }

    pub(super) fn check_link(&mut self, node: usize, neighbour: usize) {
        let answered = self.surviving_link(node, neighbour).is_some()
            && self.surviving_link(neighbour, node).is_some();
        if answered { self.answered(node, neighbour) } else { self.missed(node, neighbour) }
    }

    fn answered(&mut self, node: usize, neighbour: usize) {
        let watch = &mut self.nodes[node].watches[&neighbour];
        let misses = take(&mut watch.misses);
        let confirmed = take(&mut watch.asked) || misses >= SUSPECT_AFTER;
        let success = (1.0 - watch.loss) * QUALITY_MEMORY.powi(misses as i32);
        watch.loss = (1.0 - success) * QUALITY_MEMORY;
        let changed = (watch.loss - watch.reported_loss).abs() > MARKED_CHANGE
            || (watch.loss < 0.01 && watch.reported_loss >= 0.01);
        if changed {
            watch.reported_loss = watch.loss;
        }
        let (quality, waiting) = (1.0 - watch.loss, take(&mut watch.unacknowledged));
        watch.scheduled = watch.used.is_some_and(|used| self.now < used + LINGER);
        if watch.scheduled {
            self.schedule(self.now + INTERVAL, node, Happening::Check { neighbour });
        }
        waiting.into_iter().for_each(|packet| self.send_packet(node, neighbour, packet));
        if confirmed {
            self.dispatch(node, Event::Link(addr(neighbour), LinkEvent::Confirmed));
        }
        if changed {
            self.dispatch(node, Event::Link(addr(neighbour), LinkEvent::Quality(quality)));
        }
    }

    fn missed(&mut self, node: usize, neighbour: usize) {
        let (watch, next_hop) = (&mut self.nodes[node].watches[&neighbour], addr(neighbour));
        watch.misses += 1;
        let misses = watch.misses;
        if misses < LOST_AFTER {
            self.schedule(self.now + RETRY, node, Happening::Check { neighbour });
            if misses == SUSPECT_AFTER {
                self.dispatch(node, Event::Link(next_hop, LinkEvent::Suspect));
            }
            return;
        }
        let Watch { unacknowledged, loss, reported_loss, .. } = take(watch);
        *watch = Watch { loss, reported_loss, ..Watch::default() };
        self.dispatch(node, Event::Link(next_hop, LinkEvent::Lost));
        for packet in unacknowledged {
            self.dispatch(node, Event::SendFailed { next_hop, frame: Frame::Packet(packet) });
        }
    }
}
