//! Requests to the kernel over netlink. The kernel answers them within the call that sends
//! them, so they need no runtime and serve the lab too.

use std::io;

use netlink_packet_core::{
    Emitable, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
};
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_NETFILTER, NETLINK_ROUTE};
use netlink_sys::{Socket, SocketAddr};
use nix::libc;

const HEADER_LEN: usize = 16;
/// The kernel never sends more at once.
pub(super) const DATAGRAM_LEN: usize = 32 << 10;
/// The most that `NLMSG_GOODSIZE` can be, which bounds the answer about one object.
const ANSWER_LEN: usize = 8 << 10;
/// A dump is repeated if its table changes meanwhile, so many times at most.
const DUMP_TRIES: usize = 20;

pub(crate) struct Netlink {
    socket: Socket,
    port: u32,
}

/// Several requests for one system call.
#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    count: u32,
}

impl Batch {
    /// Only the message types that are used get linked in, which taking the crate's enum of all would defeat.
    pub fn push(&mut self, kind: u16, flags: u16, message: &impl Emitable) {
        let (start, length) = (self.bytes.len(), HEADER_LEN + message.buffer_len());
        self.bytes.resize(start + length.next_multiple_of(4), 0);
        let mut header = NetlinkBuffer::new(&mut self.bytes[start..]);
        header.set_length(length as u32);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.count);
        message.emit(header.payload_mut());
        self.count += 1;
    }
}

impl Netlink {
    /// In the calling thread's network namespace.
    pub fn open() -> io::Result<Self> {
        Self::connect(NETLINK_ROUTE)
    }

    pub fn open_generic() -> io::Result<Self> {
        Self::connect(NETLINK_GENERIC)
    }

    pub fn open_netfilter() -> io::Result<Self> {
        Self::connect(NETLINK_NETFILTER)
    }

    fn connect(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        // A refusal would otherwise quote the whole request, which may not fit in any buffer.
        socket.set_cap_ack(true)?;
        // Lets the kernel filter a dump. Before Linux 4.20 it cannot, and callers filter anyway.
        let _ = socket.set_netlink_get_strict_chk(true);
        Ok(Self { socket, port })
    }

    /// Marks the notifications that this socket's requests cause.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Returns the requests that failed, by their place in the batch. An error means that there is no
    /// telling which did.
    pub fn execute(&self, batch: &Batch) -> io::Result<Vec<(usize, io::Error)>> {
        let (mut outcome, mut datagram) = (Ok(Vec::new()), Vec::with_capacity(ANSWER_LEN));
        self.socket.send(&batch.bytes, 0)?;
        loop {
            datagram.clear();
            match self.socket.recv(&mut datagram, libc::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                // Some refusals were lost. The rest must not be taken for the next request's.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => outcome = Err(error),
                received => drop(received?),
            }
            if let Ok(failures) = &mut outcome {
                failures.extend(messages(&datagram).filter_map(|reply| {
                    Some((reply.sequence_number() as usize, failure(&reply)?))
                }));
            }
        }
    }

    pub fn request(&self, kind: u16, flags: u16, message: &impl Emitable) -> io::Result<()> {
        let mut batch = Batch::default();
        batch.push(kind, flags, message);
        self.execute(&batch)?.pop().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Asks about one object, and calls `read` with the answer's payload.
    pub fn get<T>(
        &self,
        kind: u16,
        query: &impl Emitable,
        read: impl FnOnce(&[u8]) -> T,
    ) -> io::Result<T> {
        let (mut batch, mut datagram) = (Batch::default(), [0; ANSWER_LEN]);
        batch.push(kind, 0, query);
        self.socket.send(&batch.bytes, 0)?;
        let length = self.socket.recv(&mut &mut datagram[..], libc::MSG_DONTWAIT)?;
        let reply = messages(&datagram[..length]).next().ok_or(io::ErrorKind::InvalidData)?;
        failure(&reply).map_or_else(|| Ok(read(reply.payload())), Err)
    }

    /// Calls `each` with every answer's payload, once it has them all from one state of the table.
    pub fn dump(
        &self,
        kind: u16,
        query: &impl Emitable,
        each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let mut batch = Batch::default();
        batch.push(kind, NLM_F_DUMP, query);
        let answers = self.consistent_answers(&batch)?;
        let payloads = messages(&answers).filter(|reply| !is_last(reply));
        payloads.map(|reply| reply.payload()).for_each(each);
        Ok(())
    }

    fn consistent_answers(&self, batch: &Batch) -> io::Result<Vec<u8>> {
        for _ in 0..DUMP_TRIES {
            self.socket.send(&batch.bytes, 0)?;
            let mut answers = Vec::new();
            loop {
                let start = answers.len();
                answers.reserve(DATAGRAM_LEN);
                self.socket.recv(&mut answers, libc::MSG_DONTWAIT)?;
                if let Some(last) = messages(&answers[start..]).find(is_last) {
                    failure(&last).map_or(Ok(()), Err)?;
                    break;
                }
            }
            if messages(&answers).all(|reply| reply.flags() & NLM_F_DUMP_INTR == 0) {
                return Ok(answers);
            }
        }
        Err(io::Error::other("the kernel's table keeps changing while it is read"))
    }
}

fn is_last(reply: &NetlinkBuffer<&[u8]>) -> bool {
    matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR)
}

pub(super) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram =
            datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn failure(reply: &NetlinkBuffer<&[u8]>) -> Option<io::Error> {
    let code = i32::from_ne_bytes(*reply.payload().first_chunk()?);
    (is_last(reply) && code < 0).then(|| io::Error::from_raw_os_error(-code))
}
