//! The lab's own traffic: numbered UDP datagrams between nodes, through real sockets.

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::Result;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use super::Lab;
use super::channel::Band;

use crate::node::arp::{Arp, Kind};
use crate::protocols;
use crate::routing::Addr;
use crate::routing::stack::TUNNEL_HEADER_LEN;
use crate::routing::wire::{self, WireId};

const PORT: u16 = 9000;
const TTL: u32 = 64;

pub(super) enum FrameKind {
    Data,
    Arp,
    Other,
}

/// What a frame on the air is for.
pub(super) fn classify(frame: &[u8]) -> FrameKind {
    match SlicedPacket::from_ethernet(frame) {
        Ok(SlicedPacket { net: Some(NetSlice::Arp(_)), .. }) => FrameKind::Arp,
        Ok(SlicedPacket { transport: Some(TransportSlice::Tcp(_)), .. }) => FrameKind::Data,
        Ok(SlicedPacket { transport: Some(TransportSlice::Udp(udp)), .. }) => {
            let tunnelled = udp.payload().len() > TUNNEL_HEADER_LEN
                && wire::body(WireId::TunnelData, udp.payload()).is_ok();
            if tunnelled || udp.destination_port() == PORT {
                FrameKind::Data
            } else {
                FrameKind::Other
            }
        }
        _ => FrameKind::Other,
    }
}

/// The band of `pfifo_fast` that a frame would wait in. A TAP device does not tell a frame's
/// priority, so it is inferred from who must have sent the frame.
pub(super) fn band(frame: &[u8]) -> Band {
    const CS6: u8 = 0xc0;
    match frame.get(12..) {
        Some([8, 6, arp @ ..]) => match Arp::decode(arp).map(|arp| arp.kind) {
            Some(Kind::Probe | Kind::UrgentProbe | Kind::DaemonReply) => Band::Interactive,
            _ => Band::BestEffort,
        },
        // CS6 alone gains nothing, but the daemon also sets its sockets' priority.
        Some([8, 0, _, CS6, ..]) if is_from_daemon(frame) => Band::Interactive,
        // The kernel's `rt_tos2priority` looks at RFC 1349's bits for delay and throughput.
        Some([8, 0, _, tos, ..]) if tos & 0x18 == 0x10 => Band::Interactive,
        Some([8, 0, _, tos, ..]) if tos & 0x18 == 0x08 => Band::Bulk,
        _ => Band::BestEffort,
    }
}

fn is_from_daemon(frame: &[u8]) -> bool {
    let transport = SlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.transport);
    let Some(TransportSlice::Udp(udp)) = transport else { return false };
    udp.source_port() == wire::PORT
        || protocols::ALL.iter().any(|each| each.port == udp.source_port())
}

/// One datagram. Times are on the lab's clock.
pub(super) struct Datagram {
    pub sent_at: Duration,
    pub size: u32,
    /// When it first arrived, and in how many hops.
    pub arrival: Option<(Duration, u32)>,
}

pub(super) struct Endpoints {
    sockets: BTreeMap<usize, UdpSocket>,
    pub epoll: Epoll,
    pub datagrams: Vec<Datagram>,
}

impl Endpoints {
    pub fn open(lab: &Lab, nodes: impl IntoIterator<Item = usize>) -> Result<Self> {
        let (mut sockets, epoll) = (BTreeMap::new(), Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        for node in std::collections::BTreeSet::from_iter(nodes) {
            let socket = lab.nodes[node]
                .namespace
                .visit(|| Ok(UdpSocket::bind((Ipv4Addr::from(Addr::of_node(node)), PORT))?))?;
            socket.set_nonblocking(true)?;
            socket.set_ttl(TTL)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
            epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, node as u64))?;
            sockets.insert(node, socket);
        }
        Ok(Self { sockets, epoll, datagrams: Vec::new() })
    }

    /// A datagram too small for its number is made just large enough.
    pub fn send(&mut self, lab: &Lab, from: usize, to: usize, size: u32) {
        let mut payload = (self.datagrams.len() as u32).to_be_bytes().to_vec();
        payload.resize(payload.len().max(size as usize), 0);
        self.datagrams.push(Datagram { sent_at: lab.elapsed(), size, arrival: None });
        // One that the kernel refuses is simply not delivered.
        let _ = self.sockets[&from].send_to(&payload, (Ipv4Addr::from(Addr::of_node(to)), PORT));
    }

    /// Lets the lab run, and notes what arrives. Events of other sockets in the epoll go to `other`.
    pub fn listen(
        &mut self,
        lab: &mut Lab,
        until: Duration,
        mut other: impl FnMut(u64, Duration, &Epoll) -> Result<()>,
    ) -> Result<()> {
        let mut events = [EpollEvent::empty(); 64];
        loop {
            lab.wait(until, Some(self.epoll.0.as_fd()))?;
            let count = self.epoll.wait(&mut events, 0u8).unwrap_or(0);
            for event in &events[..count] {
                let Some(socket) =
                    usize::try_from(event.data()).ok().and_then(|node| self.sockets.get(&node))
                else {
                    other(event.data(), lab.elapsed(), &self.epoll)?;
                    continue;
                };
                while let Some((number, ttl)) = receive(socket) {
                    if let Some(datagram) = self.datagrams.get_mut(number) {
                        datagram
                            .arrival
                            .get_or_insert((lab.elapsed(), TTL.saturating_sub(ttl) + 1));
                    }
                }
            }
            if lab.elapsed() >= until {
                return Ok(());
            }
        }
    }
}

fn receive(socket: &UdpSocket) -> Option<(usize, u32)> {
    let (mut number, mut control) = ([0; 4], nix::cmsg_space!(i32));
    let mut slices = [IoSliceMut::new(&mut number)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut control), MsgFlags::empty())
            .ok()?;
    let ttl = message.cmsgs().ok()?.find_map(|control| {
        if let ControlMessageOwned::Ipv4Ttl(ttl) = control { Some(ttl as u32) } else { None }
    });
    Some((u32::from_be_bytes(number) as usize, ttl.unwrap_or(TTL)))
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    #[test]
    fn only_what_has_priority_on_linux_goes_first() {
        let arp = |kind| {
            let arp = Arp { kind, sender: Addr(1), sender_mac: [2; 6], target: Addr(3) };
            band(&[&[2; 12][..], &[8, 6], &arp.encode([4; 6])].concat())
        };
        let udp = |port, tos| {
            let mut frame = Vec::new();
            let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([1; 4], [2; 4], 1);
            packet.udp(port, port).write(&mut frame, &[]).unwrap();
            frame[15] = tos;
            band(&frame)
        };
        let first = [arp(Kind::Probe), arp(Kind::DaemonReply), udp(wire::PORT, 0xc0), udp(1, 0x10)];
        assert_eq!(first, [Band::Interactive; 4]);
        let second =
            [arp(Kind::KernelRequest), arp(Kind::KernelReply), udp(wire::PORT, 0), udp(1, 0xc0)];
        assert_eq!((second, udp(1, 0x08)), ([Band::BestEffort; 4], Band::Bulk));
    }
}
