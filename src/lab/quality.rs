//! What a link does to the frames that cross it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scenario::units;

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Links")]
pub(crate) struct Quality {
    /// Frames lost, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    pub loss: f64,
    /// Unicast frames lost on top of that, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    pub unicast_loss: f64,
    /// Delay of every frame, such as 5ms
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub delay: f64,
    /// Further delay of broadcasts, as Wi-Fi power saving causes
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub broadcast_delay: f64,
    /// Bit rate, such as 2Mb; nodes that hear each other share it [default: no limit]
    #[arg(long, value_parser = units::channel_rate)]
    pub rate: Option<f64>,
    /// Hold a node's frames up for this long now and then, as a scan does
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub stall: f64,
    /// Time from one stall to the next
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    pub stall_every: f64,
}

impl Quality {
    pub fn is_perfect(&self) -> bool {
        *self == Self { stall_every: self.stall_every, ..Self::default() }
    }

    /// How long a frame sent `at` that time takes. `phase`, from 0 to 1, says when its sender stalls.
    pub(super) fn holdup(&self, at: Duration, phase: f64, is_broadcast: bool) -> Duration {
        let into_cycle = (at.as_secs_f64() + phase * self.stall_every) % self.stall_every;
        let extra = if is_broadcast { self.broadcast_delay } else { 0.0 };
        Duration::from_secs_f64((self.stall - into_cycle).max(0.0) + self.delay + extra)
    }
}

fn percent(text: &str) -> Result<f64, String> {
    units::number(text.trim_end_matches('%'), 0.0, 100.0)
}

/// A bare number could as well mean milliseconds as seconds.
fn time(text: &str) -> Result<f64, String> {
    let seconds = units::seconds(text)?;
    if seconds == 0.0 || text.ends_with('s') {
        Ok(seconds)
    } else {
        Err(format!("give a unit, as in {text}ms"))
    }
}
