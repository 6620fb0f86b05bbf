//! What a node decides about its host, without I/O. The daemon reads the host for it, and makes the
//! kernel match.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

pub(crate) mod host;
pub(crate) mod networks;
pub(crate) mod reach;
#[cfg(test)]
mod tests;
