//! The little that the daemon does to IP packets itself.

use std::net::IpAddr;

use etherparse::icmpv4::{DestUnreachableHeader, TimeExceededCode};
use etherparse::{
    Icmpv4Slice, Icmpv4Type, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder, UdpHeader,
};

use crate::routing::Addr;

/// RFC 1812, 4.3.2.3: as much of the packet as keeps the error within 576 bytes.
const MAX_QUOTED: usize = 548;

pub(crate) struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// For IPv6, the first next header.
    pub protocol: IpNumber,
    /// As a type of service, without ECN.
    pub dscp: u8,
    pub length: usize,
    pub total_length: usize,
}

pub(crate) fn header(packet: &[u8]) -> Option<Header> {
    if let Ok(ip) = Ipv4HeaderSlice::from_slice(packet) {
        return Some(Header {
            source: ip.source_addr().into(),
            destination: ip.destination_addr().into(),
            ttl: ip.ttl(),
            protocol: ip.protocol(),
            dscp: ip.dcp().value() << 2,
            length: ip.slice().len(),
            total_length: ip.total_len().into(),
        });
    }
    let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
    Some(Header {
        source: ip.source_addr().into(),
        destination: ip.destination_addr().into(),
        ttl: ip.hop_limit(),
        protocol: ip.next_header(),
        dscp: ip.traffic_class() & !3,
        length: ip.slice().len(),
        total_length: ip.slice().len() + usize::from(ip.payload_length()),
    })
}

/// Only for a packet that has a [`header`].
pub(crate) fn set_ttl(packet: &mut [u8], ttl: u8) {
    if packet[0] >> 4 == 6 {
        packet[7] = ttl;
        return;
    }
    replace_word(packet, 8, u16::from_be_bytes([ttl, packet[9]]), 10);
}

