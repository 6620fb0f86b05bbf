//! Finds out whether the host forwards, from what happens to packets and not from its rules.
//!
//! The daemon gives the kernel three packets as if they had come from the air, for an address
//! that has no route. If the host forwards them, they come back through the TUN device. None is
//! ever sent. Two start connections, and one is a SYN-ACK without its SYN, which is what a relay
//! sees of an asymmetric flow. Pings would prove nothing: ufw lets them through a closed firewall.

use std::net::Ipv4Addr;
use std::time::Duration;

use etherparse::{IpHeaders, Ipv4Header, Ipv4HeaderSlice, PacketBuilder};

use crate::node::ip;
use crate::routing::link::Relaying;
use crate::routing::{Time, millis, secs};

/// Between checks. A firewall logs the test packets, so they are kept rare.
const INTERVAL: Duration = secs(5);
/// The same while the host forwards and has nothing to relay. Measured: at the rate above, the checks
/// are a tenth of an idle daemon's work.
const IDLE_INTERVAL: Duration = secs(15);
/// The kernel answers within the same system call. This allows for a queue in front of the TUN
/// device.
const WAIT: Duration = millis(200);
const DISCARD_PORT: u16 = 9;
/// Where the flags of a TCP header are in our packets, and those of a SYN-ACK.
const TCP_FLAGS_OFFSET: usize = 33;
const SYN_ACK: u8 = 0x12;

#[derive(Default)]
pub(crate) struct RelayCheck {
    /// `None` until it has been tried.
    pub verdict: Option<Relaying>,
    round: Option<Round>,
    next_round: Time,
    /// A round that is due may wait until then, unless there is something to relay.
    idle_until: Time,
    /// What the last round showed. A fault must show twice in a row.
    last: Relaying,
    /// A firewall may pass some traffic and not ours. Until then, real packets have shown that.
    proven_until: Time,
}

struct Round {
    /// The source and the destination.
    ends: [Ipv4Addr; 2],
    id: u16,
    deadline: Time,
    is_open: bool,
    /// A packet that starts a connection has come back.
    start_returned: bool,
}

impl RelayCheck {
    /// It sets no timer for this: a node that nothing wakes relays nothing.
    pub fn is_due(&self, now: Time, sees_arrivals: bool) -> bool {
        let may_wait = sees_arrivals && self.last == Relaying::Works && now < self.idle_until;
        now >= self.next_round && !may_wait
    }

    /// A packet has come that the kernel should forward.
    pub fn packet_arrived(&mut self) {
        self.idle_until = Time::ZERO;
    }

    /// Returns the packets to give to the kernel. `ends` are two unused addresses of the mesh.
    pub fn start(&mut self, now: Time, ends: Option<[Ipv4Addr; 2]>, id: u16) -> Vec<Vec<u8>> {
        self.next_round = now + INTERVAL;
        let Some(ends) = ends else { return Vec::new() };
        self.idle_until = now + IDLE_INTERVAL;
        let deadline = now + WAIT;
        self.round = Some(Round { ends, id, deadline, is_open: true, start_returned: false });
        let [source, destination] = ends.map(|address| address.octets());
        let header = Ipv4Header {
            source,
            destination,
            identification: id,
            time_to_live: 2,
            ..Ipv4Header::default()
        };
        let ip = || PacketBuilder::ip(IpHeaders::Ipv4(header.clone(), Default::default()));
        let [mut udp, mut syn, mut syn_ack] = Default::default();
        let written = [
            ip().udp(DISCARD_PORT, DISCARD_PORT).write::<Vec<u8>>(&mut udp, &[]),
            ip().tcp(DISCARD_PORT + 1, DISCARD_PORT, 0, 1).syn().write::<Vec<u8>>(&mut syn, &[]),
            ip().tcp(DISCARD_PORT, DISCARD_PORT, 0, 1)
                .syn()
                .ack(1)
                .write::<Vec<u8>>(&mut syn_ack, &[]),
        ];
        debug_assert!(written.iter().all(Result::is_ok));
        vec![udp, syn, syn_ack]
    }

    /// Whether a flow that was seen is only the check's.
    pub fn is_own_flow(&self, now: Time, ends: [Ipv4Addr; 2]) -> bool {
        self.round.as_ref().is_some_and(|round| round.ends == ends && now < round.deadline + WAIT)
    }

