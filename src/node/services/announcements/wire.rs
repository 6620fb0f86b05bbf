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
    /// Whether one of its links is not known to work in the other direction.
    pub one_way: bool,
    pub mtu: u16,
}

/// How well the origin reaches a prefix. The best comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Health {
    #[default]
    Good,
    /// Its uplink loses much.
    Poor,
    /// It probably does not, but may be tried as a last resort.
    Doubtful,
    /// It has lost its default route. This is no offer, and only tells why there is none.
    Lost,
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
    /// Of its default routes.
    pub priority: u8,
    pub prefixes: Prefixes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(u8, IpAddr, Health)>", into = "Vec<(u8, IpAddr, Health)>")]
pub(super) struct Prefixes(pub Vec<(IpNet, Health)>);

impl From<Prefixes> for Vec<(u8, IpAddr, Health)> {
    fn from(prefixes: Prefixes) -> Self {
        prefixes
            .0
            .iter()
            .map(|&(prefix, health)| (prefix.prefix_len(), prefix.addr(), health))
            .collect()
    }
}

impl TryFrom<Vec<(u8, IpAddr, Health)>> for Prefixes {
    type Error = &'static str;

    fn try_from(list: Vec<(u8, IpAddr, Health)>) -> Result<Self, Self::Error> {
        let prefixes = list
            .iter()
            .map(|&(length, address, health)| Some((IpNet::new(address, length).ok()?, health)));
        let prefixes = prefixes.collect::<Option<_>>().filter(|_| list.len() <= MAX_PREFIXES);
        prefixes.map(Self).ok_or("too many prefixes, or one that is too long")
    }
}
