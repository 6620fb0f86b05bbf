//! Watches a gateway's uplink: pings beyond it, and reads the counters of the gateway's filter.

mod probe;

use std::time::Duration;

use anyhow::{Context, Result};
use probe::Probe;
use tracing::{info, warn};

use super::config::Config;
use crate::linux::conntrack;
use crate::linux::nftables::Tables;
use crate::node::networks::Networks;
use crate::node::reach::filter::{LEAVING, OFFERED, PASSED, WITHOUT_NAT};
use crate::node::uplink::Uplink;
use crate::routing::{Time, secs};

/// Between readings of the counters, and between pings: `ping`'s own default.
const LOOK_INTERVAL: Duration = secs(1);

#[derive(Default)]
pub(super) struct Gateway {
    pub uplink: Uplink,
    wants_nat: bool,
    /// The packets that have been dropped for want of NAT, at the last look.
    without_nat: u64,
    nat_failure: Option<String>,
    probe: Option<Probe>,
    next_look: Option<Time>,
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
        self.wants_nat = options.gateway;
        self.uplink.follow(networks, is_set_up);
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
            self.uplink.count(now, [OFFERED, PASSED].map(count));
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
        if self.uplink.judge(now, silent.map(|probe| probe.address)) {
            match self.uplink.problem() {
                Some(problem) => warn!("{problem}"),
                None if self.uplink.state().is_some() => info!("the uplink works again"),
                None => {}
            }
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.nat_failure.clone().filter(|_| self.wants_nat)
    }
}
