//! How well the uplink works, of a node that announces a default route.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::networks::{Networks, Standing};
use super::services::announcements::Health;
use crate::routing::{Time, secs};

/// A firewall that has passed a packet within this time is filtering, and not closed.
const PASS_MEMORY: Duration = secs(600);
/// It counts as closed once so many readings have shown drops and no packet passed.
const DROPS_BEFORE_CLOSED: u8 = 3;
/// After this long it is tried again. While it counts as closed, no traffic comes to show that it
/// has been opened.
const CLOSED_MEMORY: Duration = secs(60);

/// Enough that an uplink which is merely full is not given up.
const MISSES_BEFORE_FAILURE: u8 = 5;
/// The loss of so many requests is judged. The newest two may still be answered.
const WINDOW: u32 = 20;
const IN_FLIGHT: u32 = 2;
/// An uplink turns poor with so many of them lost, which a true loss of 10% does one time in a
/// hundred. It recovers with so few, since each change breaks connections.
const LOST_WHEN_POOR: u32 = 6;
const LOST_WHEN_RECOVERED: u32 = 1;

/// An uplink that fails twice within this time is poor until it has worked for as long. Each return
/// would otherwise draw the mesh back to it, and break every connection.
const FLAP_MEMORY: Duration = secs(60);

pub(crate) const CLOSED_FIREWALL: &str =
    "the firewall drops all that the mesh sends out; `manetd doctor` prints the rule that cures it";

#[derive(Default)]
pub(crate) struct Uplink {
    /// `None` unless a default route is to be announced.
    standing: Option<Standing>,
    wants_nat: bool,
    /// Whether the host forwards as it should.
    is_set_up: bool,
    firewall: Firewall,
    /// Until when another failure would be the second.
    shaky_until: Time,
    is_flapping: bool,
    /// As last judged.
    health: Health,
    fault: Option<String>,
}

/// The fate of requests to one address, which go out at a steady pace.
pub(crate) struct Answers {
    pub address: Ipv4Addr,
    /// A bit for each request without an answer. The newest is the lowest.
    missing: u32,
    /// The requests since the last answer of any age.
    silence: u8,
    is_lossy: bool,
}

impl Answers {
    pub fn new(address: Ipv4Addr) -> Self {
        Self { address, missing: 0, silence: 0, is_lossy: false }
    }

    pub fn asked(&mut self) {
        (self.missing, self.silence) = (self.missing << 1 | 1, self.silence.saturating_add(1));
        let lost = (self.missing >> IN_FLIGHT & ((1 << WINDOW) - 1)).count_ones();
        self.is_lossy = lost >= LOST_WHEN_POOR || (self.is_lossy && lost > LOST_WHEN_RECOVERED);
    }

    /// `age` is 0 for the newest request.
    pub fn answered(&mut self, age: u16) {
        self.missing &= !1u32.checked_shl(age.into()).unwrap_or(0);
        self.silence = 0;
    }

    fn has_failed(&self) -> bool {
        self.silence > MISSES_BEFORE_FAILURE
    }
}

/// What the host's own rules do to packets from the mesh.
#[derive(Default)]
struct Firewall {
    /// Before those rules, and after them.
    counts: [u64; 2],
    open_until: Time,
    drops: u8,
    closed_until: Time,
}

impl Firewall {
    fn count(&mut self, now: Time, counts: [u64; 2]) {
        let [offered, passed] = std::mem::replace(&mut self.counts, counts);
        // The counters start anew when their table is replaced.
        if counts[1] > passed {
            *self = Self { counts, open_until: now + PASS_MEMORY, ..Self::default() };
        } else if counts[0] > offered && now >= self.open_until {
            self.drops = (self.drops + 1).min(DROPS_BEFORE_CLOSED);
            if self.drops == DROPS_BEFORE_CLOSED {
                self.closed_until = now + CLOSED_MEMORY;
            }
        }
    }
}

impl Uplink {
    /// Takes up the settings and the host's routes.
    pub fn follow(&mut self, networks: &Networks, is_set_up: bool) {
        let setup = &networks.setup;
        // IPv4 sorts first, and so decides for a gateway of both families.
        let default = setup.announce.iter().filter(|prefix| prefix.prefix_len() == 0).min();
        self.standing = default.map(|&prefix| networks.standing(prefix));
        (self.wants_nat, self.is_set_up) = (setup.gateway, is_set_up);
    }

    pub fn has_route(&self) -> bool {
        self.standing == Some(Standing::Routed)
    }

    /// The packets from the mesh so far, before the host's own rules and after them.
    pub fn count(&mut self, now: Time, counts: [u64; 2]) {
        self.firewall.count(now, counts);
    }

