use super::*;
use crate::routing::{Context, DropReason, Event, LinkEvent, Protocol, Time, millis, secs};

/// Sends everything for node 9 or node 2 to the next node of a ring of three.
struct Ring {
    me: Addr,
    news: Vec<LinkEvent>,
}

impl Protocol for Ring {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        let next = addr((self.me.node_index() + 1) % 3);
        match event {
            Event::Start => [addr(2), addr(9)]
                .into_iter()
                .filter(|&to| to != self.me)
                .for_each(|to| cx.set_route(to, next)),
            Event::Packet(packet) if packet.destination == self.me => cx.deliver(packet),
            Event::Packet(packet) => cx.forward(next, packet),
            Event::SendFailed { frame: crate::routing::Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken);
            }
            Event::Link(_, news) => self.news.push(news),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

fn ring(path: DataPath) -> Network<Ring> {
    let mut net =
        Network::new(3, path, 1, |setup| Box::new(Ring { me: setup.address, news: vec![] }));
    net.line([0, 1, 2, 0]);
    net
}

#[test]
fn a_cut_is_reported_as_each_data_path_would() {
    for path in [DataPath::Direct, DataPath::Tunnel, DataPath::Kernel] {
        let mut net = ring(path);
        assert_eq!(net.trace(0, 2, secs(1)), Some(vec![0, 1, 2]));
        net.cut(1, 2);
        let id = net.send(0, 2);
        net.run(millis(400));
        assert_eq!(net.log.drop_reason(id), Some(DropReason::LinkBroken));
        let late = if path == DataPath::Direct { 0 } else { 2 };
        assert_eq!(net.protocol(1).news, [LinkEvent::Suspect, LinkEvent::Lost][..late]);
    }
}

#[test]
fn loops_are_seen_in_routes_and_in_packets() {
    let mut net = ring(DataPath::Kernel);
    let id = net.send(0, 9);
    net.run(secs(1));
    assert_eq!(net.log.loops, [(Time::ZERO, addr(9), vec![2, 0, 1])]);
    assert_eq!(net.log.revisits[0], [0, 1, 2, 0]);
    assert_eq!(net.log.drop_reason(id), Some(DropReason::TtlExpired));
}
