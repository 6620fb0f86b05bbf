//! A gateway's tables in nftables. The numbers are those of `linux/netfilter/nf_tables.h`.
//!
//! Each filter is there twice. One table belongs to our netlink socket, so nobody else can flush it,
//! but the kernel removes it when the daemon dies. The other has no owner, and outlasts a crash.

use std::io;
use std::task::Context;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;
use nix::libc;

use super::Readable;
use super::attributes::{Attributes, Request, octets};
use super::netlink::{Batch, Netlink};
use crate::node::host::Family;
use crate::node::reach::filter::{Filter, Hook, Step};
use crate::routing::Map;

pub(crate) const TABLE_PREFIX: &str = "manetd_";
/// `struct nfgenmsg`.
const HEADER_LEN: usize = 4;
const NFT_TABLE_F_OWNER: u32 = 2;
const NFT_RT_NEXTHOP4: u32 = 1;
const NFT_RT_TCPMSS: u32 = 3;
const NFT_EXTHDR_OP_TCPOPT: u32 = 1;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const IPS_SRC_NAT: u32 = 1 << 4;
const IPS_DST_NAT: u32 = 1 << 5;
const CT_STATE_RELATED: u32 = 1 << 2;
const REGISTER: u32 = libc::NFT_REG_1 as u32;

type Expression = Request;
type Change = (i32, Request);

/// Removes its tables when dropped.
pub(crate) struct Tables {
    netlink: Netlink,
    /// Of the owned table, and of the other.
    names: [String; 2],
    filters: Vec<Filter>,
    changes: Readable<Socket>,
}

/// Named after an interface, since a host may run a daemon on each.
fn names(interface: &str) -> [String; 2] {
    let name =
        format!("{TABLE_PREFIX}{}", interface.replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
    [name.clone(), name + "_lasting"]
}

/// Removes what a crashed gateway on this interface has left. There is none without nftables.
pub(crate) fn remove_leftovers(interface: &str) {
    if let Ok(netlink) = Netlink::open_netfilter() {
        Family::ALL.into_iter().for_each(|family| remove(&netlink, family, &names(interface)));
    }
}

fn remove(netlink: &Netlink, family: Family, names: &[String]) {
    for name in names {
        // It fails if there is no such table, or another daemon owns it.
        match commit(netlink, &[(libc::NFT_MSG_DELTABLE, object(family, name))]) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return,
            _ => {}
        }
    }
}

impl Tables {
    pub fn open(interface: &str) -> io::Result<Self> {
        let mut changes = Socket::new(NETLINK_NETFILTER)?;
        changes.bind_auto()?;
        changes.set_non_blocking(true)?;
        changes.add_membership(libc::NFNLGRP_NFTABLES as u32)?;
        let (netlink, changes) = (Netlink::open_netfilter()?, Readable::new(changes)?);
        Ok(Self { netlink, names: names(interface), filters: Vec::new(), changes })
    }

    pub fn is_for(&self, interface: &str) -> bool {
        self.names == names(interface)
    }

