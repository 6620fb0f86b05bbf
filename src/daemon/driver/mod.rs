//! Joins a node to the kernel: tells it what the sockets have, and does what it asks.

mod clients;
mod input;
mod multicast;
mod output;
mod ports;
mod queues;

use std::rc::Rc;
use std::task::Context;

use anyhow::{Context as _, Result};
use clients::ClientPorts;
use multicast::Multicast;
use ports::Ports;
use queues::{Input, QueueLimit};

use super::clock::Clock;
use super::journal::Journal;
use crate::linux::fib::Fib;
use crate::linux::netlink::Netlink;
use crate::linux::raw::RawSender;
use crate::linux::redirect::Redirect;
use crate::linux::rules::RuleTable;
use crate::linux::tun::Tun;
use crate::linux::udp::UdpPort;
use crate::linux::{random, tc};
use crate::node::entropy::Entropy;
use crate::node::host::{Host, Interface};
use crate::node::networks::Setup;
use crate::node::plan::Plan;
use crate::node::problems::{Check, Finding};
use crate::node::reach::Guard;
use crate::node::router::{ENCAPSULATION_PORT, Node, RouteRow, Surroundings};
use crate::node::settings::Settings;
use crate::routing::link::Medium;
use crate::routing::{Addr, Time};

pub(crate) struct Driver {
    /// What is asked of it from outside is carried out by the next [`Driver::work`].
    pub node: Node,
    ports: Ports,
    client_ports: ClientPorts,
    netlink: Rc<Netlink>,
    redirect_failure: Option<String>,
    /// Dropped before `redirect`, which made the qdisc that the two share.
    multicast: Multicast,
    /// These four must be dropped in this order, since each refers to the next.
    rules: RuleTable,
    fib: Fib,
    redirect: Option<Redirect>,
    tun: Option<Tun>,
    encapsulation_socket: Option<UdpPort>,
    encapsulation_queue: QueueLimit,
    encapsulation_input: Input,
    tun_input: Input,
    raw: RawSender,
    buffer: Vec<u8>,
    clock: Clock,
    journal: Rc<Journal>,
}

impl Driver {
    /// Does nothing until [`Driver::open`] and [`Driver::resume`].
    pub fn new(
        address: Addr,
        settings: Rc<Settings>,
        netlink: Rc<Netlink>,
        clock: Clock,
        journal: Rc<Journal>,
    ) -> Result<Self> {
        Ok(Self {
            ports: Ports::default(),
            client_ports: ClientPorts::default(),
            redirect_failure: None,
            rules: RuleTable::new(netlink.clone()),
            fib: Fib::new(netlink.clone(), settings.placement),
            redirect: None,
            tun: None,
            multicast: Multicast::default(),
            encapsulation_socket: None,
            encapsulation_queue: QueueLimit::default(),
            encapsulation_input: Input::default(),
            tun_input: Input::default(),
            raw: RawSender::open().context("cannot open a raw socket")?,
            buffer: vec![0; usize::from(u16::MAX)],
            node: Node::new(address, settings, Entropy::new(random)),
            netlink,
            clock,
            journal,
        })
    }

    pub fn setup(&self) -> Setup {
        let front = self.redirect.as_ref().and_then(|it| self.ports.get(it.interface));
        Setup {
            tun: self.tun.as_ref().map(|tun| tun.name.clone()),
            has_other_gateway: self.node.has_other_gateway(),
            tun_front: front.map(|port| port.link.name.clone()),
            ..self.node.settings().setup(self.node.plan())
        }
    }

    /// Takes up new settings, and opens and closes sockets and the TUN device to match the host.
    pub fn open(&mut self, settings: Rc<Settings>, plan: Plan, links: &[Interface]) -> Result<()> {
        let (now, address) = (self.clock.now(), self.node.address());
        self.node.configure(now, settings, plan);
        let opened = self.ports.follow(&self.node.plan().usable, self.node.flow_filter());
        self.set_flow_filter();
        self.node.set_interfaces(now, self.ports.all.iter().map(|it| (it.link.clone(), it.medium)));
        opened?;
        if self.encapsulation_socket.is_none() {
            let socket = UdpPort::open(address, None, ENCAPSULATION_PORT);
            self.encapsulation_socket =
                Some(socket.map_err(|error| ports::explain(&address.to_string(), &error))?);
        }
        self.open_tun(links)?;
        self.client_ports.follow(&self.netlink, self.node.plan());
        self.hide_tun();
        self.open_multicast();
        Ok(())
    }

