//! A datagram of announcements is a run of these.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::node::services::flood::Stamp;

pub(crate) const MAX_PREFIXES: usize = 24;

/// What a path, or one link, is like.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PathMetric {
    pub cost: u16,
    /// Whether one of its links loses many frames.
    pub lossy: bool,
    pub mtu: u16,
}

/// These prefixes are behind the origin. None at all withdraws them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Announcement {
    pub stamp: Stamp,
    /// These two are of the path from the origin to the sender.
    pub hops: u8,
    pub metric: PathMetric,
    /// The next comes within this time.
    pub period_s: u8,
    /// The origin's own default route does not work.
    pub no_uplink: bool,
    pub prefixes: Prefixes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(u8, IpAddr)>", into = "Vec<(u8, IpAddr)>")]
pub(super) struct Prefixes(pub Vec<IpNet>);

impl From<Prefixes> for Vec<(u8, IpAddr)> {
    fn from(prefixes: Prefixes) -> Self {
        prefixes.0.iter().map(|prefix| (prefix.prefix_len(), prefix.addr())).collect()
    }
}

impl TryFrom<Vec<(u8, IpAddr)>> for Prefixes {
    type Error = &'static str;

    fn try_from(list: Vec<(u8, IpAddr)>) -> Result<Self, Self::Error> {
        let prefixes = list.iter().map(|&(length, address)| IpNet::new(address, length).ok());
        let prefixes = prefixes.collect::<Option<_>>().filter(|_| list.len() <= MAX_PREFIXES);
        prefixes.map(Self).ok_or("too many prefixes, or one that is too long")
    }
}
