use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A node's name: its IPv4 mesh address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Addr(pub u32);

impl Addr {
    const FIRST_NUMBERED: u32 = u32::from_be_bytes([10, 77, 0, 1]);

    /// The address of the node at `index` in a simulation, a lab or a test: 10.77.0.1 onwards.
    pub const fn of_node(index: usize) -> Self {
        Self(Self::FIRST_NUMBERED + index as u32)
    }

    /// The inverse of [`Addr::of_node`]; out of any real range for other addresses.
    pub(crate) const fn node_index(self) -> usize {
        self.0.wrapping_sub(Self::FIRST_NUMBERED) as usize
    }

    /// Whether a node could have this address: not zero, loopback, multicast or broadcast.
    pub fn is_host(self) -> bool {
        !matches!(self.0 >> 24, 0 | 127 | 224..)
    }
}

impl From<Ipv4Addr> for Addr {
    fn from(address: Ipv4Addr) -> Self {
        Self(address.to_bits())
    }
}

impl From<Addr> for Ipv4Addr {
    fn from(address: Addr) -> Self {
        Self::from_bits(address.0)
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ipv4Addr::from(*self).fmt(f)
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Dotted text in JSON, four octets on the wire.
impl Serialize for Addr {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Ipv4Addr::from(*self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Addr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ipv4Addr::deserialize(deserializer).map(Self::from)
    }
}
