//! Responders offer their link-local IPv6 addresses by mDNS, and those are useless beyond one hop.

use std::net::Ipv6Addr;

use crate::node::ip;

const PORT: u16 = 5353;
const HEADER_LEN: usize = 12;
const IS_RESPONSE: u8 = 0x80;
const AAAA: [u8; 2] = [0, 28];

/// Gives such records a TTL of 0, which tells resolvers to forget them (RFC 6762, 10.1). Cutting them
/// out would move the names that later ones point to.
pub(crate) fn withdraw_link_local(packet: &mut [u8]) -> Option<()> {
    let message = ip::udp_payload(packet).filter(|_| ip::udp_port(packet) == Some(PORT))?;
    let header = message.first_chunk::<HEADER_LEN>().filter(|it| it[2] & IS_RESPONSE != 0)?;
    let count = |at: usize| usize::from(u16::from_be_bytes([header[at], header[at + 1]]));
    let (mut at, mut ttls) = (HEADER_LEN, Vec::new());
    for _ in 0..count(4) {
        at = end_of_name(message, at)? + 4;
    }
    for _ in 0..count(6) + count(8) + count(10) {
        let start = end_of_name(message, at)?;
        let &[high, low, .., long, short] = message.get(start..)?.first_chunk::<10>()?;
        at = start + 10 + usize::from(u16::from_be_bytes([long, short]));
        let address = <[u8; 16]>::try_from(message.get(start + 10..at)?).map(Ipv6Addr::from);
        if [high, low] == AAAA && address.is_ok_and(|it| it.is_unicast_link_local()) {
            ttls.extend([start + 4, start + 6]);
        }
    }
    ttls.into_iter().try_for_each(|at| ip::set_udp_word(packet, at, 0))
}

fn end_of_name(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            length => at += 1 + usize::from(length),
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    fn response(flags: u8, name: &[u8], ttls: [u8; 2], cut: usize) -> Vec<u8> {
        let record = |name: &[u8], ttl, address: &str| {
            let address = address.parse::<Ipv6Addr>().unwrap().octets();
            [name, &AAAA, &[0x80, 1, 0, 0, ttl, ttl, 0, 16], &address].concat()
        };
        let header = [0, 0, flags, 0, 0, 0, 0, 1, 0, 0, 0, 1];
        let (first, second) =
            (record(name, ttls[0], "fd00::1"), record(&[0xc0, 12], ttls[1], "fe80::1"));
        let (message, mut packet) = ([&header[..], &first, &second].concat(), Vec::new());
        let udp = PacketBuilder::ipv4([10, 77, 0, 1], [224, 0, 0, 251], 255).udp(PORT, PORT);
        udp.write(&mut packet, &message[..message.len().saturating_sub(cut)]).unwrap();
        packet
    }

    fn passed_on(mut packet: Vec<u8>) -> Vec<u8> {
        withdraw_link_local(&mut packet);
        packet
    }

    #[test]
    fn only_a_response_s_link_local_address_is_withdrawn_and_the_checksum_stays_right() {
        for name in [&b"\x02pi\x05local\0"[..], b"\x03pi4\x05local\0"] {
            assert_eq!(passed_on(response(0x84, name, [9, 9], 0)), response(0x84, name, [9, 0], 0));
            let damaged = (1..80).map(|cut| response(0x84, name, [9, 9], cut));
            for packet in damaged.chain([response(0, name, [9, 9], 0)]) {
                assert_eq!(passed_on(packet.clone()), packet);
            }
        }
    }
}
