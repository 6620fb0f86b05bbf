//! The kernel settings that routing needs.

use super::config::Config;
use super::kernel::links::Link;
use super::kernel::sysctl::Sysctl;
use super::plan::Plan;
use crate::protocols::Forwarding;
use crate::routing::stack::{ARP_RETRY, ARP_TRIES};

/// `tunnel_exit` is the interface on which the tunnel's packets seem to arrive, if it must forward
/// them. `original` gives a setting's value from before we ran.
pub(super) fn wants(
    plan: &Plan,
    config: &Config,
    links: &[Link],
    tun: Option<&str>,
    tunnel_exit: Option<&str>,
    original: impl Fn(&str) -> Option<u32>,
) -> Vec<Sysctl> {
    let conf = |device: &str, name: &str| format!("net/ipv4/conf/{device}/{name}");
    let mut wants = Vec::new();
    let (kernel_forwards, announced) =
        (config.protocol.forwarding == Forwarding::Kernel, &config.options.announce);
    let ours: Vec<&str> = plan.usable.iter().map(|link| link.name.as_str()).chain(tun).collect();
    let devices = || links.iter().map(|link| link.name.as_str()).chain(["default"]);
    let others = devices().filter(|name| !ours.contains(name));
    // Of `all` and a device's own value the kernel takes the higher. So for `all` to come down,
    // every device that is not `lowered` with it is first raised to what it had in effect.
    let raise_others = |name: &str, lowered: &[&str]| {
        let level = original(&conf("all", name)).unwrap_or(0);
        let keys = devices().filter(|each| !lowered.contains(each)).map(|each| conf(each, name));
        let below = keys.filter(|key| original(key).is_some_and(|own| own < level));
        Vec::from_iter(below.map(|key| Sysctl { key, value: level, workable: &[], once: true }))
    };
    for name in ["rp_filter", "accept_redirects"] {
        wants.extend(raise_others(name, &ours));
    }
    for name in ["arp_ignore", "arp_filter"] {
        let level = |device: &str| original(&conf(device, name)).unwrap_or(0);
        let unanswering = plan.usable.iter().filter(|link| {
            link.mac.is_some()
                && !answers_arp(plan, link, name, level("all").max(level(&link.name)))
        });
        // These harden a host, so they are lowered only where they are in the way.
        let lowered: Vec<_> = unanswering.map(|link| link.name.as_str()).collect();
        if !lowered.is_empty() {
            wants.extend(raise_others(name, &lowered));
            let keys = lowered.into_iter().chain(["all"]).map(|device| conf(device, name));
            wants.extend(keys.map(|key| Sysctl { key, value: 0, workable: &[0], once: false }));
        }
    }
    let mut want = |key, value, workable| wants.push(Sysctl { key, value, workable, once: false });
    for &device in ours.iter().chain(&["all"]) {
        // Packets come from the air while the route back still leads to the TUN device.
        want(conf(device, "rp_filter"), 0, if Some(device) == tun { &[] } else { &[0, 2] });
    }
    // A redirect names a next hop that its receiver may not hear. A tunnel works all the same.
    let no_redirects: &[u32] = if kernel_forwards { &[0] } else { &[] };
    for device in plan.usable.iter().map(|link| link.name.as_str()).chain(["all"]) {
        want(conf(device, "send_redirects"), 0, no_redirects);
        want(conf(device, "accept_redirects"), 0, &[]);
    }
    for link in &plan.usable {
        let neighbour = |name: &str| format!("net/ipv4/neigh/{}/{name}", link.name);
        want(neighbour("retrans_time_ms"), ARP_RETRY.as_millis() as u32, &[]);
        want(neighbour("mcast_solicit"), ARP_TRIES, &[]);
        want(neighbour("ucast_solicit"), ARP_TRIES, &[]);
        // So that a reply from a neighbour's new hardware address replaces the old one at once.
        want(neighbour("locktime"), 0, &[]);
        if kernel_forwards {
            want(conf(&link.name, "forwarding"), 1, &[1]);
        }
    }
    if announced.iter().any(|prefix| prefix.addr().is_ipv4()) {
        // In tunnel mode the mesh interfaces must not forward, since plain packets from them are
        // not authenticated. On the tunnel's exit, a tc filter drops those instead.
        others
            .filter(|&device| device != "default")
            .chain(tun)
            .chain(tunnel_exit)
            .for_each(|device| want(conf(device, "forwarding"), 1, &[1]));
    }
    if announced.iter().any(|prefix| prefix.addr().is_ipv6() && prefix.prefix_len() < 128) {
        // A host that starts to forward would drop the default route that its own router advertises.
        for device in links.iter().map(|link| link.name.as_str()).chain(["default"]) {
            let setting = |name: &str| format!("net/ipv6/conf/{device}/{name}");
            if original(&setting("accept_ra")) == Some(1)
                && original("net/ipv6/conf/all/forwarding") == Some(0)
                && !ours.contains(&device)
            {
                want(setting("accept_ra"), 2, &[]);
            }
        }
        want("net/ipv6/conf/all/forwarding".into(), 1, &[1]);
    }
    wants
}

/// Whether every neighbour on `link` gets an answer when it asks for the node's address.
fn answers_arp(plan: &Plan, link: &Link, setting: &str, level: u32) -> bool {
    let mut own = link.addresses.iter().filter(|net| Some(net.addr().into()) == plan.address);
    match (setting, level) {
        (_, 0) | ("arp_ignore", 3) => true,
        // The address must be on this interface, and at level 2 the asker within its subnet.
        ("arp_ignore", 1) => own.next().is_some(),
        ("arp_ignore", 2) => own.any(|net| plan.mesh.iter().all(|mesh| net.contains(mesh))),
        // `arp_filter` wants the route to the asker to leave here, but it may lead to the TUN device.
        _ => false,
    }
}
