use super::*;
use crate::routing::wire::{HEADER_LEN, encode};

fn names() -> Names {
    Names::new(Addr::of_node(0), Rng::new(1))
}

fn body(item: &Item) -> Vec<u8> {
    encode(WireId::Names, item).split_off(HEADER_LEN)
}

#[test]
fn a_name_is_repeated_rarely() {
    let (mut names, probes) = (names(), (0..120).map(|probe| Time::ZERO + secs(30 * probe)));
    assert_eq!(probes.filter_map(|now| names.tell(now, false)).count(), 3);
}

#[test]
fn an_answer_cannot_replace_what_the_owner_has_said() {
    let (mut names, owner) = (names(), Addr::of_node(1));
    names.want(Time::ZERO, owner);
    names.learn(Time::ZERO, owner, "pi".parse().unwrap());
    let answer = body(&Item::Answer(owner, "x".parse().unwrap()));
    assert_eq!(answer, [1, 10, 77, 0, 2, 1, b'x']);
    assert_eq!(body(&Item::Request(vec![owner])), [0, 1, 10, 77, 0, 2]);
    names.receive(Time::ZERO, &answer).unwrap();
    assert_eq!(names.get(Time::ZERO, owner).unwrap().as_str(), "pi");
}

#[test]
fn invented_names_and_requests_stay_within_bounds() {
    let mut names = names();
    for node in (1..5000).map(Addr::of_node) {
        names.learn(Time::ZERO, node, Name::lossy(&[b'x'; 999]));
        names.receive(Time::ZERO, &body(&Item::Request(vec![node, Addr(node.0 + 9000)]))).unwrap();
    }
    assert_eq!([names.known.len(), names.wanted.len()], [MAX_NAMES, MAX_WANTED]);
    let sizes = names.tick(Time::ZERO + secs(2), 520).map(|datagram| datagram.len());
    assert_eq!(Vec::from_iter(sizes), [517, 486]);
}
