//! What the nodes of a mesh do for each other besides routing. It works alike with every protocol.

pub(crate) mod announcements;
pub(crate) mod prefixes;
pub(crate) mod sessions;
pub(crate) mod topology;
pub(crate) mod transit;