    /// Each table is replaced in one step, which resets its counters.
    pub fn set(&mut self, filters: &[Filter]) -> io::Result<()> {
        let is_new = filters != self.filters;
        for filter in filters {
            if !self.filters.contains(filter) {
                self.write(filter, &self.names[1], 0)?;
                match self.write(filter, &self.names[0], NFT_TABLE_F_OWNER) {
                    // Before Linux 5.12 a table has no owner.
                    Err(it)
                        if matches!(it.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => {}
                    outcome => outcome?,
                }
            }
        }
        let unwanted =
            Family::ALL.into_iter().filter(|&family| filters.iter().all(|it| it.family != family));
        unwanted.filter(|_| is_new).for_each(|family| remove(&self.netlink, family, &self.names));
        self.filters = filters.to_vec();
        Ok(())
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.changes.is_ready(cx)
    }

    /// Puts back what a reload of the host's firewall has flushed.
    pub fn mend(&self) -> io::Result<()> {
        let notice = || self.changes.read(|socket| socket.recv(&mut &mut [0; 16][..], 0));
        if std::iter::from_fn(notice).count() == 0 {
            return Ok(());
        }
        for filter in &self.filters {
            let (table, mut rules) = (object(filter.family, &self.names[1]), 0);
            self.netlink.dump(kind(libc::NFT_MSG_GETRULE), &table, |_| rules += 1)?;
            if rules != filter.chains.iter().map(|chain| chain.rules.len()).sum::<usize>() {
                self.write(filter, &self.names[1], 0)?;
            }
        }
        Ok(())
    }

    /// The packets that the counters of each chain have seen, in all tables together.
    pub fn counts(&self) -> io::Result<Map<String, u64>> {
        let mut counts = Map::<_, u64>::default();
        let mut add = |rule: &[u8]| {
            let rule = Attributes::after(HEADER_LEN, rule);
            let (Some(chain), Some(list)) = (rule.text(2), rule.nested(NFTA_RULE_EXPRESSIONS))
            else {
                return;
            };
            let expressions = list.all(NFTA_LIST_ELEM).map(|bytes| Attributes::after(0, bytes));
            for counter in expressions.filter(|it| it.text(1) == Some("counter")) {
                let packets = counter.nested(2).and_then(|it| it.array(2));
                *counts.entry(chain.to_owned()).or_default() +=
                    packets.map_or(0, u64::from_be_bytes);
            }
        };
        for (filter, name) in
            self.filters.iter().flat_map(|it| self.names.each_ref().map(|name| (it, name)))
        {
            for chain in filter.chains.iter().filter(|it| it.rules.concat().contains(&Step::Count))
            {
                let query = object(filter.family, name).text(2, chain.name);
                self.netlink.dump(kind(libc::NFT_MSG_GETRULE), &query, &mut add)?;
            }
        }
        Ok(counts)
    }

    fn write(&self, filter: &Filter, name: &str, flags: u32) -> io::Result<()> {
        let object = object(filter.family, name);
        let table = (libc::NFT_MSG_NEWTABLE, object.clone().with(2, &flags.to_be_bytes()));
        // Only a table that exists can be deleted.
        let mut changes = vec![table.clone(), (libc::NFT_MSG_DELTABLE, object.clone()), table];
        for chain in &filter.chains {
            let mut request = object.clone().text(3, chain.name);
            if let Some((hook, priority)) = chain.hook {
                let (purpose, place) = match hook {
                    Hook::Forward => ("filter", libc::NF_INET_FORWARD),
                    Hook::Nat => ("nat", libc::NF_INET_POST_ROUTING),
                    Hook::Postrouting => ("filter", libc::NF_INET_POST_ROUTING),
                };
                let hook = numbers(&[(1, place as u32), (2, priority as u32)]);
                request = request.nest(4, &hook).text(7, purpose);
            }
            changes.push((libc::NFT_MSG_NEWCHAIN, request));
        }
        for chain in &filter.chains {
            for steps in &chain.rules {
                let add = |list: Request, each| list.nest(NFTA_LIST_ELEM, &each);
                let list = steps.iter().flat_map(expressions).fold(Request::default(), add);
                let rule = object.clone().text(2, chain.name).nest(NFTA_RULE_EXPRESSIONS, &list);
                changes.push((libc::NFT_MSG_NEWRULE, rule));
            }
        }
        commit(&self.netlink, &changes)
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        Family::ALL.into_iter().for_each(|family| remove(&self.netlink, family, &self.names));
    }
}

/// The start of a table, a chain or a rule: each names the table first.
fn object(family: Family, table: &str) -> Request {
    let family = if family == Family::Ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
    Request::new(&[family as u8, 0, 0, 0]).text(1, table)
}

/// All or nothing.
fn commit(netlink: &Netlink, changes: &[Change]) -> io::Result<()> {
    let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    let (mut batch, marker) = (Batch::default(), Request::new(&[0, 0, high, low]));
    batch.push(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &marker);
    for (change, request) in changes {
        let is_removal = *change == libc::NFT_MSG_DELTABLE;
        let flags = if is_removal { 0 } else { NLM_F_CREATE | NLM_F_APPEND };
        batch.push(kind(*change), flags, request);
    }
    batch.push(libc::NFNL_MSG_BATCH_END as u16, 0, &marker);
    netlink.execute(&batch)?.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
}

fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}

fn numbers(attributes: &[(u16, u32)]) -> Request {
    let add =
        |request: Request, &(kind, value): &(u16, u32)| request.with(kind, &value.to_be_bytes());
    attributes.iter().fold(Request::default(), add)
}

fn expression(name: &str, data: &Request) -> Expression {
    Request::default().text(1, name).nest(2, data)
}

fn value(bytes: &[u8]) -> Request {
    Request::default().with(1, bytes)
}

/// `meta`, `ct` and `rt` all take a register and a key.
fn load(name: &str, key: u32) -> Expression {
    expression(name, &numbers(&[(1, REGISTER), (2, key)]))
}

fn compare(operation: i32, with: &[u8]) -> Expression {
    expression("cmp", &numbers(&[(1, REGISTER), (2, operation as u32)]).nest(3, &value(with)))
}

fn mask(bits: &[u8]) -> Expression {
    let registers = numbers(&[(1, REGISTER), (2, REGISTER), (3, bits.len() as u32)]);
    expression("bitwise", &registers.nest(4, &value(bits)).nest(5, &value(&vec![0; bits.len()])))
}

