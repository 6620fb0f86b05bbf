//! What the daemon answers, and `--json` prints. Fields may be added, but never removed or renamed.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::{Deserialize, Serialize};

use crate::node::name::Name;
use crate::protocols::Forwarding;
use crate::routing::link::{LinkInfo, Relaying};
use crate::routing::{Addr, Profile, Time};

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    pub version: String,
    pub pid: u32,
    pub proto: String,
    pub profile: Profile,
    pub forwarding: Forwarding,
    pub address: Option<Addr>,
    pub hostname: Option<Name>,
    pub uptime_s: f64,
    pub interfaces: Vec<InterfaceRow>,
    pub mesh: Vec<String>,
    pub announce: Vec<String>,
    pub accept: Vec<String>,
    /// How many, never which.
    pub keys: usize,
    pub position: Option<PositionRow>,
    pub neighbours: usize,
    pub routes: usize,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    /// Of a node that announces a default route: `up`, or why not.
    pub uplink: Option<String>,
    /// What the host does to packets that it should relay, if that has been tried.
    pub relaying: Option<Relaying>,
    pub multicast: Option<MulticastRow>,
    pub counters: Counters,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MulticastRow {
    pub groups: Vec<String>,
    pub rate_kbit_s: u32,
    pub relay: bool,
    pub lans: Vec<LanRow>,
    /// The origins that were over the rate in the last ten seconds.
    pub rate_limited: Vec<Addr>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LanRow {
    pub name: String,
    /// False if another node on the LAN was elected.
    pub forwarding: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct InterfaceRow {
    pub name: String,
    pub state: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PositionRow {
    pub source: String,
    pub state: String,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub speed: Option<f64>,
    pub heading: Option<f64>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// By the protocol's own message kinds, and those below.
    pub sent: BTreeMap<String, Traffic>,
    pub events: BTreeMap<String, u64>,
    pub rejected: BTreeMap<String, u64>,
    pub dropped: BTreeMap<String, u64>,
}

pub(crate) const PROBE: &str = "probe";
pub(crate) const PING: &str = "tunnel_ping";
pub(crate) const ACK: &str = "tunnel_ack";
pub(crate) const DATA: &str = "data";
pub(crate) const ANNOUNCEMENT: &str = "directory";
pub(crate) const TRANSIT: &str = "transit";
pub(crate) const TOPOLOGY: &str = "topology";
pub(crate) const MULTICAST: &str = "multicast";
pub(crate) const MULTICAST_CONTROL: &str = "multicast_control";
pub(crate) const CHALLENGE: &str = "challenge";

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RouteRow {
    /// A node's address, or a prefix.
    pub destination: String,
    /// The host name of that node, or of the prefix's owner.
    pub name: Option<Name>,
    /// The node that a prefix lies behind.
    pub owner: Option<Addr>,
    pub next_hop: Option<Addr>,
    pub interface: Option<String>,
    pub hops: Option<u32>,
    pub cost: Option<f32>,
    pub sequence: Option<u32>,
    /// False for a standby route, and for one that is not allowed.
    pub active: bool,
    /// `active`, `standby` or `unused`.
    pub state: String,
    pub detail: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NeighbourRow {
    #[serde(flatten)]
    pub link: LinkInfo,
    pub name: Option<Name>,
    pub interface: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MonitorEvent {
    pub uptime_s: f64,
    pub event: String,
    pub subject: String,
    pub detail: String,
}

impl MonitorEvent {
    pub fn new(now: Time, event: &str, subject: impl Display, detail: impl Display) -> Self {
        Self {
            uptime_s: now.as_secs_f64(),
            event: event.into(),
            subject: subject.to_string(),
            detail: detail.to_string(),
        }
    }
}
