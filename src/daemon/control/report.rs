//! What the daemon answers, and `--json` prints. Fields may be added, but never removed or renamed.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::{Deserialize, Serialize};

pub(crate) use crate::node::history::EventRow;
use crate::node::name::Name;
pub(crate) use crate::node::roster::NodeRow;
pub(crate) use crate::node::router::{NeighbourRow, RouteRow};
use crate::protocols::Forwarding;
use crate::routing::link::Relaying;
use crate::routing::{Addr, Profile, Time};

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    /// All the rest in one sentence.
    #[serde(default)]
    pub verdict: String,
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
    /// The interfaces that are named for clients.
    #[serde(default)]
    pub clients: Vec<InterfaceRow>,
    pub keys: usize,
    /// The first key seals, and any opens.
    pub key_fingerprints: Vec<String>,
    pub encrypted: bool,
    pub position: Option<PositionRow>,
    /// Those whose links work.
    pub neighbours: usize,
    /// The nodes that have been seen, and are known to be gone.
    #[serde(default)]
    pub lost: Vec<Addr>,
    /// The one in use, which may be this node.
    pub gateway: Option<Addr>,
    pub gateway_name: Option<Name>,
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
pub(crate) struct Nodes {
    pub nodes: Vec<NodeRow>,
    /// Whether more reports are worth waiting for.
    pub is_waiting: bool,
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
    /// By the protocol's own message kinds, and those of `events::kind`.
    pub sent: BTreeMap<String, Traffic>,
    pub events: BTreeMap<String, u64>,
    pub rejected: BTreeMap<String, u64>,
    pub dropped: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Traffic {
    pub packets: u64,
    pub bytes: u64,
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
