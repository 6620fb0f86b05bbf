//! A packet socket on an interface that serves clients.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::task::Context;

use nix::libc;
use nix::sys::socket;
use socket2::{Domain, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load};
use super::flow_monitor::link_address;
use super::multicast::add_membership;
use crate::node::arp::Mac;
use crate::node::dhcp;

const ETHERNET_HEADER_LEN: u32 = 14;
pub(crate) const MAX_FRAME: usize = 1514;

pub(crate) struct AccessSocket {
    socket: Readable<Socket>,
    /// Those that its filter names.
    known: Vec<Mac>,
}

impl AccessSocket {
    pub fn open(interface: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        filter(&[]).attach(&socket)?;
        socket::bind(socket.as_raw_fd(), &link_address(interface, libc::ETH_P_ALL, [0; 6]))?;
        // A client that has just moved here sends to its last node.
        add_membership(&socket, interface, libc::PACKET_MR_PROMISC)?;
        Ok(Self { socket: Readable::new(socket)?, known: Vec::new() })
    }

    /// The ordinary traffic of these clients is left to the kernel.
    pub fn set_known(&mut self, clients: Vec<Mac>) -> io::Result<()> {
        if clients != self.known {
            filter(&clients).attach(self.socket.get())?;
            self.known = clients;
        }
        Ok(())
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.socket.is_ready(cx)
    }

    /// `None` when nothing is waiting. An error gives an empty frame.
    pub fn next<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let length = self.socket.read(|mut socket| socket.read(buffer))?;
        Some(&buffer[..length.unwrap_or(0)])
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.get().send(frame).map(drop)
    }
}

fn filter(known: &[Mac]) -> Filter {
    let accept = || Filter::accept(MAX_FRAME as u32);
    // The last four bytes tell clients apart well enough.
    let known =
        Vec::from_iter(known.iter().map(|&[_, _, c, d, e, f]| u32::from_be_bytes([c, d, e, f])));
    let dhcp =
        Filter::on(Load::Port(ETHERNET_HEADER_LEN)).if_equal(dhcp::SERVER_PORT.into(), accept());
    let udp = Filter::on(Load::IpByte(9)).if_equal(libc::IPPROTO_UDP as u32, dhcp);
    // A frame for another host is news unless that is a client. Any other is unless its sender is.
    let end = |offset: u32| Filter::on(Load::Word(offset + 2));
    Filter::on(Load::PacketType)
        .reject_any_of(&[libc::PACKET_OUTGOING.into()])
        .load(Load::HasVlanTag)
        .unless_equal(0, Filter::reject())
        .load(Load::EtherType)
        .if_equal(libc::ETH_P_ARP as u32, accept())
        .if_equal(libc::ETH_P_IP as u32, udp)
        .load(Load::PacketType)
        .if_equal_else(libc::PACKET_OTHERHOST.into(), end(0), end(6))
        .reject_any_of(&known)
        .then(accept())
}
