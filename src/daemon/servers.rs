//! The HTTP servers that the settings ask for: the metrics and the map.

use std::net::SocketAddr;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tracing::{info, warn};

use super::config::Options;
use super::http::{self, Handler};
use super::supervisor::Shared;
use super::{join, metrics};
use crate::node::host::Link;

use crate::routing::secs;

/// Between tries for a port that is taken.
const RETRY: Duration = secs(2);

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

#[derive(Default)]
pub(super) struct Servers(Addresses, Vec<JoinHandle<()>>);

impl Servers {
    pub async fn follow(&mut self, options: &Options, supervisor: &Shared) {
        if addresses(options) == self.0 {
            return;
        }
        // The old sockets are closed first, or 127.0.0.1 could not become 0.0.0.0 on the same port.
        for task in self.1.drain(..) {
            task.abort();
            let _ = task.await;
        }
        supervisor.borrow_mut().unbound_servers.clear();
        self.0 = addresses(options);
        for (service, address) in SERVICES.iter().zip(&self.0) {
            let Some((address, is_awaited)) = *address else { continue };
            let supervisor = supervisor.clone();
            let first = bind(service, address, is_awaited, &supervisor);
            self.1.push(tokio::task::spawn_local(async move {
                let mut bound = first;
                let socket = loop {
                    if let Some(socket) = bound {
                        break socket;
                    }
                    tokio::time::sleep(RETRY).await;
                    bound = bind(service, address, is_awaited, &supervisor);
                };
                let admits = |own, client| {
                    !address.ip().is_unspecified() || is_near(service, own, client, &supervisor)
                };
                http::serve(socket, (service.handler)(supervisor.clone()), admits).await
            }));
        }
    }
}

/// A failure is a problem in `status`, and routing goes on.
fn bind(
    service: &Service,
    address: SocketAddr,
    is_awaited: bool,
    supervisor: &Shared,
) -> Option<TcpListener> {
    let (what, problems) = (service.what, &mut supervisor.borrow_mut().unbound_servers);
    let socket = http::bind(address, is_awaited).and_then(TcpListener::from_std);
    match &socket {
        Ok(_) => {
            problems.remove(what).into_iter().for_each(|_| info!("serving {what} at {address}"))
        }
        Err(error) => {
            let problem = format!("cannot serve {what} at {address}, and will try again: {error}");
            if problems.insert(what, problem.clone()).as_ref() != Some(&problem) {
                warn!("{problem}");
            }
        }
    }
    socket.ok()
}

/// Whether a client of a wildcard address is this host, or in the mesh or a shared LAN. Its own
/// address tells, since the handshake has gone where that is routed.
fn is_near(service: &Service, own: SocketAddr, client: SocketAddr, supervisor: &Shared) -> bool {
    let (supervisor, address) = (supervisor.borrow(), client.ip().to_canonical());
    let is_near = address.is_loopback()
        || client.ip() == own.ip()
        || supervisor.router.as_ref().is_some_and(|router| match client {
            SocketAddr::V6(it) if it.ip().is_unicast_link_local() => {
                router.routes_on(it.scope_id())
            }
            _ => router.is_shared(address),
        });
    if !is_near {
        let (what, own) = (service.what, SocketAddr::new(own.ip().to_canonical(), own.port()));
        let why = format_args!(
            "not serving {what} to {address}, which is neither in the mesh nor on a shared LAN; \
             to serve that network, name {own} in place of the wildcard"
        );
        supervisor.log.warn_once(service.what, None, why);
    }
    is_near
}
