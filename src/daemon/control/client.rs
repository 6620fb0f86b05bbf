//! Finds the daemons of the calling thread's network namespace, and asks them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;

use super::report::Status;
use super::{NAME_PREFIX, Request};
use crate::routing::secs;

/// Several times the longest table of routes. Any local user can pose as a daemon, and never end a line.
const MAX_LINE_BYTES: u64 = 64 << 20;

pub(crate) struct Daemon(String);

/// Those that answer, each with its status.
pub(crate) fn running() -> Vec<(Daemon, Status)> {
    listening()
        .into_iter()
        .filter_map(|daemon| daemon.ask(Request::Status).ok().map(|status| (daemon, status)))
        .collect()
}

#[cfg(feature = "lab")]
pub(crate) fn is_any_listening() -> bool {
    !listening().is_empty()
}

fn listening() -> Vec<Daemon> {
    let sockets = std::fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets
        .lines()
        .filter_map(|line| line.rsplit_once(" @"))
        .map(|(_, name)| name)
        .filter(|name| name.starts_with(NAME_PREFIX));
    std::collections::BTreeSet::from_iter(names)
        .into_iter()
        .map(|name| Daemon(name.to_owned()))
        .collect()
}

/// The only daemon, or the one on `interface`.
pub(crate) fn find(interface: Option<&str>) -> Result<Daemon> {
    let mut listening = listening();
    if interface.is_none() && listening.len() == 1 {
        return Ok(listening.remove(0));
    }
    let mut daemons = running();
    daemons.retain(|(_, status)| {
        interface.is_none_or(|wanted| status.interfaces.iter().any(|row| row.name == wanted))
    });
    match (daemons.len(), interface) {
        (1, _) => Ok(daemons.remove(0).0),
        (0, None) => {
            bail!("no manetd is running in this network namespace; start one with `manetd IFACE`")
        }
        (0, Some(interface)) => bail!("no manetd is running on {interface}"),
        (count, _) => bail!("{count} daemons are running here; choose one with --interface"),
    }
}

impl Daemon {
    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let line = self
            .lines(request)?
            .next()
            .context("the daemon is too busy to answer")?
            .context("the daemon does not answer")?;
        serde_json::from_str(&line)
            .context("the daemon's answer makes no sense; is it another version?")
    }

    pub fn lines(&self, request: Request) -> Result<impl Iterator<Item = io::Result<String>>> {
        let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&self.0)?)
            .context("cannot reach the daemon")?;
        stream.set_read_timeout((request != Request::Monitor).then_some(secs(10)))?;
        stream
            .write_all(format!("{request}\n").as_bytes())
            .context("the daemon is too busy to answer")?;
        Ok(bounded_lines(BufReader::new(stream), MAX_LINE_BYTES))
    }
}

fn bounded_lines(mut source: impl BufRead, limit: u64) -> impl Iterator<Item = io::Result<String>> {
    std::iter::from_fn(move || {
        let mut line = String::new();
        match source.by_ref().take(limit).read_line(&mut line) {
            Ok(0) => None,
            Ok(_) if line.ends_with('\n') => Some(Ok(line)),
            Ok(_) => Some(Err(io::Error::other("its answer is cut short, or far too long"))),
            Err(error) => Some(Err(error)),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_for_each_line_and_ends_an_endless_one() {
        let source = BufReader::new(b"one\ntwo\n".chain(io::repeat(b'x')));
        let lines: Vec<_> = bounded_lines(source, 4).take(3).map(Result::ok).collect();
        assert_eq!(lines, [Some("one\n".into()), Some("two\n".into()), None]);
    }
}
