//! Prometheus metrics, over the least HTTP that serves a scraper.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::Shared;
use super::control::report::{Counters, Traffic};
use super::control::report::{NeighbourRow, Status};
use super::router::Router;
use crate::routing::link::LinkInfo;
use crate::routing::secs;

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 8192;
const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A socket, and the address that the settings give it.
type Listener = (SocketAddr, TcpListener);

/// The task that serves the metrics, if the settings ask for them.
pub(super) struct Exporter(Option<(SocketAddr, JoinHandle<()>)>);

impl Exporter {
    pub fn start(listener: Option<Listener>, supervisor: &Shared) -> Self {
        Self(listener.map(|(address, socket)| {
            (address, tokio::task::spawn_local(serve(socket, supervisor.clone())))
        }))
    }

    /// Stays where it is if the new address cannot be had.
    pub async fn move_to(
        &mut self,
        address: Option<SocketAddr>,
        supervisor: &Shared,
    ) -> Result<()> {
        let old = self.0.as_ref().map(|running| running.0);
        if address == old {
            return Ok(());
        }
        // The old socket is closed first, or 127.0.0.1 could not become 0.0.0.0 on the same port.
        if let Some((_, task)) = self.0.take() {
            task.abort();
            let _ = task.await;
        }
        let (listener, outcome) = match bind(address) {
            Ok(listener) => (listener, Ok(())),
            Err(error) => (bind(old)?, Err(error)),
        };
        *self = Self::start(listener, supervisor);
        outcome
    }
}

pub(super) fn bind(address: Option<SocketAddr>) -> Result<Option<Listener>> {
    let Some(address) = address else { return Ok(None) };
    let listen = || {
        let socket = std::net::TcpListener::bind(address)?;
        socket.set_nonblocking(true)?;
        TcpListener::from_std(socket)
    };
    Ok(Some((address, listen().with_context(|| format!("cannot serve metrics at {address}"))?)))
}

async fn serve(listener: TcpListener, supervisor: Shared) {
    let clients = Rc::new(());
    loop {
        match listener.accept().await {
            Ok((stream, _)) if Rc::strong_count(&clients) <= MAX_CLIENTS => {
                let (seat, supervisor) = (clients.clone(), supervisor.clone());
                tokio::task::spawn_local(async move {
                    let _ = tokio::time::timeout(secs(5), answer(stream, &supervisor)).await;
                    drop(seat);
                });
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(secs(1)).await,
        }
    }
}

async fn answer(mut stream: TcpStream, supervisor: &Shared) -> Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, kind, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics" | "/"] => {
            let supervisor = supervisor.borrow();
            let neighbours = supervisor.router.as_ref().map(Router::neighbours).unwrap_or_default();
            ("200 OK", CONTENT_TYPE, render(&supervisor.status(), &neighbours)?)
        }
        _ => ("404 Not Found", "text/plain", "The metrics are at /metrics.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(stream.write_all((head + &body).as_bytes()).await?)
}

fn render(status: &Status, neighbours: &[NeighbourRow]) -> Result<String> {
    let mut registry = Registry::with_prefix("manetd");
    for (name, help, value) in [
        ("uptime_seconds", "Time since the daemon started", status.uptime_s),
        ("neighbours", "Neighbours that the protocol knows", status.neighbours as f64),
        ("routes", "Routes in use", status.routes as f64),
        ("problems", "Problems that `manetd status` shows", status.problems.len() as f64),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    let mut links = |name: &str, help: &str, figure: fn(&LinkInfo) -> Option<f64>| {
        let family = Family::<[(&str, String); 2], Gauge<f64, AtomicU64>>::default();
        for NeighbourRow { link, interface } in neighbours {
            let Some(value) = figure(link) else { continue };
            let (address, interface) = (link.info.address, interface.clone().unwrap_or_default());
            let labels = [("neighbour", address.to_string()), ("interface", interface)];
            family.get_or_create(&labels).set(value);
        }
        registry.register(name, help, family);
    };
    links("neighbour_signal_dbm", "Strength of a neighbour's signal", |link| {
        link.signal_dbm.map(f64::from)
    });
    links("neighbour_rate_bits_per_second", "Bit rate towards a neighbour", |link| {
        link.rate_mbit_s.map(|rate| (f64::from(rate) * 1e3).round() * 1e3)
    });
    links("neighbour_airtime_seconds", "Expected airtime of a frame to a neighbour", |link| {
        link.airtime_us.map(|airtime| f64::from(airtime) / 1e6)
    });
    let Counters { sent, events, rejected, dropped } = &status.counters;
    let sent =
        |of: fn(&Traffic) -> u64| sent.iter().map(|(kind, it)| (kind.clone(), of(it))).collect();
    for (name, help, label, values) in [
        ("sent_packets", "Datagrams sent", "kind", &sent(|it| it.packets)),
        ("sent_bytes", "Bytes sent, from the IP header on", "kind", &sent(|it| it.bytes)),
        ("events", "Things that happened", "event", events),
        ("rejected", "Datagrams and routes that were ignored", "reason", rejected),
        ("dropped_packets", "Data packets that the daemon gave up", "reason", dropped),
    ] {
        let family = Family::<[(&str, String); 1], Counter>::default();
        for (key, &value) in values {
            family.get_or_create(&[(label, key.clone())]).inc_by(value);
        }
        registry.register(name, help, family);
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}
