use std::time::Duration;

use super::{Context, Time, TokenBucket};

/// Paces triggered updates. The more neighbours share the channel, the further apart they are.
#[derive(Debug, Default)]
pub(crate) struct UpdateTimer {
    /// When the triggered update is to be sent, if one is waiting.
    pub due: Option<Time>,
    pub allowed_from: Time,
    bucket: TokenBucket,
}

impl UpdateTimer {
    /// One repair takes a few updates in a row: a retraction, requests and the new route.
    const BURST: u32 = 6;

    pub fn trigger(&mut self, cx: &mut Context<'_>, jitter: Duration) {
        self.due.get_or_insert_with(|| cx.now().max(self.allowed_from) + cx.rng().up_to(jitter));
    }

    /// A triggered update costs `share` for each neighbour and each frame in the transmit queue.
    pub fn charge(&mut self, cx: &Context<'_>, share: Duration) {
        let load = cx.links.count_usable() + cx.backlog().min(64);
        self.bucket.spend(cx.now(), share * load as u32);
    }

    /// Starts the pause that follows an update.
    pub fn pause(&mut self, cx: &Context<'_>, share: Duration, at_least: Duration) {
        let burst = share * cx.links.count_usable() as u32 * Self::BURST;
        self.allowed_from = cx.now() + at_least.max(self.bucket.wait(cx.now(), burst));
    }
}
