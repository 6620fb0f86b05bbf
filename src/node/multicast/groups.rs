//! Which multicast is carried.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use etherparse::IpNumber;
use ipnet::{IpNet, Ipv4Net};

use crate::node::ip;
use crate::routing::wire;

/// Keeps the socket filters small.
const MAX_GROUPS: usize = 32;
/// The administratively scoped groups (RFC 2365), and those of mDNS, Zenoh and ATAK's chat.
const DEFAULT: [Ipv4Net; 4] = [
    Ipv4Net::new_assert(Ipv4Addr::new(239, 0, 0, 0), 8),
    Ipv4Net::new_assert(MDNS, 32),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 224), 32),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 10, 10, 1), 32),
];
/// A broadcast to one of these is for the link alone: DHCP, NetBIOS, RIP, AODV, OLSR, B.A.T.M.A.N.,
/// and this daemon's own two.
pub(crate) const LINK_PORTS: [u16; 10] =
    [67, 68, 137, 138, 520, 654, 698, 4305, wire::PORT, wire::PORT + 1];
const MDNS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
/// Every printer and television chatters on these, so a prefix does not include them.
const SSDP: [IpAddr; 3] = [
    IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250)),
    IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xc)),
    IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 0xc)),
];

/// One value of `--multicast`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Choice {
    None,
    Default,
    Prefix(IpNet),
}

impl Choice {
    pub fn parse(text: &str) -> Result<Self, String> {
        let prefix = match text {
            "none" => return Ok(Self::None),
            "default" => return Ok(Self::Default),
            _ => text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)),
        };
        let expected = "expected a group such as 239.2.3.1 or ff05::/16, or default, or none";
        match prefix.map_err(|_| expected)? {
            prefix if !(prefix.network().is_multicast() && prefix.broadcast().is_multicast()) => {
                Err("it is not multicast, which lies within 224.0.0.0/4 and ff00::/8".into())
            }
            prefix if prefix != prefix.trunc() => {
                Err(format!("it has host bits set; did you mean {}?", prefix.trunc()))
            }
            prefix => Ok(Self::Prefix(prefix)),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Groups {
    pub prefixes: Vec<IpNet>,
    /// Those that the owner has named, and not just taken by default.
    named: Vec<IpNet>,
    has_broadcasts: bool,
    /// Whether their routes come before the host's default route.
    pub go_first: bool,
}

/// The destinations of what crosses the mesh.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Carried {
    pub groups: Vec<IpNet>,
    /// These lie within the groups.
    pub exceptions: Vec<IpAddr>,
    /// Of the mesh's subnets. Only UDP is carried to them, and not to the [`LINK_PORTS`].
    pub broadcasts: Vec<Ipv4Addr>,
}

impl Groups {
    pub fn new(choices: &[Choice], go_first: bool) -> Result<Self> {
        ensure!(
            !go_first || !choices.contains(&Choice::None),
            "--multicast-route does nothing with --multicast none"
        );
        ensure!(
            choices.len() == 1 || !choices.contains(&Choice::None),
            "--multicast none cannot be given together with groups"
        );
        let (mut groups, mut named) = (Vec::new(), Vec::new());
        for choice in if choices.is_empty() { &[Choice::Default] } else { choices } {
            match *choice {
                Choice::None => {}
                Choice::Default => groups.extend(DEFAULT.map(IpNet::V4)),
                Choice::Prefix(prefix) => named.push(prefix),
            }
        }
        ensure!(
            named.len() <= MAX_GROUPS,
            "--multicast takes at most {MAX_GROUPS} groups or prefixes"
        );
        groups.extend(&named);
        groups.sort();
        groups.dedup();
        let has_broadcasts = choices.is_empty() || choices.contains(&Choice::Default);
        Ok(Self { prefixes: groups, named, has_broadcasts, go_first })
    }

    /// For a node with these addresses in the mesh.
    pub fn carried(&self, addresses: impl Iterator<Item = Ipv4Net>) -> Carried {
        let subnets = addresses.filter(|net| self.has_broadcasts && net.prefix_len() < 31);
        let mut broadcasts = Vec::from_iter(subnets.map(|net| net.broadcast()));
        broadcasts.sort();
        broadcasts.dedup();
        broadcasts.truncate(MAX_GROUPS);
        let unnamed = SSDP.into_iter().filter(|&group| !self.prefixes.contains(&group.into()));
        Carried { groups: self.prefixes.clone(), exceptions: unnamed.collect(), broadcasts }
    }

