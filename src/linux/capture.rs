//! A packet socket that sees all that passes an interface, and can give whole packets as the device
//! would send them. Only a raw one shows what the kernel has left to the device.
//!
//! The kernel runs its filter on every frame, forwarded ones too, so an interface should have only one.

use std::cell::Cell;
use std::io::{self, IoSliceMut};
use std::mem::offset_of;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, ControlMessageOwned, LinkAddr, MsgFlags};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

use super::Readable;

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

sockopt_impl!(
    /// Says with each frame where its link header ends.
    AuxiliaryData,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_AUXDATA,
    bool
);

/// A frame that has been read into a buffer.
pub(super) struct Frame {
    pub link: Option<LinkAddr>,
    length: usize,
    /// What the daemon has delivered has none, even on Ethernet.
    link_header: usize,
    is_whole: bool,
    has_offload_header: bool,
}

impl Frame {
    /// What follows the link header, as far as the filter has let it through.
    pub fn payload<'a>(&self, buffer: &'a [u8]) -> &'a [u8] {
        let offload_header = if self.has_offload_header { OFFLOAD_HEADER_LEN } else { 0 };
        buffer.get(offload_header + self.link_header..self.length).unwrap_or_default()
    }

    /// `None` unless the whole frame was read, and is one packet.
    pub fn packet<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let read =
            buffer.get_mut(..self.length).filter(|_| self.has_offload_header && self.is_whole)?;
        finished_packet(read, self.link_header)
    }
}

pub(super) struct Capture {
    pub socket: Readable<Socket>,
    /// The kernel has failed on a frame that the offload header cannot describe, as it does on segmented
    /// UDP before Linux 6.2. Reading discards such a frame, so from then on each is first looked at.
    peeks: Cell<bool>,
}

impl Capture {
    /// It gets nothing until it is bound.
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket::setsockopt(&socket, OffloadHeader, &true)?;
        socket::setsockopt(&socket, AuxiliaryData, &true)?;
        Ok(Self { socket: Readable::new(socket)?, peeks: Cell::new(false) })
    }

    /// `None` when nothing is waiting.
    pub fn read(&self, buffer: &mut [u8]) -> Option<io::Result<Frame>> {
        self.socket.read(|socket| {
            if self.peeks.get() {
                return Ok(receive_with_care(socket, buffer)?);
            }
            let read = receive(socket, buffer, MsgFlags::empty());
            self.peeks.set(matches!(read, Err(nix::Error::EINVAL)));
            Ok(read?)
        })
    }
}

fn receive_with_care(socket: &Socket, buffer: &mut [u8]) -> nix::Result<Frame> {
    match receive(socket, buffer, MsgFlags::MSG_PEEK) {
        Ok(frame) => {
            socket::recv(socket.as_raw_fd(), &mut [0; OFFLOAD_HEADER_LEN], MsgFlags::empty())?;
            Ok(frame)
        }
        Err(nix::Error::EINVAL) => {
            socket::setsockopt(socket, OffloadHeader, &false)?;
            let frame = receive(socket, buffer, MsgFlags::empty());
            socket::setsockopt(socket, OffloadHeader, &true)?;
            Ok(Frame { has_offload_header: false, ..frame? })
        }
        Err(error) => Err(error),
    }
}

fn receive(socket: &Socket, buffer: &mut [u8], flags: MsgFlags) -> nix::Result<Frame> {
    use libc::tpacket_auxdata as Data;

    let (mut control, mut slices) = (nix::cmsg_space!(Data), [IoSliceMut::new(buffer)]);
    let message = socket::recvmsg(socket.as_raw_fd(), &mut slices, Some(&mut control), flags)?;
    let data = match message.cmsgs()?.next() {
        Some(ControlMessageOwned::Unknown(it)) => it.data_bytes,
        _ => Vec::new(),
    };
    let bytes = |at: usize, length| data.get(at..at + length).unwrap_or_default();
    let is_cut = bytes(offset_of!(Data, tp_len), 4) != bytes(offset_of!(Data, tp_snaplen), 4);
    Ok(Frame {
        link: message.address,
        length: message.bytes,
        link_header: bytes(offset_of!(Data, tp_net), 2)
            .try_into()
            .map_or(0, u16::from_ne_bytes)
            .into(),
        is_whole: !is_cut && !message.flags.contains(MsgFlags::MSG_TRUNC),
        has_offload_header: true,
    })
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
