//! DHCP's messages (RFC 2131), as whole Ethernet frames.

use std::net::Ipv4Addr;

use etherparse::PacketBuilder;
use smoltcp::wire::{DHCP_CLIENT_PORT, DhcpOption, DhcpPacket, DhcpRepr, EthernetAddress};
pub(crate) use smoltcp::wire::{DHCP_SERVER_PORT as SERVER_PORT, DhcpMessageType as Kind};

use super::arp::{BROADCAST, Mac};
use super::ip;
use super::name::DOMAIN;
use super::pool::Pool;
use super::services::clients::LEASE;
use crate::routing::Addr;

const NAME_SERVER: u8 = 6;
const DOMAIN_NAME: u8 = 15;
const DOMAIN_SEARCH: u8 = 119;
/// Some clients ignore a shorter message (RFC 1542, 2.1).
const LEAST_LEN: usize = 300;
const NONE: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Message {
    pub kind: Kind,
    pub id: u32,
    pub client: Mac,
    /// The address that the client is using.
    pub has: Option<Addr>,
    /// The one that it asks for, or that the server gives it.
    pub address: Option<Addr>,
    pub server: Option<Addr>,
    pub wants_broadcast: bool,
}

impl Message {
    /// Of an IP packet. `None` too if it has come through a relay agent.
    pub fn decode(packet: &[u8]) -> Option<Self> {
        ip::udp_port(packet).filter(|port| [SERVER_PORT, DHCP_CLIENT_PORT].contains(port))?;
        let packet = DhcpPacket::new_checked(ip::udp_payload(packet)?).ok()?;
        let message = DhcpRepr::parse(&packet).ok().filter(|it| it.relay_agent_ip == NONE)?;
        let unless_none = |address: Ipv4Addr| (address != NONE).then(|| address.into());
        Some(Self {
            kind: message.message_type,
            id: message.transaction_id,
            client: message.client_hardware_address.0,
            has: unless_none(message.client_ip),
            address: unless_none(message.requested_ip.unwrap_or(message.your_ip)),
            server: message.server_identifier.map(Addr::from),
            wants_broadcast: message.broadcast,
        })
    }

    /// What the server with the hardware address `own` answers to this message.
    pub fn reply(self, kind: Kind, address: Option<Addr>, own: Mac, pool: Pool) -> Vec<u8> {
        let (router, is_refusal) = (Ipv4Addr::from(pool.router()), kind == Kind::Nak);
        let labels = DOMAIN.split('.').chain([""]);
        let search =
            Vec::from_iter(labels.flat_map(|it| [it.len() as u8].into_iter().chain(it.bytes())));
        let options = [
            (NAME_SERVER, &router.octets()[..]),
            (DOMAIN_NAME, DOMAIN.as_bytes()),
            (DOMAIN_SEARCH, &search),
        ];
        let options = options.map(|(kind, data)| DhcpOption { kind, data });
        let has = self.has.filter(|_| kind == Kind::Ack);
        let mut message = Self { kind, has, server: Some(pool.router()), ..self }.fields();
        if !is_refusal {
            message.your_ip = address.map_or(NONE, Into::into);
            message.lease_duration = address.map(|_| LEASE.as_secs() as u32);
            (message.router, message.subnet_mask) = (Some(router), Some(pool.0.netmask()));
            message.additional_options = &options;
        }
        let to = has.or(address.filter(|_| !self.wants_broadcast));
        let to = to.map_or((BROADCAST, Ipv4Addr::BROADCAST), |it| (self.client, it.into()));
        frame(&message, (own, router), to, [SERVER_PORT, DHCP_CLIENT_PORT])
    }

    /// As a client sends it.
    #[cfg(any(test, fuzzing, feature = "lab"))]
    pub fn request(self) -> Vec<u8> {
        let message = DhcpRepr { requested_ip: self.address.map(Into::into), ..self.fields() };
        let (from, to) = ((self.client, message.client_ip), (BROADCAST, Ipv4Addr::BROADCAST));
        frame(&message, from, to, [DHCP_CLIENT_PORT, SERVER_PORT])
    }

    #[cfg(any(test, fuzzing, feature = "lab"))]
    pub fn new(kind: Kind, client: Mac, address: Option<Addr>) -> Self {
        Self { kind, id: 1, client, has: None, address, server: None, wants_broadcast: false }
    }

    fn fields(self) -> DhcpRepr<'static> {
        DhcpRepr {
            message_type: self.kind,
            transaction_id: self.id,
            secs: 0,
            client_hardware_address: EthernetAddress(self.client),
            client_ip: self.has.map_or(NONE, Into::into),
            your_ip: NONE,
            server_ip: NONE,
            router: None,
            subnet_mask: None,
            relay_agent_ip: NONE,
            broadcast: self.wants_broadcast,
            requested_ip: None,
            client_identifier: None,
            server_identifier: self.server.map(Into::into),
            parameter_request_list: None,
            dns_servers: None,
            max_size: None,
            lease_duration: None,
            renew_duration: None,
            rebind_duration: None,
            additional_options: &[],
        }
    }
}

fn frame(
    message: &DhcpRepr<'_>,
    from: (Mac, Ipv4Addr),
    to: (Mac, Ipv4Addr),
    [from_port, to_port]: [u16; 2],
) -> Vec<u8> {
    let (mut payload, mut frame) = (vec![0; message.buffer_len().max(LEAST_LEN)], Vec::new());
    message.emit(&mut DhcpPacket::new_unchecked(&mut payload[..])).expect("it has its own length");
    let ip = PacketBuilder::ethernet2(from.0, to.0).ipv4(from.1.octets(), to.1.octets(), 64);
    ip.udp(from_port, to_port).write(&mut frame, &payload).expect("it is short");
    frame
}
