//! Telling systemd how the daemon is.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use sd_notify::NotifyState;
use tracing::warn;

use crate::routing::secs;

/// systemd ends a service that never says it is ready, so that is worth a wait.
const READY_WAIT: Duration = secs(5);

/// `sd_notify::notify` would stop routing for as long as the listener's queue is full.
pub(super) fn notify(states: &[NotifyState<'_>]) {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(READY_WAIT))?;
        socket.set_nonblocking(!matches!(states, [NotifyState::Ready]))?;
        let lines = String::from_iter(states.iter().map(|state| format!("{state}\n")));
        socket.send_to(lines.as_bytes(), &path)
    };
    if let Err(error) = send() {
        warn!("cannot notify systemd: {error}");
    }
}
