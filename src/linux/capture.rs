//! A packet socket that captures the outgoing packets of quiet flows, so that they can be sent
//! again after a link break. It never wakes the daemon, since the flow monitor sees the same
//! packets and does.
//!
//! It is a socket of its own because only a raw one shows what the kernel has left to the device.
//! Before Linux 6.2 that fails on segmented UDP, which would hide such a flow from the monitor.

use std::io;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, MsgFlags};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

use super::bpf::{Filter, Load};
use super::flow_monitor::{attach_fitting, link_address, quiet_flows};
use crate::node::router::FlowFilter;

/// `struct virtio_net_hdr`, in the host's byte order.
const OFFLOAD_HEADER_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const NOT_SEGMENTED: u8 = 0;
pub(crate) const ETHERNET_HEADER_LEN: usize = 14;

sockopt_impl!(
    /// Says with each frame what the kernel has left for the device to do to it.
    OffloadHeader,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_VNET_HDR,
    bool
);

pub(crate) struct PacketCapture(Socket);

impl PacketCapture {
    pub fn open(interface: u32, flow_filter: FlowFilter<'_>) -> io::Result<Self> {
        let capture = Self(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?);
        capture.set_filter(flow_filter)?;
        socket::setsockopt(&capture.0, OffloadHeader, &true)?;
        socket::bind(capture.0.as_raw_fd(), &link_address(interface, libc::ETH_P_ALL, [0; 6]))?;
        Ok(capture)
    }

    pub fn set_filter(&self, flow_filter: FlowFilter<'_>) -> io::Result<()> {
        attach_fitting(&self.0, flow_filter, filter)
    }

    /// `None` when nothing is waiting; `Some(None)` for a frame that cannot be sent again.
    pub fn next<'a>(&self, buffer: &'a mut [u8]) -> Option<Option<&'a [u8]>> {
        match socket::recv(self.0.as_raw_fd(), buffer, MsgFlags::MSG_TRUNC) {
            Ok(length) => Some(
                buffer
                    .get_mut(..length)
                    .and_then(|read| finished_packet(read, ETHERNET_HEADER_LEN)),
            ),
            Err(nix::Error::EAGAIN) => None,
            Err(_) => Some(None),
        }
    }
}

/// TCP is left out: it sends again by itself, about as soon as we could.
fn filter(flow_filter: FlowFilter<'_>) -> Filter {
    let start = ETHERNET_HEADER_LEN as u32;
    Filter::on(Load::PacketType)
        .unless_equal(libc::PACKET_OUTGOING.into(), Filter::reject())
        .load(Load::EtherType)
        .unless_equal(libc::ETH_P_IP as u32, Filter::reject())
        .load(Load::Byte(start + 9))
        .if_equal(libc::IPPROTO_TCP as u32, Filter::reject())
        .then(quiet_flows(flow_filter, start))
        .then(Filter::accept(u32::MAX))
}

/// The IP packet as the device would send it; `None` if that would be several packets.
pub(crate) fn finished_packet(read: &mut [u8], link_header: usize) -> Option<&[u8]> {
    let (header, frame) = read.split_first_chunk_mut::<OFFLOAD_HEADER_LEN>()?;
    let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
    if header[1] != NOT_SEGMENTED {
        return None;
    }
    if header[0] & NEEDS_CHECKSUM != 0 {
        // The checksum's place already holds the pseudo-header's sum.
        let covered = frame.get_mut(field(6)..)?;
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(covered);
        *covered.get_mut(field(8)..)?.first_chunk_mut()? =
            sum.to_ones_complement_with_no_zero().to_ne_bytes();
    }
    frame.get(link_header..)
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    fn frame() -> Vec<u8> {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([10, 77, 0, 1], [10, 77, 0, 2], 64)
            .udp(1, 2)
            .write(&mut frame, b"odd")
            .unwrap();
        frame
    }

    fn read(flags: u8, segmentation: u8, checksum_start: u16, frame: &[u8]) -> Vec<u8> {
        let places = [checksum_start.to_ne_bytes(), 6u16.to_ne_bytes()].concat();
        [&[flags, segmentation, 0, 0, 0, 0], &places[..], frame].concat()
    }

    #[test]
    fn a_checksum_left_to_the_device_is_filled_in() {
        let (whole, mut unfinished) = (frame(), frame());
        let pseudo_header: u16 = 0x0a4d + 1 + 0x0a4d + 2 + 17 + 11;
        unfinished[40..42].copy_from_slice(&pseudo_header.to_be_bytes());
        assert_eq!(finished_packet(&mut read(1, 0, 34, &unfinished), 14), Some(&whole[14..]));
        assert_eq!(finished_packet(&mut read(0, 0, 0, &whole), 14), Some(&whole[14..]));
    }

    #[test]
    fn several_datagrams_in_one_frame_and_stray_offsets_give_no_packet() {
        assert_eq!(finished_packet(&mut read(1, 5, 34, &frame()), 14), None);
        assert_eq!(finished_packet(&mut read(1, 0, 38, &frame()), 14), None);
        assert_eq!(finished_packet(&mut read(1, 0, 999, &frame()), 14), None);
    }
}
