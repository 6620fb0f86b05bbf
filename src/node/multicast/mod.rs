//! Which multicast crosses the mesh, and which node carries a LAN's.

pub(crate) mod election;
mod groups;

pub(crate) use groups::{Choice, Groups};
