//! One node of the mesh, without I/O, clock or randomness of its own: [`router::Node`]. Its driver
//! reads the host for it, and makes the kernel match what it wants.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

#[cfg(feature = "daemon")]
pub(crate) mod arp;
#[cfg(feature = "daemon")]
pub(crate) mod dhcp;
#[cfg(feature = "daemon")]
pub(crate) mod diagnosis;
#[cfg(feature = "daemon")]
pub(crate) mod dns;
pub(crate) mod entropy;
pub(crate) mod events;
#[cfg(feature = "daemon")]
pub(crate) mod history;
pub(crate) mod host;
#[cfg(feature = "daemon")]
pub(crate) mod ip;
pub(crate) mod mismatch;
#[cfg(feature = "daemon")]
pub(crate) mod multicast;
pub(crate) mod name;
pub(crate) mod networks;
pub(crate) mod packing;
pub(crate) mod plan;
pub(crate) mod policy;
pub(crate) mod pool;
#[cfg(feature = "daemon")]
pub(crate) mod problems;
#[cfg(feature = "daemon")]
pub(crate) mod reach;
#[cfg(feature = "daemon")]
mod relay_check;
#[cfg(feature = "daemon")]
pub(crate) mod roster;
#[cfg(feature = "daemon")]
pub(crate) mod router;
pub(crate) mod services;
#[cfg(feature = "daemon")]
pub(crate) mod settings;
#[cfg(all(test, feature = "daemon"))]
mod tests;
#[cfg(feature = "daemon")]
pub(crate) mod trace;
#[cfg(feature = "daemon")]
pub(crate) mod uplink;
