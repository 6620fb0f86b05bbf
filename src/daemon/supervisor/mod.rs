//! Keeps the driver, the routes and the kernel's settings in step with a host that changes.
//!
//! Every change is handled the same way: the whole host is read again, and any difference is
//! corrected.

mod answers;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::Context;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use sd_notify::NotifyState;
use tokio::sync::Notify;
use tracing::{info, warn};

use super::clock::Clock;
use super::closures::Closures;
use super::config::Config;
use super::driver::Driver;
use super::forwarding::{Forwarding, read_host};
use super::gateway::Gateway;
use super::join::Join;
use super::journal::Journal;
use super::listeners;
use super::position::Reading;
use super::systemd::notify;
use super::widths::Widths;
use crate::linux::netlink::Netlink;
use crate::linux::notifications::{Change, Notifications};
use crate::node::diagnosis::Diagnosis;
use crate::node::events::Event;
use crate::node::host::{Family, Host, Interface, MAIN_TABLE};
use crate::node::networks::{Networks, Setup};
use crate::node::plan::Plan;
use crate::node::problems::{Check, Finding};
use crate::node::router::{Node, Surroundings};
use crate::routing::{Time, earliest, millis, secs};

/// Lets a burst of notifications end before the host is looked at.
const SETTLING: Duration = millis(20);
/// Catches what the kernel does not announce, such as a changed `send_redirects`. Done more often, it
/// would be a good part of what an idle daemon costs.
const ROUTINE_CHECK: Duration = secs(120);
const RETRY: Duration = millis(500);
/// Datagrams of notifications to read before routing gets its turn.
const NOTIFICATION_BUDGET: usize = 256;

/// Shared by the main loop and the tasks that answer questions, and never borrowed across a wait.
pub(crate) type Shared = Rc<RefCell<Supervisor>>;

pub(crate) struct Supervisor {
    /// First, so that forwarding is off before the driver's filters go.
    forwarding: Forwarding,
    driver: Option<Driver>,
    gateway: Gateway,
    join: Join,
    /// After `join`, so that a radio has left the air before it is opened.
    closures: Closures,
    config: Config,
    netlink: Rc<Netlink>,
    notifications: Notifications,
    pub clock: Clock,
    pub journal: Rc<Journal>,
    /// Wakes the main loop after a question or an order, which may have moved the deadline.
    pub asked: Rc<Notify>,
    next_check: Time,
    watchdog: Option<(Duration, Time)>,
    /// Each interface's state as last logged.
    interfaces: BTreeMap<String, String>,
    failure: Option<String>,
    /// What was wrong with the host when it was last read.
    host_findings: Vec<Finding>,
    widths: Widths,
    diagnosis: Diagnosis,
    /// Why each server that has no socket has none.
    pub unbound_servers: BTreeMap<&'static str, String>,
    position: Reading,
}

impl Supervisor {
    /// Changes nothing until [`Supervisor::start`].
    pub fn new(config: Config) -> Result<Self> {
        let netlink = Rc::new(Netlink::open().context("cannot open a netlink socket")?);
        let clock = Clock::start();
        let supervisor = Self {
            driver: None,
            gateway: Gateway::default(),
            join: Join::new(netlink.clone()),
            closures: Closures::new(netlink.clone()),
            notifications: Notifications::open(netlink.port())
                .context("cannot listen to the kernel's notifications")?,
            forwarding: Forwarding::new(netlink.clone()),
            config,
            netlink,
            clock,
            journal: Rc::new(Journal::new(clock)),
            asked: Rc::default(),
            next_check: Time::ZERO,
            watchdog: sd_notify::watchdog_enabled().map(|limit| (limit / 3, Time::ZERO)),
            interfaces: BTreeMap::new(),
            failure: None,
            host_findings: Vec::new(),
            widths: Widths::default(),
            diagnosis: Diagnosis::default(),
            unbound_servers: BTreeMap::new(),
            position: Reading::default(),
        };
        let protocol = &supervisor.config.node.protocol;
        let version = env!("CARGO_PKG_VERSION");
        info!(
            "manetd {version}: {}, {} profile, {} forwarding",
            protocol.descriptor.name, protocol.profile, protocol.forwarding
        );
        supervisor.advise();
        Ok(supervisor)
    }

