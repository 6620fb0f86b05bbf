//! The host's resolver: which servers it asks, and telling systemd-resolved of the mesh's names.

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::process::Command;
use std::thread::JoinHandle;

use tracing::{info, warn};

use crate::node::name::DOMAIN;
use crate::node::router::Node;

const STUB: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 53);
/// As many as the C library uses.
const MAX_SERVERS: usize = 3;

/// Not systemd-resolved itself, which may pass a query back to this daemon, but the servers behind it.
pub(super) fn own_servers() -> Vec<IpAddr> {
    let read = |path| {
        let text = std::fs::read_to_string(path).unwrap_or_default();
        let servers = text.lines().filter_map(|line| line.strip_prefix("nameserver"));
        let servers = servers.filter_map(|rest| rest.split_whitespace().next()?.parse().ok());
        Vec::<IpAddr>::from_iter(servers.take(MAX_SERVERS))
    };
    match read("/etc/resolv.conf") {
        servers if servers.contains(&STUB.into()) => read("/run/systemd/resolve/resolv.conf"),
        servers => servers,
    }
}

/// What systemd-resolved is told of one interface.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Link {
    index: u32,
    server: SocketAddrV4,
    /// Whether it is to send us the queries for all other names too.
    is_default: bool,
}

impl Link {
    /// An interface that is in another network too keeps that one's servers.
    pub fn of(node: &Node, port: u16) -> Option<Self> {
        let plan = node.plan();
        let link = plan.usable.iter().find(|link| {
            link.has_address(node.address())
                && link.addresses.iter().all(|net| plan.is_in_mesh(net.addr().into()))
        })?;
        let server = SocketAddrV4::new(node.address().into(), port);
        Some(Self { index: link.index, server, is_default: node.uses_other_gateway() })
    }
}

/// Takes back what it has told when dropped.
#[derive(Default)]
pub(super) struct Resolved {
    told: Option<Link>,
    /// The last to run `resolvectl`, which may take long.
    thread: Option<JoinHandle<()>>,
}

impl Resolved {
    pub fn follow(&mut self, wanted: Option<Link>) {
        let old = std::mem::replace(&mut self.told, wanted);
        if old == wanted || !is_running() {
            return;
        }
        let earlier = self.thread.take();
        let thread = std::thread::Builder::new().spawn(move || {
            _ = earlier.map(JoinHandle::join);
            if let Some(old) = old.filter(|old| wanted.is_none_or(|new| new.index != old.index)) {
                // The interface may be gone.
                _ = resolvectl("revert", old.index, None);
            }
            match wanted.map(tell) {
                Some(Ok(())) if old.is_none() => {
                    info!("systemd-resolved now knows the names in {DOMAIN}")
                }
                Some(Err(why)) => warn!("this host cannot look up names in {DOMAIN}: {why}"),
                _ => {}
            }
        });
        self.thread = thread.ok();
    }
}

impl Drop for Resolved {
    fn drop(&mut self) {
        self.follow(None);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// In this network namespace. `resolvectl` would reach that of the host, which has other interfaces.
fn is_running() -> bool {
    let socket = format!(" {:08X}:0035 ", u32::from_ne_bytes(STUB.octets()));
    std::fs::read_to_string("/proc/thread-self/net/udp").is_ok_and(|all| all.contains(&socket))
}

fn tell(Link { index, server, is_default }: Link) -> Result<(), String> {
    // The server comes last, so that it is never sent what is not meant for it.
    resolvectl("default-route", index, Some(&is_default.to_string()))?;
    resolvectl("domain", index, Some(DOMAIN))?;
    resolvectl("dns", index, Some(&server.to_string()))
}

fn resolvectl(verb: &str, interface: u32, value: Option<&str>) -> Result<(), String> {
    let output =
        Command::new("resolvectl").args([verb, &interface.to_string()]).args(value).output();
    let output = output.map_err(|error| format!("cannot run resolvectl: {error}"))?;
    let said = || format!("resolvectl says: {}", String::from_utf8_lossy(&output.stderr).trim());
    output.status.success().then_some(()).ok_or_else(said)
}
