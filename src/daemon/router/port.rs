//! One mesh interface, called a port as on a bridge: its sockets, and its driver's data.

use std::io;

use tracing::{info, warn};

use crate::daemon::log::Log;
use crate::linux::capture::PacketCapture;
use crate::linux::ethtool;
use crate::linux::flow_monitor::{FlowFilter, FlowMonitor};
use crate::linux::nl80211::{Radio, StationReader};
use crate::linux::senders::Senders;
use crate::linux::udp::UdpPort;
use crate::node::arp::Mac;
use crate::node::host::Link;
use crate::protocols;
use crate::routing::link::{Medium, Station};
use crate::routing::{Addr, Set, Time, secs};

/// Sending must work for this long before a new failure is worth logging.
const RECOVERY: std::time::Duration = secs(5);

pub(super) struct Port {
    pub link: Link,
    pub medium: Medium,
    pub sockets: Vec<UdpPort>,
    pub flow_monitor: FlowMonitor,
    pub capture: Option<PacketCapture>,
    radio: Option<StationReader>,
    /// Only on a radio, where a link's cost needs the hardware address before any unicast is sent.
    senders: Option<Senders>,
    /// The hardware address that the neighbours have been told.
    pub announced_mac: Option<Mac>,
    /// When sending last failed, and why.
    pub failing: Option<(Time, String)>,
    /// Where the protocol's broadcasts must go as well, and until when.
    pub subnet_broadcast: Option<(Addr, Time)>,
}

impl Port {
    pub fn open(link: &Link, flow_filter: FlowFilter<'_>) -> io::Result<Self> {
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
            capture: None,
            radio,
            senders,
            announced_mac: None,
            failing: None,
            subnet_broadcast: None,
        };
        port.update(link);
        Ok(port)
    }

    pub fn update(&mut self, link: &Link) {
        self.link = link.clone();
        if self.radio.is_none() {
            let speed = ethtool::speed(&self.flow_monitor, &link.name);
            self.medium = Medium::Wired { mbit_s: speed.map(|speed| speed as f32) };
        }
    }

    /// Orders ports from the slowest to the fastest.
    pub fn rank(&self) -> Option<u32> {
        match self.medium {
            Medium::Wired { mbit_s } => Some(mbit_s.unwrap_or(0.0) as u32),
            _ => None,
        }
    }

    pub fn is_radio(&self) -> bool {
        self.radio.is_some()
    }

    pub fn station(&mut self, mac: Mac) -> Option<Station> {
        self.radio.as_mut()?.station(mac)
    }

    /// The hardware address that the control datagram just read came from.
    pub fn source_of(&mut self, sender: Addr) -> Option<Mac> {
        self.senders.as_mut()?.take(sender)
    }

    pub fn set_filter(&mut self, flow_filter: FlowFilter<'_>) -> io::Result<()> {
        self.flow_monitor.set_filter(flow_filter)?;
        match &self.capture {
            // A copy is sent again as a frame, to a hardware address.
            _ if !flow_filter.copies || self.link.mac.is_none() => self.capture = None,
            Some(capture) => capture.set_filter(flow_filter)?,
            None => self.capture = Some(PacketCapture::open(self.link.index, flow_filter)?),
        }
        Ok(())
    }

    pub fn note(&mut self, outcome: io::Result<()>, log: &Log) {
        if let Err(error) = outcome {
            log.count("send_error");
            if self.failing.replace((log.now(), error.to_string())).is_none() {
                warn!("{}: cannot send ({error}); carrying on", self.link.name);
            }
        } else if self.failing.take_if(|(since, _)| log.now() - *since > RECOVERY).is_some() {
            info!("{}: sending works again", self.link.name);
        }
    }
}
