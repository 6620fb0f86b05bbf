//! The main loop's timer. tokio's own wakes the process two or three times on the way to a distant
//! deadline, and waking is nearly all that an idle daemon costs.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::task::Context;
use std::time::{Duration, Instant};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::Readable;

struct Descriptor(TimerFd);

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

pub(crate) struct Timer {
    timer: Readable<Descriptor>,
    set_for: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = Descriptor(TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?);
        Ok(Self { timer: Readable::new(timer)?, set_for: None })
    }

    /// Sets the deadline, and clears any earlier expiry.
    pub fn set(&mut self, deadline: Instant) -> io::Result<()> {
        // Setting the timer clears its count, so there is no need to read that.
        let _ = self.timer.read(|_| {
            self.set_for = None;
            Err::<(), _>(io::ErrorKind::WouldBlock.into())
        });
        if self.set_for.replace(deadline) != Some(deadline) {
            // A wait of zero would switch it off.
            let wait =
                deadline.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
            self.timer.get().0.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
        }
        Ok(())
    }

    pub fn has_expired(&self, cx: &mut Context<'_>) -> bool {
        self.timer.is_ready(cx)
    }
}
