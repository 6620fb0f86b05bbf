//! What passes between the link layer and the driver.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::{Addr, LinkEvent, NeighbourInfo};

/// Stands for an interface that the driver has not named: the simulator's only one, or that of a
/// neighbour that has not been heard.
pub(crate) const ANY_INTERFACE: u32 = 0;

/// How a datagram has arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub interface: u32,
    pub broadcast: bool,
    /// False if anyone could have sent it, like the second copy of an authenticated broadcast.
    pub fresh: bool,
}

/// What the driver knows of one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Observation {
    pub medium: Medium,
    pub mtu: usize,
    pub station: Option<Station>,
}

impl Default for Observation {
    fn default() -> Self {
        Self { medium: Medium::Uniform, mtu: 1500, station: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Medium {
    /// All its links are alike, as on a simulated channel with one rate. They are not measured.
    #[default]
    Uniform,
    /// Anything but Wi-Fi. A tunnel may tell no speed, or a wrong one.
    Wired { mbit_s: Option<f32> },
    /// A radio whose rate differs from link to link.
    Radio,
}

/// A radio driver's record of one neighbour, as in `iw station get`. The counters wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Station {
    /// Averaged over the last few frames received.
    pub signal_dbm: Option<f32>,
    /// Of the last frame sent. It means little until many have been.
    pub rate_mbit_s: Option<f32>,
    /// Whether that rate is one of 802.11n or later, which send several frames at once.
    pub aggregates: bool,
    /// What rate control expects, retries included.
    pub throughput_mbit_s: Option<f32>,
    pub packets: u32,
    pub retries: u32,
    /// Frames that were given up after all their retries.
    pub failures: Option<u32>,
    /// Since the last frame or acknowledgement from it.
    pub inactive: Duration,
}

impl Station {
    /// `failures`, without the retries that mt7915 counts among them. Other drivers count several
    /// retries for each failure, or none at all.
    pub(super) fn given_up(&self) -> Option<u32> {
        self.failures.map(|failures| failures.checked_sub(self.retries).unwrap_or(failures))
    }
}

/// An ARP request, whose reply shows that a link works both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Probe {
    pub neighbour: Addr,
    pub interface: u32,
    /// Asks the neighbour's daemon to reply too, since its kernel's reply waits behind data.
    pub urgent: bool,
    /// Whether it is padded to the interface's MTU, and follows another such frame that is not answered.
    pub is_train: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ProbeFrame {
    /// Only takes up time. Nobody answers it.
    Filler,
    Request,
    UrgentRequest,
}

impl Probe {
    /// What the driver sends, back to back, each with the length to which it is padded.
    pub fn frames(self, mtu: usize) -> impl Iterator<Item = (ProbeFrame, usize)> {
        let request = if self.urgent { ProbeFrame::UrgentRequest } else { ProbeFrame::Request };
        let length = if self.is_train { mtu } else { 0 };
        let filler = self.is_train.then_some(ProbeFrame::Filler);
        filler.into_iter().chain([request]).map(move |frame| (frame, length))
    }
}

/// What the link layer asks of the stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::routing) enum Action {
    /// In the tunnel, a ping does this job.
    Probe(Probe),
    /// A probe of a series, which is the same on every data path.
    Measure(Probe),
    Observe(Addr, u32),
    /// The neighbour is now reached through this interface.
    Use(Addr, u32),
    /// What the probes have found.
    Report(Addr, LinkEvent),
    /// The link works, though the driver gave up so many frames.
    Answered(Addr, u32),
}

/// One row of `manetd neighbours`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinkInfo {
    #[serde(flatten)]
    pub info: NeighbourInfo,
    pub signal_dbm: Option<f32>,
    pub rate_mbit_s: Option<f32>,
    /// Expected, for a packet of 1,500 bytes.
    pub airtime_us: Option<u32>,
    /// The share of data that it loses in each direction, as far as that has been seen.
    pub loss: Option<f32>,
}

impl LinkInfo {
    /// A link that is held down is still used as a last resort, if it has a cost.
    pub fn works(&self) -> bool {
        let state = self.info.state.as_str();
        matches!(state, "up" | "suspect") || (state == "held" && self.info.cost.is_some())
    }
}
