//! What would stop routing on an interface, and how to fix it. It changes nothing.

mod firewall;
mod wifi;

use std::process::Command;

use anyhow::{Context, Result};

use super::config::Config;
use super::control::client;
use super::control::report::InterfaceRow;
use super::forwarding::read_host;
use crate::linux::links::dump_links;
use crate::linux::netlink::Netlink;
use crate::linux::{privileges, sysctl};
use crate::node::host::{Interface, Sysctl};
use crate::node::networks::{Networks, Setup};
use crate::node::plan::Plan;
use crate::node::reach;

/// The least that IPv6 needs (RFC 8200, 5).
const COMFORTABLE_MTU: usize = 1280;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(serde::Serialize)]
pub(crate) struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
    pub detail: String,
}

type Outcome = (Verdict, String);

pub(crate) fn examine(config: &Config) -> Result<Vec<Finding>> {
    let netlink = Netlink::open().context("cannot open a netlink socket")?;
    let links = dump_links(&netlink).context("cannot list the interfaces")?;
    let plan = Plan::new(&config.options.scope(), &links, None);
    let mut findings = Vec::new();
    let mut add = |check, (verdict, detail)| findings.push(Finding { check, verdict, detail });
    let daemons = Vec::from_iter(client::running().into_iter().map(|(_, status)| status));
    let is_ours = |row: &InterfaceRow| config.options.interfaces.contains(&row.name);
    let ours = daemons.iter().find(|status| status.interfaces.iter().any(is_ours));
    let mut will_join = false;
    for name in &config.options.interfaces {
        let link = links.iter().find(|link| link.name == *name);
        let is_present = |it: &Interface| config.options.interfaces.contains(&it.name);
        if link.is_none() && links.iter().any(is_present) {
            add("interface", (Verdict::Ok, format!("{name} is absent, and is used if it appears")));
            continue;
        }
        // Until a daemon has joined, the interface's mode and address say nothing.
        let has_joined = ours.is_some() && !plan.waiting.contains_key(name);
        if let Some(link) = link.filter(|_| config.options.join.name.is_some() && !has_joined) {
            let options = config.options.join.for_radio(name, &config.options.interfaces, &links);
            let outcomes = wifi::examine_for_joining(&options, link);
            outcomes.into_iter().for_each(|(check, outcome)| add(check, outcome));
            add("mtu", mtu(link));
            will_join = true;
            continue;
        }
        let obstacle = plan
            .waiting
            .get(name)
            .map(|obstacle| (Verdict::Problem, format!("{name}: {obstacle}")));
        add("interface", obstacle.unwrap_or_else(|| (Verdict::Ok, format!("{name} is up"))));
        if let Some(link) = link {
            wifi::examine(link).into_iter().for_each(|(check, outcome)| add(check, outcome));
            add("mtu", mtu(link));
        }
    }
    if let Some(address) = plan.address.filter(|_| !will_join) {
        let mesh = plan.mesh.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        add(
            "address",
            (Verdict::Ok, format!("{address} in {mesh}, where every host must run manetd")),
        );
    }
    let privileged = privileges::check(config.node.protocol.descriptor.port);
    add(
        "privileges",
        privileged.as_ref().map_or_else(
            |error| (Verdict::Problem, error.to_string()),
            |()| (Verdict::Ok, "sufficient".into()),
        ),
    );
    add("tun", tun());
    let host = read_host(&netlink, links, config.node.placement.protocol)?;
    let tun_front = plan.tun_front().map(|link| link.name.clone());
    let networks = Networks::new(&host, Setup { tun_front, ..config.node.setup(&plan) });
    let wanted = reach::wanted(&host, &networks, &sysctl::read);
    add("sysctls", sysctls(&[wanted.tuning, wanted.forwarding].concat(), privileged.is_ok()));
    for problem in wanted.problems.into_iter().chain(networks.clashes()).filter(|_| ours.is_none())
    {
        add("forwarding", (Verdict::Problem, problem));
    }
    add("firewall", firewall::examine(config, ours));
    for status in daemons {
        let running = format!(
            "{} is running as process {}, with {} neighbours",
            status.proto, status.pid, status.neighbours
        );
        add("daemon", (Verdict::Ok, running));
        // What keeps an interface waiting is told above.
        let is_told = |text: &String| {
            let (name, why) = text.split_once(": waiting: ").unwrap_or_default();
            !will_join && plan.waiting.get(name).is_some_and(|it| it == why)
        };
        let problems = status.problems.into_iter().filter(|text| !is_told(text));
        problems.for_each(|text| add("daemon", (Verdict::Problem, text)));
        status.warnings.into_iter().for_each(|text| add("daemon", (Verdict::Warning, text)));
    }
    Ok(findings)
}

/// `None` if the program is not installed or fails.
fn output_of(program: &str, arguments: &[&str]) -> Option<String> {
    let run =
        |folder: &str| Command::new(format!("{folder}{program}")).args(arguments).output().ok();
    let output = run("").or_else(|| run("/usr/sbin/"))?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

fn mtu(link: &Interface) -> Outcome {
    let Interface { name, mtu, .. } = link;
    if *mtu >= COMFORTABLE_MTU {
        return (Verdict::Ok, format!("{mtu} on {name}"));
    }
    (
        Verdict::Warning,
        format!("{mtu} on {name} is small; try `ip link set {name} mtu 1500` on every node"),
    )
}

fn tun() -> Outcome {
    match std::fs::File::options().read(true).write(true).open("/dev/net/tun") {
        Ok(_) => (Verdict::Ok, "/dev/net/tun can be opened".into()),
        Err(error) => (
            Verdict::Problem,
            format!(
                "/dev/net/tun: {error}\nTry `modprobe tun`; on OpenWrt, install kmod-tun; in Docker, pass --device /dev/net/tun."
            ),
        ),
    }
}

fn sysctls(wants: &[Sysctl], privileged: bool) -> Outcome {
    let (settable, stuck): (Vec<_>, Vec<_>) = wants
        .iter()
        .filter(|want| !sysctl::is_met(want))
        .partition(|want| !privileged || sysctl::is_writable(&want.key));
    let list = |wants: Vec<&Sysctl>| {
        wants.into_iter().map(Sysctl::assignment).collect::<Vec<_>>().join("\n")
    };
    match (settable.is_empty(), stuck.is_empty()) {
        (_, false) => (
            Verdict::Problem,
            format!(
                "/proc/sys is read-only; set these with `sysctl -w` or Docker's --sysctl:\n{}",
                list(stuck)
            ),
        ),
        (false, true) => (
            Verdict::Ok,
            format!("the daemon will set these, and restore them at exit:\n{}", list(settable)),
        ),
        (true, true) => (Verdict::Ok, "already right".into()),
    }
}
