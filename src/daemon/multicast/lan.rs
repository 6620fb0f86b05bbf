//! A LAN that this node announces, and so joins to the mesh's multicast.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::task::Context;

use ipnet::IpNet;
use nix::sys::socket::{self, MsgFlags};
use socket2::{Domain, Socket, Type};

use crate::linux::Readable;
use crate::linux::flow_monitor::link_address;
use crate::linux::multicast::GroupCapture;
use crate::node::host::Interface;
use crate::node::multicast::Groups;
use crate::node::multicast::election::Election;
use crate::routing::{Addr, Time};

/// IEEE 802's first EtherType for local use. Hellos are not IP, so that no firewall can make two
/// nodes forward.
const ETHER_TYPE: i32 = 0x88b5;
const READ_BUDGET: usize = 16;

pub(super) struct Lan {
    pub link: Interface,
    pub capture: GroupCapture,
    pub election: Election,
    hellos: Readable<Socket>,
}

/// Whether an announced prefix, other than a default route or one of its halves, has this address.
pub(super) fn is_announced(announced: &[IpNet], address: IpAddr) -> bool {
    let is_network = |prefix: &&IpNet| (2..prefix.max_prefix_len()).contains(&prefix.prefix_len());
    announced.iter().filter(is_network).any(|prefix| prefix.contains(&address))
}

impl Lan {
    pub fn open(now: Time, own: Addr, link: &Interface, groups: &Groups) -> io::Result<Self> {
        let capture = GroupCapture::of_received(link.index, &groups.prefixes)?;
        capture.take_all_groups(link.index)?;
        let hellos = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        socket::bind(hellos.as_raw_fd(), &link_address(link.index, ETHER_TYPE, [0; 6]))?;
        let election = Election::new(now, (own, link.index));
        Ok(Self { link: link.clone(), capture, election, hellos: Readable::new(hellos)? })
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.capture.is_ready(cx) || self.hellos.is_ready(cx)
    }

    pub fn has_host(&self, address: IpAddr) -> bool {
        self.link.addresses.iter().any(|&subnet| IpNet::V4(subnet).contains(&address))
    }

    pub fn take_part_in_election(&mut self, now: Time) -> io::Result<()> {
        let mut frame = [0; 64];
        for _ in 0..READ_BUDGET {
            let receive =
                |it: &Socket| Ok(socket::recv(it.as_raw_fd(), &mut frame, MsgFlags::empty())?);
            let Some(Ok(length)) = self.hellos.read(receive) else { break };
            self.election.heard(now, &frame[..length]);
        }
        self.election.tick(now).map_or(Ok(()), |hello| self.broadcast(&hello))
    }

    fn broadcast(&self, hello: &[u8]) -> io::Result<()> {
        let to = link_address(self.link.index, ETHER_TYPE, [0xff; 6]);
        socket::sendto(self.hellos.get().as_raw_fd(), hello, &to, MsgFlags::empty())?;
        Ok(())
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        let _ = self.election.farewell().map(|hello| self.broadcast(&hello));
    }
}
