//! What passes between the link layer and the driver.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::{Addr, LinkEvent, NeighbourInfo};

/// What the driver knows of the link to one neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Observation {
    pub medium: Medium,
    pub station: Option<Station>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Medium {
    #[default]
    Unknown,
    Cable {
        mbit_s: f32,
    },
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
    /// Asks the neighbour's daemon to reply too, since its kernel's reply waits behind data.
    pub urgent: bool,
    /// Extra bytes, to measure the link's rate.
    pub padding: usize,
}

/// What the link layer asks of the stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::routing) enum Action {
    /// In the tunnel, a ping does this job.
    Probe(Probe),
    /// A probe that measures the rate, and so must be ARP on every data path.
    Time(Probe),
    Observe(Addr),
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
}
