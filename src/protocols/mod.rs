//! The protocols, and the registry through which drivers find them.
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

mod aodv;
#[cfg(test)]
mod conformance;
mod descriptor;
mod dream;
mod dsdv;
mod dsr;
mod gpsr;
mod mdsdv;
mod olsr;
mod oracle;
mod registered;
mod selection;
mod source_tracing;

pub(crate) use descriptor::{Blueprint, Descriptor, Forwarding, Recipe};
#[cfg(feature = "sim")]
pub(crate) use oracle::BEST_NEXT_HOP;
pub(crate) use registered::known;
#[cfg(feature = "sim")]
pub(crate) use registered::register;
pub(crate) use selection::{Choice, Selection, find};

/// Every protocol that a real node can run, the default first.
pub(crate) static ALL: &[&Descriptor] = &[
    &mdsdv::MDSDV,
    &mdsdv::MDSDV0,
    &dsdv::DSDV,
    &aodv::AODV,
    &aodv::TAODV,
    &dsr::DSR,
    &dream::DREAM,
    &dream::IDREAM,
    &source_tracing::DST,
    &source_tracing::BEST,
    &olsr::OLSR,
    &gpsr::GPSR,
];