    /// Fails only for problems that waiting would not solve.
    pub fn start(&mut self) -> Result<()> {
        self.reconcile()?;
        self.review();
        Ok(())
    }

    pub fn reconfigure(&mut self, config: Config) {
        self.config = config;
        self.next_check = Time::ZERO;
        self.advise();
    }

    fn advise(&self) {
        match self.fingerprints().join(", ") {
            all if all.is_empty() => self.journal.warn_once(
                "no key",
                None,
                "there is no key, so anyone in range can read the mesh and use it",
            ),
            all if self.config.node.encrypts() => info!("encrypting; key fingerprint {all}"),
            all => info!("authenticating, without encryption; key fingerprint {all}"),
        }
    }

    fn fingerprints(&self) -> Vec<String> {
        let all = self.config.node.keys.iter().flat_map(|keys| keys.fingerprints());
        all.map(|fingerprint| fingerprint.to_string()).collect()
    }

    pub fn set_position(&mut self, reading: Reading) {
        if let Some(driver) = self.driver.as_mut().filter(|_| reading.fix != self.position.fix) {
            driver.node.set_position(self.clock.now(), reading.fix);
        }
        self.position = reading;
    }

    pub fn stop(&mut self) {
        self.driver.iter_mut().for_each(Driver::stop);
        self.forwarding.close();
        self.driver = None;
        self.join.leave();
        self.gateway = Gateway::default();
    }

    pub fn deadline(&self) -> Instant {
        let others = earliest([
            self.driver.as_ref().and_then(Driver::deadline),
            self.gateway.deadline(),
            self.join.deadline(),
            self.widths.deadline(),
            self.diagnosis.deadline(self.node()),
            self.watchdog.map(|(_, due)| due),
        ]);
        self.clock.instant(others.map_or(self.next_check, |due| due.min(self.next_check)))
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.notifications.is_ready(cx)
            || self.forwarding.tables.as_ref().is_some_and(|tables| tables.is_ready(cx))
            || self.driver.as_ref().is_some_and(|driver| driver.is_ready(cx))
    }

