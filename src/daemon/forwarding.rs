//! Makes the kernel forward what [`reach`] wants, in an order that never opens more on the way.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};

use crate::linux::barrier::BarrierKeeper;
use crate::linux::fib::host_routes;
use crate::linux::netlink::Netlink;
use crate::linux::nftables::{self, Tables};
use crate::linux::rules::dump_rules;
use crate::linux::sysctl::{self, Sysctls};
use crate::node::host::{Action, Family, Host, Interface, Sysctl};
use crate::node::networks::Networks;
use crate::node::reach::filter::Filter;
use crate::node::reach::{self, Wanted};

pub(super) fn read_host(
    netlink: &Netlink,
    links: Vec<Interface>,
    our_protocol: u8,
) -> Result<Host> {
    Ok(Host {
        links,
        routes: host_routes(netlink, our_protocol).context("cannot read the routing table")?,
        rules: dump_rules(netlink).context("cannot read the policy rules")?,
    })
}

/// Puts the host back when dropped.
pub(super) struct Forwarding {
    /// First, so that forwarding is off before what confines it goes.
    sysctls: Sysctls,
    barrier: BarrierKeeper,
    pub tables: Option<Tables>,
    /// The interfaces on which a crashed gateway may have left its tables.
    unswept: Option<Vec<String>>,
}

impl Forwarding {
    /// Takes over the settings that a crashed daemon left.
    pub fn new(netlink: Rc<Netlink>) -> Self {
        let barrier = BarrierKeeper::new(netlink);
        Self { sysctls: Sysctls::open(), barrier, tables: None, unswept: None }
    }

    /// Takes over the rest of what it left on `interfaces`, which must not be a living daemon's.
    pub fn take_over(&mut self, host: &Host, interfaces: &[String]) {
        self.barrier.reread(&host.rules, interfaces);
        self.sysctls.follow_others();
        if self.unswept.is_some() {
            return;
        }
        self.unswept = Some(interfaces.to_vec());
        // Its record may be lost or out of our reach, but its barrier tells what it had turned on.
        for rule in self.barrier.rules().filter(|rule| rule.action == Action::Lookup) {
            let family = Family::of(rule.from);
            let (device, owners) = match family {
                Family::Ipv4 => (rule.interface.as_str(), "all"),
                Family::Ipv6 => ("all", "default"),
            };
            if sysctl::read(&family.setting(owners, "forwarding")) == Some(0) {
                self.sysctls.remember(&family.setting(device, "forwarding"), 0);
            }
        }
    }

    pub fn wanted(&self, host: &Host, networks: &Networks) -> Wanted {
        reach::wanted(host, networks, &|key| self.sysctls.original(key))
    }

    /// `guarded` is how setting the guard went. Nothing is opened unless all that confines it is in place.
    pub fn set(
        &mut self,
        wanted: &Wanted,
        first_interface: &str,
        guarded: Result<()>,
    ) -> Result<()> {
        let mut wants = [&wanted.tuning[..], &wanted.forwarding].concat();
        self.sysctls.release(&wants);
        let confined = guarded.and_then(|()| self.confine(wanted, first_interface));
        if confined.is_err() {
            wants.truncate(wanted.tuning.len());
            self.sysctls.release(&wants);
        }
        let unmet = Vec::from_iter(self.sysctls.apply(&wants).iter().map(Sysctl::assignment));
        ensure!(
            unmet.is_empty(),
            "/proc/sys cannot be written, and routing needs these settings:\n  {}\nSet them with `sysctl -w`, or Docker's --sysctl.",
            unmet.join("\n  ")
        );
        confined
    }

    fn confine(&mut self, wanted: &Wanted, interface: &str) -> Result<()> {
        if !wanted.filters.is_empty() {
            let outcome = self.set_filters(&wanted.filters, interface);
            // Without nftables, the host can hardly be forwarding ports.
            outcome.or_else(|it| if wanted.filters_are_optional { Ok(()) } else { Err(it) }).context(
                "--gateway cannot set up its filter and NAT, for which the kernel needs nf_tables, nft_chain_nat, nft_ct and nft_masq",
            )?;
        }
        self.barrier
            .set(&wanted.barrier)
            .context("cannot add the rules that keep the mesh out of this host's other networks")?;
        self.tables.take_if(|_| wanted.filters.is_empty());
        self.sweep();
        Ok(())
    }

    fn set_filters(&mut self, filters: &[Filter], interface: &str) -> std::io::Result<()> {
        match self.tables.as_mut().filter(|tables| tables.is_for(interface)) {
            Some(tables) => tables.set(filters)?,
            None => {
                let mut tables = Tables::open(interface)?;
                tables.set(filters)?;
                self.tables = Some(tables);
            }
        }
        Ok(())
    }

    fn sweep(&mut self) {
        for interface in self.unswept.iter_mut().flat_map(std::mem::take) {
            if !self.tables.as_ref().is_some_and(|tables| tables.is_for(&interface)) {
                nftables::remove_leftovers(&interface);
            }
        }
    }

    pub fn close(&mut self) {
        self.sysctls.follow_others();
        self.sysctls.release(&[]);
        let _ = self.confine(&Wanted::default(), "").inspect_err(|it| tracing::warn!("{it:#}"));
    }
}

impl Drop for Forwarding {
    fn drop(&mut self) {
        self.close();
    }
}
