//! Where this node is: `--position`.

pub(crate) mod file;
pub(crate) mod gpsd;
pub(crate) mod lines;
pub(crate) mod nmea;
pub(crate) mod publisher;
mod source;
pub(crate) mod tracker;

use tokio::sync::watch;
use tokio::task::JoinHandle;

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

/// The task that follows the source, if the settings name one.
pub(super) struct Locator {
    running: Option<(Source, JoinHandle<()>)>,
    sender: watch::Sender<Reading>,
    readings: watch::Receiver<Reading>,
}

impl Locator {
    pub fn new() -> Self {
        let (sender, readings) = watch::channel(Reading::default());
        Self { running: None, sender, readings }
    }

    pub fn follow(&mut self, source: Option<Source>) {
        if source.as_ref() == self.running.as_ref().map(|running| &running.0) {
            return;
        }
        self.running.take().inspect(|(_, task)| task.abort());
        self.sender.send_replace(Reading::default());
        self.running = source.map(|source| {
            (source.clone(), tokio::task::spawn_local(follow(source, self.sender.clone())))
        });
    }

    /// Waits for a change.
    pub async fn next(&mut self) -> Reading {
        self.readings.changed().await.expect("the sender is kept beside the receiver");
        self.readings.borrow().clone()
    }
}

/// Keeps `readings` up to date, and wakes its receivers only on a change. Never returns: whatever
/// is absent or lost is tried again.
async fn follow(source: Source, readings: watch::Sender<Reading>) {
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
