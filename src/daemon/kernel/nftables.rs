//! A gateway's table in nftables: masquerading, the MSS clamp, and counters on both sides of the
//! host's own firewall. The numbers are those of `linux/netfilter/nf_tables.h`.
//!
//! The table belongs to the netlink socket that made it. So nobody else can flush it, and the kernel
//! removes it when the daemon ends, however that happens.

use std::io;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};
use nix::libc;

use super::attributes::{Attributes, Request};
use super::netlink::{Batch, Netlink};
use super::tun;

/// `struct nfgenmsg`.
const HEADER_LEN: usize = 4;
const NFT_TABLE_F_OWNER: u32 = 2;
const NFT_RT_TCPMSS: u32 = 3;
const NFT_EXTHDR_OP_TCPOPT: u32 = 1;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const IPS_DST_NAT: u32 = 1 << 5;
const REGISTER: u32 = libc::NFT_REG_1 as u32;

/// Each with its type, hook and priority. The host's own filters lie between the first two.
const CHAINS: [(&str, &str, i32, i32); 3] = [
    (OFFERED, "filter", libc::NF_INET_FORWARD, -1000),
    (PASSED, "filter", libc::NF_INET_FORWARD, 1000),
    // After the usual 100, so that NAT rules of the host's own come first.
    (NAT, "nat", libc::NF_INET_POST_ROUTING, 110),
];
const OFFERED: &str = "before_firewall";
const PASSED: &str = "after_firewall";
const NAT: &str = "masquerading";

type Expression = Request;

pub(crate) struct NatTable {
    netlink: Netlink,
    name: String,
}

impl NatTable {
    /// For what comes from the mesh's `interfaces` and leaves by any other.
    pub fn create(interfaces: &[String]) -> io::Result<Self> {
        // Named after an interface, since a host may run a daemon on each.
        let first = interfaces.first().map_or("", String::as_str);
        let name = format!("manetd_{}", first.replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
        let whole_names = interfaces.iter().map(|name| format!("{name}\0"));
        let mesh = &Vec::from_iter(whole_names.chain([tun::NAME_PREFIX.to_owned()]));
        let table = Self { netlink: Netlink::open_netfilter()?, name };
        // Before Linux 5.12 a table has no owner, and a killed daemon leaves it to the next.
        table.remove();
        table.fill(mesh, NFT_TABLE_F_OWNER).or_else(|_| table.fill(mesh, 0))?;
        Ok(table)
    }

    /// The packets that have come from the mesh to be forwarded, and those that the firewall passed.
    pub fn counts(&self) -> io::Result<[u64; 2]> {
        let mut counts = [0; 2];
        self.netlink.dump(kind(libc::NFT_MSG_GETRULE), &self.object(), |rule| {
            let rule = Attributes::after(HEADER_LEN, rule);
            let chain = [OFFERED, PASSED].iter().position(|&chain| rule.text(2) == Some(chain));
            let (Some(chain), Some(list)) = (chain, rule.nested(NFTA_RULE_EXPRESSIONS)) else {
                return;
            };
            for expression in list.all(NFTA_LIST_ELEM).map(|bytes| Attributes::after(0, bytes)) {
                let counter =
                    expression.nested(2).filter(|_| expression.text(1) == Some("counter"));
                counts[chain] += counter.and_then(|it| it.array(2)).map_or(0, u64::from_be_bytes);
            }
        })?;
        Ok(counts)
    }

    fn fill(&self, mesh: &[String], flags: u32) -> io::Result<()> {
        let mut changes =
            vec![(libc::NFT_MSG_NEWTABLE, self.object().with(2, &flags.to_be_bytes()))];
        for (name, purpose, hook, priority) in CHAINS {
            let hook = numbers(&[(1, hook as u32), (2, priority as u32)]);
            let chain = self.object().text(3, name).nest(4, &hook).text(7, purpose);
            changes.push((libc::NFT_MSG_NEWCHAIN, chain));
        }
        let mut rule = |chain, parts: &[&[Expression]]| {
            let add = |list: Request, each| list.nest(NFTA_LIST_ELEM, each);
            let list = parts.iter().copied().flatten().fold(Request::default(), add);
            let rule = self.object().text(2, chain).nest(NFTA_RULE_EXPRESSIONS, &list);
            changes.push((libc::NFT_MSG_NEWRULE, rule));
        };
        let (input, output) = (libc::NFT_META_IIFNAME, libc::NFT_META_OIFNAME);
        let none_of = |side| {
            Vec::from_iter(mesh.iter().flat_map(|name| named(side, libc::NFT_CMP_NEQ, name)))
        };
        let counter = [expression("counter", &Request::default())];
        for name in mesh {
            let [from, to] = [input, output].map(|side| named(side, libc::NFT_CMP_EQ, name));
            let outward = [&from[..], &none_of(output)].concat();
            rule(OFFERED, &[&outward, &counter]);
            rule(PASSED, &[&outward, &counter]);
            rule(OFFERED, &[&outward, &clamp_mss()]);
            rule(OFFERED, &[&to, &none_of(input), &clamp_mss()]);
            rule(NAT, &[&outward, &masquerade()]);
        }
        self.commit(&changes)
    }

    fn remove(&self) {
        let _ = self.commit(&[(libc::NFT_MSG_DELTABLE, self.object())]);
    }

    /// The start of a table, a chain or a rule: each names the table first.
    fn object(&self) -> Request {
        Request::new(&[libc::NFPROTO_IPV4 as u8, 0, 0, 0]).text(1, &self.name)
    }

    /// All or nothing.
    fn commit(&self, changes: &[(i32, Request)]) -> io::Result<()> {
        let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
        let (mut batch, marker) = (Batch::default(), Request::new(&[0, 0, high, low]));
        batch.push(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &marker);
        for (change, request) in changes {
            let is_removal = *change == libc::NFT_MSG_DELTABLE;
            let flags = if is_removal { 0 } else { NLM_F_CREATE | NLM_F_APPEND };
            batch.push(kind(*change), flags, request);
        }
        batch.push(libc::NFNL_MSG_BATCH_END as u16, 0, &marker);
        self.netlink.execute(&batch)?.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }
}

impl Drop for NatTable {
    fn drop(&mut self) {
        self.remove();
    }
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

/// A name that ends in a NUL must match whole, and any other is the start of a name.
fn named(side: i32, operation: i32, name: &str) -> [Expression; 2] {
    let mut bytes = name.as_bytes().to_vec();
    if name.ends_with('\0') {
        bytes.resize(libc::IFNAMSIZ, 0);
    }
    [load("meta", side as u32), compare(operation, &bytes)]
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

/// `ct status & dnat == 0 masquerade`: a container with a published port keeps seeing who calls.
fn masquerade() -> [Expression; 4] {
    [
        load("ct", libc::NFT_CT_STATUS as u32),
        mask(&IPS_DST_NAT.to_ne_bytes()),
        compare(libc::NFT_CMP_EQ, &[0; 4]),
        expression("masq", &Request::default()),
    ]
}
