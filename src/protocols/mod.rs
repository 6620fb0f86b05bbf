//! The protocols, and the registry through which drivers find them.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

mod descriptor;

pub(crate) use descriptor::{Blueprint, Descriptor, Forwarding, Recipe};

/// Every protocol, the default first.
pub(crate) static ALL: &[&Descriptor] = &[];
