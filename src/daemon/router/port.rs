//! One interface: its sockets, and what its driver tells.

use std::io;

use tracing::{info, warn};

use crate::daemon::journal::Journal;
use crate::daemon::kernel::arp::Mac;
use crate::daemon::kernel::copier::Copier;
use crate::daemon::kernel::ethtool;
use crate::daemon::kernel::nl80211::Radio;
use crate::daemon::kernel::senders::Senders;
use crate::daemon::kernel::sniffer::{Focus, Sniffer};
use crate::daemon::kernel::survey::Link;
use crate::daemon::kernel::udp::UdpPort;
use crate::protocols;
use crate::routing::link::{Medium, Station};
use crate::routing::{Addr, Set, Time, secs};

/// Sending must work for this long before a new failure is worth logging.
const RECOVERY: std::time::Duration = secs(5);

pub(super) struct Port {
    pub link: Link,
    pub medium: Medium,
    pub sockets: Vec<UdpPort>,
    pub sniffer: Sniffer,
    pub copier: Option<Copier>,
    radio: Option<Radio>,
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
    pub fn open(link: &Link, focus: Focus<'_>) -> io::Result<Self> {
        let (radio, needed) = (Radio::open(link.index), focus.control_ports);
        // Before the UDP sockets, so that it misses none of their datagrams.
        let senders = radio.as_ref().map(|_| Senders::open(link.index, needed)).transpose()?;
        let mut sockets = Vec::new();
        // The other protocols' ports are only listened to, in order to say that a neighbour differs.
        for port in
            Set::from_iter(needed.into_iter().chain(protocols::ALL.iter().map(|each| each.port)))
        {
            match UdpPort::open(focus.own, Some(link.index), port) {
                Ok(socket) => sockets.push(socket),
                Err(error) if needed.contains(&port) => return Err(error),
                Err(_) => {}
            }
        }
        let mut port = Self {
            link: link.clone(),
            medium: Medium::Unknown,
            sockets,
            sniffer: Sniffer::open(link.index, focus)?,
            copier: None,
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
        self.medium = match self.radio {
            Some(_) => Medium::Radio,
            None => ethtool::speed(&self.sniffer, &link.name)
                .map_or(Medium::Unknown, |speed| Medium::Cable { mbit_s: speed as f32 }),
        };
    }

    pub fn is_radio(&self) -> bool {
        self.radio.is_some()
    }

    pub fn station(&self, mac: Mac) -> Option<Station> {
        self.radio.as_ref()?.station(mac).ok()
    }

    /// The hardware address that the control datagram just read came from.
    pub fn source_of(&mut self, sender: Addr) -> Option<Mac> {
        self.senders.as_mut()?.take(sender)
    }

    pub fn refocus(&mut self, focus: Focus<'_>) -> io::Result<()> {
        self.sniffer.refocus(focus)?;
        match &self.copier {
            // Without ARP no break is found in time for a copy to be of use.
            _ if !focus.copies || self.link.mac.is_none() => self.copier = None,
            Some(copier) => copier.refocus(focus)?,
            None => self.copier = Some(Copier::open(self.link.index, focus)?),
        }
        Ok(())
    }

    pub fn note(&mut self, outcome: io::Result<()>, journal: &Journal) {
        if let Err(error) = outcome {
            journal.count("send_error");
            if self.failing.replace((journal.now(), error.to_string())).is_none() {
                warn!("{}: cannot send ({error}); carrying on", self.link.name);
            }
        } else if self.failing.take_if(|(since, _)| journal.now() - *since > RECOVERY).is_some() {
            info!("{}: sending works again", self.link.name);
        }
    }
}
