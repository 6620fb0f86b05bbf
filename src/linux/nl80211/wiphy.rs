//! What the device behind an interface can do, and may do in this country.

use std::io;

use super::{Attributes, Mode, Radio, generic};

const CMD_GET_WIPHY: u8 = 1;
const CMD_GET_REG: u8 = 31;
const ATTR_WIPHY: u16 = 1;
const ATTR_WIPHY_BANDS: u16 = 22;
const ATTR_SUPPORTED_IFTYPES: u16 = 32;
const ATTR_REG_ALPHA2: u16 = 33;
const ATTR_SPLIT_WIPHY_DUMP: u16 = 174;
const BAND_5GHZ: u16 = 1;
const BAND_ATTR_FREQS: u16 = 1;
const FREQUENCY_ATTR_FREQ: u16 = 1;
const FREQUENCY_ATTR_DISABLED: u16 = 2;
const FREQUENCY_ATTR_NO_IR: u16 = 3;
const FREQUENCY_ATTR_RADAR: u16 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Channel {
    #[default]
    Unsupported,
    /// Disabled, or only for answering an access point.
    Forbidden,
    /// Only for a station that watches for radar.
    Radar,
    Allowed,
}

#[derive(Clone, Default)]
pub(crate) struct Wiphy {
    pub has_mesh: bool,
    pub has_ad_hoc: bool,
    pub has_5_ghz: bool,
    pub channel: Channel,
    pub country: Option<String>,
}

impl Radio {
    /// `mhz` is the channel of interest.
    pub fn wiphy(&self, mhz: u32) -> io::Result<Wiphy> {
        let (mut wiphy, mut index) = (Wiphy::default(), None);
        // In one message, the answer would leave out the newer bands and the forbidden channels.
        self.dump(&self.command(CMD_GET_WIPHY).with(ATTR_SPLIT_WIPHY_DUMP, &[]), |part| {
            index = index.or(part.u32(ATTR_WIPHY));
            if let Some(modes) = part.nested(ATTR_SUPPORTED_IFTYPES) {
                let has = |mode: Mode| modes.bytes(mode.number() as u16).is_some();
                (wiphy.has_mesh, wiphy.has_ad_hoc) = (has(Mode::MeshPoint), has(Mode::AdHoc));
            }
            wiphy.has_5_ghz |=
                part.nested(ATTR_WIPHY_BANDS).is_some_and(|it| it.bytes(BAND_5GHZ).is_some());
            let bands = part.nested(ATTR_WIPHY_BANDS).into_iter().flat_map(Attributes::items);
            let mut channels =
                bands.filter_map(|band| band.nested(BAND_ATTR_FREQS)).flat_map(Attributes::items);
            if let Some(found) = channels.find(|it| it.u32(FREQUENCY_ATTR_FREQ) == Some(mhz)) {
                wiphy.channel = channel(found);
            }
        })?;
        let index = index.ok_or(io::ErrorKind::InvalidData)?;
        // Some devices keep a country of their own. Digits stand for none.
        let own = generic(CMD_GET_REG).with(ATTR_WIPHY, &index.to_ne_bytes());
        wiphy.country = [own, generic(CMD_GET_REG)].iter().find_map(|request| {
            let code = self.get(request, |it| it.text(ATTR_REG_ALPHA2).map(str::to_owned)).ok();
            code.filter(|code| code.bytes().all(|letter| letter.is_ascii_uppercase()))
        });
        Ok(wiphy)
    }
}

fn channel(flags: Attributes<'_>) -> Channel {
    let has = |flag| flags.bytes(flag).is_some();
    if has(FREQUENCY_ATTR_RADAR) {
        Channel::Radar
    } else if has(FREQUENCY_ATTR_DISABLED) || has(FREQUENCY_ATTR_NO_IR) {
        Channel::Forbidden
    } else {
        Channel::Allowed
    }
}
