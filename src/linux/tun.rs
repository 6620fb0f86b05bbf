//! The TUN device. It receives the packets for which the FIB has no next hop.

use std::io;
use std::task::Context;

use bytes::Bytes;
use tun_rs::{DeviceBuilder, GROTable, SyncDevice, VIRTIO_NET_HDR_LEN};

use super::Readable;

const NAME_PREFIX: &str = "manetd";
const MAX_PACKET: usize = 65_535;
/// Enough for the largest packet on a route with the smallest MTU.
const MAX_PIECES: usize = 160;
/// Packets handed to the kernel together, so that it gets a TCP stream in large pieces.
const WRITE_BATCH: usize = 64;

pub(crate) struct Tun {
    device: Readable<SyncDevice>,
    pub index: u32,
    pub name: String,
    mtu: usize,
    /// Buffers are made on first use, since most nodes of a kernel-mode mesh never need them.
    incoming: Vec<u8>,
    pieces: Vec<u8>,
    outgoing: Vec<Vec<u8>>,
    waiting: usize,
    coalescer: Option<Box<GROTable>>,
}

impl Tun {
    pub fn open() -> io::Result<Self> {
        let device =
            DeviceBuilder::new().name(format!("{NAME_PREFIX}%d")).offload(true).build_sync()?;
        device.set_nonblocking(true)?;
        let (index, name) = (device.if_index()?, device.name()?);
        let (incoming, pieces, outgoing) = Default::default();
        Ok(Self {
            device: Readable::new(device)?,
            index,
            name,
            mtu: 1500,
            incoming,
            pieces,
            outgoing,
            waiting: 0,
            coalescer: None,
        })
    }

    pub fn bring_up(&mut self, mtu: usize) -> io::Result<()> {
        self.mtu = mtu.min(MAX_PACKET);
        self.device.get().set_mtu(self.mtu as u16)?;
        self.device.get().enabled(true)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.device.is_ready(cx)
    }

    /// One packet, the many that a large one had to be cut into, or none if it could not be cut.
    /// An error means that the device is gone.
    pub fn read(&mut self) -> Option<io::Result<Vec<Bytes>>> {
        let read = self.device.read(|device| {
            if self.pieces.len() < self.mtu * MAX_PIECES {
                self.incoming = vec![0; VIRTIO_NET_HDR_LEN + MAX_PACKET];
                self.pieces = vec![0; self.mtu * MAX_PIECES];
            }
            let (mut buffers, mut lengths) =
                (Vec::from_iter(self.pieces.chunks_exact_mut(self.mtu)), [0; MAX_PIECES]);
            let count = device.recv_multiple(
                &mut self.incoming,
                &mut buffers[..MAX_PIECES],
                &mut lengths,
                0,
            )?;
            Ok(buffers
                .iter()
                .zip(lengths)
                .take(count)
                .map(|(buffer, length)| Bytes::copy_from_slice(&buffer[..length]))
                .collect())
        })?;
        // Errors that are not the kernel's concern one packet only.
        Some(read.or_else(
            |error| if error.raw_os_error().is_some() { Err(error) } else { Ok(Vec::new()) },
        ))
    }

    /// Queues a packet for the kernel.
    pub fn write(&mut self, packet: &[u8]) {
        if self.waiting == WRITE_BATCH {
            self.flush();
        }
        if self.waiting == self.outgoing.len() {
            self.outgoing.push(Vec::with_capacity(2 * VIRTIO_NET_HDR_LEN + MAX_PACKET));
        }
        let buffer = &mut self.outgoing[self.waiting];
        self.waiting += 1;
        buffer.clear();
        buffer.resize(VIRTIO_NET_HDR_LEN, 0);
        buffer.extend_from_slice(packet);
    }

    /// The kernel refuses only packets that it would have dropped anyway, so errors are not reported.
    pub fn flush(&mut self) {
        let _ = match &mut self.outgoing[..std::mem::take(&mut self.waiting)] {
            [] => return,
            [only] => self.device.get().send(only),
            packets => self.device.get().send_multiple(
                self.coalescer.get_or_insert_default(),
                packets,
                VIRTIO_NET_HDR_LEN,
            ),
        };
    }
}