/// Updates the checksum incrementally (RFC 1624), so that a damaged packet still fails it.
fn replace_word(bytes: &mut [u8], at: usize, new: u16, checksum_at: usize) {
    let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let summed = |word: u16| u32::from(if at % 2 == 1 { word.swap_bytes() } else { word });
    let sum = u32::from(!word(checksum_at)) + summed(!word(at)) + summed(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    bytes[at..at + 2].copy_from_slice(&new.to_be_bytes());
    bytes[checksum_at..checksum_at + 2]
        .copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
}

/// Where the header of `protocol` starts, if the packet has one.
fn transport(packet: &[u8], protocol: IpNumber) -> Option<usize> {
    let header = header(packet).filter(|header| header.protocol == protocol)?;
    let is_later_fragment = header.source.is_ipv4() && (packet[6] & 0x1f, packet[7]) != (0, 0);
    (!is_later_fragment).then_some(header.length)
}

pub(crate) fn udp_port(packet: &[u8]) -> Option<u16> {
    let port = packet.get(transport(packet, IpNumber::UDP)? + 2..)?.first_chunk()?;
    Some(u16::from_be_bytes(*port))
}

pub(crate) fn udp_payload(packet: &[u8]) -> Option<&[u8]> {
    packet.get(transport(packet, IpNumber::UDP)? + UdpHeader::LEN..header(packet)?.total_length)
}

/// Changes two bytes of a whole UDP datagram's payload.
pub(crate) fn set_udp_word(packet: &mut [u8], at: usize, new: u16) -> Option<()> {
    let start = transport(packet, IpNumber::UDP)?;
    let udp = packet.get_mut(start..start + UdpHeader::LEN + at + 2)?;
    let has_checksum = udp[6..8] != [0; 2];
    replace_word(udp, UdpHeader::LEN + at, new, 6);
    // A checksum of 0 means none, and one that comes out so is sent as all ones (RFC 768).
    if !has_checksum || udp[6..8] == [0; 2] {
        udp[6..8].fill(if has_checksum { 0xff } else { 0 });
    }
    Some(())
}

/// Only for a packet that has a [`header`]. Of IPv6, only if the fragment header comes first.
pub(crate) fn is_fragment(packet: &[u8]) -> bool {
    match packet[0] >> 4 {
        6 => packet[6] == IpNumber::IPV6_FRAGMENTATION_HEADER.0,
        _ => (packet[6] & 0x3f, packet[7]) != (0, 0),
    }
}

/// Cuts a multicast packet to fit `mtu`, even one that forbids it: its sender would never hear that it
/// is too large. `identification` is for an IPv6 packet that has none.
pub(crate) fn fragments(packet: &[u8], mtu: usize, identification: u32) -> Vec<Vec<u8>> {
    let Some(header) = header(packet).filter(|_| packet.len() > mtu) else {
        return vec![packet.to_vec()];
    };
    let (head, mut data) = packet.split_at(header.length);
    let (mut head, is_ipv4) = (head.to_vec(), header.source.is_ipv4());
    match data.split_at_checked(8) {
        _ if is_ipv4 => {}
        Some((own, rest)) if is_fragment(packet) => {
            head.extend(own);
            data = rest;
        }
        _ => {
            head.extend([[head[6], 0, 0, 0], identification.to_be_bytes()].as_flattened());
            head[6] = IpNumber::IPV6_FRAGMENTATION_HEADER.0;
        }
    }
    // Where the offset stands, by how much it is shifted, and the flag for more fragments.
    let (at, shift, more) = if is_ipv4 { (6, 0, 0x2000) } else { (42, 3, 1) };
    let word = u16::from_be_bytes([head[at], head[at + 1]]);
    let parts = data.chunks((mtu.saturating_sub(head.len()) & !7).max(8));
    let (mut offset, count) = (word >> shift & 0x1fff, parts.len());
    let fragment = |(place, part): (usize, &[u8])| {
        let mut fragment = [&head, part].concat();
        let new = (offset & 0x1fff) << shift | if place < count { more } else { word & more };
        let length = fragment.len() as u16;
        offset = offset.wrapping_add(part.len() as u16 / 8);
        if is_ipv4 {
            replace_word(&mut fragment, 2, length, 10);
            replace_word(&mut fragment, at, new, 10);
        } else {
            fragment[4..6].copy_from_slice(&(length - 40).to_be_bytes());
            fragment[at..at + 2].copy_from_slice(&new.to_be_bytes());
        }
        fragment
    };
    (1..).zip(parts).map(fragment).collect()
}

/// The start of the packet that an ICMP "destination unreachable" or "time exceeded" is about.
pub(crate) fn quoted(packet: &[u8]) -> Option<&[u8]> {
    let icmp = &packet[transport(packet, IpNumber::ICMP)?..];
    icmp.get(8..).filter(|_| matches!(icmp[0], 3 | 11))
}

/// Lowers the MSS that a TCP SYN offers to what fits in `mtu`, since many servers never hear ICMP.
pub(crate) fn clamp_mss(packet: &mut [u8], mtu: usize) {
    const TCP_HEADER_LEN: usize = 20;
    const SYN: u8 = 2;
    let Some(start) = transport(packet, IpNumber::TCP) else { return };
    let tcp = &mut packet[start..];
    let Some(&[offset, flags]) = tcp.get(12..14) else { return };
    let end = if flags & SYN == 0 { 0 } else { tcp.len().min(usize::from(offset >> 4) * 4) };
    let most = u16::try_from(mtu.saturating_sub(start + TCP_HEADER_LEN)).unwrap_or(u16::MAX);
    let mut at = TCP_HEADER_LEN;
    loop {
        match tcp.get(at..end) {
            Some(&[1, ..]) => at += 1,
            Some(&[2, 4, high, low, ..]) if u16::from_be_bytes([high, low]) > most => {
                return replace_word(tcp, at + 2, most, 16);
            }
            Some(&[2..=255, length @ 2..=255, ..]) => at += usize::from(length),
            _ => return,
        }
    }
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
    fn fragments_and_fragments_of_them_join_again() {
        use etherparse::SlicedPacket;
        use etherparse::defrag::IpDefragPool;
        let payload = Vec::from_iter((0..4000).map(|at| (at % 251) as u8));
        for ip in
            [PacketBuilder::ipv4([9; 4], [239; 4], 1), PacketBuilder::ipv6([9; 16], [255; 16], 1)]
        {
            let (mut packet, mut pool) = (Vec::new(), IpDefragPool::<(), ()>::new());
            ip.udp(1, 2).write(&mut packet, &payload).unwrap();
            let parts =
                fragments(&packet, 1500, 7).into_iter().flat_map(|it| fragments(&it, 1280, 8));
            let joined = Vec::from_iter(parts.map(|part| {
                let checked = Ipv4HeaderSlice::from_slice(&part).map(|it| it.to_header());
                assert!(checked.iter().all(|it| it.header_checksum == it.calc_header_checksum()));
                assert!(part.len() <= 1280 && is_fragment(&part));
                let sliced = SlicedPacket::from_ip(&part).unwrap();
                pool.process_sliced_packet(&sliced, (), ()).unwrap().map(|it| it.payload)
            }));
            let whole = packet[header(&packet).unwrap().length..].to_vec();
            assert_eq!(joined, [None, None, None, None, Some(whole)]);
        }
    }

    #[test]
    fn the_mss_of_a_syn_is_lowered_wherever_it_stands() {
        use etherparse::TcpOptionElement::{MaximumSegmentSize, Noop, WindowScale};
        let syn = |before: &[_], mss| {
            let (mut bytes, options) = (Vec::new(), [before, &[MaximumSegmentSize(mss)]].concat());
            let tcp = PacketBuilder::ipv4([10, 77, 0, 1], [9; 4], 64).tcp(1, 2, 3, 4).syn();
            tcp.options(&options).unwrap().write(&mut bytes, &[]).unwrap();
            bytes
        };
        for before in [&[][..], &[Noop], &[WindowScale(7), Noop]] {
            for (offered, left) in [(1460, 1360), (536, 536)] {
                let mut packet = syn(before, offered);
                clamp_mss(&mut packet, 1400);
                assert_eq!(packet, syn(before, left));
            }
        }
    }

    #[test]
    fn there_is_no_error_about_an_error() {
        let (to, error) = icmp_error(Addr::of_node(5), EXPIRED, &datagram(1)).unwrap();
        assert_eq!((to, error[20], &error[28..]), (Addr::of_node(0), 11, &datagram(1)[..]));
        assert_eq!(icmp_error(Addr::of_node(0), UNREACHABLE, &error), None);
    }
}
