//! A cable's speed, as `ethtool` shows it.

use std::os::fd::{AsFd, AsRawFd};

use nix::libc;

/// Unlike its successor it needs no handshake, and the kernel still answers it for every driver.
const ETHTOOL_GSET: u32 = 1;
const SPEED_UNKNOWN: u32 = u32::MAX;

/// `struct ethtool_cmd`.
#[derive(Default)]
#[repr(C)]
struct Settings {
    command: u32,
    _link_modes: [u32; 2],
    speed_low: u16,
    _port: [u8; 14],
    speed_high: u16,
    _rest: [u8; 14],
}

/// In Mb/s. Any socket of the interface's network namespace will do.
#[allow(unsafe_code)]
pub(crate) fn speed(socket: impl AsFd, interface: &str) -> Option<u32> {
    let mut settings = Settings { command: ETHTOOL_GSET, ..Settings::default() };
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut settings).cast() },
    };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = byte as libc::c_char;
    }
    // SAFETY: no crate in use wraps this request. It reads `request`, and writes one
    // `struct ethtool_cmd` to `settings`, which has that layout.
    let status = unsafe {
        libc::ioctl(socket.as_fd().as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
    };
    let speed = u32::from(settings.speed_high) << 16 | u32::from(settings.speed_low);
    // Some drivers write only the lower half of "unknown".
    (status == 0 && ![0, SPEED_UNKNOWN >> 16, SPEED_UNKNOWN].contains(&speed)).then_some(speed)
}
