//! What would stop routing on an interface, and how to fix it. It changes nothing.

mod wifi;

use std::process::Command;

use anyhow::{Context, Result};

use super::config::Config;
use super::control::client;
use super::kernel::netlink::Netlink;
use super::kernel::survey::{Link, survey};
use super::kernel::{privileges, sysctl};
use super::plan::Plan;
use super::tuning;
use crate::protocols::Forwarding;
use crate::routing::wire;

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
    let links = Netlink::open()
        .and_then(|netlink| survey(&netlink))
        .context("cannot list the interfaces")?;
    let plan = Plan::new(&config.options, &links, None);
    let mut findings = Vec::new();
    let mut add = |check, (verdict, detail)| findings.push(Finding { check, verdict, detail });
    for name in &config.options.interfaces {
        let obstacle = plan
            .waiting
            .get(name)
            .map(|obstacle| (Verdict::Problem, format!("{name}: {obstacle}")));
        add("interface", obstacle.unwrap_or_else(|| (Verdict::Ok, format!("{name} is up"))));
        if let Some(link) = links.iter().find(|link| link.name == *name) {
            wifi::examine(link).into_iter().for_each(|(check, outcome)| add(check, outcome));
            add("mtu", mtu(link));
        }
    }
    if let Some(address) = plan.address {
        let mesh = plan.mesh.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        add(
            "address",
            (Verdict::Ok, format!("{address} in {mesh}, where every host must run manetd")),
        );
    }
    let privileged = privileges::check(config.protocol.descriptor.port);
    add(
        "privileges",
        privileged.as_ref().map_or_else(
            |error| (Verdict::Problem, error.to_string()),
            |()| (Verdict::Ok, "sufficient".into()),
        ),
    );
    add("tun", tun());
    let wants = tuning::wants(&plan, config, &links, None, sysctl::read);
    add("sysctls", sysctls(&wants, privileged.is_ok()));
    add("firewall", firewall(config));
    for status in client::running().into_iter().map(|(_, status)| status) {
        let verdict = if status.problems.is_empty() { Verdict::Ok } else { Verdict::Problem };
        let running = format!(
            "{} is running as process {}, with {} neighbours",
            status.proto, status.pid, status.neighbours
        );
        add(
            "daemon",
            (verdict, [running].into_iter().chain(status.problems).collect::<Vec<_>>().join("\n")),
        );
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

fn mtu(link: &Link) -> Outcome {
    let Link { name, mtu, .. } = link;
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
                "/dev/net/tun: {error}\nTry `modprobe tun`; in Docker, pass --device /dev/net/tun."
            ),
        ),
    }
}

fn sysctls(wants: &[sysctl::Want], privileged: bool) -> Outcome {
    let (settable, stuck): (Vec<_>, Vec<_>) = wants
        .iter()
        .filter(|want| !want.is_met())
        .partition(|want| !privileged || sysctl::is_writable(&want.key));
    let list = |wants: Vec<&sysctl::Want>| {
        wants.into_iter().map(sysctl::Want::assignment).collect::<Vec<_>>().join("\n")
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

fn firewall(config: &Config) -> Outcome {
    let rules = [output_of("nft", &["list", "ruleset"]), output_of("iptables-legacy-save", &[])];
    if rules.iter().all(Option::is_none) {
        return (Verdict::Warning, "the rules cannot be read; that takes root and nft".into());
    }
    let forwards = config.protocol.forwarding == Forwarding::Kernel;
    let relaying = if forwards { &config.options.interfaces[..] } else { &[] };
    firewall_rules(
        &rules.map(Option::unwrap_or_default).concat(),
        config.protocol.descriptor.port,
        relaying,
    )
}

/// Judges a listing by its lines; only a packet can tell what a ruleset really does.
/// `relaying` are the interfaces on which the kernel has to forward.
fn firewall_rules(rules: &str, control_port: u16, relaying: &[String]) -> Outcome {
    let ports = [control_port, wire::PORT].map(|port| port.to_string());
    let names_port = |line: &&str| {
        line.split(|c: char| !c.is_ascii_digit())
            .any(|number| ports.iter().any(|port| port == number))
    };
    let lower = rules.to_lowercase();
    let blocking: Vec<_> = lower
        .lines()
        .map(str::trim)
        .filter(|line| line.contains("drop") || line.contains("reject"))
        .collect();
    let port_is_opened = lower.lines().filter(names_port).any(|line| line.contains("accept"));
    let closes_input = |line: &&str| {
        (line.contains("hook input") || line.starts_with(":input")) && !port_is_opened
    };
    let advice = format!(
        "Let UDP ports 654, {} and {} in, and let the mesh interface forward to itself and to manetd0.",
        wire::PORT,
        wire::PORT + 1
    );
    let is_opened = |name: &String| {
        lower.lines().any(|line| line.contains(&name.to_lowercase()) && line.contains("accept"))
    };
    // Docker sets such a policy.
    let closes_forwarding = |line: &&str| {
        (line.contains("hook forward") || line.starts_with(":forward"))
            && !relaying.iter().all(is_opened)
    };
    if let Some(line) = blocking.iter().copied().find(closes_forwarding) {
        return (
            Verdict::Problem,
            format!("this rule stops the node from relaying: {line}\n{advice}"),
        );
    }
    match (blocking.iter().find(|line| names_port(line) || closes_input(line)), blocking.first()) {
        (Some(line), _) => {
            (Verdict::Problem, format!("this rule keeps routing messages out: {line}\n{advice}"))
        }
        (None, Some(line)) => {
            (Verdict::Warning, format!("some rules drop packets, such as: {line}\n{advice}"))
        }
        (None, None) => (Verdict::Ok, "no rule drops packets".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn firewall_rules_are_judged() {
        let closed = "type filter hook input priority filter; policy drop;\n";
        let rules = [
            "",
            "udp dport 6690 drop",
            closed,
            &format!("{closed}udp dport {{ 654, 6690 }} accept"),
            "tcp dport 23 reject",
        ];
        assert_eq!(
            rules.map(|rules| firewall_rules(rules, 654, &[]).0),
            [Verdict::Ok, Verdict::Problem, Verdict::Problem, Verdict::Warning, Verdict::Warning]
        );
        let docker = ":FORWARD DROP [0:0]\n-A FORWARD -o docker0 -j ACCEPT\n";
        let mended = format!("{docker}-A FORWARD -i wlan0 -o wlan0 -j ACCEPT");
        assert_eq!(
            [docker, &mended].map(|rules| firewall_rules(rules, 654, &["wlan0".into()]).0),
            [Verdict::Problem, Verdict::Warning]
        );
    }
}
