//! Looking for 802.11s meshes and ad hoc cells of one name.

use std::io;
use std::time::Duration;

use super::{Attributes, Radio, Request, Side};
use crate::node::arp::Mac;
use crate::routing::millis;

const CMD_GET_SCAN: u8 = 32;
const CMD_TRIGGER_SCAN: u8 = 33;
const ATTR_IE: u16 = 42;
const ATTR_SCAN_FREQUENCIES: u16 = 44;
const ATTR_SCAN_SSIDS: u16 = 45;
const ATTR_BSS: u16 = 47;
const BSS_BSSID: u16 = 1;
const BSS_FREQUENCY: u16 = 2;
const BSS_CAPABILITY: u16 = 5;
const BSS_INFORMATION_ELEMENTS: u16 = 6;
const BSS_STATUS: u16 = 9;
const BSS_STATUS_IBSS_JOINED: u32 = 2;
const BSS_SEEN_MS_AGO: u16 = 10;
/// These five are IEEE 802.11's own numbers.
const CAPABILITY_IBSS: u16 = 1 << 1;
const CAPABILITY_PRIVACY: u16 = 1 << 4;
const ELEMENT_SSID: u8 = 0;
const ELEMENT_HT_OPERATION: u8 = 61;
const ELEMENT_MESH_ID: u8 = 114;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Network {
    /// 802.11s.
    Mesh,
    /// Ad hoc, with its BSSID.
    Cell(Mac),
}

/// What a beacon or a probe response says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bss {
    pub network: Network,
    pub mhz: u32,
    pub encrypted: bool,
}

impl Radio {
    /// Starts a scan of one channel, or of all. Only cells of that name answer it, unless
    /// `meshes_too`: mesh points want a probe for any SSID, which access points answer as well.
    pub fn scan(&self, name: &str, mhz: Option<u32>, meshes_too: bool) -> io::Result<()> {
        let list_of = |item: &[u8]| Request::default().with(1, item);
        let ssid = if meshes_too { "" } else { name };
        let mut request =
            self.command(CMD_TRIGGER_SCAN).nest(ATTR_SCAN_SSIDS, &list_of(ssid.as_bytes()));
        if let Some(mhz) = mhz {
            request = request.nest(ATTR_SCAN_FREQUENCIES, &list_of(&mhz.to_ne_bytes()));
        }
        if !meshes_too {
            return self.order(&request);
        }
        let mesh_id = [&[ELEMENT_MESH_ID, name.len() as u8], name.as_bytes()].concat();
        // A driver that cannot add an element to its probes may still hear a beacon.
        self.order(&request.clone().with(ATTR_IE, &mesh_id)).or_else(|_| self.order(&request))
    }

    /// What has been heard under `name` in the last `span`. The kernel bounds its table.
    pub fn scan_results(&self, name: &str, span: Duration) -> io::Result<Vec<Bss>> {
        let mut found = Vec::new();
        self.dump(&self.command(CMD_GET_SCAN), |answer| found.extend(bss(answer, name, span)))?;
        Ok(found)
    }

    /// Of the 802.11s nodes of any name that have lately been heard on this channel, at 40 MHz.
    pub fn sides_of_meshes(&self, mhz: u32) -> Vec<Side> {
        let mut sides = Vec::new();
        let _ = self.dump(&self.command(CMD_GET_SCAN), |answer| sides.extend(side(answer, mhz)));
        sides
    }

    /// The ad hoc cell that the radio is really in.
    pub fn joined_cell(&self) -> Option<Network> {
        let mut cell = None;
        self.dump(&self.command(CMD_GET_SCAN), |answer| cell = cell.or(joined_cell(answer)))
            .ok()?;
        cell
    }
}

fn side(answer: Attributes<'_>, mhz: u32) -> Option<Side> {
    let bss = answer.nested(ATTR_BSS).filter(|bss| bss.u32(BSS_FREQUENCY) == Some(mhz))?;
    let elements = bss.bytes(BSS_INFORMATION_ELEMENTS)?;
    element(elements, ELEMENT_MESH_ID)?;
    // The secondary channel's offset follows the primary channel.
    match element(elements, ELEMENT_HT_OPERATION)?.get(1)? & 3 {
        1 => Some(Side::Above),
        3 => Some(Side::Below),
        _ => None,
    }
}

