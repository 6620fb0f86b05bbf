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
use crate::routing::Addr;
use crate::routing::stack::TUNNEL_HEADER_LEN;
use crate::routing::wire::{self, WireId};

const PORT: u16 = 9000;
const TTL: u32 = 64;

pub(super) enum Cargo {
    Data,
    Arp,
    Other,
}

/// What a frame on the air is for.
pub(super) fn classify(frame: &[u8]) -> Cargo {
    match SlicedPacket::from_ethernet(frame) {
        Ok(SlicedPacket { net: Some(NetSlice::Arp(_)), .. }) => Cargo::Arp,
        Ok(SlicedPacket { transport: Some(TransportSlice::Udp(udp)), .. }) => {
            let tunnelled = udp.payload().len() > TUNNEL_HEADER_LEN
                && wire::body(WireId::TunnelData, udp.payload()).is_ok();
            if tunnelled || udp.destination_port() == PORT { Cargo::Data } else { Cargo::Other }
        }
        _ => Cargo::Other,
    }
}

/// Wi-Fi sends the classes of network control ahead of data, and the daemon's ARP probes too.
pub(super) fn is_urgent(frame: &[u8]) -> bool {
    const CS6: u8 = 0xc0;
    matches!(frame.get(12..16), Some([8, 6, ..] | [8, 0, _, CS6..=u8::MAX]))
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
    epoll: Epoll,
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

    /// Lets the lab run, and notes what arrives.
    pub fn listen(&mut self, lab: &mut Lab, until: Duration) -> Result<()> {
        let mut events = [EpollEvent::empty(); 64];
        loop {
            lab.wait(until, Some(self.epoll.0.as_fd()))?;
            let count = self.epoll.wait(&mut events, 0u8).unwrap_or(0);
            for event in &events[..count] {
                while let Some((number, ttl)) = receive(&self.sockets[&(event.data() as usize)]) {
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
