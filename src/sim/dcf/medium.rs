//! Delivers a frame to every node that senses it. The nodes are first grouped by their state, so
//! that the innermost loops have no unpredictable branch.

use super::carrier::{Arrival, Carrier};
use crate::sim::events::Nanos;
use crate::sim::filter::BranchlessFilter;
use crate::sim::radio::Signal;

pub(super) struct Medium {
    /// From then on no frame is on the air anywhere.
    silent_from: Nanos,
    free: BranchlessFilter<Signal>,
    receiving: BranchlessFilter<Signal>,
    counting: BranchlessFilter<u32>,
}

impl Medium {
    pub fn new(nodes: usize) -> Self {
        let (free, receiving, counting) = (
            BranchlessFilter::new(nodes),
            BranchlessFilter::new(nodes),
            BranchlessFilter::new(nodes),
        );
        Self { silent_from: 0, free, receiving, counting }
    }

    /// Returns the time that the frame adds to all nodes' sensing.
    /// Calls `on_earlier_backoff` with each node whose back-off may now end sooner than its event.
    #[inline]
    pub fn carry(
        &mut self,
        frame: &Arrival,
        (strong, weak): (&[Signal], &[Signal]),
        carriers: &mut [Carrier],
        mut on_earlier_backoff: impl FnMut(usize, &Carrier),
    ) -> Nanos {
        self.counting.clear();
        let sensed = self.reach::<true>(frame, strong, carriers)
            + self.reach::<false>(frame, weak, carriers);
        self.silent_from = self.silent_from.max(frame.end);
        for &node in self.counting.kept() {
            let carrier = &mut carriers[node as usize];
            if carrier.freeze(frame.start) {
                on_earlier_backoff(node as usize, carrier);
            }
        }
        sensed
    }

    #[inline(always)]
    fn reach<const STRONG: bool>(
        &mut self,
        frame: &Arrival,
        signals: &[Signal],
        carriers: &mut [Carrier],
    ) -> Nanos {
        let (mut free, mut receiving) = (signals, &[][..]);
        if frame.start < self.silent_from {
            let is_free =
                |signal: Signal| !carriers[signal.node as usize].is_receiving(frame.start);
            (free, receiving) = self.free.split(&mut self.receiving, signals, is_free);
        }
        self.counting.extend(free.iter().map(|&signal| {
            let carrier = &mut carriers[signal.node as usize];
            carrier.sense(frame, signal, STRONG);
            (signal.node, carrier.is_counting())
        }));
        let mut sensed = (frame.end - frame.start) * free.len() as Nanos;
        self.counting.extend(receiving.iter().map(|&signal| {
            let carrier = &mut carriers[signal.node as usize];
            sensed += carrier.overlap(frame, signal, STRONG);
            (signal.node, carrier.is_counting())
        }));
        sensed
    }
}
