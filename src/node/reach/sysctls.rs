//! The kernel settings that routing needs.

use super::{Original, Sharing};
use crate::node::host::{Family, Host, Interface, Sysctl};
use crate::node::networks::{Networks, Setup};
use crate::routing::Set;
use crate::routing::stack::{ARP_RETRY, ARP_TRIES};

pub(super) fn tuning(host: &Host, networks: &Networks, original: Original<'_>) -> Vec<Sysctl> {
    let setup = &networks.setup;
    let conf = |device: &str, name: &str| Family::Ipv4.setting(device, name);
    let (mut wants, tun) = (Vec::new(), setup.tun.as_deref());
    let on_subnet =
        || setup.usable.iter().map(|link| &link.name).chain(&setup.clients).map(|it| &**it);
    let ours: Vec<&str> = on_subnet().chain(tun).collect();
    let devices = || host.links.iter().map(|link| link.name.as_str()).chain(["default"]);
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
        let unanswering = setup.usable.iter().filter(|link| {
            link.mac.is_some()
                && !answers_arp(setup, link, name, level("all").max(level(&link.name)))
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
    for (device, family) in &networks.replaceable {
        want(family.setting(device, "ignore_routes_with_linkdown"), 1, &[]);
    }
    // A redirect names a next hop that its receiver may not hear. A tunnel works all the same.
    let no_redirects: &[u32] = if setup.kernel_forwards { &[0] } else { &[] };
    for device in on_subnet().chain(["all"]) {
        want(conf(device, "send_redirects"), 0, no_redirects);
        want(conf(device, "accept_redirects"), 0, &[]);
    }
    for link in &setup.usable {
        let neighbour = |name: &str| format!("net/ipv4/neigh/{}/{name}", link.name);
        want(neighbour("retrans_time_ms"), ARP_RETRY.as_millis() as u32, &[]);
        want(neighbour("mcast_solicit"), ARP_TRIES, &[]);
        want(neighbour("ucast_solicit"), ARP_TRIES, &[]);
        // So that a reply from a neighbour's new hardware address replaces the old one at once.
        want(neighbour("locktime"), 0, &[]);
    }
    wants
}

/// In the order in which they must be written.
pub(super) fn forwarding(sharing: &Sharing<'_>, entrances: &Set<&str>) -> Vec<Sysctl> {
    let key = |device, name| sharing.family.setting(device, name);
    let needed = |key| Sysctl { key, value: 1, workable: &[1], once: false };
    if sharing.family == Family::Ipv4 {
        return entrances.iter().map(|device| needed(key(device, "forwarding"))).collect();
    } else if entrances.is_empty() || sharing.forwarded_already("all") {
        return Vec::new();
    }
    let (mut wants, setting) =
        (Vec::new(), |key, value| Sysctl { key, value, workable: &[], once: true });
    let devices = || sharing.host.links.iter().map(|link| link.name.as_str());
    // Turning it on would remove the default routes that the host's own routers advertise.
    let listening = devices().map(|device| key(device, "accept_ra"));
    wants.extend(
        listening.filter(|key| (sharing.original)(key) == Some(1)).map(|key| setting(key, 2)),
    );
    wants.push(needed(key("all", "forwarding")));
    // That also makes the host a router on every link, and turning it off resets `force_forwarding`.
    for device in devices() {
        for name in ["forwarding", "force_forwarding"] {
            let is_router = name == "forwarding" && entrances.contains(device);
            let own = (sharing.original)(&key(device, name)).filter(|_| !is_router);
            let router = is_router.then(|| Sysctl { workable: &[], ..needed(key(device, name)) });
            wants.extend(router.or(own.map(|value| setting(key(device, name), value))));
        }
    }
    // If this becomes 1 again, someone else has turned forwarding on.
    wants.push(setting(key("default", "forwarding"), 0));
    wants
}

/// Whether every neighbour on `link` gets an answer when it asks for the node's address.
fn answers_arp(setup: &Setup, link: &Interface, setting: &str, level: u32) -> bool {
    let mut own = link.addresses.iter().filter(|net| Some(net.addr().into()) == setup.address);
    match (setting, level) {
        (_, 0) | ("arp_ignore", 3) => true,
        // The address must be on this interface, and at level 2 the asker within its subnet.
        ("arp_ignore", 1) => own.next().is_some(),
        ("arp_ignore", 2) => own.any(|net| setup.mesh.iter().all(|mesh| net.contains(mesh))),
        // `arp_filter` wants the route to the asker to leave here, but it may lead to the TUN device.
        _ => false,
    }
}
