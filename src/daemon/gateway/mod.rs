//! A node that announces a default route: whether its uplink works.

mod probe;

use std::time::Duration;

use anyhow::{Context, Result};
use probe::Probe;
use tracing::{info, warn};

use super::config::Config;
use crate::linux::conntrack;
use crate::linux::nftables::Tables;
use crate::node::host::Family;
use crate::node::networks::Networks;
use crate::node::reach::filter::{LEAVING, OFFERED, PASSED, WITHOUT_NAT};
use crate::routing::{Time, secs};

/// Between readings of the counters, and between pings: `ping`'s own default.
const LOOK_INTERVAL: Duration = secs(1);
/// A firewall that has passed a packet within this time is filtering, and not closed.
const PASS_MEMORY: Duration = secs(600);
/// It counts as closed once so many readings have shown drops and no packet passed.
const DROPS_BEFORE_CLOSED: u8 = 3;
/// After this long it is tried again. While it counts as closed, no traffic comes to show that it
/// has been opened.
const CLOSED_MEMORY: Duration = secs(60);

#[derive(Default)]
pub(super) struct Gateway {
    is_one: bool,
    has_route: bool,
    wants_nat: bool,
    /// Whether the host forwards as it should.
    is_set_up: bool,
    /// The packets that have been dropped for want of NAT, at the last look.
    without_nat: u64,
    nat_failure: Option<String>,
    firewall: Firewall,
    probe: Option<Probe>,
    next_look: Option<Time>,
    /// As last logged.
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

impl Gateway {
    /// Takes up the settings and the host's routes.
    pub fn follow(
        &mut self,
        now: Time,
        config: &Config,
        networks: &Networks,
        is_set_up: bool,
    ) -> Result<()> {
        let options = &config.options;
        // IPv4 sorts first, and so decides for a gateway of both families.
        let default = options.announce.iter().filter(|prefix| prefix.prefix_len() == 0).min();
        (self.is_one, self.wants_nat, self.is_set_up) =
            (default.is_some(), options.gateway, is_set_up);
        self.has_route = default.is_some_and(|&it| networks.has_uplink(Family::of(it)));
        let mut outcome = Ok(());
        if self.probe.as_ref().map(|probe| probe.address) != options.uplink_probe {
            let probe = options.uplink_probe.map(Probe::open).transpose();
            outcome = probe.map(|probe| self.probe = probe);
        }
        let is_watching = self.wants_nat || self.probe.is_some();
        self.next_look = is_watching.then(|| self.next_look.unwrap_or(now));
        self.judge(now);
        outcome.context("cannot open a socket for --uplink-probe")
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_look
    }

    pub fn work(&mut self, now: Time, tables: Option<&Tables>) {
        let Some(due) = self.next_look.as_mut().filter(|due| **due <= now) else { return };
        *due = now + LOOK_INTERVAL;
        self.probe.iter_mut().for_each(Probe::repeat);
        if let Some(Ok(counts)) = tables.map(Tables::counts) {
            let count = |chain| counts.get(chain).copied().unwrap_or(0);
            self.firewall.count(now, [OFFERED, PASSED].map(count));
            if std::mem::replace(&mut self.without_nat, count(LEAVING)) != count(LEAVING) {
                self.restart_flows_without_nat();
            }
        }
        self.judge(now);
    }

    fn restart_flows_without_nat(&mut self) {
        let failure = conntrack::forget_marked(WITHOUT_NAT).err().map(|error| {
            format!("flows that began without NAT are dropped; giving them NAT takes nf_conntrack_netlink: {error}")
        });
        failure.iter().filter(|_| self.nat_failure.is_none()).for_each(|it| warn!("{it}"));
        self.nat_failure = failure;
    }

    fn judge(&mut self, now: Time) {
        let silent = self.probe.as_ref().filter(|probe| probe.has_failed());
        let fault = match silent {
            _ if !self.is_one => None,
            _ if !self.has_route => {
                Some("the host has no default route on a working interface".into())
            }
            _ if !self.is_set_up => Some("forwarding is not set up".into()),
            Some(probe) => Some(format!("{} does not answer", probe.address)),
            None => {
                (self.wants_nat && now < self.firewall.closed_until).then(|| CLOSED_FIREWALL.into())
            }
        };
        if fault != self.fault {
            self.fault = fault;
            match self.problem() {
                Some(problem) => warn!("{problem}"),
                None if self.is_one => info!("the uplink works again"),
                None => {}
            }
        }
    }

    pub fn problem(&self) -> Option<String> {
        Some(format!("no uplink, so other gateways are preferred: {}", self.fault.as_ref()?))
    }

    pub fn warning(&self) -> Option<String> {
        self.nat_failure.clone().filter(|_| self.wants_nat)
    }

    pub fn works(&self) -> bool {
        self.fault.is_none()
    }

    /// For `status`.
    pub fn uplink(&self) -> Option<String> {
        self.is_one.then(|| self.fault.clone().unwrap_or_else(|| "up".into()))
    }
}

pub(super) const CLOSED_FIREWALL: &str =
    "the firewall drops all that the mesh sends out; `manetd doctor` prints the rule that cures it";
