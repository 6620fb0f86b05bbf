//! Standing in for a neighbour's daemon: recording its datagrams, and sending others.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;
use socket2::{Domain, Socket, Type};

use super::Host;

/// Sends datagrams from the lab's node `from` straight to its neighbour `to`, as its daemon would.
pub fn inject(from: &Host, to: Ipv4Addr, port: u16) -> impl Fn(&[u8]) + use<> {
    let socket = from.visit(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap();
    socket.bind_device(Some(b"wlan0")).unwrap();
    socket.set_broadcast(true).unwrap();
    move |datagram| {
        let to = SocketAddr::from((to, port)).into();
        socket.send_to_with_flags(datagram, &to, nix::libc::MSG_DONTROUTE).unwrap();
    }
}

/// AODV's hello (RFC 3561, 6.9), good for half a second.
pub fn aodv_hello(from: Ipv4Addr) -> Vec<u8> {
    [&[2, 0, 0, 0][..], &from.octets(), &[0, 0, 0, 1], &from.octets(), &[0, 0, 1, 244]].concat()
}

/// A DSDV update with a route of one hop to each.
pub fn dsdv_routes(destinations: &[Ipv4Addr]) -> Vec<u8> {
    let entry = |to: &Ipv4Addr| [&to.octets()[..], &[0, 0, 0, 2, 0, 1, 1, 0]].concat();
    [0xd5, 2, 3, 0].into_iter().chain(destinations.iter().flat_map(entry)).collect()
}

/// A datagram in which `owner` announces these prefixes.
pub fn announcement(owner: Ipv4Addr, sequence: u8, prefixes: &[Ipv4Net]) -> Vec<u8> {
    let mut body =
        [&owner.octets()[..], &[1, 2, 3, 4, sequence, 0, 0, 0, 0, 251, 5, 220, 2, 0]].concat();
    body.push(prefixes.len() as u8);
    for prefix in prefixes {
        body.extend([prefix.prefix_len(), 0].into_iter().chain(prefix.addr().octets()).chain([0]));
    }
    // The header of floods, without a hello.
    [&[0xd5, 2, 130, sequence, 0], &body[..]].concat()
}

/// Notes the daemon's datagrams that reach a host from one neighbour.
pub struct Recorder(Socket, Ipv4Addr);

impl Recorder {
    pub fn new(host: &Host, from: Ipv4Addr) -> Self {
        let open = || Socket::new(Domain::IPV4, Type::RAW, Some(socket2::Protocol::UDP));
        let socket = host.visit(open).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket, from)
    }

    /// Each with its port.
    pub fn take(&self) -> Vec<(u16, Vec<u8>)> {
        let (mut packet, mut datagrams) = (vec![0; 1 << 16], Vec::new());
        while let Ok(length) = (&self.0).read(&mut packet) {
            let port = u16::from_be_bytes([packet[22], packet[23]]);
            if packet[12..16] == self.1.octets() && [654, 698, 6690].contains(&port) {
                datagrams.push((port, packet[28..length].to_vec()));
            }
        }
        datagrams
    }
}
