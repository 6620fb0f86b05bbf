//! Where this node is: `--position`.

pub(crate) mod file;
pub(crate) mod gpsd;
pub(crate) mod lines;
pub(crate) mod nmea;
pub(crate) mod publisher;
mod source;
pub(crate) mod tracker;

use tokio::sync::watch;

use crate::routing::Fix;
use publisher::Publisher;
pub(crate) use source::Source;

/// The latest from a [`Source`].
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Reading {
    pub fix: Option<Fix>,
    /// What is going on, in a few words.
    pub note: String,
}

/// Keeps `readings` up to date, and wakes its receivers only on a change. Never returns: whatever
/// is absent or lost is tried again.
pub(crate) async fn follow(source: Source, readings: watch::Sender<Reading>) {
    let mut publisher = Publisher::new(readings);
    match source {
        Source::Fixed(position) => {
            publisher.publish(Some(Fix::at_rest(position)), "fixed");
            std::future::pending().await
        }
        Source::File(path) => file::follow(&path, &mut publisher).await,
        Source::Nmea(path) => nmea::follow(&path, &mut publisher).await,
        Source::Gpsd(address) => gpsd::follow(&address, &mut publisher).await,
    }
}

#[cfg(test)]
mod tests;