fn expressions(step: &Step) -> Vec<Expression> {
    use libc::{NFT_CMP_EQ as EQ, NFT_CMP_NEQ as NEQ, NFT_META_IIFNAME, NFT_META_OIFNAME};
    let conntrack = |key: i32| load("ct", key as u32);
    let has_bit =
        |key, bit: u32| vec![conntrack(key), mask(&bit.to_ne_bytes()), compare(NEQ, &[0; 4])];
    let mark = |operation, mark: &u32| {
        vec![conntrack(libc::NFT_CT_MARK), compare(operation, &mark.to_ne_bytes())]
    };
    let verdict = |code: i32| numbers(&[(1, code as u32)]);
    let decide = |verdict| {
        let data = Request::default().nest(2, &verdict);
        vec![expression("immediate", &numbers(&[(1, libc::NFT_REG_VERDICT as u32)]).nest(2, &data))]
    };
    match step {
        Step::From(name) => named(NFT_META_IIFNAME, EQ, name),
        Step::NotFrom(name) => named(NFT_META_IIFNAME, NEQ, name),
        Step::To(name) => named(NFT_META_OIFNAME, EQ, name),
        Step::NotTo(name) => named(NFT_META_OIFNAME, NEQ, name),
        Step::Source(prefix) => address(0, EQ, *prefix),
        Step::NotSource(prefix) => address(0, NEQ, *prefix),
        Step::Destination(prefix) => address(1, EQ, *prefix),
        Step::Via(prefix) => within(load("rt", NFT_RT_NEXTHOP4), EQ, *prefix),
        Step::NotVia(prefix) => within(load("rt", NFT_RT_NEXTHOP4), NEQ, *prefix),
        Step::Original => vec![conntrack(libc::NFT_CT_DIRECTION), compare(EQ, &[0])],
        Step::Reply => vec![conntrack(libc::NFT_CT_DIRECTION), compare(EQ, &[1])],
        Step::Related => has_bit(libc::NFT_CT_STATE, CT_STATE_RELATED),
        Step::Snat => has_bit(libc::NFT_CT_STATUS, IPS_SRC_NAT),
        Step::Dnat => has_bit(libc::NFT_CT_STATUS, IPS_DST_NAT),
        Step::Mark(value) => mark(EQ, value),
        Step::NotMark(value) => mark(NEQ, value),
        Step::SetMark(mark) => vec![
            expression(
                "immediate",
                &numbers(&[(1, REGISTER)]).nest(2, &value(&mark.to_ne_bytes())),
            ),
            expression("ct", &numbers(&[(2, libc::NFT_CT_MARK as u32), (4, REGISTER)])),
        ],
        Step::Count => vec![expression("counter", &Request::default())],
        Step::ClampMss => clamp_mss().into(),
        Step::Masquerade => vec![expression("masq", &Request::default())],
        Step::Accept => decide(verdict(libc::NF_ACCEPT)),
        Step::Drop => decide(verdict(libc::NF_DROP)),
        Step::Goto(chain) => decide(verdict(libc::NFT_GOTO).text(2, chain)),
    }
}

fn named(side: i32, operation: i32, name: &str) -> Vec<Expression> {
    let mut bytes = name.as_bytes().to_vec();
    bytes.resize(libc::IFNAMSIZ, 0);
    vec![load("meta", side as u32), compare(operation, &bytes)]
}

/// `which` is 0 for the source, and 1 for the destination that follows it in the header.
fn address(which: u32, operation: i32, prefix: IpNet) -> Vec<Expression> {
    let (source, length) = if prefix.addr().is_ipv4() { (12, 4) } else { (8, 16) };
    let base = libc::NFT_PAYLOAD_NETWORK_HEADER as u32;
    let place = numbers(&[(1, REGISTER), (2, base), (3, source + which * length), (4, length)]);
    within(expression("payload", &place), operation, prefix)
}

fn within(address: Expression, operation: i32, prefix: IpNet) -> Vec<Expression> {
    vec![address, mask(&octets(prefix.netmask())), compare(operation, &octets(prefix.network()))]
}

/// `tcp flags & syn == syn tcp option maxseg size set rt mtu`
fn clamp_mss() -> [Expression; 8] {
    const SYN: [u8; 1] = [2];
    let flags = [(1, REGISTER), (2, libc::NFT_PAYLOAD_TRANSPORT_HEADER as u32), (3, 13), (4, 1)];
    let swap = [(1, REGISTER), (2, REGISTER), (3, libc::NFT_BYTEORDER_HTON as u32), (4, 2), (5, 2)];
    let option = numbers(&[(3, 2), (4, 2), (6, NFT_EXTHDR_OP_TCPOPT), (7, REGISTER)]).with(2, &[2]);
    [
        load("meta", libc::NFT_META_L4PROTO as u32),
        compare(libc::NFT_CMP_EQ, &[libc::IPPROTO_TCP as u8]),
        expression("payload", &numbers(&flags)),
        mask(&SYN),
        compare(libc::NFT_CMP_EQ, &SYN),
        load("rt", NFT_RT_TCPMSS),
        expression("byteorder", &numbers(&swap)),
        expression("exthdr", &option),
    ]
}