    /// From ARP to the `next_hops`, and `pings` beyond them.
    pub fn judge(&mut self, now: Time, next_hops: &[&Answers], pings: Option<&Answers>) {
        let dead = next_hops.first().filter(|_| next_hops.iter().all(|it| it.has_failed()));
        let silent = dead.copied().or(pings.filter(|it| it.has_failed()));
        let failed = |fault: &str| (Health::Doubtful, Some(fault.to_owned()));
        let has_worked = self.health < Health::Doubtful;
        if !has_worked {
            self.shaky_until = now + FLAP_MEMORY;
        }
        self.is_flapping &= now < self.shaky_until;
        (self.health, self.fault) = match self.standing {
            None | Some(Standing::Absent) => (Health::Good, None),
            _ if !self.has_route() => {
                failed("the host has no default route on a working interface")
            }
            _ if !self.is_set_up => failed("forwarding is not set up"),
            _ if let Some(it) = silent => failed(&format!("{} does not answer", it.address)),
            _ if self.wants_nat && now < self.firewall.closed_until => failed(CLOSED_FIREWALL),
            _ if let Some(it) = pings.filter(|it| it.is_lossy) => {
                (Health::Poor, Some(format!("many pings to {} are lost", it.address)))
            }
            _ if self.is_flapping => (Health::Poor, Some("it keeps failing".into())),
            _ => (Health::Good, None),
        };
        self.is_flapping |= has_worked && self.health == Health::Doubtful && now < self.shaky_until;
    }

    pub fn health(&self) -> Health {
        self.health
    }

    pub fn problem(&self) -> Option<String> {
        let what = if self.health == Health::Poor { "a poor" } else { "no" };
        let fault = self.fault.as_ref()?;
        let cure = if fault == CLOSED_FIREWALL || !self.is_set_up {
            ""
        } else {
            "; check its modem or cable"
        };
        Some(format!("{what} uplink, so other gateways are preferred: {fault}{cure}"))
    }

    /// For `status`.
    pub fn state(&self) -> Option<String> {
        let plain = if self.standing? == Standing::Absent { "none" } else { "up" };
        Some(self.fault.clone().unwrap_or_else(|| plain.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gateway() -> Uplink {
        let standing = Some(Standing::Routed);
        Uplink { standing, wants_nat: true, is_set_up: true, ..<_>::default() }
    }

    /// The health after each request. `delay` is in requests, and `None` for one that is lost.
    fn pinged(count: usize, delay: impl Fn(usize) -> Option<usize>) -> Vec<Health> {
        let (mut uplink, mut pings) = (gateway(), Answers::new([192, 0, 2, 1].into()));
        let step = |now| {
            pings.asked();
            uplink.judge(Time::ZERO, &[], Some(&pings));
            let due = (0..=now).filter(|&sent| delay(sent) == Some(now - sent));
            due.for_each(|sent| pings.answered((now - sent) as u16));
            uplink.health()
        };
        (0..count).map(step).collect()
    }

    #[test]
    fn an_uplink_that_keeps_failing_is_poor_until_it_has_worked_for_a_minute() {
        let mut uplink = gateway();
        let times = [(0, false), (100, true), (110, false), (300, true), (359, true), (360, true)];
        let after = [(500, false), (501, true)];
        let healths = times.into_iter().chain(after).map(|(second, is_up)| {
            uplink.standing = Some(if is_up { Standing::Routed } else { Standing::Lost });
            uplink.judge(Time::ZERO + secs(second), &[], None);
            uplink.health()
        });
        use Health::*;
        assert!(healths.eq([Doubtful, Good, Doubtful, Poor, Poor, Good, Doubtful, Good]));
    }

    #[test]
    fn an_uplink_is_poor_while_it_loses_much_but_not_while_it_is_slow() {
        let lossy = pinged(60, |sent| (sent >= 30 || sent % 2 == 1).then_some(0));
        let poor = Vec::from_iter((0..60).filter(|&at| lossy[at] == Health::Poor));
        assert_eq!(poor, Vec::from_iter(12..48));
        assert_eq!(pinged(60, |sent| Some(sent % 2)), [Health::Good; 60]);
        assert_eq!(pinged(60, |sent| (sent % 7 > 0).then_some(0)), [Health::Good; 60]);
        assert_eq!(pinged(6, |_| None)[4..], [Health::Good, Health::Doubtful]);
    }

    #[test]
    fn a_firewall_counts_as_closed_only_while_it_has_long_passed_nothing() {
        let mut uplink = gateway();
        let readings = [
            (1, 1, 0),
            (2, 2, 0),
            (3, 3, 0),
            (63, 3, 0),
            (64, 4, 1),
            (65, 5, 1),
            (66, 6, 1),
            (67, 7, 1),
        ];
        let verdicts = readings.map(|(second, offered, passed)| {
            uplink.count(Time::ZERO + secs(second), [offered, passed]);
            uplink.judge(Time::ZERO + secs(second), &[], None);
            uplink.health() == Health::Good
        });
        assert_eq!(verdicts, [true, true, false, true, true, true, true, true]);
    }
}
