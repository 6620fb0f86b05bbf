//! ARP for IPv4 over Ethernet (RFC 826), and the marks that tell the daemon's from the kernel's.
//!
//! The marks are in bytes that ARP ignores, so any host answers a probe and accepts our reply.

use crate::routing::Addr;

pub(crate) type Mac = [u8; 6];

pub(crate) const BROADCAST: Mac = [0xff; 6];
pub(crate) const LEN: usize = 28;
pub(crate) const MARKED_LEN: usize = LEN + URGENT.len();
pub(crate) const OPERATION_OFFSET: u32 = 7;
pub(crate) const SENDER_OFFSET: u32 = 14;
pub(crate) const TARGET_MAC_OFFSET: u32 = 18;
pub(crate) const TARGET_OFFSET: u32 = 24;
pub(crate) const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// OP_EXP1 of RFC 5494, which hosts ignore.
pub(crate) const EXPERIMENTAL: u8 = 24;
const START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
/// The target hardware address of an urgent probe. It also follows the daemon's reply.
pub(crate) const URGENT: Mac = *b"\x02manet";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    KernelRequest,
    KernelReply,
    /// A request whose target hardware address is all ones, where the kernel puts zeros.
    Probe,
    /// A request that the target's daemon answers too, since its kernel's reply waits behind data.
    UrgentProbe,
    DaemonReply,
    /// Goes before a probe only to take up time.
    Filler,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Arp {
    pub kind: Kind,
    pub sender: Addr,
    pub sender_mac: Mac,
    pub target: Addr,
}

impl Arp {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&operation, rest) = bytes.strip_prefix(&START)?.split_first()?;
        let (&sender_mac, rest) = rest.split_first_chunk()?;
        let (&sender, rest) = rest.split_first_chunk()?;
        let (&target_mac, rest) = rest.split_first_chunk()?;
        let (&target, rest) = rest.split_first_chunk()?;
        let kind = match (operation, target_mac) {
            (REQUEST, URGENT) => Kind::UrgentProbe,
            (REQUEST, BROADCAST) => Kind::Probe,
            (REQUEST, _) => Kind::KernelRequest,
            (REPLY, _) if rest.starts_with(&URGENT) => Kind::DaemonReply,
            (REPLY, _) => Kind::KernelReply,
            _ => return None,
        };
        let [sender, target] = [sender, target].map(|bytes| Addr(u32::from_be_bytes(bytes)));
        is_unicast(sender_mac).then_some(Self { kind, sender, sender_mac, target })
    }

    /// For a frame to the hardware address `to`.
    pub fn encode(&self, to: Mac) -> Vec<u8> {
        let (operation, target_mac, mark): (_, _, &[u8]) = match self.kind {
            Kind::KernelRequest => (REQUEST, [0; 6], &[]),
            Kind::Probe => (REQUEST, BROADCAST, &[]),
            Kind::UrgentProbe => (REQUEST, URGENT, &[]),
            Kind::Filler => (EXPERIMENTAL, to, &[]),
            Kind::KernelReply => (REPLY, to, &[]),
            Kind::DaemonReply => (REPLY, to, &URGENT),
        };
        let [sender, target] = [self.sender, self.target].map(|address| address.0.to_be_bytes());
        [&START[..], &[operation], &self.sender_mac, &sender, &target_mac, &target, mark].concat()
    }

    pub fn is_reply(&self) -> bool {
        matches!(self.kind, Kind::KernelReply | Kind::DaemonReply)
    }
}

pub(crate) fn mac_text(mac: Mac, separator: &str) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(separator)
}

pub(crate) fn is_unicast(mac: Mac) -> bool {
    mac[0] & 1 == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_is_recognised_with_or_without_padding() {
        use Kind::*;
        for kind in [KernelRequest, KernelReply, Probe, UrgentProbe, DaemonReply] {
            let arp = Arp { kind, sender: Addr(1), sender_mac: [2; 6], target: Addr(3) };
            let bytes = arp.encode([4; 6]);
            assert_eq!(Arp::decode(&bytes), Some(arp));
            assert_eq!(Arp::decode(&[&bytes[..], &[0; 18]].concat()), Some(arp));
            assert_eq!(Arp::decode(&bytes[..LEN - 1]), None);
        }
    }
}
