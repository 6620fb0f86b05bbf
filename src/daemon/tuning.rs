//! The kernel settings that routing needs.

use super::config::Config;
use super::kernel::survey::Link;
use super::kernel::sysctl::Want;
use super::plan::Plan;
use crate::protocols::Forwarding;
use crate::routing::stack::{ARP_RETRY, ARP_TRIES};

/// `original` gives a setting's value from before we ran.
pub(super) fn wants(
    plan: &Plan,
    config: &Config,
    links: &[Link],
    tun: Option<&str>,
    original: impl Fn(&str) -> Option<u32>,
) -> Vec<Want> {
    let conf = |device: &str, name: &str| format!("net/ipv4/conf/{device}/{name}");
    let mut wants = Vec::new();
    let (kernel_forwards, announced) =
        (config.protocol.forwarding == Forwarding::Kernel, &config.options.announce);
    let ours: Vec<&str> = plan.usable.iter().map(|link| link.name.as_str()).chain(tun).collect();
    // Of `all` and a device's own value the kernel takes the higher. So `all` must come down,
    // and every other device is first raised to what it had in effect.
    let others = links
        .iter()
        .map(|link| link.name.as_str())
        .chain(["default"])
        .filter(|name| !ours.contains(name));
    for device in others.clone() {
        let key = conf(device, "rp_filter");
        if let Some(level) = original(&conf("all", "rp_filter"))
            .filter(|&level| original(&key).is_some_and(|own| own < level))
        {
            wants.push(Want { key, value: level, workable: &[], once: true });
        }
    }
    let mut want = |key, value, workable| wants.push(Want { key, value, workable, once: false });
    for &device in ours.iter().chain(&["all"]) {
        // Packets come from the air while the route back still leads to the TUN device.
        want(conf(device, "rp_filter"), 0, if Some(device) == tun { &[] } else { &[0, 2] });
    }
    if kernel_forwards {
        want(conf("all", "send_redirects"), 0, &[0]);
    }
    for link in &plan.usable {
        let neighbour = |name: &str| format!("net/ipv4/neigh/{}/{name}", link.name);
        want(neighbour("retrans_time_ms"), ARP_RETRY.as_millis() as u32, &[]);
        want(neighbour("mcast_solicit"), ARP_TRIES, &[]);
        want(neighbour("ucast_solicit"), ARP_TRIES, &[]);
        want(conf(&link.name, "accept_redirects"), 0, &[]);
        if kernel_forwards {
            want(conf(&link.name, "forwarding"), 1, &[1]);
            want(conf(&link.name, "send_redirects"), 0, &[0]);
        }
    }
    if announced.iter().any(|prefix| prefix.addr().is_ipv4()) {
        // In tunnel mode the air stays closed: what comes from it unchecked must not be passed on.
        others
            .filter(|&device| device != "default")
            .chain(tun)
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