    /// Whether a packet from the TUN device is one of the check's, or a firewall's refusal of one.
    pub fn claims(&mut self, now: Time, packet: &[u8]) -> bool {
        let Some(round) = &mut self.round else { return false };
        let is_ours = |packet| {
            Ipv4HeaderSlice::from_slice(packet).is_ok_and(|ip| {
                (ip.destination_addr(), ip.identification()) == (round.ends[1], round.id)
            })
        };
        if !is_ours(packet) {
            let is_reply =
                |ip: Ipv4HeaderSlice<'_>| [ip.destination_addr(), ip.source_addr()] == round.ends;
            return ip::quoted(packet).is_some_and(is_ours)
                || (round.is_open && Ipv4HeaderSlice::from_slice(packet).is_ok_and(is_reply));
        }
        if packet.get(TCP_FLAGS_OFFSET) == Some(&SYN_ACK) {
            self.conclude(now, Relaying::Works);
        } else {
            round.start_returned = true;
        }
        true
    }

    /// The kernel has forwarded another node's packet, other than ICMP.
    pub fn forwarded(&mut self, now: Time) {
        self.proven_until = now + INTERVAL;
        if self.verdict == Some(Relaying::DropsAll) {
            self.verdict = Some(Relaying::Works);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.round.as_ref().filter(|round| round.is_open).map(|round| round.deadline)
    }

    pub fn tick(&mut self, now: Time) {
        let Some(round) = self.round.as_ref().filter(|it| it.is_open && now >= it.deadline) else {
            return;
        };
        let finding = match round.start_returned {
            true => Relaying::DropsAsymmetric,
            false if now < self.proven_until => Relaying::Works,
            false => Relaying::DropsAll,
        };
        self.conclude(now, finding);
    }

    fn conclude(&mut self, now: Time, finding: Relaying) {
        self.round.iter_mut().for_each(|round| round.is_open = false);
        if std::mem::replace(&mut self.last, finding) == finding || finding == Relaying::Works {
            self.verdict = Some(finding);
        } else {
            self.next_round = now;
        }
    }
}

/// The problem, for `status` and the log.
pub(crate) fn describe(relaying: Relaying) -> Option<&'static str> {
    match relaying {
        Relaying::Works | Relaying::LastResort | Relaying::Never => None,
        Relaying::DropsAll => Some(
            "this host does not forward other nodes' packets; `manetd doctor` prints the rule that cures it",
        ),
        Relaying::DropsAsymmetric => Some(
            "this host's firewall drops connections whose two directions take different paths; \
             `manetd doctor` prints the rule that cures it",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENDS: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 77, 9, 1), Ipv4Addr::new(10, 77, 9, 2)];

    /// The verdict after each round, in which so many of the three packets come back.
    fn verdicts<const N: usize>(
        mut check: RelayCheck,
        returned: [usize; N],
    ) -> [Option<Relaying>; N] {
        let mut now = Time::ZERO;
        returned.map(|count| {
            for packet in &check.start(now, Some(ENDS), 7)[..count] {
                assert!(check.claims(now, packet));
            }
            now += WAIT;
            check.tick(now);
            check.verdict
        })
    }

    #[test]
    fn a_fault_must_show_twice_and_its_end_once() {
        use Relaying::*;
        assert_eq!(
            verdicts(RelayCheck::default(), [3, 0, 3, 0, 0, 2, 2, 3]),
            [Works, Works, Works, Works, DropsAll, DropsAll, DropsAsymmetric, Works].map(Some)
        );
    }

    #[test]
    fn only_a_sound_relay_that_is_known_to_be_idle_is_checked_rarely() {
        let after = |returned: usize| {
            let mut check = RelayCheck::default();
            for packet in &check.start(Time::ZERO, Some(ENDS), 7)[..returned] {
                check.claims(Time::ZERO, packet);
            }
            check.tick(Time::ZERO + WAIT);
            check
        };
        let next = |check: &RelayCheck, sees_arrivals| {
            (1..60).find(|&second| check.is_due(Time::ZERO + secs(second), sees_arrivals))
        };
        let mut sound = after(3);
        assert_eq!([next(&sound, true), next(&sound, false)], [Some(15), Some(5)]);
        sound.packet_arrived();
        assert_eq!([next(&sound, true), next(&after(0), true)], [Some(5), Some(1)]);
    }

    #[test]
    fn real_traffic_outweighs_the_check() {
        let mut check = RelayCheck::default();
        check.forwarded(Time::ZERO);
        assert_eq!(verdicts(check, [0, 0]), [Some(Relaying::Works); 2]);
    }
}
