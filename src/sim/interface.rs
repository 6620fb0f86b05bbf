use std::collections::VecDeque;

use super::arp::Arp;
use super::frame::Frame;
use super::hosting::Host;
use crate::routing::{Addr, Set};

/// One node's ARP cache, transmit queue and services.
#[derive(Default)]
pub(super) struct Interface {
    pub off: bool,
    /// The node has failed, or does not exist at this time.
    pub absent: bool,
    pub arp: Arp,
    /// Neighbours that have exchanged ARP with us since they were last lost.
    pub answering: Set<Addr>,
    /// Routing traffic, which goes first.
    pub urgent: VecDeque<Frame>,
    pub ordinary: VecDeque<Frame>,
    /// The MAC is sending a frame.
    pub busy: bool,
    pub current: Option<Frame>,
    pub host: Option<Box<Host>>,
}

impl Interface {
    pub fn waiting(&self) -> usize {
        self.urgent.len() + self.ordinary.len()
    }

    pub fn link_lost(&mut self, neighbour: Addr) {
        self.answering.swap_remove(&neighbour);
    }

    pub fn remove_frames_for(&mut self, next_hop: Addr) -> VecDeque<Frame> {
        self.urgent.retain(|frame| frame.to != Some(next_hop));
        let removed;
        (removed, self.ordinary) =
            self.ordinary.drain(..).partition(|frame| frame.to == Some(next_hop));
        removed
    }
}
