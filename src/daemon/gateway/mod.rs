//! Watches what a node offers. It asks the uplink's next hop by ARP, pings beyond it, and reads the
//! counters of the gateway's filter.

mod probe;

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use probe::Probe;

use super::config::Config;
use crate::linux::conntrack;
use crate::linux::neighbours::Neighbour;
use crate::linux::netlink::Netlink;
use crate::linux::nftables::Tables;
use crate::node::host::{Family, Host, Route};
use crate::node::networks::{Networks, Standing, is_default};
use crate::node::reach::filter::{LEAVING, OFFERED, PASSED, WITHOUT_NAT};
use crate::node::uplink::{Answers, Uplink};
use crate::routing::{Time, secs};

/// Between readings of the counters, and between pings: `ping`'s own default.
const LOOK_INTERVAL: Duration = secs(1);

#[derive(Default)]
pub(super) struct Gateway {
    pub uplink: Uplink,
    /// See [`Networks::routed_so_far`].
    pub routed_before: Vec<IpNet>,
    /// The LANs that have been withdrawn.
    lost: Vec<IpNet>,
    next_hops: Vec<(Neighbour, Answers)>,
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
        host: &Host,
        networks: &Networks,
        is_set_up: bool,
    ) -> Result<()> {
        let options = &config.options;
        self.wants_nat = options.gateway;
        self.uplink.follow(networks, is_set_up);
        self.note_lost(&options.announce, networks);
        self.find_next_hops(host, networks);
        // Without a route of the host's own, the pings would go through the mesh.
        let target = options.uplink_probe.filter(|_| self.uplink.has_route());
        let mut outcome = Ok(());
        if self.probe.as_ref().map(|probe| probe.answers.address) != target {
            outcome = target.map(Probe::open).transpose().map(|probe| self.probe = probe);
        }
        self.next_look = self.uplink.has_route().then(|| self.next_look.unwrap_or(now));
        self.judge(now);
        outcome.context("cannot open a socket for --uplink-probe")
    }

    fn note_lost(&mut self, announce: &[IpNet], networks: &Networks) {
        self.routed_before = networks.routed_so_far();
        let is_lost = |it: &IpNet| !is_default(*it) && networks.standing(*it) == Standing::Lost;
        let lost = announce.iter().copied().filter(is_lost).collect();
        self.lost = lost;
    }

    /// None are watched if an uplink needs no ARP, as a modem's does not. A VPN goes with its uplink.
    fn find_next_hops(&mut self, host: &Host, networks: &Networks) {
        let link = |route: &Route| host.links.iter().find(|link| link.index == route.interface);
        let uplinks = networks.uplinks(Family::Ipv4).filter(|_| self.uplink.has_route());
        let uplinks = uplinks.filter(|route| link(route).is_some_and(|link| !link.is_tunnel));
        let next_hop = |route: &Route| match (route.gateway?, link(route)?.mac?) {
            (IpAddr::V4(address), _) => Some(Neighbour { interface: route.interface, address }),
            _ => None,
        };
        let wanted = uplinks.map(next_hop).collect::<Option<Vec<_>>>().unwrap_or_default();
        if !self.next_hops.iter().map(|it| &it.0).eq(&wanted) {
            self.next_hops = wanted.into_iter().map(|it| (it, Answers::new(it.address))).collect();
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_look
    }

    pub fn work(&mut self, now: Time, netlink: &Netlink, tables: Option<&Tables>) {
        let Some(due) = self.next_look.as_mut().filter(|due| **due <= now) else { return };
        *due = now + LOOK_INTERVAL;
        self.probe.iter_mut().for_each(Probe::repeat);
        for (next_hop, answers) in &mut self.next_hops {
            // A kernel that cannot tell is no reason to give the uplink up.
            if next_hop.probe(netlink).unwrap_or(true) {
                answers.answered(0);
            }
            answers.asked();
        }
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
        self.nat_failure = failure;
    }

    fn judge(&mut self, now: Time) {
        let next_hops = Vec::from_iter(self.next_hops.iter().map(|(_, answers)| answers));
        self.uplink.judge(now, &next_hops, self.probe.as_ref().map(|it| &it.answers));
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let nat = self.nat_failure.clone().filter(|_| self.wants_nat);
        nat.into_iter().chain(self.lost.iter().map(withdrawn))
    }
}

fn withdrawn(lan: &IpNet) -> String {
    format!("{lan} is withdrawn, since the host has no route there on a working interface")
}
