//! Questions and orders to Wi-Fi drivers, over generic netlink. The numbers are those of `linux/nl80211.h`.

mod join;
mod reader;
mod scan;
mod settings;
mod station;
mod wiphy;

use std::io;

pub(crate) use join::Parameters;
use nix::libc;
pub(crate) use reader::StationReader;
pub(crate) use scan::{Bss, Network};
pub(crate) use settings::{MeshConfig, Mode, Side};
pub(crate) use wiphy::{Channel, Wiphy};

use super::attributes::{Attributes, Request};
use super::netlink::Netlink;

/// `struct genlmsghdr`: the command, a version and two reserved bytes.
const GENERIC_HEADER_LEN: usize = 4;
const ATTR_IFINDEX: u16 = 3;
const ATTR_MAC: u16 = 6;
const ATTR_WIPHY_FREQ: u16 = 38;
const ATTR_WIPHY_CHANNEL_TYPE: u16 = 39;
const ATTR_SSID: u16 = 52;

/// One Wi-Fi interface.
pub(crate) struct Radio {
    netlink: Netlink,
    family: u16,
    interface: u32,
}

impl Radio {
    /// `None` unless nl80211 knows the interface.
    pub fn open(interface: u32) -> Option<Self> {
        let netlink = Netlink::open_generic().ok()?;
        let radio = Self { family: family(&netlink)?, netlink, interface };
        radio.mode().is_ok().then_some(radio)
    }

    /// A command about this interface.
    fn command(&self, command: u8) -> Request {
        generic(command).with(ATTR_IFINDEX, &self.interface.to_ne_bytes())
    }

    /// `read` is given the answer's attributes, and returns `None` if it misses one.
    fn get<T>(
        &self,
        request: &Request,
        read: impl FnOnce(Attributes<'_>) -> Option<T>,
    ) -> io::Result<T> {
        let answer = self.netlink.get(self.family, request, |answer| {
            read(Attributes::after(GENERIC_HEADER_LEN, answer))
        });
        answer?.ok_or(io::ErrorKind::InvalidData.into())
    }

    fn dump(&self, request: &Request, mut each: impl FnMut(Attributes<'_>)) -> io::Result<()> {
        let read = |answer: &[u8]| each(Attributes::after(GENERIC_HEADER_LEN, answer));
        self.netlink.dump(self.family, request, read)
    }

    fn order(&self, request: &Request) -> io::Result<()> {
        self.netlink.request(self.family, 0, request)
    }
}

/// Lists all families, since asking for one by name would make a host without Wi-Fi load cfg80211.
fn family(netlink: &Netlink) -> Option<u16> {
    let (request, mut id) = (generic(libc::CTRL_CMD_GETFAMILY as u8), None);
    let look = |answer: &[u8]| {
        let family = Attributes::after(GENERIC_HEADER_LEN, answer);
        if family.bytes(libc::CTRL_ATTR_FAMILY_NAME as u16) == Some(b"nl80211\0") {
            id = family.array(libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes);
        }
    };
    netlink.dump(libc::GENL_ID_CTRL as u16, &request, look).ok()?;
    id
}

fn generic(command: u8) -> Request {
    Request::new(&[command, 1, 0, 0])
}
