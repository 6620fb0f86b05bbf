//! Joining an 802.11s mesh or an ad hoc cell. Taking the interface down leaves either.

use std::io;

use super::settings::{ATTR_MESH_CONFIG, mesh_routing};
use super::{ATTR_MAC, ATTR_SSID, ATTR_WIPHY_CHANNEL_TYPE, ATTR_WIPHY_FREQ, Network, Radio};

const CMD_JOIN_IBSS: u8 = 43;
const CMD_JOIN_MESH: u8 = 68;
const CMD_SET_MCAST_RATE: u8 = 92;
const ATTR_BEACON_INTERVAL: u16 = 12;
const ATTR_MESH_ID: u16 = 24;
const ATTR_FREQ_FIXED: u16 = 60;
const ATTR_MCAST_RATE: u16 = 107;
const MESHCONF_MAX_PEER_LINKS: u16 = 4;
const MESHCONF_PLINK_TIMEOUT: u16 = 28;
/// About a second, which is 802.11s's default. Ad hoc mode's own would cost ten times the airtime.
const BEACON_INTERVAL_TU: u32 = 1000;
/// The most that nl80211 takes. A room may have more nodes than the default of 32.
const MAX_PEER_LINKS: u16 = 255;
/// A peer is given up after so many seconds without a beacon, which the kernel checks once a minute.
/// By default it would keep its place for half an hour, and ath9k_htc has only seven.
const PEER_TIMEOUT_S: u32 = 10;

pub(crate) struct Parameters<'a> {
    pub name: &'a str,
    pub network: Network,
    pub mhz: u32,
    /// 802.11n and newer, on a channel of 20 MHz.
    pub ht: bool,
    /// In 100 kb/s.
    pub broadcast_rate: u32,
}

impl Radio {
    /// In 100 kb/s, until it next joins. The kernel does not tell the rate in force.
    pub fn set_broadcast_rate(&self, rate: u32) -> io::Result<()> {
        self.order(&self.command(CMD_SET_MCAST_RATE).with(ATTR_MCAST_RATE, &rate.to_ne_bytes()))
    }

    /// The interface must be up, and in the network's mode.
    pub fn join(&self, parameters: &Parameters<'_>) -> io::Result<()> {
        let name = parameters.name.as_bytes();
        let request = match parameters.network {
            Network::Mesh => {
                let config = mesh_routing(false, true)
                    .with(MESHCONF_MAX_PEER_LINKS, &MAX_PEER_LINKS.to_ne_bytes())
                    .with(MESHCONF_PLINK_TIMEOUT, &PEER_TIMEOUT_S.to_ne_bytes());
                self.command(CMD_JOIN_MESH).with(ATTR_MESH_ID, name).nest(ATTR_MESH_CONFIG, &config)
            }
            Network::Cell(bssid) => self
                .command(CMD_JOIN_IBSS)
                .with(ATTR_SSID, name)
                .with(ATTR_MAC, &bssid)
                .with(ATTR_FREQ_FIXED, &[]),
        };
        let numbers = [
            (ATTR_WIPHY_FREQ, parameters.mhz),
            // NL80211_CHAN_NO_HT is 0, and NL80211_CHAN_HT20 is 1.
            (ATTR_WIPHY_CHANNEL_TYPE, parameters.ht.into()),
            (ATTR_BEACON_INTERVAL, BEACON_INTERVAL_TU),
            (ATTR_MCAST_RATE, parameters.broadcast_rate),
        ];
        self.order(
            &numbers.iter().fold(request, |it, (kind, value)| it.with(*kind, &value.to_ne_bytes())),
        )
    }
}
