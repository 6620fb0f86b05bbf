//! The DNS queries that a node answers itself: those for the mesh's names and addresses.

use std::net::Ipv4Addr;

use simple_dns::rdata::{OPT, RData};
use simple_dns::{CLASS, OPCODE, Packet, PacketFlag, RCODE, ResourceRecord};

use super::name::{DOMAIN, Name};
use crate::routing::Addr;

/// In seconds. A node may move to another address.
const TTL: u32 = 30;
/// The longest query that is invited: it fits the least MTU of IPv6.
const EDNS_SIZE: u16 = 1232;

pub(crate) struct Query<'a>(Packet<'a>);

#[derive(Debug, PartialEq)]
pub(crate) enum Subject {
    /// The name of a node, in lower case.
    Node(String),
    /// The mesh's domain itself.
    Domain,
    /// The name of this address.
    Address(Addr),
    Other,
}

impl<'a> Query<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let is_query = |it: &Packet<'_>| {
            !it.has_flags(PacketFlag::RESPONSE)
                && it.opcode() == OPCODE::StandardQuery
                && it.questions.len() == 1
        };
        Packet::parse(bytes).ok().filter(is_query).map(Self)
    }

    pub fn subject(&self) -> Subject {
        let labels = Vec::from_iter(self.0.questions[0].qname.as_bytes());
        let name = String::from_utf8_lossy(&labels.join(&b'.')).to_ascii_lowercase();
        let reversed =
            name.strip_suffix(".in-addr.arpa").and_then(|it| it.parse::<Ipv4Addr>().ok());
        match (name.strip_suffix(DOMAIN), reversed) {
            (Some(""), _) => Subject::Domain,
            (Some(node), _) if let Some(node) = node.strip_suffix('.') => {
                Subject::Node(node.into())
            }
            (_, Some(reversed)) => Subject::Address(Addr(reversed.to_bits().swap_bytes())),
            _ => Subject::Other,
        }
    }

    /// `None` says that there is no such name.
    pub fn answer_address(&self, address: Option<Addr>) -> Vec<u8> {
        self.answer(address.map(|address| RData::A(Ipv4Addr::from(address).into())))
    }

    pub fn answer_name(&self, name: Option<Name>) -> Vec<u8> {
        let name = name.map(|name| format!("{name}.{DOMAIN}"));
        let name = name.as_deref().and_then(|name| simple_dns::Name::new(name).ok());
        self.answer(name.map(|name| RData::PTR(name.into())))
    }

    pub fn answer_nothing(&self) -> Vec<u8> {
        self.reply(RCODE::NoError, None)
    }

    pub fn failure(&self) -> Vec<u8> {
        self.reply(RCODE::ServerFailure, None)
    }

    fn answer(&self, data: Option<RData<'_>>) -> Vec<u8> {
        self.reply(if data.is_some() { RCODE::NoError } else { RCODE::NameError }, data)
    }

    fn reply(&self, code: RCODE, data: Option<RData<'_>>) -> Vec<u8> {
        let (mut reply, question) = (Packet::new_reply(self.0.id()), &self.0.questions[0]);
        reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
        if self.0.has_flags(PacketFlag::RECURSION_DESIRED) {
            reply.set_flags(PacketFlag::RECURSION_DESIRED);
        }
        *reply.rcode_mut() = code;
        // Without it a resolver gives up EDNS, for the queries that are passed on too.
        *reply.opt_mut() = self.0.opt().map(|_| OPT {
            opt_codes: Vec::new(),
            udp_packet_size: EDNS_SIZE,
            version: 0,
        });
        reply.questions.push(question.clone());
        let record =
            data.map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL, data));
        reply.answers.extend(record.filter(|record| record.match_qtype(question.qtype)));
        reply.build_bytes_vec().unwrap_or_default()
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn query(name: &str, kind: simple_dns::TYPE) -> Vec<u8> {
    let (mut query, name) = (Packet::new_query(7), simple_dns::Name::new_unchecked(name));
    query.questions.push(simple_dns::Question::new(name, kind.into(), CLASS::IN.into(), false));
    query.build_bytes_vec().unwrap()
}

#[cfg(test)]
mod tests {
    use simple_dns::TYPE;

    use super::*;

    #[test]
    fn only_the_mesh_s_own_domain_is_its_subject() {
        for (name, subject) in [
            ("Pi-4.MESH.internal", Subject::Node("pi-4".into())),
            ("pi.roof.mesh.internal", Subject::Node("pi.roof".into())),
            ("mesh.internal", Subject::Domain),
            ("2.0.77.10.in-addr.arpa", Subject::Address(Addr::of_node(1))),
            ("homemesh.internal", Subject::Other),
            ("mesh.internal.example", Subject::Other),
        ] {
            assert_eq!(Query::parse(&query(name, TYPE::A)).unwrap().subject(), subject);
        }
    }

    /// A resolver takes "no such name" for one type to hold for all.
    #[test]
    fn a_node_without_an_ipv6_address_still_exists() {
        let answer = |kind, address| {
            let bytes =
                Query::parse(&query("pi.mesh.internal", kind)).unwrap().answer_address(address);
            assert!(Query::parse(&bytes).is_none());
            Packet::parse(&bytes).map(|it| (it.rcode(), it.answers.len())).unwrap()
        };
        assert_eq!(answer(TYPE::A, Some(Addr::of_node(1))), (RCODE::NoError, 1));
        assert_eq!(answer(TYPE::AAAA, Some(Addr::of_node(1))), (RCODE::NoError, 0));
        assert_eq!(answer(TYPE::A, None), (RCODE::NameError, 0));
    }
}