fn joined_cell(answer: Attributes<'_>) -> Option<Network> {
    let bss = answer.nested(ATTR_BSS)?;
    bss.array(BSS_BSSID)
        .filter(|_| bss.u32(BSS_STATUS) == Some(BSS_STATUS_IBSS_JOINED))
        .map(Network::Cell)
}

fn bss(answer: Attributes<'_>, name: &str, span: Duration) -> Option<Bss> {
    let bss = answer.nested(ATTR_BSS)?;
    let capability = u16::from_ne_bytes(bss.array(BSS_CAPABILITY)?);
    let elements = bss.bytes(BSS_INFORMATION_ELEMENTS)?;
    let (network, named_by) = match capability & CAPABILITY_IBSS {
        0 => (Network::Mesh, ELEMENT_MESH_ID),
        _ => (Network::Cell(bss.array(BSS_BSSID).filter(is_unicast)?), ELEMENT_SSID),
    };
    let (mhz, encrypted) = (bss.u32(BSS_FREQUENCY)?, capability & CAPABILITY_PRIVACY != 0);
    let is_fresh = millis(bss.u32(BSS_SEEN_MS_AGO)?.into()) <= span;
    (is_fresh && element(elements, named_by)? == name.as_bytes()).then_some(Bss {
        network,
        mhz,
        encrypted,
    })
}

/// The kernel joins no cell with any other BSSID.
fn is_unicast(mac: &Mac) -> bool {
    mac[0] & 1 == 0 && *mac != [0; 6]
}

fn element(mut elements: &[u8], wanted: u8) -> Option<&[u8]> {
    while let [id, length, rest @ ..] = elements {
        let body;
        (body, elements) = rest.split_at_checked(usize::from(*length))?;
        if *id == wanted {
            return Some(body);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bssid: Mac, capability: u16, age_ms: u32, elements: &[u8]) -> Option<Bss> {
        let inner = Request::default()
            .with(BSS_BSSID, &bssid)
            .with(BSS_FREQUENCY, &2412u32.to_ne_bytes())
            .with(BSS_CAPABILITY, &capability.to_ne_bytes())
            .with(BSS_SEEN_MS_AGO, &age_ms.to_ne_bytes())
            .with(BSS_INFORMATION_ELEMENTS, elements);
        let answer = Request::default().nest(ATTR_BSS, &inner);
        bss(Attributes::after(0, answer.bytes()), "air", millis(1000))
    }

    #[test]
    fn only_a_mesh_of_40_mhz_on_the_channel_has_a_side() {
        let read = |mhz, elements: &[u8]| {
            let inner = Request::default()
                .with(BSS_FREQUENCY, &2437u32.to_ne_bytes())
                .with(BSS_INFORMATION_ELEMENTS, elements);
            side(Attributes::after(0, Request::default().nest(ATTR_BSS, &inner).bytes()), mhz)
        };
        let mesh = |offset| [114, 1, b'a', 61, 2, 6, offset];
        assert_eq!(
            [5, 7, 0].map(|it| read(2437, &mesh(it))),
            [Some(Side::Above), Some(Side::Below), None]
        );
        assert_eq!([read(2412, &mesh(5)), read(2437, &mesh(5)[3..])], [None; 2]);
    }

    #[test]
    fn the_joined_cell_is_the_one_with_that_status() {
        let joined = |status: u32| {
            let inner =
                Request::default().with(BSS_BSSID, &[6; 6]).with(BSS_STATUS, &status.to_ne_bytes());
            joined_cell(Attributes::after(0, Request::default().nest(ATTR_BSS, &inner).bytes()))
        };
        assert_eq!([joined(2), joined(1)], [Some(Network::Cell([6; 6])), None]);
    }

    #[test]
    fn only_a_fresh_mesh_or_cell_of_the_name_counts() {
        let (id, ssid, mesh) = ([2; 6], b"\x00\x03air", b"\x00\x00\x72\x03air");
        let heard = |network, encrypted| Some(Bss { network, mhz: 2412, encrypted });
        assert_eq!(read(id, 2, 0, ssid), heard(Network::Cell(id), false));
        assert_eq!(read(id, 16, 0, mesh), heard(Network::Mesh, true));
        let (access_point, stale) = (read(id, 1, 0, ssid), read(id, 2, 1001, ssid));
        let (longer, cut) = (read(id, 2, 0, b"\x00\x04airs"), read(id, 0, 0, b"\x72\x04air"));
        assert_eq!([access_point, stale, longer, cut, read([3; 6], 2, 0, ssid)], [None; 5]);
    }
}
