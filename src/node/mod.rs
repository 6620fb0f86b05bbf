//! What a node decides about its host, without I/O. The daemon reads the host for it, and makes the
//! kernel match.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

pub(crate) mod arp;
pub(crate) mod entropy;
pub(crate) mod host;
pub(crate) mod ip;
pub(crate) mod multicast;
pub(crate) mod name;
pub(crate) mod networks;
pub(crate) mod plan;
pub(crate) mod reach;
pub(crate) mod relay_check;
pub(crate) mod services;
#[cfg(test)]
mod tests;
