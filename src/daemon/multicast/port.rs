//! The multicast of local programs on one mesh interface.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use crate::linux::multicast::{Captured, Delivery, GroupCapture};
use crate::linux::netlink::Netlink;
use crate::linux::raw::RawSender;
use crate::linux::udp::UdpPort;
use crate::node::host::Interface;
use crate::node::ip;
use crate::node::multicast::Groups;
use crate::routing::{Addr, Time, secs, wire};

/// A neighbour's daemon sends its copy of a packet within this time, or never.
const COPY_FOLLOWS_IN: Duration = secs(3);
const MAX_HEARD: usize = 2048;
const READ_BUDGET: usize = 256;

pub(super) struct Port {
    pub link: Interface,
    pub sent: GroupCapture,
    pub received: GroupCapture,
    pub delivery: Delivery,
    /// Sends our frames and nothing else, so that its backlog is theirs alone.
    pub sender: UdpPort,
    /// Why the delivery filter is missing.
    pub failure: Option<String>,
    /// Packets that came straight from a neighbour's program, and that local programs thus have.
    /// Each stands for one copy from the mesh, so two packets with the same bytes remain two.
    heard: VecDeque<(Time, u64)>,
}

pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Port {
    pub fn open(
        netlink: Rc<Netlink>,
        own: Addr,
        link: &Interface,
        groups: &Groups,
    ) -> io::Result<Self> {
        let mut sender = UdpPort::open(own, Some(link.index), 0)?;
        sender.port = wire::PORT;
        Ok(Self {
            link: link.clone(),
            sent: GroupCapture::of_sent(link.index, &groups.prefixes)?,
            received: GroupCapture::of_received(link.index, &groups.prefixes)?,
            delivery: Delivery::new(netlink, link.index),
            sender,
            failure: None,
            heard: VecDeque::new(),
        })
    }

    pub fn read_received(
        &mut self,
        now: Time,
        groups: &Groups,
        buffer: &mut [u8],
        ask_kernel: bool,
    ) {
        for _ in 0..READ_BUDGET {
            let Some(captured) = self.received.next(buffer, ask_kernel) else { break };
            if let Captured::Packet(packet) = captured
                && let Some((_, packet)) = groups.select(packet)
            {
                self.heard.push_back((now + COPY_FOLLOWS_IN, hash(packet)));
            }
        }
        while self.heard.len() > MAX_HEARD || self.heard.front().is_some_and(|it| it.0 <= now) {
            self.heard.pop_front();
        }
    }

    pub fn has_heard(&self, packet: &[u8]) -> bool {
        let hash = hash(packet);
        self.heard.iter().any(|heard| heard.1 == hash)
    }

    /// Gives a packet from the mesh to local programs, unless they have it.
    pub fn deliver(
        &mut self,
        raw: &RawSender,
        header: &ip::Header,
        packet: &[u8],
    ) -> io::Result<()> {
        let hash = hash(packet);
        if let Some(index) = self.heard.iter().position(|heard| heard.1 == hash) {
            self.heard.remove(index);
            return Ok(());
        }
        if let Some(mac) = self.delivery.mac() {
            return raw.send_frame(packet, mac, self.link.index);
        }
        let mut packet = packet.to_vec();
        ip::set_ttl(&mut packet, 0);
        self.delivery.loop_back(&packet, header.destination)
    }
}
