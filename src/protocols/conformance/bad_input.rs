//! Real messages, damaged in every way that a network or a faulty neighbour might.

use bytes::Bytes;

use super::{ALL, Subject, grid, line, network};
use crate::routing::harness::{DataPath, Network, addr, packet};
use crate::routing::{Addr, Event, Frame, Packet, Profile, Rejection, Rng, millis, secs, wire};

/// No protocol may list more routes than this for what one neighbour has told it.
const MOST_ROWS: usize = 20_000;

/// Has a network find routes, lose a link and lose a node, so that it uses most of its messages.
pub(super) fn exercise(net: &mut Network) {
    let last = net.len() - 1;
    net.run(secs(3));
    for trouble in [
        |_: &mut Network| {},
        |net: &mut Network| net.cut(1, 2),
        |net: &mut Network| net.restart(1),
    ] {
        trouble(net);
        net.flow(0, last, 4, millis(250));
        net.flow(last, 0, 2, millis(250));
        net.flow(0, 2, 2, millis(250));
    }
}

fn damage(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.below(4) {
        let at = rng.below(bytes.len() as u64) as usize;
        let mut overwrite =
            |with: &[u8]| bytes[at..].iter_mut().zip(with).for_each(|(a, b)| *a = *b);
        match rng.below(8) {
            0 => overwrite(&[rng.bits() as u8]),
            1 => overwrite(&[rng.below(8) as u8]),
            2 => overwrite(&[[0, 0x7f, 0x80, 0xff][rng.below(4) as usize]; 4]),
            3 => overwrite(&[251 + rng.below(3) as u8, 255, 255, 255, 255]),
            4 => overwrite(&addr(rng.below(8) as usize).0.to_be_bytes()),
            5 => bytes.truncate(at),
            6 => bytes.extend_from_within(at..),
            _ => bytes.extend((0..rng.below(40)).map(|_| rng.bits() as u8)),
        }
    }
    bytes
}

fn pick<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a T {
    &items[rng.below(items.len() as u64) as usize]
}

/// Nothing panics, and the harness finds the contract kept.
pub(super) fn damaged_input_is_harmless(subject: &Subject) {
    for (profile, path) in subject.modes() {
        let mut net = network(subject.blueprint(profile), path, 1, &grid(6, 3, 200.0));
        exercise(&mut net);
        let log = std::mem::take(&mut net.log);
        let mut packets: Vec<_> = log.forwards.into_iter().map(|(_, _, packet)| packet).collect();
        packets.push(packet(0, 5, 0));
        let rng = &mut Rng::new(path as u64);
        for round in 0..4000 {
            let to = rng.below(6) as usize;
            let from = addr((to + 1 + rng.below(5) as usize) % 6);
            let model = &pick(rng, &log.messages).message;
            let mut bytes = damage(rng, &model.bytes);
            if round % 500 == 0 {
                bytes.resize_with(65_507, || rng.bits() as u8);
            }
            let (ttl, broadcast) = (*pick(rng, &[0, 1, 1, 2, 35, 255]), rng.chance(0.7));
            net.event(to, Event::Message { from, ttl, broadcast, bytes: &bytes });
            if path != DataPath::Kernel {
                let model = pick(rng, &packets).clone();
                let header = damage(rng, &model.header).into();
                let packet = Packet { header, previous_hop: Some(from), ..model };
                if net.overhearing && net.protocol(to).interests().overhearing {
                    for frame in [Frame::Message(&bytes), Frame::Packet(&packet)] {
                        net.event(to, Event::Overheard { from, to: addr(6), frame });
                    }
                }
                net.event(to, Event::Packet(packet));
            }
            net.run(millis(5));
            net.log.clear();
        }
        net.run(secs(60));
    }
}

/// Another protocol on the same port, or another version of this one, is counted and ignored.
pub(super) fn strangers_are_rejected(subject: &Subject) {
    if subject.descriptor.port != wire::PORT {
        return;
    }
    for other in ALL.iter().filter(|other| other.port == wire::PORT) {
        let mut theirs = network((other.configure)(Profile::Field), DataPath::Tunnel, 1, &line(3));
        theirs.flow(0, 2, 4, millis(250));
        let mut ours = subject.field(DataPath::Tunnel, 1, &line(1));
        for sent in &theirs.log.messages {
            let mut bytes = sent.message.bytes.to_vec();
            let expected = if other.name == subject.descriptor.name {
                bytes[1] += 1;
                Rejection::OtherVersion(bytes[1])
            } else {
                Rejection::OtherProtocol(bytes[2])
            };
            ours.inject(1, 0, &bytes);
            assert_eq!(ours.log.rejections.pop(), Some((0, expected)), "{}", other.name);
        }
        assert!(ours.node(0).neighbours(ours.now()).is_empty());
        assert!(ours.node(0).routes.is_empty());
    }
}

/// Node 3 repeats its own messages to node 2, with ever new addresses for the nodes behind it.
pub(super) fn invented_destinations_are_bounded(subject: &Subject) {
    let mut net = subject.field(subject.real_paths()[0], 1, &line(7));
    net.cut(0, 1);
    net.run(secs(3));
    net.flow(6, 1, 4, millis(250));
    net.flow(1, 5, 4, millis(250));
    let is_behind = |bytes: &[u8]| (4..7).any(|node| bytes == addr(node).0.to_be_bytes());
    let models: Vec<Bytes> = (net.log.messages.iter())
        .filter(|sent| sent.from == 3 && sent.message.bytes.windows(4).any(is_behind))
        .map(|sent| sent.message.bytes.clone())
        .collect();
    for (round, model) in models.iter().cycle().take(30_000).enumerate() {
        let mut bytes = model.to_vec();
        for at in (0..model.len().saturating_sub(3)).filter(|&at| is_behind(&model[at..at + 4])) {
            let Addr(invented) = addr(256 + 8 * round + usize::from(model[at + 3]));
            bytes[at..at + 4].copy_from_slice(&invented.to_be_bytes());
        }
        net.inject(3, 2, &bytes);
        if round % 1000 == 0 {
            net.run(millis(50));
            net.log.clear();
        }
    }
    let rows = net.node(2).routes(net.now()).len().max(net.node(2).routes.len());
    assert!(rows <= MOST_ROWS, "{rows} routes");
    net.link(0, 1);
    net.flow(2, 0, 40, millis(250));
    assert_eq!(net.trace(2, 0, secs(1)), Some(vec![2, 1, 0]), "a newcomer is learnt");
}
