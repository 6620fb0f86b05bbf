//! Whether the uplink works, of a node that announces a default route.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::host::Family;
use super::networks::Networks;
use crate::routing::{Time, secs};

/// A firewall that has passed a packet within this time is filtering, and not closed.
const PASS_MEMORY: Duration = secs(600);
/// It counts as closed once so many readings have shown drops and no packet passed.
const DROPS_BEFORE_CLOSED: u8 = 3;
/// After this long it is tried again. While it counts as closed, no traffic comes to show that it
/// has been opened.
const CLOSED_MEMORY: Duration = secs(60);

pub(crate) const CLOSED_FIREWALL: &str =
    "the firewall drops all that the mesh sends out; `manetd doctor` prints the rule that cures it";

#[derive(Default)]
pub(crate) struct Uplink {
    is_announced: bool,
    has_route: bool,
    wants_nat: bool,
    /// Whether the host forwards as it should.
    is_set_up: bool,
    firewall: Firewall,
    /// As last judged.
    fault: Option<String>,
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
        (self.is_announced, self.wants_nat, self.is_set_up) =
            (default.is_some(), setup.gateway, is_set_up);
        self.has_route = default.is_some_and(|&it| networks.has_uplink(Family::of(it)));
    }

    /// The packets from the mesh so far, before the host's own rules and after them.
    pub fn count(&mut self, now: Time, counts: [u64; 2]) {
        self.firewall.count(now, counts);
    }

    /// `silent` is an address beyond the uplink that does not answer. True if the verdict has changed.
    pub fn judge(&mut self, now: Time, silent: Option<Ipv4Addr>) -> bool {
        let fault = match silent {
            _ if !self.is_announced => None,
            _ if !self.has_route => {
                Some("the host has no default route on a working interface".into())
            }
            _ if !self.is_set_up => Some("forwarding is not set up".into()),
            Some(address) => Some(format!("{address} does not answer")),
            None => {
                (self.wants_nat && now < self.firewall.closed_until).then(|| CLOSED_FIREWALL.into())
            }
        };
        std::mem::replace(&mut self.fault, fault) != self.fault
    }

    pub fn works(&self) -> bool {
        self.fault.is_none()
    }

    pub fn problem(&self) -> Option<String> {
        Some(format!("no uplink, so other gateways are preferred: {}", self.fault.as_ref()?))
    }

    /// For `status`.
    pub fn state(&self) -> Option<String> {
        self.is_announced.then(|| self.fault.clone().unwrap_or_else(|| "up".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_firewall_counts_as_closed_only_while_it_has_long_passed_nothing() {
        let (is_announced, has_route, wants_nat, is_set_up) = (true, true, true, true);
        let mut uplink = Uplink { is_announced, has_route, wants_nat, is_set_up, ..<_>::default() };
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
            uplink.judge(Time::ZERO + secs(second), None);
            uplink.works()
        });
        assert_eq!(verdicts, [true, true, false, true, true, true, true, true]);
    }
}
