//! Which multicast crosses the mesh, and which node carries a LAN's.

pub(crate) mod election;
mod groups;
pub(crate) mod mdns;

pub(crate) use groups::{Carried, Choice, Groups, LINK_PORTS};
