//! The terminal: asking for a secret there, and telling the SIGHUP of its closing from a reload's.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::termios::{self, LocalFlags, SetArg};
use zeroize::Zeroizing;

use super::Readable;
use crate::routing::secs;

/// A shell passes the signal on to its jobs within this time. A job that it spares goes on, and a
/// later signal is meant as a reload.
const PASSING_ON: Duration = secs(2);

/// The longest line that Linux lets anyone type.
const MAX_LINE: usize = 4096;

/// Reads a line without showing it, and without the standard library's buffer, which is never wiped.
pub(crate) fn ask_unseen(question: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let (input, mut line) = (io::stdin(), Zeroizing::new(vec![0; MAX_LINE]));
    let before = termios::tcgetattr(&input)?;
    let mut quiet = before.clone();
    quiet.local_flags.remove(LocalFlags::ECHO);
    quiet.local_flags.insert(LocalFlags::ECHONL | LocalFlags::ICANON);
    termios::tcsetattr(&input, SetArg::TCSANOW, &quiet)?;
    eprint!("{question}");
    let read = nix::unistd::read(&input, &mut line);
    termios::tcsetattr(&input, SetArg::TCSANOW, &before)?;
    line.truncate(read?);
    Ok(line)
}

pub(crate) struct Terminal {
    /// `None` under systemd or `nohup`.
    device: Option<Readable<OwnedFd>>,
    closed_at: Cell<Option<Instant>>,
}

impl Terminal {
    pub fn of_this_process() -> io::Result<Self> {
        let streams = (io::stdin(), io::stdout(), io::stderr());
        let all = [streams.2.as_fd(), streams.1.as_fd(), streams.0.as_fd()];
        let device = all.into_iter().find(IsTerminal::is_terminal);
        let device = device.map(|it| Readable::new(it.try_clone_to_owned()?)).transpose()?;
        Ok(Self { device, closed_at: Cell::new(None) })
    }

    /// Notes when it closes, and never returns.
    pub async fn watch(&self) {
        poll_fn(|cx| {
            while self.device.as_ref().is_some_and(|it| self.look().is_none() && it.is_ready(cx)) {
                // Something was typed, which is not ours to read.
                let ignore = |_: &OwnedFd| Err::<(), _>(io::ErrorKind::WouldBlock.into());
                self.device.as_ref().and_then(|it| it.read(ignore));
            }
            Poll::Pending
        })
        .await
    }

    pub fn has_just_closed(&self) -> bool {
        self.look().is_some_and(|then| then.elapsed() < PASSING_ON)
    }

    fn look(&self) -> Option<Instant> {
        let is_closed = || self.device.as_ref().is_some_and(|it| !it.get().is_terminal());
        if self.closed_at.get().is_none() && is_closed() {
            self.closed_at.set(Some(Instant::now()));
        }
        self.closed_at.get()
    }
}
