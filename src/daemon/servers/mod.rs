//! What answers questions: the control socket, the name server, and over HTTP the metrics and the map.

pub(super) mod control;
pub(super) mod dns;
mod metrics;

use std::net::SocketAddr;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::config::Options;
use super::http::{self, Handler};
use super::listeners::{self, Listener};
use super::supervisor::Shared;
use crate::routing::secs;

/// Between tries for a port that is taken.
const RETRY: Duration = secs(2);

/// In the order of [`listeners::of`].
const HANDLERS: &[fn(Shared) -> Handler] = &[
    metrics::handler,
    #[cfg(feature = "web")]
    super::web::of_daemon,
];

#[derive(Default)]
pub(super) struct Servers([Option<Listener>; 2], Vec<JoinHandle<()>>);

impl Servers {
    pub async fn follow(&mut self, options: &Options, supervisor: &Shared) {
        if listeners::of(options) == self.0 {
            return;
        }
        // The old sockets are closed first, or 127.0.0.1 could not become 0.0.0.0 on the same port.
        for task in self.1.drain(..) {
            task.abort();
            let _ = task.await;
        }
        self.0
            .iter()
            .flatten()
            .for_each(|it| _ = supervisor.borrow_mut().unbound_servers.remove(it.what));
        self.0 = listeners::of(options);
        for (handler, listener) in HANDLERS.iter().zip(self.0) {
            let Some(listener) = listener else { continue };
            let supervisor = supervisor.clone();
            let first = bind(listener, &supervisor);
            self.1.push(tokio::task::spawn_local(async move {
                let mut bound = first;
                let socket = loop {
                    if let Some(socket) = bound {
                        break socket;
                    }
                    tokio::time::sleep(RETRY).await;
                    bound = bind(listener, &supervisor);
                };
                let admits = |own, client| {
                    !listener.address.ip().is_unspecified()
                        || is_near(listener.what, own, client, &supervisor)
                };
                http::serve(socket, handler(supervisor.clone()), admits).await
            }));
        }
    }
}

fn bind(
    Listener { what, address, is_awaited }: Listener,
    supervisor: &Shared,
) -> Option<TcpListener> {
    let socket = http::bind(address, is_awaited).and_then(TcpListener::from_std);
    note_binding(what, address, socket, supervisor)
}

/// A failure is a problem in `status`, and routing goes on.
fn note_binding<T>(
    what: &'static str,
    address: SocketAddr,
    socket: std::io::Result<T>,
    supervisor: &Shared,
) -> Option<T> {
    let mut supervisor = supervisor.borrow_mut();
    supervisor.unbound_servers.remove(what);
    if let Err(error) = &socket {
        let problem = format!("cannot serve {what} at {address}, and will try again: {error}");
        supervisor.unbound_servers.insert(what, problem);
    }
    supervisor.review();
    socket.ok()
}

/// Whether a client of a wildcard address is this host, or in the mesh or a shared LAN. Its own
/// address tells, since the handshake has gone where that is routed.
fn is_near(what: &'static str, own: SocketAddr, client: SocketAddr, supervisor: &Shared) -> bool {
    let (supervisor, address) = (supervisor.borrow(), client.ip().to_canonical());
    let is_near = address.is_loopback()
        || client.ip() == own.ip()
        || supervisor.node().is_some_and(|node| match client {
            SocketAddr::V6(it) if it.ip().is_unicast_link_local() => node.routes_on(it.scope_id()),
            _ => node.is_shared(address),
        });
    if !is_near {
        let own = SocketAddr::new(own.ip().to_canonical(), own.port());
        let why = format_args!(
            "not serving {what} to {address}, which is neither in the mesh nor on a shared LAN; \
             to serve that network, name {own} in place of the wildcard"
        );
        supervisor.journal.warn_once(what, None, why);
    }
    is_near
}
