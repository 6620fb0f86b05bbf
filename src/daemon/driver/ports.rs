//! The mesh's interfaces, called ports as on a bridge: their sockets, and their drivers' data.

use std::io;
use std::task::Context;

use anyhow::{Result, anyhow};

use crate::daemon::clock::Clock;
use crate::daemon::journal::Journal;
use crate::linux::ethtool;
use crate::linux::flow_monitor::FlowMonitor;
use crate::linux::nl80211::{Radio, StationReader};
use crate::linux::senders::Senders;
use crate::linux::udp::UdpPort;
use crate::node::arp::Mac;
use crate::node::events::Event;
use crate::node::host::Interface;
use crate::node::problems::{Check, Finding};
use crate::node::router::{Envelope, FlowFilter, Radios};
use crate::protocols;
use crate::routing::link::{Medium, Station};
use crate::routing::{Addr, Set, Time, secs};

/// Sending must work for this long before its failure is over.
const RECOVERY: std::time::Duration = secs(5);

/// The best medium first, so that it gets the first copy of a broadcast, sent or read.
#[derive(Default)]
pub(super) struct Ports {
    pub all: Vec<Port>,
    control_ports: [u16; 2],
}

impl Ports {
    /// Opens and closes ports. One that fails does not keep the others closed.
    pub fn follow(&mut self, links: &[Interface], flow_filter: FlowFilter<'_>) -> Result<()> {
        let ports = flow_filter.control_ports;
        let are_same = std::mem::replace(&mut self.control_ports, ports) == ports;
        self.all.retain(|port| are_same && links.iter().any(|link| link.index == port.link.index));
        let mut outcome = Ok(());
        for link in links {
            match self.get_mut(link.index) {
                Some(port) => port.update(link),
                None => match Port::open(link, flow_filter) {
                    Ok(port) => self.all.push(port),
                    Err(error) => outcome = Err(explain(&link.name, &error)),
                },
            }
        }
        self.all.sort_by_key(|port| std::cmp::Reverse(port.rank()));
        outcome
    }

    pub fn get(&self, interface: u32) -> Option<&Port> {
        self.all.iter().find(|port| port.link.index == interface)
    }

    pub fn get_mut(&mut self, interface: u32) -> Option<&mut Port> {
        self.all.iter_mut().find(|port| port.link.index == interface)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.all.iter().any(|port| {
            port.flow_monitor.is_ready(cx) || port.sockets.iter().any(|socket| socket.is_ready(cx))
        })
    }

    pub fn backlog(&self) -> usize {
        let sockets = self.all.iter().flat_map(|port| &port.sockets);
        sockets.filter(|it| self.control_ports.contains(&it.port)).map(UdpPort::backlog).sum()
    }

    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.all.iter().filter_map(|Port { link: Interface { name, .. }, failing, .. }| {
            let text = format!("{name}: cannot send: {}", failing.as_ref()?.1);
            Some(Check::Interface.finds_about(name, text))
        })
    }
}

impl Radios for Ports {
    fn station(&mut self, interface: u32, mac: Mac) -> Option<Station> {
        self.get_mut(interface)?.radio.as_mut()?.station(mac)
    }

    fn source_of(&mut self, interface: u32, sender: Addr) -> Option<Mac> {
        self.get_mut(interface)?.senders.as_mut()?.take(sender)
    }
}

pub(super) fn explain(place: &str, error: &io::Error) -> anyhow::Error {
    if error.kind() == io::ErrorKind::AddrInUse {
        return anyhow!(
            "another manetd is already running on {place}, or some program has its UDP port\n`manetd status` shows the daemon, and `ss -ulpn` the ports."
        );
    }
    anyhow!("cannot open sockets on {place}: {error}")
}

pub(super) struct Port {
    pub link: Interface,
    pub medium: Medium,
    pub sockets: Vec<UdpPort>,
    pub flow_monitor: FlowMonitor,
    radio: Option<StationReader>,
    /// Only on a radio, where a link's cost needs the hardware address before any unicast is sent.
    senders: Option<Senders>,
    /// When sending last failed, and why.
    failing: Option<(Time, String)>,
}

impl Port {
    fn open(link: &Interface, flow_filter: FlowFilter<'_>) -> io::Result<Self> {
        let (radio, needed) = (Radio::open(link.index), flow_filter.control_ports);
        // Before the UDP sockets, so that it misses none of their datagrams.
        let senders = radio.as_ref().map(|_| Senders::open(link.index, needed)).transpose()?;
        let radio =
            radio.map(|it| StationReader::new(move |mac| it.station(mac).ok())).transpose()?;
        let mut sockets = Vec::new();
        // The other protocols' ports are only listened to, in order to say that a neighbour differs.
        for port in
            Set::from_iter(needed.into_iter().chain(protocols::ALL.iter().map(|each| each.port)))
        {
            match UdpPort::open(flow_filter.own, Some(link.index), port) {
                Ok(socket) => sockets.push(socket),
                Err(error) if needed.contains(&port) => return Err(error),
                Err(_) => {}
            }
        }
        let mut port = Self {
            link: link.clone(),
            medium: Medium::Radio,
            sockets,
            flow_monitor: FlowMonitor::open(link.index, flow_filter)?,
            radio,
            senders,
            failing: None,
        };
        port.update(link);
        Ok(port)
    }

    fn update(&mut self, link: &Interface) {
        self.link = link.clone();
        if self.radio.is_none() {
            let speed = ethtool::speed(&self.flow_monitor, &link.name);
            self.medium = Medium::Wired { mbit_s: speed.map(|speed| speed as f32) };
        }
    }

    /// Orders ports from the slowest to the fastest.
    fn rank(&self) -> Option<u32> {
        match self.medium {
            Medium::Wired { mbit_s } => Some(mbit_s.unwrap_or(0.0) as u32),
            _ => None,
        }
    }

    pub fn send(&self, port: u16, to: Envelope, bytes: &[u8], segment: usize) -> io::Result<()> {
        let socket = self.sockets.iter().find(|socket| socket.port == port);
        socket.map_or(Ok(()), |socket| socket.send(to, bytes, segment))
    }

    pub fn set_filter(&mut self, flow_filter: FlowFilter<'_>) -> io::Result<()> {
        // A copy is sent again as a frame, to a hardware address.
        let copies = flow_filter.copies && self.link.mac.is_some();
        self.flow_monitor.set_filter(FlowFilter { copies, ..flow_filter })
    }

    pub fn note(&mut self, outcome: io::Result<()>, clock: Clock, journal: &Journal) {
        if let Err(error) = outcome {
            journal.record(Event::Count("send_error"));
            self.failing = Some((clock.now(), error.to_string()));
        } else {
            self.failing.take_if(|(since, _)| clock.now() - *since > RECOVERY);
        }
    }
}
