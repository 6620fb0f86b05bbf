//! Keeps our IPv4 policy rules equal to what is wanted. The numbers are those of `linux/fib_rules.h`.

use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;

use ipnet::Ipv4Net;
use netlink_packet_core::NLM_F_CREATE;
use nix::libc;

use super::attributes::{Attributes, Request};
use super::netlink::Netlink;
use crate::routing::Set;

/// `struct fib_rule_hdr`.
const HEADER_LEN: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_DPORT_RANGE: u16 = 24;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rule {
    pub priority: u32,
    pub from: Ipv4Net,
    pub to: Ipv4Net,
    /// Where the packet came in; `lo` for the host's own. Empty for any.
    pub interface: String,
    pub icmp_type: Option<u8>,
    pub table: u32,
    /// Routes with a prefix of this length or less do not count.
    pub suppress: Option<u8>,
}

pub(crate) struct RuleTable {
    netlink: Rc<Netlink>,
    protocol: u8,
    installed: Set<Rule>,
}

impl RuleTable {
    pub fn new(netlink: Rc<Netlink>, protocol: u8) -> Self {
        Self { netlink, protocol, installed: Set::default() }
    }

    pub fn installed(&self) -> impl Iterator<Item = &Rule> {
        self.installed.iter()
    }

    /// Adds before it removes, so that a rule is replaced without a gap. Returns the first refusal.
    pub fn set(&mut self, wanted: Set<Rule>) -> io::Result<()> {
        let mut outcome = Ok(());
        let stale = Vec::from_iter(self.installed.difference(&wanted).cloned());
        for rule in wanted {
            if !self.installed.contains(&rule) {
                let request = encode(&rule, self.protocol);
                match self.netlink.request(libc::RTM_NEWRULE, NLM_F_CREATE, &request) {
                    Ok(()) => drop(self.installed.insert(rule)),
                    refusal => outcome = outcome.and(refusal),
                }
            }
        }
        for rule in stale {
            let _ = self.netlink.request(libc::RTM_DELRULE, 0, &encode(&rule, self.protocol));
            self.installed.swap_remove(&rule);
        }
        outcome
    }

    /// Learns which rules the kernel really holds. Of those marked with `protocol`, the ones that
    /// fail `is_ours` may be another daemon's. Returns the rules of others that need no mark.
    pub fn reread(&mut self, protocol: u8, is_ours: impl Fn(&Rule) -> bool) -> Vec<Rule> {
        if protocol != self.protocol {
            let _ = self.set(Set::default());
            self.protocol = protocol;
        }
        let (mut installed, mut others) = (Set::default(), Vec::new());
        // A kernel without policy routing refuses, and has no rules.
        let _ = self.netlink.dump(libc::RTM_GETRULE, &header(0, 0, 0), |payload| {
            let attributes = Attributes::after(HEADER_LEN, payload);
            let Some(rule) = decode(payload) else { return };
            if attributes.array(FRA_PROTOCOL) != Some([protocol]) {
                others.extend(attributes.bytes(FRA_FWMARK).is_none().then_some(rule));
            } else if is_ours(&rule) || self.installed.contains(&rule) {
                installed.insert(rule);
            }
        });
        self.installed = installed;
        others
    }
}

impl Drop for RuleTable {
    fn drop(&mut self) {
        let _ = self.set(Set::default());
    }
}

fn header(to_len: u8, from_len: u8, action: u8) -> Request {
    Request::new(&[libc::AF_INET as u8, to_len, from_len, 0, 0, 0, 0, action, 0, 0, 0, 0])
}

fn encode(rule: &Rule, protocol: u8) -> Request {
    let mut request = header(rule.to.prefix_len(), rule.from.prefix_len(), FR_ACT_TO_TBL)
        .with(FRA_PRIORITY, &rule.priority.to_ne_bytes())
        .with(FRA_DST, &rule.to.addr().octets())
        .with(FRA_SRC, &rule.from.addr().octets())
        .text(FRA_IIFNAME, &rule.interface)
        .with(FRA_TABLE, &rule.table.to_ne_bytes())
        .with(FRA_PROTOCOL, &[protocol]);
    if let Some(length) = rule.suppress {
        request = request.with(FRA_SUPPRESS_PREFIXLEN, &u32::from(length).to_ne_bytes());
    }
    if let Some(kind) = rule.icmp_type {
        // In the kernel's flow key, ICMP's type and code lie where a destination port would.
        let ports = [0, u8::MAX].map(|code| u16::from_be_bytes([kind, code]).to_ne_bytes());
        request = request
            .with(FRA_IP_PROTO, &[libc::IPPROTO_ICMP as u8])
            .with(FRA_DPORT_RANGE, ports.as_flattened());
    }
    request
}

fn decode(payload: &[u8]) -> Option<Rule> {
    let (&[_, to_len, from_len], attributes) =
        (payload.first_chunk()?, Attributes::after(HEADER_LEN, payload));
    let prefix = |kind, length| {
        Ipv4Net::new(attributes.array(kind).map_or(Ipv4Addr::UNSPECIFIED, Ipv4Addr::from), length)
    };
    let first_port = |[a, b, ..]: [u8; 4]| u16::from_ne_bytes([a, b]);
    Some(Rule {
        priority: attributes.u32(FRA_PRIORITY).unwrap_or(0),
        from: prefix(FRA_SRC, from_len).ok()?,
        to: prefix(FRA_DST, to_len).ok()?,
        interface: attributes.text(FRA_IIFNAME).unwrap_or_default().to_owned(),
        icmp_type: attributes.array(FRA_DPORT_RANGE).map(|ports| (first_port(ports) >> 8) as u8),
        table: attributes.u32(FRA_TABLE)?,
        suppress: attributes.u32(FRA_SUPPRESS_PREFIXLEN).and_then(|length| length.try_into().ok()),
    })
}
