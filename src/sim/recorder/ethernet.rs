//! A simulated frame as the Ethernet frame that a capture on a real node would show.

use etherparse::PacketBuilder;

use crate::routing::stack::TunnelFrame;
use crate::routing::{Addr, Packet, wire};
use crate::scenario::capture::mac_of_node;
use crate::sim::accounting::{Content, Payload};
use crate::sim::frame::{Body, Frame, IP_HEADER, UDP_HEADER};

/// The discard service: the payload means nothing.
const DATA_PORT: u16 = 9;
const EVERYONE: Addr = Addr(u32::MAX);

/// A data frame comes with its payload, and its flow's segment size.
pub(super) fn render(
    node: usize,
    frame: &Frame,
    payload: Option<(Payload, u32)>,
    control_port: u16,
) -> Vec<u8> {
    let data = |packet: &Packet| {
        payload
            .and_then(|(payload, size)| segment(packet, payload, size))
            .unwrap_or_else(|| datagram(packet))
    };
    let (from, from_mac) = (Addr::of_node(node), mac_of_node(node));
    let (to, to_mac) =
        frame.to.map_or((EVERYONE, [0xff; 6]), |to| (to, mac_of_node(to.node_index())));
    let arp = |operation: u8, target: Addr, target_mac: [u8; 6]| {
        let fixed = [0, 1, 8, 0, 6, 4, 0, operation];
        (
            0x06,
            [&fixed[..], &from_mac, &from.0.to_be_bytes(), &target_mac, &target.0.to_be_bytes()]
                .concat(),
        )
    };
    let (ether_type, payload) = match &frame.body {
        Body::Message(message) => (0, udp(from, to, message.ttl, control_port, &message.bytes)),
        Body::Service(message) => (0, udp(from, to, 1, wire::PORT, &message.bytes)),
        Body::Packet(packet) => (0, data(packet)),
        Body::Tunnel(frame) => {
            let (mut frame, mut bytes) = (frame.clone(), Vec::new());
            if let TunnelFrame::Data { packet, .. } = &mut frame {
                packet.payload = data(packet).into();
            }
            frame.encode(&mut bytes);
            (0, udp(from, to, 1, wire::PORT, &bytes))
        }
        Body::Relayed { datagram, .. } => (0, udp(from, to, 1, wire::PORT, datagram)),
        Body::ArpRequest(_, target) => arp(1, *target, [0; 6]),
        Body::ArpReply(_) => arp(2, to, to_mac),
    };
    [&to_mac[..], &from_mac, &[0x08, ether_type], &payload].concat()
}

/// Each flow has a port of its own. The model's numbers become those of bytes.
fn segment(packet: &Packet, payload: Payload, size: u32) -> Option<Vec<u8>> {
    let port = 1024 + (payload.flow % 60_000) as u16;
    let after = |segments: u64| (segments * u64::from(size) + 1) as u32;
    let ip = PacketBuilder::ipv4(
        packet.source.0.to_be_bytes(),
        packet.destination.0.to_be_bytes(),
        packet.ttl,
    );
    let builder = match payload.content {
        Content::Datagram => return None,
        Content::Segment(0) => ip.tcp(port, DATA_PORT, 0, u16::MAX).syn(),
        Content::Segment(number) => ip.tcp(port, DATA_PORT, after(number - 1), u16::MAX).ack(1),
        Content::Ack(number) => ip.tcp(DATA_PORT, port, 1, u16::MAX).ack(after(number)),
    };
    let mut bytes = Vec::new();
    builder.write(&mut bytes, &vec![0; payload.size as usize]).ok().map(|()| bytes)
}

fn datagram(packet: &Packet) -> Vec<u8> {
    let payload = vec![0; packet.size().saturating_sub(IP_HEADER + UDP_HEADER)];
    udp(packet.source, packet.destination, packet.ttl, DATA_PORT, &payload)
}

fn udp(from: Addr, to: Addr, ttl: u8, port: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let builder =
        PacketBuilder::ipv4(from.0.to_be_bytes(), to.0.to_be_bytes(), ttl).udp(port, port);
    // Fails only for a payload that no IP packet can hold; the capture then shows an empty frame.
    builder.write(&mut bytes, payload).map_or_else(|_| Vec::new(), |()| bytes)
}
