//! The HTTP servers that the settings ask for: the metrics and the map.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::config::Options;
use super::http::{self, Handler};
use super::kernel::links::Link;
use super::{Shared, join, metrics};

struct Service {
    what: &'static str,
    address: fn(&Options) -> Option<SocketAddr>,
    handler: fn(Shared) -> Handler,
}

const SERVICES: &[Service] = &[
    Service { what: "metrics", address: |options| options.metrics, handler: metrics::handler },
    #[cfg(feature = "web")]
    Service { what: "the map", address: |options| options.web, handler: super::web::of_daemon },
];

/// One for each service, and whether `--join` may yet give it to this node.
type Addresses = Vec<Option<(SocketAddr, bool)>>;

fn addresses(options: &Options) -> Addresses {
    let judge = |address: SocketAddr| (address, join::may_choose(options, address.ip()));
    SERVICES.iter().map(|service| (service.address)(options).map(judge)).collect()
}

/// The services that wait at an address which `--join` has not chosen, or has moved from.
pub(super) fn misplaced(options: &Options, links: &[Link]) -> Vec<String> {
    let describe = |(service, address): (&Service, _)| match address {
        Some((SocketAddr::V4(at), true))
            if !links.iter().any(|link| link.has_address((*at.ip()).into())) =>
        {
            let (what, port) = (service.what, at.port());
            Some(format!(
                "nobody can reach {what} at {at}, since this node has another address; try 0.0.0.0:{port}"
            ))
        }
        _ => None,
    };
    SERVICES.iter().zip(addresses(options)).filter_map(describe).collect()
}

/// Bound before the daemon changes anything on the host, since binding may fail.
pub(super) struct Sockets(Addresses, Vec<(TcpListener, &'static Service)>);

impl Sockets {
    pub fn bind(options: &Options) -> Result<Self> {
        Self::at(addresses(options))
    }

    fn at(addresses: Addresses) -> Result<Self> {
        let mut sockets = Vec::new();
        for (service, address) in SERVICES.iter().zip(&addresses) {
            let Some((address, is_awaited)) = *address else { continue };
            let socket = http::bind(address, is_awaited).and_then(TcpListener::from_std);
            let failure = || format!("cannot serve {} at {address}", service.what);
            sockets.push((socket.with_context(failure)?, service));
        }
        Ok(Self(addresses, sockets))
    }
}

pub(super) struct Servers(Addresses, Vec<JoinHandle<()>>);

impl Servers {
    pub fn start(Sockets(addresses, sockets): Sockets, supervisor: &Shared) -> Self {
        let tasks = sockets.into_iter().map(|(socket, service)| {
            tokio::task::spawn_local(http::serve(socket, (service.handler)(supervisor.clone())))
        });
        Self(addresses, tasks.collect())
    }

    /// All stay where they are if a new address cannot be had.
    pub async fn follow(&mut self, options: &Options, supervisor: &Shared) -> Result<()> {
        if addresses(options) == self.0 {
            return Ok(());
        }
        // The old sockets are closed first, or 127.0.0.1 could not become 0.0.0.0 on the same port.
        let old = std::mem::take(&mut self.0);
        for task in self.1.drain(..) {
            task.abort();
            let _ = task.await;
        }
        let (sockets, outcome) = match Sockets::bind(options) {
            Ok(sockets) => (sockets, Ok(())),
            Err(error) => (Sockets::at(old)?, Err(error)),
        };
        *self = Self::start(sockets, supervisor);
        outcome
    }
}
