//! The firewall. A running daemon knows what it does to packets; without one, its rules give a hint.

use super::{Outcome, Verdict, output_of};
use crate::daemon::config::Config;
use crate::daemon::control::report::Status;
use crate::linux::nftables::TABLE_PREFIX;
use crate::node::uplink::CLOSED_FIREWALL;
use crate::protocols::Forwarding;
use crate::routing::link::Relaying;
use crate::routing::wire;

/// Only firewalld itself can change this table.
const FIREWALLD: &str = "inet firewalld {";

/// The listings of nftables and of the legacy iptables.
struct Rules {
    nft: String,
    legacy: String,
}

pub(super) fn examine(config: &Config, daemon: Option<&Status>) -> Outcome {
    let listings = [output_of("nft", &["list", "ruleset"]), output_of("iptables-legacy-save", &[])];
    let is_readable = listings.iter().any(Option::is_some);
    let [nft, legacy] = listings.map(Option::unwrap_or_default);
    // A gateway's own tables drop what it must not pass on, and no cure may open them.
    let is_ours = |table: &&str| {
        table.split_whitespace().nth(2).is_some_and(|it| it.starts_with(TABLE_PREFIX))
    };
    let nft = nft.split_inclusive("\n}\n").filter(|table| !is_ours(table)).collect();
    let (rules, interfaces) = (Rules { nft, legacy }, &config.options.interfaces[..]);
    let relaying = daemon.and_then(|status| status.relaying);
    let problem =
        |what: &str, cure| (Verdict::Problem, format!("{what}. This lets them through:\n{cure}"));
    match relaying {
        Some(Relaying::DropsAll) => problem(
            "packets that this node should relay are dropped",
            rules.cure(interfaces, false),
        ),
        Some(Relaying::DropsAsymmetric) if rules.nft.contains(FIREWALLD) => (
            Verdict::Problem,
            "firewalld drops relayed packets as invalid when their replies take another path, and no \
             rule comes before that one. Give the mesh a key, or every node --forwarding tunnel."
                .into(),
        ),
        Some(Relaying::DropsAsymmetric) => problem(
            "relayed packets are dropped as invalid when their replies take another path",
            rules.cure(interfaces, false),
        ),
        _ if daemon.is_some_and(|status| status.uplink.as_deref() == Some(CLOSED_FIREWALL)) => {
            problem("packets from the mesh to the uplink are dropped", rules.cure(interfaces, true))
        }
        Some(Relaying::Works) if !is_readable => (Verdict::Ok, "relayed packets pass".into()),
        None if !is_readable => {
            (Verdict::Warning, "the rules cannot be read; that takes root and nft".into())
        }
        _ => {
            let is_untried =
                relaying.is_none() && config.node.protocol.forwarding == Forwarding::Kernel;
            rules.guess(
                config.node.protocol.descriptor.port,
                if is_untried { interfaces } else { &[] },
            )
        }
    }
}

impl Rules {
    /// Judges the rules by their lines; only a packet can tell what they really do.
    /// `relaying` are the interfaces on which the kernel has to forward.
    fn guess(&self, control_port: u16, relaying: &[String]) -> Outcome {
        let ports = [control_port, wire::PORT].map(|port| port.to_string());
        let names_port = |line: &&str| {
            line.split(|c: char| !c.is_ascii_digit())
                .any(|number| ports.iter().any(|port| port == number))
        };
        let lower = format!("{}{}", self.nft, self.legacy).to_lowercase();
        let blocking: Vec<_> = lower.lines().map(str::trim).filter(|line| blocks(line)).collect();
        let port_is_opened = lower.lines().filter(names_port).any(|line| line.contains("accept"));
        let closes_input = |line: &&str| {
            (line.contains("hook input") || line.starts_with(":input")) && !port_is_opened
        };
        let is_opened = |name: &String| {
            lower.lines().any(|line| line.contains(&name.to_lowercase()) && line.contains("accept"))
        };
        // Docker sets such a policy.
        let closes_forwarding = |line: &&str| {
            (line.contains("hook forward") || line.starts_with(":forward"))
                && !relaying.iter().all(is_opened)
        };
        if let Some(line) = blocking.iter().copied().find(closes_forwarding) {
            let cure = self.cure(relaying, false);
            return (
                Verdict::Problem,
                format!("this rule stops the node from relaying: {line}\nThis cures it:\n{cure}"),
            );
        }
        let advice = format!("Let UDP ports 654, 698, {} and {} in.", wire::PORT, wire::PORT + 1);
        match (
            blocking.iter().find(|line| names_port(line) || closes_input(line)),
            blocking.first(),
        ) {
            (Some(line), _) => (
                Verdict::Problem,
                format!("this rule keeps routing messages out: {line}\n{advice}"),
            ),
            (None, Some(line)) => {
                (Verdict::Warning, format!("some rules drop packets, such as: {line}\n{advice}"))
            }
            (None, None) => (Verdict::Ok, "no rule drops packets".into()),
        }
    }

    /// Commands that let the mesh's interfaces forward to each other, or `outward` to any.
    /// A packet must pass every chain on the forward hook, so each gets them.
    fn cure(&self, interfaces: &[String], outward: bool) -> String {
        let mut commands = Vec::new();
        let mut chains = self.forward_chains();
        if self.nft.contains(FIREWALLD) {
            commands.extend(firewalld_cure(interfaces, outward));
        } else if chains.is_empty() {
            chains.push(Chain::Iptables("iptables"));
        }
        for (chain, from) in
            chains.iter().flat_map(|chain| interfaces.iter().map(move |from| (chain, from)))
        {
            if outward {
                commands.push(chain.accept(Some(from), None));
                commands.push(chain.accept(None, Some(from)));
            } else {
                commands.extend(interfaces.iter().map(|to| chain.accept(Some(from), Some(to))));
            }
        }
        commands.join("\n")
    }

