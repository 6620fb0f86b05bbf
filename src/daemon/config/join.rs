//! `--join` and the flags that go with it.

use anyhow::{Result, ensure};

use crate::linux::nl80211::Radio;
use crate::node::host::Interface;

/// Every country allows it, so a radio may use it before one is set.
const DEFAULT_CHANNEL: u8 = 1;
/// Multicast fills the channel at a lower rate, and unicast does as well at this one as at 1 Mb/s.
const DEFAULT_RATE: u32 = 120;
/// In 100 kb/s. The first four are 802.11b's, which 5 GHz lacks.
const RATES: [u32; 12] = [10, 20, 55, 110, 60, 90, 120, 180, 240, 360, 480, 540];
const LAST_2_GHZ_CHANNEL: u8 = 13;
const MAX_NAME_LEN: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub(crate) struct JoinOptions {
    /// Set up each Wi-Fi interface for the mesh of this name, and give the node an address
    #[arg(long = "join", id = "join", value_name = "NAME", value_parser = name, help_heading = "Radio")]
    pub name: Option<String>,
    /// How the radio joins [default: auto]
    #[arg(long, value_name = "MODE", help_heading = "Radio")]
    pub wifi_mode: Option<WifiMode>,
    /// The channel, which all nodes must share; or one for each radio, in their order [default: 1]
    #[arg(long, value_name = "N", value_parser = channel, value_delimiter = ',', help_heading = "Radio")]
    pub channel: Vec<u8>,
    /// The rate of broadcasts in Mb/s; lower reaches further, and carries less [default: 12]
    #[arg(long, value_name = "MBIT", value_parser = rate, help_heading = "Radio")]
    pub broadcast_rate: Option<u32>,
    /// Use the rates of 802.11n and newer, on a channel of 20 MHz [default: true, if the radio has them]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", help_heading = "Radio")]
    pub ht: Option<bool>,
    /// Take the radio even if it is connected, or another program holds it
    #[arg(long, help_heading = "Radio")]
    pub force: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum WifiMode {
    /// 802.11s, unless the radio lacks it or hears ad hoc nodes of this mesh
    #[default]
    Auto,
    /// 802.11s
    Mesh,
    /// Ad hoc (IBSS)
    #[value(alias = "ibss")]
    Adhoc,
    /// Another program joins, as wpa_supplicant does for an encrypted mesh
    External,
}

impl JoinOptions {
    pub fn check(&self) -> Result<()> {
        // Each flag, and whether it applies when another program joins.
        for (is_given, flag, is_for_all) in [
            (!self.channel.is_empty(), "--channel", false),
            (self.ht == Some(true), "--ht", false),
            (self.force, "--force", false),
            (self.broadcast_rate.is_some(), "--broadcast-rate", true),
            (self.wifi_mode.is_some(), "--wifi-mode", true),
        ] {
            ensure!(!is_given || self.name.is_some(), "{flag} does nothing without --join NAME");
            ensure!(
                !is_given || is_for_all || self.mode() != WifiMode::External,
                "{flag} does nothing with --wifi-mode external, where another program joins"
            );
        }
        ensure!(
            self.channel.iter().all(|&it| it <= LAST_2_GHZ_CHANNEL)
                || RATES[4..].contains(&self.rate()),
            "5 GHz has no such --broadcast-rate; try 6 or 12"
        );
        Ok(())
    }

    /// The options of one of the daemon's `interfaces`. A radio that is missing keeps its channel, so
    /// that plugging it in moves no other. Further radios start the list again.
    pub(crate) fn for_radio(&self, name: &str, interfaces: &[String], links: &[Interface]) -> Self {
        let is_radio = |name: &&String| {
            links
                .iter()
                .find(|link| link.name == **name)
                .is_none_or(|it| Radio::open(it.index).is_some())
        };
        let before = interfaces.iter().take_while(|each| *each != name).filter(is_radio).count();
        let channel = self.channel.iter().cycle().skip(before).take(1).copied().collect();
        Self { channel, ..self.clone() }
    }

    /// The broadcast rate to ask for. In 2.4 GHz, a Qualcomm card that has 5 GHz too takes the rate
    /// that comes four places later (`ath10k_bss_info_changed`).
    pub(crate) fn rate_to_ask(&self, driver: Option<&str>, is_lower_of_two_bands: bool) -> u32 {
        let is_qualcomm =
            driver.is_some_and(|it| ["ath10k", "ath11k"].iter().any(|name| it.starts_with(name)));
        let shifts = is_qualcomm && is_lower_of_two_bands;
        let place = RATES.iter().position(|&rate| rate == self.rate()).filter(|_| shifts);
        place.map_or(self.rate(), |place| RATES[place.saturating_sub(4)])
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    pub(crate) fn mode(&self) -> WifiMode {
        self.wifi_mode.unwrap_or_default()
    }

    pub(crate) fn channel(&self) -> u8 {
        self.channel.first().copied().unwrap_or(DEFAULT_CHANNEL)
    }

    pub(crate) fn mhz(&self) -> u32 {
        mhz_of(self.channel())
    }

    /// In 100 kb/s.
    pub(crate) fn rate(&self) -> u32 {
        self.broadcast_rate.unwrap_or(DEFAULT_RATE)
    }
}

fn mhz_of(channel: u8) -> u32 {
    5 * u32::from(channel) + if channel <= LAST_2_GHZ_CHANNEL { 2407 } else { 5000 }
}

fn channels() -> impl Iterator<Item = u8> {
    let five_ghz = [36..=64, 100..=144, 149..=177].into_iter().flat_map(|block| block.step_by(4));
    (1..=LAST_2_GHZ_CHANNEL).chain(five_ghz)
}

pub(crate) fn channel_at(mhz: u32) -> Option<u8> {
    channels().find(|&channel| mhz_of(channel) == mhz)
}

fn name(text: &str) -> Result<String, String> {
    if (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control) {
        return Ok(text.to_owned());
    }
    Err(format!("a mesh's name has 1 to {MAX_NAME_LEN} bytes, and no control characters"))
}

fn channel(text: &str) -> Result<u8, String> {
    let number = text.parse::<u32>().ok();
    if let Some(channel) = number.and_then(channel_at) {
        return Err(format!("that is a frequency; did you mean channel {channel}?"));
    }
    channels()
        .find(|&channel| Some(channel.into()) == number)
        .ok_or("expected a channel from 1 to 13, or one of 5 GHz such as 36, 40 or 149".into())
}

fn rate(text: &str) -> Result<u32, String> {
    RATES
        .into_iter()
        .find(|&rate| text.parse() == Ok(rate as f32 / 10.0))
        .ok_or("expected 1, 2, 5.5, 6, 9, 11, 12, 18, 24, 36, 48 or 54".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_radio_gets_the_next_channel() {
        let names = ["wlan0", "wlan1", "wlan2"].map(String::from);
        for (channel, expected) in [(vec![], [1; 3]), (vec![6], [6; 3]), (vec![1, 36], [1, 36, 1])]
        {
            let options = JoinOptions { channel, ..JoinOptions::default() };
            assert_eq!(
                names.each_ref().map(|it| options.for_radio(it, &names, &[]).channel()),
                expected
            );
        }
    }

    #[test]
    fn a_driver_that_shifts_the_broadcast_rate_is_asked_for_a_lower_one() {
        let asked = |driver, is_lower| JoinOptions::default().rate_to_ask(Some(driver), is_lower);
        assert_eq!([asked("ath10k_pci", true), asked("ath11k", true)], [55; 2]);
        assert_eq!([asked("ath10k_pci", false), asked("ath9k", true)], [120; 2]);
    }
}