    /// Those whose programs may leave the choice of an interface to the routes. mDNS's name each.
    pub fn needing_routes(&self) -> impl DoubleEndedIterator<Item = IpNet> {
        let mdns = IpNet::from(IpAddr::V4(MDNS));
        self.prefixes.iter().copied().filter(move |&group| group.addr().is_ipv4() && group != mdns)
    }

    /// A LAN's devices tell their owners' names by mDNS, and mean them for that LAN alone.
    pub fn crosses_to_lans(&self, group: IpAddr) -> bool {
        group.is_multicast() && (group != MDNS || self.named.iter().any(|it| it.contains(&group)))
    }
}

impl Carried {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// The header and the packet without any padding, if it is one to carry. Messages about
    /// membership, routers and neighbours concern one link only, and those with a TTL of 0 one host.
    pub fn select<'a>(&self, packet: &'a [u8]) -> Option<(ip::Header, &'a [u8])> {
        let header = ip::header(packet)?;
        let group = header.destination;
        let is_named = match group {
            IpAddr::V4(address) if self.broadcasts.contains(&address) => {
                header.protocol == IpNumber::UDP
                    && ip::udp_port(packet).is_none_or(|port| !LINK_PORTS.contains(&port))
            }
            _ => {
                !self.exceptions.contains(&group)
                    && self.groups.iter().any(|it| it.contains(&group))
            }
        };
        let is_for_the_link = match header.protocol {
            IpNumber::IGMP | IpNumber::IPV6_HEADER_HOP_BY_HOP => true,
            // 128 is an echo request.
            IpNumber::IPV6_ICMP => packet.get(header.length) != Some(&128),
            _ => false,
        };
        let packet = packet.get(..header.total_length).filter(|it| it.len() >= header.length)?;
        (is_named && !is_for_the_link && header.ttl > 0).then_some((header, packet))
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    fn groups(words: &[&str]) -> Result<Groups> {
        Groups::new(&Vec::from_iter(words.iter().map(|word| Choice::parse(word).unwrap())), false)
    }

    fn datagram(group: &str) -> Vec<u8> {
        let ip = match group.parse().unwrap() {
            IpAddr::V4(group) => PacketBuilder::ipv4([10, 77, 0, 1], group.octets(), 1),
            IpAddr::V6(group) => PacketBuilder::ipv6([0xfd; 16], group.octets(), 1),
        };
        let mut bytes = Vec::new();
        ip.udp(1, 2).write(&mut bytes, b"x").unwrap();
        bytes
    }

    #[test]
    fn groups_are_carried_as_chosen_and_ssdp_only_by_name() {
        let all =
            ["239.2.3.1", "224.0.0.251", "239.255.255.250", "224.0.0.1", "ff05::2", "10.77.0.2"];
        let carried = |words: &[&str]| {
            let groups = groups(words).unwrap().carried([].into_iter());
            all.map(|group| u8::from(groups.select(&datagram(group)).is_some()))
        };
        assert_eq!(carried(&[]), [1, 1, 0, 0, 0, 0]);
        assert_eq!(carried(&["none"]), [0; 6]);
        assert_eq!(carried(&["default", "ff05::/16"]), [1, 1, 0, 0, 1, 0]);
        assert_eq!(carried(&["239.255.255.250"]), [0, 0, 1, 0, 0, 0]);
    }

    #[test]
    fn a_lans_mdns_crosses_only_if_named() {
        let crosses = |words: &[&str], group| groups(words).unwrap().crosses_to_lans(group);
        assert!(!crosses(&[], MDNS.into()) && !crosses(&["default", "ff05::/16"], MDNS.into()));
        assert!(
            crosses(&["default", "224.0.0.251"], MDNS.into())
                && crosses(&[], [239, 2, 3, 1].into())
        );
    }

    #[test]
    fn padding_is_cut_and_short_packets_and_igmp_are_refused() {
        let (groups, mut packet) =
            (groups(&[]).unwrap().carried([].into_iter()), datagram("239.2.3.1"));
        assert_eq!(groups.select(&[&packet[..], &[0; 9]].concat()).unwrap().1, packet);
        assert!(groups.select(&packet[..packet.len() - 1]).is_none());
        packet[9] = 2;
        assert!(groups.select(&packet).is_none());
    }

    #[test]
    fn what_is_not_a_group_is_refused() {
        for text in ["10.0.0.1", "0.0.0.0/0", "224.0.0.0/3", "239.1.1.1/8", "fe80::1", "all", ""] {
            assert!(Choice::parse(text).is_err(), "{text}");
        }
        assert!(groups(&["none", "default"]).is_err());
    }
}
