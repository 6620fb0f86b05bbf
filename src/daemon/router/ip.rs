//! The little that the daemon does to IP packets itself.

use std::net::IpAddr;

use etherparse::icmpv4::{DestUnreachableHeader, TimeExceededCode};
use etherparse::{
    Icmpv4Slice, Icmpv4Type, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder,
};

use crate::routing::Addr;

/// RFC 1812, 4.3.2.3: as much of the packet as keeps the error within 576 bytes.
const MAX_QUOTED: usize = 548;

pub(crate) struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
}

pub(crate) fn header(packet: &[u8]) -> Option<Header> {
    if let Ok(ip) = Ipv4HeaderSlice::from_slice(packet) {
        return Some(Header {
            source: ip.source_addr().into(),
            destination: ip.destination_addr().into(),
            ttl: ip.ttl(),
        });
    }
    let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
    Some(Header {
        source: ip.source_addr().into(),
        destination: ip.destination_addr().into(),
        ttl: ip.hop_limit(),
    })
}

/// Only for a packet that has a [`header`].
pub(crate) fn set_ttl(packet: &mut [u8], ttl: u8) {
    if packet[0] >> 4 == 6 {
        packet[7] = ttl;
        return;
    }
    // RFC 1624: mend the checksum rather than make it anew, so that damage still shows.
    let word = |at: usize| u32::from(!u16::from_be_bytes([packet[at], packet[at + 1]]));
    let sum = word(10) + word(8) + u32::from(u16::from_be_bytes([ttl, packet[9]]));
    let sum = (sum & 0xffff) + (sum >> 16);
    packet[8] = ttl;
    packet[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
}

pub(crate) const UNREACHABLE: Icmpv4Type =
    Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host);
pub(crate) const EXPIRED: Icmpv4Type =
    Icmpv4Type::TimeExceeded(TimeExceededCode::TtlExceededInTransit);

/// An ICMP error about `packet`, and whom it is for; `None` where RFC 1812, 4.3.2.7 forbids one.
pub(crate) fn icmp_error(from: Addr, kind: Icmpv4Type, packet: &[u8]) -> Option<(Addr, Vec<u8>)> {
    let ip = Ipv4HeaderSlice::from_slice(packet).ok()?;
    let is_echo = || {
        Icmpv4Slice::from_slice(&packet[ip.slice().len()..])
            .is_ok_and(|icmp| matches!(icmp.type_u8(), 0 | 8))
    };
    let to = Addr::from(ip.source_addr());
    if ip.fragments_offset().value() != 0
        || !to.is_host()
        || (ip.protocol() == IpNumber::ICMP && !is_echo())
    {
        return None;
    }
    let mut error = Vec::new();
    PacketBuilder::ipv4(from.0.to_be_bytes(), ip.source(), 64)
        .icmpv4(kind)
        .write(&mut error, &packet[..packet.len().min(MAX_QUOTED)])
        .ok()?;
    Some((to, error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagram(ttl: u8) -> Vec<u8> {
        let mut bytes = Vec::new();
        PacketBuilder::ipv4([10, 77, 0, 1], [10, 77, 200, 9], ttl)
            .udp(1, 2)
            .write(&mut bytes, b"x")
            .unwrap();
        bytes
    }

    #[test]
    fn a_new_ttl_keeps_the_checksum_right() {
        for ttl in 0..=255 {
            let mut packet = datagram(64);
            set_ttl(&mut packet, ttl);
            assert_eq!(packet, datagram(ttl));
        }
    }

    #[test]
    fn there_is_no_error_about_an_error() {
        let (to, error) = icmp_error(Addr::of_node(5), EXPIRED, &datagram(1)).unwrap();
        assert_eq!((to, error[20], &error[28..]), (Addr::of_node(0), 11, &datagram(1)[..]));
        assert_eq!(icmp_error(Addr::of_node(0), UNREACHABLE, &error), None);
    }
}
