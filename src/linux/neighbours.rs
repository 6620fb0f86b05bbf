//! The kernel's ARP table.

use std::io;
use std::net::Ipv4Addr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use nix::libc;

use super::attributes::Request;
use super::netlink::Netlink;
use crate::node::arp::Mac;

/// Where `struct ndmsg` has the state.
const STATE_OFFSET: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Neighbour {
    pub interface: u32,
    pub address: Ipv4Addr,
}

impl Neighbour {
    pub fn set_permanent(self, netlink: &Netlink, mac: Mac) -> io::Result<()> {
        let entry = self.message(libc::NUD_PERMANENT, 0).with(libc::NDA_LLADDR, &mac);
        netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, &entry)
    }

    pub fn remove(self, netlink: &Netlink) -> io::Result<()> {
        netlink.request(libc::RTM_DELNEIGH, 0, &self.message(0, 0))
    }

    /// Says whether it has answered since the last call, and has the kernel ask it again. Left to
    /// itself, the kernel takes most of a minute to miss a neighbour.
    pub fn probe(self, netlink: &Netlink) -> io::Result<bool> {
        let state = netlink.get(libc::RTM_GETNEIGH, &self.message(0, 0), |entry| {
            entry.get(STATE_OFFSET..)?.first_chunk().copied().map(u16::from_ne_bytes)
        });
        let state = match state {
            Err(error) if error.kind() == io::ErrorKind::NotFound => libc::NUD_NONE,
            state => state?.ok_or(io::ErrorKind::InvalidData)?,
        };
        let request = match state {
            libc::NUD_PERMANENT | libc::NUD_NOARP => return Ok(true),
            libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY => {
                self.message(libc::NUD_PROBE, 0)
            }
            _ => self.message(libc::NUD_NONE, libc::NTF_USE),
        };
        netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, &request)?;
        Ok(state == libc::NUD_REACHABLE)
    }

    /// `struct ndmsg`, and the address.
    fn message(self, state: u16, flags: u8) -> Request {
        let [a, b] = state.to_ne_bytes();
        let family = [libc::AF_INET as u8, 0, 0, 0];
        let words = [family, self.interface.to_ne_bytes(), [a, b, flags, 0]];
        Request::new(words.as_flattened()).with(libc::NDA_DST, &self.address.octets())
    }
}
