//! The map: one page, and the topology that it polls.

use std::cell::RefCell;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::control::graph::Graph;
use super::http::{Handler, Request, Response};
use super::supervisor::Shared;
use crate::linux::hostname;
use crate::node::name::Name;
use crate::routing::{Addr, millis};

/// However many clients ask, the graph is built no more often than this.
const SNAPSHOT_LIFETIME: Duration = millis(500);
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html", include_str!("page.html")),
    ("/style.css", "text/css", include_str!("style.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
    ("/panel.js", "text/javascript", include_str!("panel.js")),
    ("/mesh.js", "text/javascript", include_str!("mesh.js")),
    ("/drawing.js", "text/javascript", include_str!("drawing.js")),
    ("/layout.js", "text/javascript", include_str!("layout.js")),
];

pub(super) fn of_daemon(supervisor: Shared) -> Handler {
    let named = supervisor.clone();
    handler(move || named.borrow().hostname(), move |to| Ok(supervisor.borrow_mut().look(to)))
}

/// `look` gives the graph with the path to one node, or `None` while the daemon has no address.
pub(crate) fn handler(
    name: impl Fn() -> Name + 'static,
    look: impl Fn(Option<Addr>) -> Result<Option<Graph>> + 'static,
) -> Handler {
    let snapshot = RefCell::new(None::<(Instant, Rc<str>)>);
    let topology = move |to| -> Result<Rc<str>> {
        let mut snapshot = snapshot.borrow_mut();
        if let Some((_, json)) = snapshot.as_ref().filter(|it| it.0.elapsed() < SNAPSHOT_LIFETIME) {
            return Ok(json.clone());
        }
        let json = serde_json::to_string(&look(to)?.context("the daemon has no address yet")?)?;
        Ok(snapshot.insert((Instant::now(), json.into())).1.clone())
    };
    Rc::new(move |Request { path, query, host }| {
        if !is_ours(host, &[name(), hostname()]) {
            let why = "Open the map by the node's address, its host name or localhost.";
            return Response::refusal("421 Misdirected Request", why);
        }
        if let Some(&(_, content_type, text)) = FILES.iter().find(|file| file.0 == path) {
            return Response::ok(content_type, text);
        }
        if path != "/topology.json" {
            return Response::refusal("404 Not Found", "The map is at /.");
        }
        let to = query.split('&').find_map(|pair| pair.strip_prefix("to="));
        match to.map(str::parse::<Ipv4Addr>).transpose().map(|to| topology(to.map(Addr::from))) {
            Ok(Ok(json)) => Response::ok("application/json", json),
            Ok(Err(error)) => Response::refusal("503 Service Unavailable", &format!("{error:#}")),
            Err(_) => Response::refusal("400 Bad Request", "Expected an IPv4 address after to=."),
        }
    })
}

/// A web site could point a name of its own at this node, and so read the map through a visitor's
/// browser (DNS rebinding). It cannot do that with an address, or with a name that only we have.
fn is_ours(host: &str, names: &[Name]) -> bool {
    let port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = port.map_or(host, |(host, _)| host).to_ascii_lowercase();
    let in_brackets = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let label = host.strip_suffix(".local").unwrap_or(&host);
    host.parse::<Ipv4Addr>().is_ok()
        || in_brackets.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || host == "localhost"
        || names.iter().any(|name| name.is_meant_by(label))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_our_own_names_are_served() {
        let names = ["Roof".parse().unwrap(), Name::default()];
        for host in [
            "10.77.0.1",
            "10.77.0.1:80",
            "[::1]",
            "[::1]:80",
            "localhost:1",
            "roof",
            "ROOF.local:80",
            "roof.mesh.internal:80",
        ] {
            assert!(is_ours(host, &names), "{host}");
        }
        for host in [
            "",
            ":80",
            ".local",
            "a.test",
            "roof.a.test",
            "10.77.0.1.a.test:80",
            "localhost.a.test",
        ] {
            assert!(!is_ours(host, &names), "{host}");
        }
    }
}
