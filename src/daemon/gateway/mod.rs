//! A node that announces a default route: whether its uplink works, and the NAT of `--gateway`.

mod probe;

use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use probe::Probe;
use tracing::{info, warn};

use super::config::Config;
use super::kernel::fib::default_routes;
use super::kernel::links::Link;
use super::kernel::netlink::Netlink;
use super::kernel::nftables::NatTable;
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
    /// With the interfaces that it was made for.
    nat: Option<(NatTable, Vec<String>)>,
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
        if counts[1] != passed {
            *self = Self { counts, open_until: now + PASS_MEMORY, ..Self::default() };
        } else if counts[0] != offered && now >= self.open_until {
            self.drops = (self.drops + 1).min(DROPS_BEFORE_CLOSED);
            if self.drops == DROPS_BEFORE_CLOSED {
                self.closed_until = now + CLOSED_MEMORY;
            }
        }
    }
}

impl Gateway {
    /// Takes up the settings and looks at the host's routes.
    pub fn follow(
        &mut self,
        now: Time,
        config: &Config,
        netlink: &Netlink,
        links: &[Link],
    ) -> Result<()> {
        let options = &config.options;
        // IPv4 sorts first, and so decides for a gateway of both families.
        let default = options.announce.iter().filter(|prefix| prefix.prefix_len() == 0).min();
        (self.is_one, self.wants_nat) = (default.is_some(), options.gateway);
        let outcome =
            self.follow_routes(default, config, netlink, links).and(self.follow_settings(config));
        let is_watching = self.nat.is_some() || self.probe.is_some();
        self.next_look = is_watching.then(|| self.next_look.unwrap_or(now));
        self.judge(now);
        outcome
    }

    fn follow_routes(
        &mut self,
        default: Option<&IpNet>,
        config: &Config,
        netlink: &Netlink,
        links: &[Link],
    ) -> Result<()> {
        let Some(default) = default else { return Ok(()) };
        let routes = default_routes(netlink, default.addr().is_ipv4(), config.placement.protocol)
            .context("cannot read the routing table")?;
        // What goes back into the mesh is not masqueraded.
        let is_uplink = |link: &Link| {
            link.carrier && !(self.wants_nat && config.options.interfaces.contains(&link.name))
        };
        self.has_route = routes.into_iter().any(|interface| {
            interface.is_none_or(|index| links.iter().any(|it| it.index == index && is_uplink(it)))
        });
        Ok(())
    }

    fn follow_settings(&mut self, config: &Config) -> Result<()> {
        let options = &config.options;
        self.nat.take_if(|(_, made_for)| !options.gateway || *made_for != options.interfaces);
        if options.gateway && self.nat.is_none() {
            let table = NatTable::create(&options.interfaces).context(
                "--gateway cannot set up NAT, for which the kernel needs nf_tables, nft_chain_nat, nft_ct and nft_masq",
            )?;
            (self.nat, self.firewall) =
                (Some((table, options.interfaces.clone())), Firewall::default());
        }
        if self.probe.as_ref().map(|probe| probe.address) != options.uplink_probe {
            let probe = options.uplink_probe.map(Probe::open).transpose();
            self.probe = probe.context("cannot open a socket for --uplink-probe")?;
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_look
    }

    pub fn work(&mut self, now: Time) {
        let Some(due) = self.next_look.as_mut().filter(|due| **due <= now) else { return };
        *due = now + LOOK_INTERVAL;
        self.probe.iter_mut().for_each(Probe::repeat);
        if let Some(Ok(counts)) = self.nat.as_ref().map(|(table, _)| table.counts()) {
            self.firewall.count(now, counts);
        }
        self.judge(now);
    }

    fn judge(&mut self, now: Time) {
        let silent = self.probe.as_ref().filter(|probe| probe.has_failed());
        let fault = match silent {
            _ if !self.is_one => None,
            _ if !self.has_route => {
                Some("the host has no default route on a working interface".into())
            }
            _ if self.wants_nat && self.nat.is_none() => Some("NAT is not set up".into()),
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
