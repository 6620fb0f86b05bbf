//! The capabilities that the daemon needs, and giving up the rest.

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};

/// Routes, the TUN device and sysctls; probes and ICMP; AODV's port.
const NETWORK: [Capability; 3] =
    [Capability::CAP_NET_ADMIN, Capability::CAP_NET_RAW, Capability::CAP_NET_BIND_SERVICE];
/// Lets root go on reading a key file or a receiver that belongs to a user.
const READ_FILES: Capability = Capability::CAP_DAC_READ_SEARCH;

pub(crate) fn check(port: u16) -> Result<()> {
    let held =
        caps::read(None, CapSet::Effective).context("cannot read this process's capabilities")?;
    let first_open_port =
        super::sysctl::read("net/ipv4/ip_unprivileged_port_start").unwrap_or(1024);
    let needed = &NETWORK[..if u32::from(port) < first_open_port { 3 } else { 2 }];
    let missing: Vec<_> =
        needed.iter().filter(|each| !held.contains(each)).map(Capability::to_string).collect();
    ensure!(
        missing.is_empty(),
        "routing needs privileges that this process lacks: {}\nRun it as root with sudo, or through its systemd unit; \
         in Docker, pass --cap-add NET_ADMIN.",
        missing.join(", ")
    );
    Ok(())
}

/// Capabilities belong to a thread, so this must come before any other is started.
pub(crate) fn drop_the_rest() -> Result<()> {
    let held = caps::read(None, CapSet::Permitted)?;
    let kept: CapsHashSet =
        NETWORK.into_iter().chain([READ_FILES]).filter(|each| held.contains(each)).collect();
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(nix::sys::prctl::set_no_new_privs()?)
}
