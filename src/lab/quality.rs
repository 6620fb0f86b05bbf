//! What a link does to the frames that cross it.

use std::time::Duration;

use anyhow::{Result, ensure};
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

/// One direction of a link. [`Change`] describes the fields.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Quality {
    pub loss: f64,
    pub unicast_loss: f64,
    #[serde(rename = "delay_s")]
    pub delay: f64,
    #[serde(rename = "broadcast_delay_s")]
    pub broadcast_delay: f64,
    pub rate: Option<f64>,
    pub channel: Option<Medium>,
    #[serde(rename = "stall_s")]
    pub stall: f64,
    #[serde(rename = "stall_every_s")]
    pub stall_every: f64,
}

/// The link options that were given. The others stay as they are.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Links")]
pub(crate) struct Change {
    /// Frames lost, in percent
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    loss: Option<f64>,
    /// Unicast frames lost on top of that, in percent
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    unicast_loss: Option<f64>,
    /// Delay of every frame, such as 5ms
    #[arg(long, value_name = "TIME", value_parser = time)]
    delay: Option<f64>,
    /// Further delay of broadcasts, as Wi-Fi power saving causes
    #[arg(long, value_name = "TIME", value_parser = time)]
    broadcast_delay: Option<f64>,
    /// Bit rate, such as 2Mb; nodes that hear each other share it [default: 1Mb for dcf, else no limit]
    #[arg(long, value_parser = units::channel_rate)]
    rate: Option<f64>,
    /// What a frame costs [default: ideal, but dcf where `lab run` plays what `sim` could]
    #[arg(long)]
    pub channel: Option<Medium>,
    /// Hold a node's frames up for this long now and then, as a scan does
    #[arg(long, value_name = "TIME", value_parser = time)]
    stall: Option<f64>,
    /// Time from one stall to the next [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    stall_every: Option<f64>,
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

impl Default for Quality {
    fn default() -> Self {
        Self {
            loss: 0.0,
            unicast_loss: 0.0,
            delay: 0.0,
            broadcast_delay: 0.0,
            rate: None,
            channel: None,
            stall: 0.0,
            stall_every: 10.0,
        }
    }
}

impl Change {
    pub fn applied_to(self, old: Quality) -> Result<Quality> {
        ensure!(
            self.stall_every.is_none() || self.stall.is_some() || old.stall > 0.0,
            "--stall-every has no effect without --stall"
        );
        ensure!(self.stall_every != Some(0.0), "--stall-every must be more than 0");
        Ok(Quality {
            loss: self.loss.unwrap_or(old.loss),
            unicast_loss: self.unicast_loss.unwrap_or(old.unicast_loss),
            delay: self.delay.unwrap_or(old.delay),
            broadcast_delay: self.broadcast_delay.unwrap_or(old.broadcast_delay),
            rate: self.rate.or(old.rate),
            channel: self.channel.or(old.channel),
            stall: self.stall.unwrap_or(old.stall),
            stall_every: self.stall_every.unwrap_or(old.stall_every),
        })
    }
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
