//! Keeps the router, the routes and the kernel's settings in step with a host that changes.
//!
//! Every change is handled the same way: the whole host is read again, and any difference is
//! corrected.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::Context;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use sd_notify::NotifyState;
use tokio::sync::Notify;
use tracing::{error, info, warn};

use super::config::Config;
use super::control::graph::Graph;
use super::control::report::{InterfaceRow, PositionRow, Status};
use super::forwarding::{Forwarding, read_host};
use super::gateway::Gateway;
use super::join::Join;
use super::log::Log;
use super::position::Reading;
use super::router::Router;
use super::servers;
use super::systemd::notify;
use crate::linux::netlink::Netlink;
use crate::linux::notifications::{Change, Notifications};
use crate::node::host::{Family, Host, MAIN_TABLE};
use crate::node::name::Name;
use crate::node::networks::Networks;
use crate::node::plan::Plan;
use crate::routing::{Addr, Time, earliest, millis, secs};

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
    /// First, so that forwarding is off before the router's filters go.
    forwarding: Forwarding,
    pub router: Option<Router>,
    gateway: Gateway,
    join: Join,
    config: Rc<Config>,
    netlink: Rc<Netlink>,
    notifications: Notifications,
    pub log: Rc<Log>,
    /// Wakes the main loop after a question that may have moved the deadline.
    pub asked: Rc<Notify>,
    next_check: Time,
    watchdog: Option<(Duration, Time)>,
    /// Each interface's state as last logged.
    interfaces: BTreeMap<String, String>,
    failure: Option<String>,
    /// What keeps a network from being shared, or a server from being reached.
    host_problems: Vec<String>,
    /// Why each server that has no socket has none.
    pub unbound_servers: BTreeMap<&'static str, String>,
    position: Reading,
}

impl Supervisor {
    /// Fails only for problems that waiting would not solve.
    pub fn start(config: Config) -> Result<Self> {
        let netlink = Rc::new(Netlink::open().context("cannot open a netlink socket")?);
        let mut supervisor = Self {
            router: None,
            gateway: Gateway::default(),
            join: Join::new(netlink.clone()),
            notifications: Notifications::open(netlink.port())
                .context("cannot listen to the kernel's notifications")?,
            forwarding: Forwarding::new(netlink.clone()),
            config: Rc::new(config),
            netlink,
            log: Rc::new(Log::new()),
            asked: Rc::default(),
            next_check: Time::ZERO,
            watchdog: sd_notify::watchdog_enabled().map(|limit| (limit / 3, Time::ZERO)),
            interfaces: BTreeMap::new(),
            failure: None,
            host_problems: Vec::new(),
            unbound_servers: BTreeMap::new(),
            position: Reading::default(),
        };
        let protocol = &supervisor.config.protocol;
        let version = env!("CARGO_PKG_VERSION");
        info!(
            "manetd {version}: {}, {} profile, {} forwarding",
            protocol.descriptor.name, protocol.profile, protocol.forwarding
        );
        supervisor.advise();
        supervisor.reconcile()?;
        Ok(supervisor)
    }

    pub fn reconfigure(&mut self, config: Config) {
        self.config = Rc::new(config);
        self.next_check = Time::ZERO;
        self.advise();
    }

    fn advise(&self) {
        match &self.config.keys {
            Some(keys) => keys.warnings.iter().for_each(|warning| warn!("{warning}")),
            None => self.log.warn_once(
                "no key",
                None,
                "there is no --key-file, so anyone in range can inject routes",
            ),
        }
    }

    pub fn set_position(&mut self, reading: Reading) {
        if let Some(router) = self.router.as_mut().filter(|_| reading.fix != self.position.fix) {
            router.set_position(reading.fix);
        }
        self.position = reading;
    }

    pub fn stop(&mut self) {
        self.router.iter_mut().for_each(Router::stop);
        self.forwarding.close();
        self.router = None;
        self.join.leave();
        self.gateway = Gateway::default();
    }

