//! Keeps our policy rules equal to what is wanted. The numbers are those of `linux/fib_rules.h`.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use nix::libc;

use super::attributes::{Attributes, Request, octets};
use super::netlink::Netlink;
use crate::node::host::{Action, Family, Rule};
use crate::routing::Set;

/// `struct fib_rule_hdr`.
const HEADER_LEN: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_GOTO: u8 = 2;
const FR_ACT_NOP: u8 = 3;
const FR_ACT_BLACKHOLE: u8 = 6;
const FIB_RULE_INVERT: u32 = 2;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_OIFNAME: u16 = 17;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_DPORT_RANGE: u16 = 24;

pub(crate) struct RuleTable {
    netlink: Rc<Netlink>,
    installed: Set<Rule>,
}

impl RuleTable {
    pub fn new(netlink: Rc<Netlink>) -> Self {
        Self { netlink, installed: Set::default() }
    }

    pub fn installed(&self) -> impl Iterator<Item = &Rule> {
        self.installed.iter()
    }

    /// Adds before it removes, so that a rule is replaced without a gap. It stops at a refusal.
    pub fn set(&mut self, wanted: Set<Rule>) -> io::Result<()> {
        let sorted = |rules: &Set<Rule>, without| {
            let mut rules = Vec::from_iter(rules.difference(without).cloned());
            rules.sort_by_key(|rule| rule.action);
            rules
        };
        let (missing, stale) = (sorted(&wanted, &self.installed), sorted(&self.installed, &wanted));
        let added = missing.into_iter().try_for_each(|rule| {
            self.netlink.request(libc::RTM_NEWRULE, NLM_F_CREATE, &encode(&rule))?;
            self.installed.insert(rule);
            Ok(())
        });
        stale.into_iter().rev().try_for_each(|rule| {
            match self.netlink.request(libc::RTM_DELRULE, 0, &encode(&rule)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.installed.swap_remove(&rule),
            };
            Ok(())
        })?;
        added
    }

    /// Learns which of `all` the kernel's rules are ours: those that we added, and those that a
    /// crashed daemon has `left`.
    pub fn reread(&mut self, all: &[Rule], left: impl Fn(&Rule) -> bool) {
        let ours = all.iter().filter(|rule| left(rule) || self.installed.contains(*rule));
        self.installed = ours.cloned().collect();
    }
}

impl Drop for RuleTable {
    fn drop(&mut self) {
        let _ = self.set(Set::default());
    }
}

/// A family has none if the kernel was built without its multiple tables.
pub(crate) fn dump_rules(netlink: &Netlink) -> io::Result<Vec<Rule>> {
    let mut rules = Vec::new();
    for family in Family::ALL {
        let query = header(family.any(), family.any(), 0);
        match netlink.dump(libc::RTM_GETRULE, &query, |it| rules.extend(decode(family, it))) {
            Err(it) if matches!(it.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EOPNOTSUPP)) => {
            }
            outcome => outcome?,
        }
    }
    Ok(rules)
}

fn header(from: IpNet, to: IpNet, action: u8) -> Request {
    let family = if from.addr().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8;
    Request::new(&[family, to.prefix_len(), from.prefix_len(), 0, 0, 0, 0, action, 0, 0, 0, 0])
}

fn encode(rule: &Rule) -> Request {
    let action = match rule.action {
        Action::Lookup => FR_ACT_TO_TBL,
        Action::Goto(_) => FR_ACT_GOTO,
        Action::Nop | Action::Other => FR_ACT_NOP,
        Action::Blackhole => FR_ACT_BLACKHOLE,
    };
    let mut request = header(rule.from, rule.to, action)
        .with(FRA_PRIORITY, &rule.priority.to_ne_bytes())
        .with(FRA_DST, &octets(rule.to.addr()))
        .with(FRA_SRC, &octets(rule.from.addr()))
        .with(FRA_TABLE, &rule.table.to_ne_bytes())
        .with(FRA_PROTOCOL, &[rule.protocol]);
    if !rule.interface.is_empty() {
        request = request.text(FRA_IIFNAME, &rule.interface);
    }
    if let Action::Goto(priority) = rule.action {
        request = request.with(FRA_GOTO, &priority.to_ne_bytes());
    }
    if let Some(mark) = rule.mark {
        request = request.with(FRA_FWMARK, &mark.to_ne_bytes());
    }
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

fn decode(family: Family, payload: &[u8]) -> Option<Rule> {
    let &[_, to_len, from_len, _, _, _, _, action, ref flags @ ..] =
        payload.first_chunk::<HEADER_LEN>()?;
    let attributes = Attributes::after(HEADER_LEN, payload);
    // An inverted rule counts as one that may match anything.
    let is_inverted = u32::from_ne_bytes(*flags) & FIB_RULE_INVERT != 0;
    let prefix = |kind, length| {
        let address = match family {
            Family::Ipv4 => attributes.array::<4>(kind).map(IpAddr::from),
            Family::Ipv6 => attributes.array::<16>(kind).map(IpAddr::from),
        };
        address.filter(|_| !is_inverted).map_or(Ok(family.any()), |it| IpNet::new(it, length))
    };
    let first_port = |[a, b, ..]: [u8; 4]| u16::from_ne_bytes([a, b]);
    Some(Rule {
        priority: attributes.u32(FRA_PRIORITY).unwrap_or(0),
        from: prefix(FRA_SRC, from_len).ok()?,
        to: prefix(FRA_DST, to_len).ok()?,
        interface: attributes.text(FRA_IIFNAME).filter(|_| !is_inverted).unwrap_or_default().into(),
        icmp_type: attributes.array(FRA_DPORT_RANGE).map(|ports| (first_port(ports) >> 8) as u8),
        mark: attributes.u32(FRA_FWMARK),
        has_other_selector: is_inverted || attributes.bytes(FRA_OIFNAME).is_some(),
        action: match action {
            FR_ACT_TO_TBL => Action::Lookup,
            FR_ACT_GOTO => Action::Goto(attributes.u32(FRA_GOTO)?),
            FR_ACT_NOP => Action::Nop,
            FR_ACT_BLACKHOLE => Action::Blackhole,
            _ => Action::Other,
        },
        table: attributes.u32(FRA_TABLE)?,
        suppress: attributes.u32(FRA_SUPPRESS_PREFIXLEN).and_then(|length| length.try_into().ok()),
        protocol: attributes.array(FRA_PROTOCOL).map_or(0, |[protocol]| protocol),
    })
}
