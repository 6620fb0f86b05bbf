//! What a link does to the frames that cross it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::channel::Airtime;
use crate::scenario::units;

/// 802.11b with long preambles: broadcasts and control frames go at this rate.
const BASIC_RATE: f64 = 1e6;
const PREAMBLE: Duration = Duration::from_micros(192);
/// DIFS and the mean back-off.
const CONTENTION: Duration = Duration::from_micros(50 + 310);
/// RTS, CTS and ACK, with a SIFS for each.
const HANDSHAKE: Duration = Duration::from_micros(352 + 304 + 304 + 3 * 10);
/// Bytes of header and checksum beyond Ethernet's header.
const LONGER_HEADERS: usize = 22;
/// Seven times an RTS, between back-offs that double.
const GIVING_UP: Airtime =
    Airtime { channel: Duration::from_micros(7 * 352), sender: Duration::from_millis(35) };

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
    #[serde(rename = "delay_s")]
    pub delay: f64,
    /// Further delay of broadcasts, as Wi-Fi power saving causes
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    #[serde(rename = "broadcast_delay_s")]
    pub broadcast_delay: f64,
    /// Bit rate, such as 2Mb; nodes that hear each other share it [default: 1Mb for dcf, else no limit]
    #[arg(long, value_parser = units::channel_rate)]
    pub rate: Option<f64>,
    /// What a frame costs [default: ideal, but dcf where `lab run` plays what `sim` could]
    #[arg(long)]
    pub channel: Option<Medium>,
    /// Hold a node's frames up for this long now and then, as a scan does
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    #[serde(rename = "stall_s")]
    pub stall: f64,
    /// Time from one stall to the next
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    #[serde(rename = "stall_every_s")]
    pub stall_every: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Medium {
    /// Only its bits
    Ideal,
    /// The airtime of 802.11, as in the simulator, though without collisions
    Dcf,
}

/// What becomes of a frame.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Exchange {
    Broadcast,
    Unicast,
    /// The addressee is out of range.
    Unanswered,
}

impl Quality {
    pub fn is_perfect(&self) -> bool {
        let channel = self.channel.filter(|&medium| medium == Medium::Ideal);
        *self == Self { stall_every: self.stall_every, channel, ..Self::default() }
    }

    /// What an Ethernet frame of this length takes of the channel; `None` if there is no limit.
    pub(super) fn airtime(&self, length: usize, exchange: Exchange) -> Option<Airtime> {
        let bits = |length: usize, rate: f64| Duration::from_secs_f64(length as f64 * 8.0 / rate);
        if self.channel != Some(Medium::Dcf) {
            let rate = self.rate.filter(|_| exchange != Exchange::Unanswered)?;
            return Some(Airtime::of(bits(length, rate)));
        }
        let frame = |rate| CONTENTION + PREAMBLE + bits(length + LONGER_HEADERS, rate);
        Some(match exchange {
            Exchange::Broadcast => Airtime::of(frame(BASIC_RATE)),
            Exchange::Unicast => Airtime::of(HANDSHAKE + frame(self.rate.unwrap_or(BASIC_RATE))),
            Exchange::Unanswered => GIVING_UP,
        })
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