    fn open_tun(&mut self, links: &[Interface]) -> Result<()> {
        let found =
            self.tun.as_ref().and_then(|tun| links.iter().find(|link| link.index == tun.index));
        let mtu = self.node.tun_mtu();
        if found.is_none() {
            self.tun = None;
            let advice = "cannot make a TUN device (/dev/net/tun must be open to this user; try `modprobe tun`, on OpenWrt kmod-tun, or in Docker --device /dev/net/tun)";
            self.tun = Some(Tun::open().context(advice)?);
        }
        match &mut self.tun {
            Some(tun) if found.is_none_or(|link| !link.up || link.mtu != mtu) => {
                tun.bring_up(mtu).context("cannot bring the TUN device up")
            }
            _ => Ok(()),
        }
    }

    /// Where no interface can hide the TUN device, routes lead to the device itself.
    fn hide_tun(&mut self) {
        let link = self.node.plan().tun_front();
        self.redirect.take_if(|old| link.is_none_or(|link| link.index != old.interface));
        self.redirect_failure = None;
        let (Some(link), Some(tun)) = (link, &self.tun) else { return };
        let diverted = self.diverted_on(link);
        let redirect =
            self.redirect.get_or_insert_with(|| Redirect::new(self.netlink.clone(), link.index));
        if let Err(error) = redirect.install(tun.index, &diverted) {
            let (name, tun) = (&link.name, &tun.name);
            let failure = format!(
                "cannot add tc filters to {name}: {error}. Firewall and NAT rules must name {tun} too, and programs \
                 bound to {name} may fail. It takes {} on {name}",
                tc::NEEDS
            );
            (self.redirect, self.redirect_failure) = (None, Some(failure));
        }
    }

    pub fn radios(&self) -> impl Iterator<Item = &Interface> {
        self.ports.all.iter().filter(|port| port.medium == Medium::Radio).map(|port| &port.link)
    }

    pub fn tun(&self) -> Option<u32> {
        self.tun.as_ref().map(|tun| tun.index)
    }

    /// Why an interface that is up serves no clients.
    pub fn client_problems(&self) -> &[String] {
        &self.client_ports.problems
    }

    pub fn set_guard(&self, guard: Option<&Guard>) -> Result<()> {
        let outcome = self.redirect.as_ref().map_or(Ok(()), |redirect| redirect.set_guard(guard));
        outcome.context("cannot add the tc filter that confines what is forwarded from the air")
    }

    /// Learns what the kernel really holds, and mends whatever differs from what the node wants.
    /// It adds the TUN device to `surroundings`.
    pub fn resume(&mut self, host: &Host, surroundings: Surroundings) -> Result<()> {
        let (tun, rules) = (self.tun(), &host.rules);
        let links = self.ports.all.iter().map(|it| &it.link).chain(&self.node.plan().clients);
        let interfaces = Vec::from_iter(links.map(|link| link.index).chain(tun));
        self.rules.reread(rules, |rule| self.node.owns_rule(rule, rules));
        let reread = self.fib.reread(self.node.settings().placement, &interfaces);
        reread.context("cannot read the routing table")?;
        let tun_front = self.redirect.as_ref().map(|redirect| redirect.interface);
        self.node.set_explains(self.journal.has_listener());
        self.node.resume(self.clock.now(), Surroundings { tun, tun_front, ..surroundings });
        self.open_lans(&host.links);
        self.finish_round();
        Ok(())
    }

    pub fn stop(&mut self) {
        self.node.stop(self.clock.now());
        self.finish_round();
    }

    pub fn deadline(&self) -> Option<Time> {
        self.node.deadline()
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.node.is_started()
            && (self.ports.is_ready(cx)
                || self.client_ports.is_ready(cx)
                || self.multicast.is_ready(cx)
                || self.tun.as_ref().is_some_and(|tun| tun.is_ready(cx))
                || self.encapsulation_socket.as_ref().is_some_and(|socket| socket.is_ready(cx)))
    }

    /// Handles input before timers. After a pause of this process, answers that have arrived thus
    /// count before any timeout.
    pub fn work(&mut self) {
        if !self.node.is_started() {
            return;
        }
        self.node.set_backlog(self.ports.backlog());
        self.node.set_explains(self.journal.has_listener());
        self.read_flow_monitors();
        self.read_sockets();
        self.node.release_held(self.clock.now());
        self.read_encapsulated();
        self.read_multicast();
        self.read_clients();
        self.read_tun();
        self.node.tick(self.clock.now());
        self.finish_round();
    }

    /// What is wrong besides what the node can tell.
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        let warnings = self.redirect_failure.clone().into_iter().chain(self.multicast.warnings());
        self.ports.findings().chain(warnings.map(|text| Check::Warning.finds(text)))
    }

    pub fn routes(&self) -> impl Iterator<Item = RouteRow> {
        self.node.routes(self.clock.now(), |prefix| self.fib.is_installed(prefix.into()))
    }
}
