//! A simulated frame as the Ethernet frame that a capture on a real node would show.

use etherparse::PacketBuilder;

use crate::routing::stack::TunnelFrame;
use crate::routing::{Addr, Packet, wire};
use crate::scenario::capture::mac_of_node;
use crate::sim::frame::{Body, Frame, IP_HEADER, UDP_HEADER};

/// The discard service: the payload means nothing.
const DATA_PORT: u16 = 9;
const EVERYONE: Addr = Addr(u32::MAX);

pub(super) fn render(node: usize, frame: &Frame, control_port: u16) -> Vec<u8> {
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
        Body::Packet(packet) => (0, data(packet)),
        Body::Tunnel(frame) => {
            let (mut frame, mut bytes) = (frame.clone(), Vec::new());
            if let TunnelFrame::Data { packet, .. } = &mut frame {
                packet.payload = data(packet).into();
            }
            frame.encode(&mut bytes);
            (0, udp(from, to, 1, wire::PORT, &bytes))
        }
        Body::ArpRequest(_, target) => arp(1, *target, [0; 6]),
        Body::ArpReply(_) => arp(2, to, to_mac),
    };
    [&to_mac[..], &from_mac, &[0x08, ether_type], &payload].concat()
}

fn data(packet: &Packet) -> Vec<u8> {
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
