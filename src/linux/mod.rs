//! Linux: netlink, sysctls, sockets and the TUN device. Nothing here knows about routing protocols.

pub(crate) mod access;
mod attributes;
pub(crate) mod barrier;
pub(crate) mod bpf;
pub(crate) mod capture;
pub(crate) mod closure;
pub(crate) mod conntrack;
pub(crate) mod ethtool;
pub(crate) mod fib;
pub(crate) mod flow_monitor;
pub(crate) mod links;
pub(crate) mod multicast;
pub(crate) mod neighbours;
pub(crate) mod netlink;
pub(crate) mod nftables;
pub(crate) mod nl80211;
pub(crate) mod notifications;
pub(crate) mod privileges;
pub(crate) mod raw;
pub(crate) mod redirect;
pub(crate) mod rules;
pub(crate) mod senders;
pub(crate) mod sysctl;
pub(crate) mod tc;
pub(crate) mod terminal;
pub(crate) mod timer;
pub(crate) mod tun;
pub(crate) mod udp;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::task::{Context, Poll};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::node::name::Name;

/// From the kernel's generator.
pub(crate) fn random() -> u64 {
    getrandom::u64().expect("the kernel supplies random numbers")
}

pub(crate) fn hostname() -> Name {
    Name::lossy(nix::unistd::gethostname().unwrap_or_default().as_encoded_bytes())
}

/// A non-blocking descriptor that the runtime watches for input. Output never waits: a datagram
/// that does not fit in the kernel's buffer is lost, as it might be on the air.
pub(crate) struct Readable<T: AsRawFd>(AsyncFd<T>);

impl<T: AsRawFd + AsFd + 'static> Readable<T> {
    #[allow(unsafe_code)]
    pub fn new(inner: T) -> io::Result<Self> {
        // SAFETY: this hands a descriptor to epoll. `inner` keeps it open, and nothing can replace
        // `inner`, since no mutable reference to it is ever given out.
        Ok(Self(unsafe { AsyncFd::register_with_interest(inner, Interest::READABLE) }?))
    }

    pub fn get(&self) -> &T {
        self.0.get_ref()
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        matches!(self.0.poll_read_ready(cx), Poll::Ready(_))
    }

    /// `None` if there is nothing to read, which is known without a system call once it has been seen.
    pub fn read<R>(&self, read: impl FnOnce(&T) -> io::Result<R>) -> Option<io::Result<R>> {
        match self.0.try_io(Interest::READABLE, read) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            outcome => Some(outcome),
        }
    }
}
