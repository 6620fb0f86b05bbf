//! How a Wi-Fi interface is set up.

use std::io;

use super::Radio;

const CMD_GET_INTERFACE: u8 = 5;
const CMD_GET_MESH_CONFIG: u8 = 28;
const CMD_GET_POWER_SAVE: u8 = 62;
const ATTR_IFTYPE: u16 = 5;
const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_PS_STATE: u16 = 93;
const PS_ENABLED: u32 = 1;
const MESHCONF_FORWARDING: u16 = 19;
const MESHCONF_POWER_MODE: u16 = 26;
const MESHCONF_NOLEARN: u16 = 30;
const MESH_POWER_ACTIVE: u32 = 1;

/// `enum nl80211_iftype`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    AdHoc,
    Managed,
    AccessPoint,
    MeshPoint,
    /// Outside the context of a BSS, as in 802.11p.
    Ocb,
    Other,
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
        self.get(&self.command(CMD_GET_INTERFACE), |answer| {
            Some(match answer.u32(ATTR_IFTYPE)? {
                1 => Mode::AdHoc,
                2 => Mode::Managed,
                3 => Mode::AccessPoint,
                7 => Mode::MeshPoint,
                11 => Mode::Ocb,
                _ => Mode::Other,
            })
        })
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
