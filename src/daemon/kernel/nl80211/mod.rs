//! Questions to Wi-Fi drivers, over generic netlink. The numbers are those of `linux/nl80211.h`.

mod settings;
mod station;

use std::io;

use netlink_packet_core::{Emitable, NLA_HEADER_SIZE, NlasIterator};
use nix::libc;
pub(crate) use settings::{MeshConfig, Mode};

use super::netlink::Netlink;

/// `struct genlmsghdr`: the command, a version and two reserved bytes.
const GENERIC_HEADER_LEN: usize = 4;
const ATTR_IFINDEX: u16 = 3;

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
        Request::new(command).with(ATTR_IFINDEX, &self.interface.to_ne_bytes())
    }

    /// `read` is given the answer's attributes, and returns `None` if it misses one.
    fn get<T>(
        &self,
        request: &Request,
        read: impl FnOnce(Attributes<'_>) -> Option<T>,
    ) -> io::Result<T> {
        let answer = self.netlink.get(self.family, request, |answer| read(Attributes::of(answer)));
        answer?.ok_or(io::ErrorKind::InvalidData.into())
    }
}

/// Lists all families, since asking for one by name would make a host without Wi-Fi load cfg80211.
fn family(netlink: &Netlink) -> Option<u16> {
    let (request, mut id) = (Request::new(libc::CTRL_CMD_GETFAMILY as u8), None);
    let look = |answer: &[u8]| {
        let family = Attributes::of(answer);
        if family.bytes(libc::CTRL_ATTR_FAMILY_NAME as u16) == Some(b"nl80211\0") {
            id = family.array(libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes);
        }
    };
    netlink.dump(libc::GENL_ID_CTRL as u16, &request, look).ok()?;
    id
}

struct Request(Vec<u8>);

impl Request {
    fn new(command: u8) -> Self {
        Self(vec![command, 1, 0, 0])
    }

    fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((NLA_HEADER_SIZE + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }
}

impl Emitable for Request {
    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.0.len()].copy_from_slice(&self.0);
    }
}

#[derive(Clone, Copy)]
struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    fn of(message: &'a [u8]) -> Self {
        Self(message.get(GENERIC_HEADER_LEN..).unwrap_or_default())
    }

    fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        let found = NlasIterator::new(self.0).flatten().find(|each| each.kind() == kind)?;
        let length = usize::from(found.length());
        found.into_inner().get(NLA_HEADER_SIZE..length)
    }

    fn nested(self, kind: u16) -> Option<Self> {
        self.bytes(kind).map(Self)
    }

    fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.bytes(kind)?.try_into().ok()
    }

    fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }
}
