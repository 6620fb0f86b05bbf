//! How a Wi-Fi interface is set up.

use std::io;

use super::{ATTR_SSID, Radio, Request};

const CMD_GET_INTERFACE: u8 = 5;
const CMD_SET_INTERFACE: u8 = 6;
const CMD_GET_MESH_CONFIG: u8 = 28;
const CMD_SET_MESH_CONFIG: u8 = 29;
const CMD_SET_POWER_SAVE: u8 = 61;
const CMD_GET_POWER_SAVE: u8 = 62;
const ATTR_IFTYPE: u16 = 5;
pub(super) const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_PS_STATE: u16 = 93;
const PS_ENABLED: u32 = 1;
const MESHCONF_FORWARDING: u16 = 19;
const MESHCONF_POWER_MODE: u16 = 26;
const MESHCONF_NOLEARN: u16 = 30;
const MESH_POWER_ACTIVE: u32 = 1;
const CHAN_HT40MINUS: u32 = 2;
const CHAN_HT40PLUS: u32 = 3;

/// `enum nl80211_iftype`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    AdHoc,
    Managed,
    AccessPoint,
    MeshPoint,
    /// Outside the context of a BSS, as in 802.11p.
    Ocb,
    Other(u32),
}

impl Mode {
    pub fn of(number: u32) -> Self {
        let known = [Self::AdHoc, Self::Managed, Self::AccessPoint, Self::MeshPoint, Self::Ocb];
        known.into_iter().find(|mode| mode.number() == number).unwrap_or(Self::Other(number))
    }

    pub fn is_peer_to_peer(self) -> bool {
        matches!(self, Self::AdHoc | Self::MeshPoint | Self::Ocb)
    }

    pub fn number(self) -> u32 {
        match self {
            Self::AdHoc => 1,
            Self::Managed => 2,
            Self::AccessPoint => 3,
            Self::MeshPoint => 7,
            Self::Ocb => 11,
            Self::Other(number) => number,
        }
    }
}

/// Where a channel of 40 MHz has its second half.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Side {
    Above,
    Below,
}

/// The parameters of 802.11s that matter to routing above it.
#[derive(Clone, Copy)]
pub(crate) struct MeshConfig {
    pub forwarding: bool,
    /// `None` before Linux 5.9, which has no such parameter.
    pub nolearn: Option<bool>,
    pub sleeps: bool,
}

impl Radio {
    pub fn mode(&self) -> io::Result<Mode> {
        let request = self.command(CMD_GET_INTERFACE);
        self.get(&request, |answer| answer.u32(ATTR_IFTYPE).map(Mode::of))
    }

    /// Most drivers want the interface down for this.
    pub fn set_mode(&self, mode: Mode) -> io::Result<()> {
        self.order(&self.command(CMD_SET_INTERFACE).with(ATTR_IFTYPE, &mode.number().to_ne_bytes()))
    }

    /// Of the network that it is in. The kernel does not tell the name of an 802.11s mesh.
    pub fn ssid(&self) -> Option<Vec<u8>> {
        let request = self.command(CMD_GET_INTERFACE);
        self.get(&request, |answer| answer.bytes(ATTR_SSID).map(<[u8]>::to_vec)).ok()
    }

    /// The channel that it is on.
    pub fn mhz(&self) -> Option<u32> {
        self.get(&self.command(CMD_GET_INTERFACE), |answer| answer.u32(super::ATTR_WIPHY_FREQ)).ok()
    }

    /// `None` unless its channel is 40 MHz wide.
    pub fn side(&self) -> Option<Side> {
        let request = self.command(CMD_GET_INTERFACE);
        match self.get(&request, |answer| answer.u32(super::ATTR_WIPHY_CHANNEL_TYPE)).ok()? {
            CHAN_HT40PLUS => Some(Side::Above),
            CHAN_HT40MINUS => Some(Side::Below),
            _ => None,
        }
    }

    pub fn set_power_save(&self, on: bool) -> io::Result<()> {
        let state = u32::from(on).to_ne_bytes();
        self.order(&self.command(CMD_SET_POWER_SAVE).with(ATTR_PS_STATE, &state))
    }

    pub fn set_mesh_routing(&self, forwarding: bool, nolearn: bool) -> io::Result<()> {
        let config = mesh_routing(forwarding, nolearn);
        self.order(&self.command(CMD_SET_MESH_CONFIG).nest(ATTR_MESH_CONFIG, &config))
    }

    pub fn saves_power(&self) -> io::Result<bool> {
        let request = self.command(CMD_GET_POWER_SAVE);
        self.get(&request, |answer| Some(answer.u32(ATTR_PS_STATE)? == PS_ENABLED))
    }

    pub fn mesh_config(&self) -> io::Result<MeshConfig> {
        self.get(&self.command(CMD_GET_MESH_CONFIG), |answer| {
            let config = answer.nested(ATTR_MESH_CONFIG)?;
            let flag = |kind| config.array(kind).map(|[flag]| flag != 0);
            Some(MeshConfig {
                forwarding: flag(MESHCONF_FORWARDING)?,
                nolearn: flag(MESHCONF_NOLEARN),
                sleeps: config
                    .u32(MESHCONF_POWER_MODE)
                    .is_some_and(|mode| mode > MESH_POWER_ACTIVE),
            })
        })
    }
}

/// A kernel that does not know `nolearn` skips it.
pub(super) fn mesh_routing(forwarding: bool, nolearn: bool) -> Request {
    Request::default()
        .with(MESHCONF_FORWARDING, &[forwarding.into()])
        .with(MESHCONF_NOLEARN, &[nolearn.into()])
}
