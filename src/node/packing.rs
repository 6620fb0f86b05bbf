//! A multicast packet as the mesh carries it.
//!
//! The IPv4 and UDP headers of most shrink from 28 bytes to 10, so that a datagram of 1,400 bytes fits
//! one frame even with a key. Such a packet loses its IP identification, which means nothing unless it
//! is fragmented (RFC 6864). Any other travels as it is.

use etherparse::{IpDscp, IpEcn, IpNumber, Ipv4Header, UdpHeader};

use crate::routing::Addr;

const IS_SHORT: u8 = 1;
const HAS_SOURCE: u8 = 2;
const HAS_TOS: u8 = 4;
const HAS_CHECKSUM: u8 = 8;
const DONT_FRAGMENT: u8 = 16;
const PLAIN_COPY_SHIFT: u8 = 6;

/// Whether the program's own frame has gone out too, so that some neighbours have the packet already.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PlainCopy {
    None,
    /// On one of the origin's interfaces.
    Somewhere,
    /// On its only one.
    Everywhere,
}

pub(crate) fn pack(origin: Addr, packet: &[u8], copy: PlainCopy) -> Vec<u8> {
    let mut packed = shorten(origin, packet).unwrap_or_else(|| [&[0], packet].concat());
    packed[0] |= (copy as u8) << PLAIN_COPY_SHIFT;
    packed
}

/// `None` unless it comes back the same. So a damaged packet does not gain a good checksum.
fn shorten(origin: Addr, packet: &[u8]) -> Option<Vec<u8>> {
    let (ip, rest) = Ipv4Header::from_slice(packet).ok()?;
    let (udp, payload) = UdpHeader::from_slice(rest).ok()?;
    let (tos, has_source) = (packet[1], ip.source != origin.0.to_be_bytes());
    let flags = [
        (IS_SHORT, true),
        (HAS_SOURCE, has_source),
        (HAS_TOS, tos != 0),
        (HAS_CHECKSUM, udp.checksum != 0),
        (DONT_FRAGMENT, ip.dont_fragment),
    ];
    let flags = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).sum();
    let source = if has_source { &ip.source[..] } else { &[] };
    let tos = if tos != 0 { &[tos][..] } else { &[] };
    let short =
        [&[flags, ip.time_to_live], source, tos, &ip.destination, &rest[..4], payload].concat();
    (unpack(origin, &short, ip.identification)?.0 == packet).then_some(short)
}

/// The inverse of [`pack`]. `identification` is for a packet that has lost its own.
pub(crate) fn unpack(
    origin: Addr,
    packed: &[u8],
    identification: u16,
) -> Option<(Vec<u8>, PlainCopy)> {
    let (&flags, mut rest) = packed.split_first()?;
    let copies = [PlainCopy::None, PlainCopy::Somewhere, PlainCopy::Everywhere];
    let copy = *copies.get(usize::from(flags >> PLAIN_COPY_SHIFT))?;
    if flags & IS_SHORT == 0 {
        return Some((rest.to_vec(), copy));
    }
    let [ttl] = take(&mut rest)?;
    let source = if flags & HAS_SOURCE != 0 { take(&mut rest)? } else { origin.0.to_be_bytes() };
    let [tos] = if flags & HAS_TOS != 0 { take(&mut rest)? } else { [0] };
    let (group, from, to) = (take(&mut rest)?, take(&mut rest)?, take(&mut rest)?);
    let [from, to] = [from, to].map(u16::from_be_bytes);
    let mut udp = UdpHeader::without_ipv4_checksum(from, to, rest.len()).ok()?;
    let mut ip = Ipv4Header::new(udp.length, ttl, IpNumber::UDP, source, group).ok()?;
    (ip.dscp, ip.ecn) = (IpDscp::try_new(tos >> 2).ok()?, IpEcn::try_new(tos & 3).ok()?);
    (ip.identification, ip.dont_fragment) = (identification, flags & DONT_FRAGMENT != 0);
    ip.header_checksum = ip.calc_header_checksum();
    if flags & HAS_CHECKSUM != 0 {
        udp.checksum = udp.calc_checksum_ipv4(&ip, rest).ok()?;
    }
    Some(([&ip.to_bytes()[..], &udp.to_bytes(), rest].concat(), copy))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*taken)
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;
    use crate::routing::Rng;

    fn datagram(source: [u8; 4]) -> Vec<u8> {
        let mut packet = Vec::new();
        let udp = PacketBuilder::ipv4(source, [239, 2, 3, 1], 8).udp(1, 2);
        udp.write(&mut packet, b"x").unwrap();
        packet
    }

    #[test]
    fn the_layout_is_pinned() {
        let packed = |source| pack(Addr::of_node(0), &datagram(source), PlainCopy::Somewhere);
        assert_eq!(packed([10, 77, 0, 1]), [89, 8, 239, 2, 3, 1, 0, 1, 0, 2, b'x']);
        assert_eq!(packed([9; 4])[..7], [91, 8, 9, 9, 9, 9, 239]);
    }

    #[test]
    fn any_packet_comes_back_as_it_was() {
        let (mut rng, origin) = (Rng::new(1), Addr::of_node(0));
        for round in 0..5000 {
            let mut packet = datagram([10, 77, 0, 1]);
            let at = rng.below(packet.len() as u64) as usize;
            packet[at] = rng.bits() as u8;
            if let (0, Ok((ip, _))) = (round % 2, Ipv4Header::from_slice(&packet)) {
                packet[10..12].copy_from_slice(&ip.calc_header_checksum().to_be_bytes());
            }
            let packed = pack(origin, &packet, PlainCopy::Everywhere);
            let identification = u16::from_be_bytes([packet[4], packet[5]]);
            assert_eq!(
                unpack(origin, &packed, identification),
                Some((packet, PlainCopy::Everywhere))
            );
            (0..10).for_each(|cut| _ = unpack(origin, &packed[..cut], 0));
        }
    }
}
