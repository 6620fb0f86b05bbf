//! Sends whole IP packets.

use std::io::{self, IoSlice};
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, ControlMessage, MsgFlags, SockaddrIn};
use socket2::{Domain, Protocol, Socket, Type};

use super::flow_monitor::link_address;
use super::udp::{direct, packet_info};
use crate::node::arp::Mac;
use crate::routing::Addr;

pub(crate) struct RawSender {
    ip: Socket,
    frames: Socket,
}

impl RawSender {
    pub fn open() -> io::Result<Self> {
        let whole = Some(Protocol::from(libc::IPPROTO_RAW));
        Ok(Self {
            ip: Socket::new(Domain::IPV4, Type::RAW.nonblocking(), whole)?,
            frames: Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?,
        })
    }

    /// As the host's own packet. With an interface, `to` is the next hop, whatever the packet and
    /// the routing table say.
    pub fn send(&self, packet: &[u8], to: Addr, interface: Option<u32>) -> io::Result<()> {
        let (address, info) =
            (SockaddrIn::from(SocketAddrV4::new(to.into(), 0)), packet_info(Addr(0), interface));
        let controls = [ControlMessage::Ipv4PacketInfo(&info)];
        socket::sendmsg(
            self.ip.as_raw_fd(),
            &[IoSlice::new(packet)],
            &controls,
            direct(interface),
            Some(&address),
        )?;
        Ok(())
    }

    /// Straight to the link. A packet that has passed the firewall must not pass it again: NAT
    /// would take it for a new connection, and give it another port.
    pub fn send_frame(&self, packet: &[u8], to: Mac, interface: u32) -> io::Result<()> {
        let is_ipv6 = packet.first().is_some_and(|first| first >> 4 == 6);
        let ether_type = if is_ipv6 { libc::ETH_P_IPV6 } else { libc::ETH_P_IP };
        self.send_as(ether_type, packet, to, interface)
    }

    pub(super) fn send_as(
        &self,
        ether_type: i32,
        packet: &[u8],
        to: Mac,
        interface: u32,
    ) -> io::Result<()> {
        let to = link_address(interface, ether_type, to);
        socket::sendto(self.frames.as_raw_fd(), packet, &to, MsgFlags::empty())?;
        Ok(())
    }
}