    /// Does a bounded share of whatever is waiting.
    pub fn work(&mut self) {
        let now = self.clock.now();
        let notifications =
            std::iter::from_fn(|| self.notifications.next(self.config.node.placement.protocol));
        for change in notifications.take(NOTIFICATION_BUDGET).flatten() {
            match (change, &mut self.driver) {
                (Change::Anything, _) => self.next_check = self.next_check.min(now + SETTLING),
                (Change::Unreachable(interface, neighbour), Some(driver)) => {
                    driver.node.arp_failed(now, interface, neighbour)
                }
                (Change::Unreachable(..), None) => {}
            }
        }
        let reads_host = now >= self.next_check;
        if reads_host {
            self.failure = self.reconcile().err().map(|error| format!("{error:#}"));
            if self.failure.is_some() {
                self.next_check = now + RETRY;
            }
        }
        if let Some(Err(error)) = self.forwarding.tables.as_ref().map(|tables| tables.mend()) {
            self.journal.warn_once(
                "tables",
                None,
                format_args!("cannot put the gateway's table back: {error}"),
            );
        }
        self.gateway.work(now, &self.netlink, self.forwarding.tables.as_ref());
        if let Some(driver) = &mut self.driver {
            driver.node.set_uplink(now, self.gateway.uplink.health());
            let had_other_gateway = driver.node.has_other_gateway();
            driver.work();
            if driver.node.has_other_gateway() != had_other_gateway
                && self.gateway.uplink.has_route()
            {
                self.next_check = now;
            }
        }
        if self.join.work(now, self.driver.as_mut()) {
            self.next_check = now;
        }
        self.widths.work(now, |interface| {
            let mut all = self.driver.iter().flat_map(|driver| driver.node.neighbours(now));
            all.any(|row| row.link.works() && row.interface.as_deref() == Some(interface))
        });
        let node = self.driver.as_ref().map(|driver| &driver.node);
        if self.diagnosis.is_due(now, node) || reads_host {
            self.review();
        }
        if let Some((period, due)) = self.watchdog.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *period;
            notify(&[NotifyState::Watchdog]);
        }
    }

    fn reconcile(&mut self) -> Result<()> {
        self.next_check = self.clock.now() + ROUTINE_CHECK;
        let current = self.node().map(Node::address);
        let links = self.join.follow(self.clock.now(), &self.config.options, current.is_some())?;
        if self.interfaces.is_empty() {
            self.join.check()?;
        }
        let plan = self.join.plan(&self.config.options, &links, current);
        if let Some(old) = current.filter(|_| current != plan.address) {
            info!("{old} is no longer this node's address");
            self.forwarding.close();
            self.driver = None;
        }
        if let (None, Some(address)) = (&self.driver, plan.address) {
            let mut driver = Driver::new(
                address,
                self.config.node.clone(),
                self.netlink.clone(),
                self.clock,
                self.journal.clone(),
            )?;
            driver.node.set_position(self.clock.now(), self.position.fix);
            self.driver = Some(driver);
        }
        // Sockets come first: they are what shows a second daemon, before it has changed anything.
        let opened = self
            .driver
            .as_mut()
            .map_or(Ok(()), |driver| driver.open(self.config.node.clone(), plan.clone(), &links));
        let misplaced = plan.address.map(|_| listeners::misplaced(&self.config.options, &links));
        let mut problems = misplaced.unwrap_or_default();
        self.widths.follow(&plan.usable);
        let hindered = self.hindered_interfaces(&plan, &links);
        let mut forwarding = Ok(());
        if opened.is_ok() || current.is_some() {
            let tun = self.driver.as_ref().and_then(Driver::tun);
            if self.closures.follow(&self.config.node, (&plan, &self.join), &links, tun)? {
                return self.reconcile();
            }
            let host = read_host(&self.netlink, links, self.config.node.placement.protocol)?;
            forwarding = self.follow_host(&host, &mut problems);
        }
        opened?;
        self.host_findings = Vec::from_iter(problems.iter().map(|it| Check::Host.finds(it)));
        self.host_findings.extend(hindered);
        self.log_interfaces(&plan);
        forwarding
    }

    /// Has the kernel forward what is shared and no more, and then lets the driver go on.
    fn follow_host(&mut self, host: &Host, problems: &mut Vec<String>) -> Result<()> {
        let Some(driver) = &mut self.driver else { return Ok(()) };
        let (options, placement) = (&self.config.options, self.config.node.placement);
        ensure!(
            placement.table == MAIN_TABLE || host.rules_of(Family::Ipv4).next().is_some(),
            "--table needs a kernel with policy routing (IP_MULTIPLE_TABLES)"
        );
        self.forwarding.take_over(host, &options.interfaces);
        let routed_before = self.gateway.routed_before.clone();
        let networks = Networks::new(host, Setup { routed_before, ..driver.setup() });
        let wanted = self.forwarding.wanted(host, &networks);
        let guarded = driver.set_guard(wanted.guard.as_ref());
        let forwarding = self.forwarding.set(&wanted, &options.interfaces[0], guarded);
        let gateway = self.gateway.follow(
            self.clock.now(),
            &self.config,
            host,
            &networks,
            forwarding.is_ok(),
        );
        driver.node.set_uplink(self.clock.now(), self.gateway.uplink.health());
        problems.extend(wanted.problems);
        let has_set_rates = driver.radios().all(|link| self.join.has_taken(link) == Some(true));
        problems.extend_from_slice(driver.client_problems());
        let surroundings = Surroundings {
            broadcast_rate: has_set_rates.then(|| 1e5 * options.join.rate() as f32),
            networks,
            barrier: wanted.barrier,
            name: options.name(),
            can_move: self.join.can_move_from(driver.node.address()),
            ..Surroundings::default()
        };
        driver.resume(host, surroundings)?;
        forwarding.and(gateway)
    }

    /// A spare interface that is absent or unplugged is no problem.
    fn hindered_interfaces(&self, plan: &Plan, links: &[Interface]) -> Vec<Finding> {
        let is_port = |name: &str| links.iter().any(|it| it.name == name && it.master.is_some());
        let hindered = plan.waiting.iter().filter(|(name, _)| {
            is_port(name) || (plan.usable.is_empty() && !self.join.is_unhindered(name))
        });
        hindered
            .map(|(name, why)| Check::Interface.finds(format!("{name}: waiting: {why}")))
            .collect()
    }

    fn log_interfaces(&mut self, plan: &Plan) {
        let routing =
            plan.address.map(|address| format!("routing as {address}")).unwrap_or_default();
        let waiting = plan
            .waiting
            .iter()
            .map(|(name, obstacle)| (name.clone(), format!("waiting: {obstacle}")));
        let states: BTreeMap<_, _> = plan
            .usable
            .iter()
            .map(|link| (link.name.clone(), routing.clone() + &self.join.place(&link.name)))
            .chain(waiting)
            .collect();
        if states == self.interfaces {
            return;
        }
        for (name, state) in
            states.iter().filter(|(name, state)| self.interfaces.get(*name) != Some(state))
        {
            let line = format!("{name}: {state}");
            if !plan.waiting.contains_key(name)
                || plan.does_without(name)
                || self.join.is_unhindered(name)
            {
                info!("{line}")
            } else if self.host_findings.iter().all(|finding| finding.text != line) {
                warn!("{line}")
            }
            self.journal.record(Event::change("interface", name, state));
        }
        let summary: Vec<_> =
            states.iter().map(|(name, state)| format!("{name}: {state}")).collect();
        notify(&[NotifyState::Status(&summary.join("; "))]);
        self.interfaces = states;
    }

    pub fn node_mut(&mut self) -> Option<&mut Node> {
        self.driver.as_mut().map(|driver| &mut driver.node)
    }

    pub fn node(&self) -> Option<&Node> {
        self.driver.as_ref().map(|driver| &driver.node)
    }

    /// Runs the checks, and logs what has changed.
    pub fn review(&mut self) {
        let findings = self.findings();
        let node = self.driver.as_mut().map(|driver| &mut driver.node);
        self.diagnosis
            .review(self.clock.now(), node, findings)
            .iter()
            .for_each(|it| self.journal.log(it));
        self.driver.iter_mut().for_each(Driver::finish_round);
    }

    /// What is wrong besides what the node can tell.
    fn findings(&self) -> Vec<Finding> {
        let mut findings = self.host_findings.clone();
        findings.extend(self.driver.iter().flat_map(Driver::findings));
        findings.extend(self.failure.iter().map(|it| Check::Host.finds(it)));
        findings.extend(self.join.problems().iter().map(|it| Check::Mismatch.finds(it)));
        findings.extend(self.widths.findings());
        findings.extend(self.gateway.uplink.problem().map(|it| Check::Uplink.finds(it)));
        let warnings = self.config.warnings.iter().chain(&self.closures.warnings).cloned();
        findings.extend(warnings.chain(self.gateway.warnings()).map(|it| Check::Warning.finds(it)));
        findings.extend(self.unbound_servers.values().map(|it| Check::Server.finds(it)));
        findings
    }
}
