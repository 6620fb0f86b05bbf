//! One node of the mesh, without I/O, clock or randomness of its own: [`router::Node`]. Its driver
//! reads the host for it, and makes the kernel match what it wants.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

pub(crate) mod arp;
pub(crate) mod entropy;
pub(crate) mod events;
pub(crate) mod host;
pub(crate) mod ip;
pub(crate) mod multicast;
pub(crate) mod name;
pub(crate) mod networks;
pub(crate) mod plan;
pub(crate) mod policy;
pub(crate) mod reach;
mod relay_check;
pub(crate) mod router;
pub(crate) mod services;
pub(crate) mod settings;
#[cfg(test)]
mod tests;