    /// Those of IPv4, in tables that drop anything.
    fn forward_chains(&self) -> Vec<Chain> {
        let mut chains = Vec::new();
        for table in format!("\n{}", self.nft)
            .split("\ntable ")
            .filter(|table| blocks(table) && !table.starts_with(FIREWALLD))
        {
            let mut words = table.split_whitespace();
            let (Some(family @ ("ip" | "inet")), Some(name)) = (words.next(), words.next()) else {
                continue;
            };
            for chain in table.split("\tchain ").skip(1).filter(|it| it.contains("hook forward")) {
                chains.push(match chain.split_whitespace().next().unwrap_or_default() {
                    "FORWARD" if (family, name) == ("ip", "filter") => Chain::Iptables("iptables"),
                    chain => Chain::Nft(format!("{family} {} {}", quoted(name), quoted(chain))),
                });
            }
        }
        chains.extend(
            blocks(&self.legacy.to_lowercase()).then_some(Chain::Iptables("iptables-legacy")),
        );
        chains
    }
}

/// Gives the interfaces a zone of their own.
fn firewalld_cure(interfaces: &[String], outward: bool) -> Vec<String> {
    let ports =
        "--add-port=654/udp --add-port=698/udp --add-port=6690-6692/udp --add-port=6692/tcp";
    let mut changes = vec!["--new-zone mesh".to_owned()];
    changes.extend(
        ["--add-service ssh --add-service dns", ports].map(|it| format!("--zone mesh {it}")),
    );
    changes.extend(
        interfaces.iter().map(|it| format!("--zone mesh --change-interface {}", quoted(it))),
    );
    changes.push("--zone mesh --add-forward".into());
    if outward {
        changes.push("--new-policy from-mesh".into());
        let steps = ["--add-ingress-zone mesh", "--add-egress-zone ANY", "--set-target ACCEPT"];
        changes.extend(steps.map(|step| format!("--policy from-mesh {step}")));
    }
    let permanent = changes.into_iter().map(|change| format!("firewall-cmd --permanent {change}"));
    permanent.chain(["firewall-cmd --reload".into()]).collect()
}

fn blocks(rules: &str) -> bool {
    rules.contains("drop") || rules.contains("reject") || rules.contains("REJECT")
}

enum Chain {
    /// The program that manages it.
    Iptables(&'static str),
    /// Its family, table and name.
    Nft(String),
}

impl Chain {
    /// Without `from`, only replies are accepted.
    fn accept(&self, from: Option<&str>, to: Option<&str>) -> String {
        let (start, [input, output], replies, end) = match self {
            Self::Iptables(program) => (
                format!("{program} -I FORWARD"),
                ["-i", "-o"],
                "-m conntrack --ctstate ESTABLISHED,RELATED",
                "-j ACCEPT",
            ),
            Self::Nft(chain) => (
                format!("nft insert rule {chain}"),
                ["iifname", "oifname"],
                "ct state established,related",
                "accept",
            ),
        };
        let name = |name: &str| match self {
            Self::Nft(_) if !name.chars().all(|c| c.is_ascii_alphanumeric()) => {
                quoted(&format!("\"{name}\""))
            }
            _ => quoted(name),
        };
        let from = from.map_or(replies.to_owned(), |from| format!("{input} {}", name(from)));
        let to = to.map(|to| format!(" {output} {}", name(to))).unwrap_or_default();
        format!("{start} {from}{to} {end}")
    }
}

/// As one word for a shell.
fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', "'\\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(rules: &str, relaying: &[String]) -> Verdict {
        Rules { nft: rules.into(), legacy: String::new() }.guess(654, relaying).0
    }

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
            rules.map(|rules| verdict(rules, &[])),
            [Verdict::Ok, Verdict::Problem, Verdict::Problem, Verdict::Warning, Verdict::Warning]
        );
        let docker = ":FORWARD DROP [0:0]\n-A FORWARD -o docker0 -j ACCEPT\n";
        let mended = format!("{docker}-A FORWARD -i wlan0 -o wlan0 -j ACCEPT");
        assert_eq!(
            [docker, &mended].map(|rules| verdict(rules, &["wlan0".into()])),
            [Verdict::Problem, Verdict::Warning]
        );
    }

    #[test]
    fn firewalld_is_changed_only_through_its_own_command() {
        let nft = "table inet firewalld {\n\tchain filter_FORWARD {\n\t\ttype filter hook forward priority 10;\n\t\treject\n\t}\n}\n";
        let cure = Rules { nft: nft.into(), legacy: String::new() }.cure(&["wlan0".into()], true);
        assert!(cure.lines().all(|line| line.starts_with("firewall-cmd ")), "{cure}");
        assert!(cure.contains("--change-interface wlan0") && cure.contains("--set-target ACCEPT"));
    }

    #[test]
    fn the_cure_names_every_chain_and_keeps_names_as_text() {
        let table = |name, chain| {
            format!(
                "table {name} {{\n\tchain {chain} {{\n\t\ttype filter hook forward priority filter; policy drop;\n\t}}\n}}\n"
            )
        };
        let nft = [
            table("inet wall", "through"),
            table("ip6 filter", "FORWARD"),
            table("ip filter", "FORWARD"),
        ];
        assert_eq!(
            Rules { nft: nft.concat(), legacy: String::new() }.cure(&["w;x".into()], false),
            "nft insert rule inet wall through iifname '\"w;x\"' oifname '\"w;x\"' accept\n\
             iptables -I FORWARD -i 'w;x' -o 'w;x' -j ACCEPT"
        );
    }
}