    pub fn deadline(&self) -> Instant {
        let others = earliest([
            self.router.as_ref().and_then(Router::deadline),
            self.gateway.deadline(),
            self.join.deadline(),
            self.watchdog.map(|(_, due)| due),
        ]);
        self.log.instant(others.map_or(self.next_check, |due| due.min(self.next_check)))
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.notifications.is_ready(cx)
            || self.forwarding.tables.as_ref().is_some_and(|tables| tables.is_ready(cx))
            || self.router.as_ref().is_some_and(|router| router.is_ready(cx))
    }

    /// Does a bounded share of whatever is waiting.
    pub fn work(&mut self) {
        let now = self.log.now();
        let notifications =
            std::iter::from_fn(|| self.notifications.next(self.config.placement.protocol));
        for change in notifications.take(NOTIFICATION_BUDGET).flatten() {
            match (change, &mut self.router) {
                (Change::Anything, _) => self.next_check = self.next_check.min(now + SETTLING),
                (Change::Unreachable(interface, neighbour), Some(router)) => {
                    router.arp_failed(interface, neighbour)
                }
                (Change::Unreachable(..), None) => {}
            }
        }
        if now >= self.next_check {
            let failure = self.reconcile().err().map(|error| format!("{error:#}"));
            if let Some(failure) = &failure {
                self.next_check = now + RETRY;
                if self.failure.as_ref() != Some(failure) {
                    error!("{failure}");
                }
            }
            self.failure = failure;
        }
        if let Some(Err(error)) = self.forwarding.tables.as_ref().map(|tables| tables.mend()) {
            self.log.warn_once(
                "tables",
                None,
                format_args!("cannot put the gateway's table back: {error}"),
            );
        }
        self.gateway.work(now, self.forwarding.tables.as_ref());
        if let Some(router) = &mut self.router {
            router.set_uplink(self.gateway.works());
            router.work();
        }
        self.answer_queries(now);
        if self.join.work(now, self.router.as_mut()) {
            self.next_check = now;
        }
        if let Some((period, due)) = self.watchdog.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *period;
            notify(&[NotifyState::Watchdog]);
        }
    }

    fn reconcile(&mut self) -> Result<()> {
        self.next_check = self.log.now() + ROUTINE_CHECK;
        let current = self.router.as_ref().map(Router::address);
        let links = self.join.follow(self.log.now(), &self.config.options, current.is_some())?;
        if self.interfaces.is_empty() {
            self.join.check()?;
        }
        let plan = self.join.plan(&self.config.options, &links, current);
        if let Some(old) = current.filter(|_| current != plan.address) {
            info!("{old} is no longer this node's address");
            self.forwarding.close();
            self.router = None;
        }
        if let (None, Some(address)) = (&self.router, plan.address) {
            let router = Router::new(
                address,
                self.config.clone(),
                self.netlink.clone(),
                self.log.clone(),
                self.position.fix,
            )?;
            self.router = Some(router);
        }
        // Sockets come first: they are what shows a second daemon, before it has changed anything.
        let opened = self
            .router
            .as_mut()
            .map_or(Ok(()), |router| router.open(self.config.clone(), plan.clone(), &links));
        let misplaced = plan.address.map(|_| servers::misplaced(&self.config.options, &links));
        let mut problems = misplaced.unwrap_or_default();
        let mut forwarding = Ok(());
        if opened.is_ok() || current.is_some() {
            let host = read_host(&self.netlink, links, self.config.placement.protocol)?;
            forwarding = self.follow_host(&host, &mut problems);
        }
        opened?;
        self.log_interfaces(&plan);
        problems.iter().filter(|it| !self.host_problems.contains(it)).for_each(|it| warn!("{it}"));
        self.host_problems = problems;
        forwarding
    }

    /// Has the kernel forward what is shared and no more, and then lets the router go on.
    fn follow_host(&mut self, host: &Host, problems: &mut Vec<String>) -> Result<()> {
        let Some(router) = &mut self.router else { return Ok(()) };
        let Config { options, placement, .. } = &*self.config;
        ensure!(
            placement.table == MAIN_TABLE || host.rules_of(Family::Ipv4).next().is_some(),
            "--table needs a kernel with policy routing (IP_MULTIPLE_TABLES)"
        );
        self.forwarding.take_over(host, &options.interfaces);
        let networks = Networks::new(host, router.setup());
        let wanted = self.forwarding.wanted(host, &networks);
        let guarded = router.set_guard(wanted.guard.as_ref());
        let forwarding = self.forwarding.set(&wanted, &options.interfaces[0], guarded);
        let gateway =
            self.gateway.follow(self.log.now(), &self.config, &networks, forwarding.is_ok());
        router.set_uplink(self.gateway.works());
        router.set_can_move(self.join.own_choice() == Some(router.address()));
        problems.extend(wanted.problems);
        router.resume(&host.rules, networks, wanted.barrier)?;
        forwarding.and(gateway)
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
            if !plan.waiting.contains_key(name) || self.join.is_unhindered(name) {
                info!("{name}: {state}")
            } else {
                warn!("{name}: {state}")
            }
            self.log.note("interface", name, state);
        }
        let summary: Vec<_> =
            states.iter().map(|(name, state)| format!("{name}: {state}")).collect();
        notify(&[NotifyState::Status(&summary.join("; "))]);
        self.interfaces = states;
    }

    /// Someone is about to read the router's tables, so the names that they lack are asked for.
    pub fn for_reader(&mut self) -> Option<&Router> {
        self.asked.notify_one();
        self.router.as_mut()?.want_names();
        self.router.as_ref()
    }

    /// The whole mesh as far as it has reported, with the path to `target`.
    pub fn look(&mut self, target: Option<Addr>) -> Option<Graph> {
        let (reports, router) = (self.router.as_mut()?.look(target), self.for_reader()?);
        let (neighbours, routes) = (router.neighbours(), router.routes());
        Graph::new(self.status(), &neighbours, &routes, &reports, target)
    }

    fn answer_queries(&mut self, now: Time) {
        let is_due = self.router.as_ref().is_some_and(|router| router.is_report_due(now));
        let problems = if is_due { self.problems() } else { Vec::new() };
        self.router.iter_mut().for_each(|router| router.answer_queries(now, &problems));
    }

    fn problems(&self) -> Vec<String> {
        let routing = self.router.iter().flat_map(Router::problems);
        let joining = self.join.problems().iter().cloned();
        self.failure
            .iter()
            .cloned()
            .chain(routing)
            .chain(self.gateway.problem())
            .chain(joining)
            .chain(self.host_problems.iter().chain(self.unbound_servers.values()).cloned())
            .collect()
    }

    pub fn hostname(&self) -> Name {
        self.config.options.name()
    }

    pub fn status(&self) -> Status {
        let (Config { options, protocol, keys, .. }, router) =
            (&*self.config, self.router.as_ref());
        let fix = self.position.fix;
        let position = options.position.as_ref().map(|source| PositionRow {
            source: source.to_string(),
            state: self.position.note.clone(),
            latitude: fix.map(|fix| fix.position.latitude()),
            longitude: fix.map(|fix| fix.position.longitude()),
            speed: fix.map(|fix| fix.speed),
            heading: fix.map(|fix| fix.heading),
        });
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            proto: protocol.descriptor.name.into(),
            profile: protocol.profile,
            forwarding: protocol.forwarding,
            address: router.map(Router::address),
            hostname: self.hostname().unless_empty(),
            uptime_s: self.log.now().as_secs_f64(),
            interfaces: self
                .interfaces
                .iter()
                .map(|(name, state)| InterfaceRow { name: name.clone(), state: state.clone() })
                .collect(),
            mesh: router
                .map(|router| router.mesh().iter().map(ToString::to_string).collect())
                .unwrap_or_default(),
            announce: options.announce.iter().map(ToString::to_string).collect(),
            accept: options.accept.iter().map(ToString::to_string).collect(),
            keys: keys.as_ref().map_or(0, |keys| keys.len()),
            position,
            neighbours: router.map_or(0, |router| router.neighbours().len()),
            routes: router
                .map_or(0, |router| router.routes().iter().filter(|route| route.active).count()),
            problems: self.problems(),
            warnings: router
                .into_iter()
                .flat_map(Router::warnings)
                .chain(self.gateway.warning())
                .collect(),
            uplink: self.gateway.uplink(),
            relaying: router.and_then(Router::relaying),
            multicast: router.map(Router::multicast),
            counters: self.log.counters(),
        }
    }
}
