//! UDP to and from neighbours, many datagrams to a system call where the kernel can.

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::task::Context;

use nix::libc;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, sockopt};
use socket2::{Domain, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load};
use crate::node::router::{Envelope, Reception};
use crate::routing::Addr;

/// Room for the tunnel's bursts. It is the kernel's memory, and only taken when used.
const BUFFER_BYTES: usize = 4 << 20;
/// CS6, "network control", which Wi-Fi sends ahead of data.
const URGENT_TOS: u8 = 0xc0;
/// `TC_PRIO_INTERACTIVE`, the first band of `pfifo_fast`, which does not look at CS6.
pub(super) const CONTROL_PRIORITY: i32 = 6;
/// What the kernel charges a socket for one, roughly.
const BYTES_PER_QUEUED_DATAGRAM: usize = 2048;
const IP_SOURCE_OFFSET: u32 = 12;

/// Room for what comes with a datagram, aligned as a `cmsghdr`. nix's own would be allocated each time.
#[repr(align(8))]
struct Control([u8; 128]);

pub(crate) struct UdpPort {
    socket: Readable<Socket>,
    pub port: u16,
    own: Addr,
    /// `None` for a socket that follows the routing table.
    interface: Option<u32>,
    /// Whether anything has been sent since its queue was last seen empty.
    has_sent: Cell<bool>,
}

/// Datagrams from one sender, end to end in the caller's buffer.
pub(crate) struct Received {
    pub reception: Reception,
    length: usize,
    /// The size of each but the last.
    segment: usize,
}

impl Received {
    pub fn datagrams<'a>(&self, buffer: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let empty = (self.length == 0).then_some(&[][..]);
        buffer[..self.length].chunks(self.segment.max(1)).chain(empty)
    }
}

impl UdpPort {
    /// Sends from `own` whichever interface it is bound to, so that a node has one name.
    pub fn open(own: Addr, interface: Option<u32>, port: u16) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.bind_device_by_index_v4(interface.and_then(|index| index.try_into().ok()))?;
        socket.set_broadcast(true)?;
        // In this order: setting a TOS, here or for one datagram, also sets the priority, to 0 for CS6.
        socket.set_tos_v4(URGENT_TOS.into())?;
        socket::setsockopt(&socket, sockopt::Priority, &CONTROL_PRIORITY)?;
        // The kernel loops our broadcasts back.
        let not_ours = Filter::on(Load::IpWord(IP_SOURCE_OFFSET)).if_equal(own.0, Filter::reject());
        not_ours.then(Filter::accept(u32::MAX)).attach(&socket)?;
        socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        socket::setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        // Each of these only adds speed, and an old kernel or a container may refuse it.
        let _ = socket::setsockopt(&socket, sockopt::UdpGroSegment, &true);
        if socket::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
        }
        if socket::setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            let _ = socket.set_send_buffer_size(BUFFER_BYTES);
        }
        let local = if interface.is_some() { Ipv4Addr::UNSPECIFIED } else { own.into() };
        socket.bind(&SocketAddrV4::new(local, port).into())?;
        Ok(Self {
            socket: Readable::new(socket)?,
            port,
            own,
            interface,
            has_sent: Cell::new(false),
        })
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.socket.is_ready(cx)
    }

    /// About how many of our datagrams the interface has yet to send.
    #[allow(unsafe_code)]
    pub fn backlog(&self) -> usize {
        if !self.has_sent.get() {
            return 0;
        }
        let mut bytes: libc::c_int = 0;
        // SAFETY: no crate wraps this request, which writes one int to the place given.
        unsafe { libc::ioctl(self.socket.get().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        self.has_sent.set(bytes > 0);
        usize::try_from(bytes).unwrap_or(0).div_ceil(BYTES_PER_QUEUED_DATAGRAM)
    }

    pub fn receive(&self, buffer: &mut [u8]) -> Option<Received> {
        let read = self.socket.read(|socket| {
            let (mut control, mut slices) = (Control([0; _]), [IoSliceMut::new(buffer)]);
            let message = socket::recvmsg::<SockaddrIn>(
                socket.as_raw_fd(),
                &mut slices,
                Some(&mut control.0),
                MsgFlags::empty(),
            )?;
            let from = message.address.map_or(Ipv4Addr::UNSPECIFIED, |address| address.ip()).into();
            let (to, port, mut segment) = (self.own, self.port, message.bytes);
            let mut reception =
                Reception { from, to, interface: 0, port, broadcast: false, ttl: 1 };
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::Ipv4PacketInfo(info) => {
                        reception.interface = info.ipi_ifindex as u32;
                        reception.to = Addr(u32::from_be(info.ipi_addr.s_addr));
                        reception.broadcast = info.ipi_addr != info.ipi_spec_dst;
                    }
                    ControlMessageOwned::Ipv4Ttl(ttl) => reception.ttl = ttl as u8,
                    ControlMessageOwned::UdpGroSegments(size) => segment = size as usize,
                    _ => {}
                }
            }
            Ok(Received { reception, length: message.bytes, segment })
        });
        read?.ok()
    }

    /// Sends `bytes` as datagrams of `segment` bytes each, the last perhaps shorter.
    pub fn send(&self, envelope: Envelope, bytes: &[u8], segment: usize) -> io::Result<()> {
        self.send_through(self.interface, envelope, bytes, segment)
    }

    /// With an interface, straight to a neighbour there.
    pub fn send_through(
        &self,
        interface: Option<u32>,
        envelope: Envelope,
        bytes: &[u8],
        segment: usize,
    ) -> io::Result<()> {
        self.has_sent.set(true);
        let address = SockaddrIn::from(SocketAddrV4::new(
            envelope.to.map_or(Ipv4Addr::BROADCAST, Into::into),
            self.port,
        ));
        let (info, ttl, size) =
            (packet_info(self.own, interface), i32::from(envelope.ttl.max(1)), segment as u16);
        let tos = envelope.tos.unwrap_or(0);
        let controls = [
            ControlMessage::Ipv4Tos(&tos),
            ControlMessage::Ipv4PacketInfo(&info),
            ControlMessage::Ipv4Ttl(&ttl),
            ControlMessage::UdpGsoSegments(&size),
        ];
        // A control datagram keeps the socket's own TOS and priority.
        let controls = &controls[usize::from(envelope.tos.is_none())..];
        let send = |bytes, controls| {
            socket::sendmsg(
                self.socket.get().as_raw_fd(),
                &[IoSlice::new(bytes)],
                controls,
                direct(interface),
                Some(&address),
            )
        };
        // Segmentation is refused for datagrams that need fragmenting, and by some devices.
        if bytes.len() <= segment || send(bytes, controls).is_err() {
            bytes.chunks(segment.max(1)).try_for_each(|datagram| {
                send(datagram, &controls[..controls.len() - 1]).map(drop)
            })?;
        }
        Ok(())
    }
}

pub(super) fn packet_info(source: Addr, interface: Option<u32>) -> libc::in_pktinfo {
    let address = |address: Addr| libc::in_addr { s_addr: address.0.to_be() };
    libc::in_pktinfo {
        ipi_ifindex: interface.unwrap_or(0) as _,
        ipi_spec_dst: address(source),
        ipi_addr: address(Addr(0)),
    }
}

pub(super) fn direct(interface: Option<u32>) -> MsgFlags {
    MsgFlags::from_bits_retain(if interface.is_some() { libc::MSG_DONTROUTE } else { 0 })
}
