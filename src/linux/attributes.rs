//! Netlink attributes, written and read by number.

use std::net::IpAddr;

use netlink_packet_core::{Emitable, NLA_F_NESTED, NLA_HEADER_SIZE, NlasIterator};

/// A fixed header and the attributes after it. Without a header, the inside of a nested attribute.
#[derive(Clone, Default)]
pub(super) struct Request(Vec<u8>);

impl Request {
    pub fn new(header: &[u8]) -> Self {
        Self(header.to_vec())
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((NLA_HEADER_SIZE + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.with(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn nest(self, kind: u16, inner: &Self) -> Self {
        self.with(kind | NLA_F_NESTED, inner.bytes())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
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
pub(super) struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    pub fn after(header_len: usize, message: &'a [u8]) -> Self {
        Self(message.get(header_len..).unwrap_or_default())
    }

    /// Every attribute of this kind.
    pub fn all(self, kind: u16) -> impl Iterator<Item = &'a [u8]> {
        let found = NlasIterator::new(self.0).flatten().filter(move |each| each.kind() == kind);
        found.filter_map(|each| {
            let length = usize::from(each.length());
            each.into_inner().get(NLA_HEADER_SIZE..length)
        })
    }

    /// The items of a list, whose kinds only count them.
    pub fn items(self) -> impl Iterator<Item = Self> {
        NlasIterator::new(self.0).flatten().filter_map(|each| {
            let length = usize::from(each.length());
            each.into_inner().get(NLA_HEADER_SIZE..length).map(Self)
        })
    }

    pub fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        self.all(kind).next()
    }

    pub fn nested(self, kind: u16) -> Option<Self> {
        self.bytes(kind).map(Self)
    }

    pub fn text(self, kind: u16) -> Option<&'a str> {
        std::ffi::CStr::from_bytes_until_nul(self.bytes(kind)?).ok()?.to_str().ok()
    }

    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.bytes(kind)?.try_into().ok()
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
