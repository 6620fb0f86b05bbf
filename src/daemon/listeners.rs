//! Where the settings have the daemon serve HTTP.

use std::net::SocketAddr;

use super::config::Options;
use super::join;
use crate::node::host::Interface;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Listener {
    pub what: &'static str,
    pub address: SocketAddr,
    /// Whether `--join` may yet give the address to this node.
    pub is_awaited: bool,
}

/// That of the metrics, and that of the map.
pub(super) fn of(options: &Options) -> [Option<Listener>; 2] {
    [("metrics", options.metrics), ("the map", options.web)].map(|(what, address)| {
        let address = address?;
        Some(Listener { what, address, is_awaited: join::may_choose(options, address.ip()) })
    })
}

/// Those that wait at an address which `--join` has not chosen, or has moved from.
pub(super) fn misplaced(options: &Options, links: &[Interface]) -> Vec<String> {
    let describe = |Listener { what, address, is_awaited }| match address {
        SocketAddr::V4(at)
            if is_awaited && !links.iter().any(|link| link.has_address((*at.ip()).into())) =>
        {
            let port = at.port();
            Some(format!(
                "nobody can reach {what} at {at}, since this node has another address; try 0.0.0.0:{port}"
            ))
        }
        _ => None,
    };
    of(options).into_iter().flatten().filter_map(describe).collect()
}
