//! A mesh with a key.

use super::*;
use crate::node::events::kind;
use crate::node::services::sessions::Keys;
use crate::routing::wire::{self, WireId};

fn keyed(count: usize) -> Mesh {
    Mesh::in_line(count, |_, host| host.keys = Some(Keys::numbered(&[1])))
}

fn plaintext() -> Option<Keys> {
    Some(Keys { encrypts: false, ..Keys::numbered(&[1]) })
}

#[test]
fn a_recording_is_worthless_after_a_minute() {
    let mut mesh = keyed(3);
    mesh.settle(0, 2);
    mesh.cut(0, 1);
    mesh.datagrams.clear();
    let missed = |mesh: &Mesh| {
        let all = mesh.datagrams.iter().filter(|it| it.from == addr(1) && it.to.is_none());
        Vec::from_iter(all.cloned())
    };
    mesh.until(|mesh| missed(mesh).len() >= 3);
    let mut recording = missed(&mesh).into_iter();
    mesh.crash(1);
    let counts =
        |mesh: &Mesh| ["message_received", kind::CHALLENGE].map(|it| mesh.hosts[0].count(it));
    let [received, _] = counts(&mesh);
    mesh.inject(0, recording.next().unwrap());
    assert_eq!(counts(&mesh)[0], received + 1);
    mesh.run(secs(60));
    let [received, challenges] = counts(&mesh);
    recording.for_each(|datagram| mesh.inject(0, datagram));
    mesh.run(millis(100));
    assert!(counts(&mesh)[0] == received && counts(&mesh)[1] > challenges);
}

#[test]
fn sessions_last_without_a_further_handshake_even_in_a_silent_mesh() {
    for protocol in ["mdsdv", "aodv", "dsr"] {
        let mut mesh = keyed(4);
        (0..4).for_each(|at| mesh.restart(at, |host| host.choice.proto = Some(protocol.into())));
        mesh.run(secs(10));
        let challenges = mesh.count(kind::CHALLENGE);
        for _ in 0..20 {
            mesh.run(secs(47));
            let took = mesh.settle(0, 3);
            assert!(took < millis(500), "{protocol}: {took:?}");
        }
        mesh.run(secs(1));
        assert!(mesh.arrivals.iter().all(|arrivals| arrivals.len() == 1), "{protocol}");
        assert_eq!(mesh.count(kind::CHALLENGE), challenges, "{protocol}");
    }
}

#[test]
fn the_first_request_to_a_stranger_is_not_lost() {
    let mut mesh = Mesh::new(3, 1, |_, host| {
        (host.choice.proto, host.keys) = (Some("aodv".into()), Some(Keys::numbered(&[1])))
    });
    mesh.link(1, 2);
    mesh.run(secs(60));
    mesh.link(0, 1);
    assert!(mesh.carries(0, 1, 100));
}

#[test]
fn nothing_can_be_read_on_the_air_under_any_protocol() {
    for protocol in crate::protocols::ALL.iter().filter(|it| !it.is_oracle()) {
        let mut mesh = Mesh::in_line(3, |_, host| {
            (host.choice.proto, host.keys) =
                (Some(protocol.name.into()), Some(Keys::numbered(&[1])));
            host.name = "xxxxxxxx".into();
        });
        mesh.settle(0, 2);
        mesh.drive(0, |node, now| _ = node.look(now, None));
        assert!(mesh.carries(0, 2, 500), "{}", protocol.name);
        for datagram in &mesh.datagrams {
            assert!(wire::body(WireId::Sealed, &datagram.bytes).is_ok());
            assert!(!datagram.bytes.windows(8).any(|it| it == b"xxxxxxxx"));
        }
    }
}

#[test]
fn the_key_is_changed_without_a_loss() {
    for protocol in ["mdsdv", "aodv", "dsr"] {
        let mut mesh = keyed(3);
        (0..3).for_each(|at| mesh.restart(at, |host| host.choice.proto = Some(protocol.into())));
        mesh.settle(0, 2);
        for secrets in [&[1, 2][..], &[2, 1], &[2]] {
            for host in 0..3 {
                mesh.change(host, |host| host.keys = Some(Keys::numbered(secrets)));
                assert!(mesh.carries(0, 2, 100) && mesh.carries(2, 0, 100), "{protocol}");
            }
            mesh.until(|mesh| {
                let now = mesh.now();
                let reports = mesh.node(0).look(now, None).0;
                mesh.drive(0, |_, _| {});
                let wanted = Keys::numbered(secrets).fingerprints();
                reports.iter().filter(|report| report.keys == wanted).count() == 2
            });
        }
        assert_eq!(mesh.count("unauthenticated"), 0);
    }
}

#[test]
fn a_node_with_another_key_or_none_is_kept_out_and_both_sides_name_the_cause() {
    for (keys, causes) in [
        (Some(Keys::numbered(&[2])), ["another key"; 2]),
        (None, ["it has no key", "it uses a key"]),
        (plaintext(), ["it runs with --plaintext", "it encrypts"]),
    ] {
        let mut mesh = keyed(2);
        mesh.restart(1, |host| host.keys = keys);
        mesh.run(secs(30));
        let says = |mesh: &mut Mesh, host: usize| {
            mesh.problems(host).iter().any(|it| it.contains(causes[host]))
        };
        assert!(says(&mut mesh, 0) && says(&mut mesh, 1), "{causes:?}");
        assert!(mesh.routes(1).is_empty());
        mesh.change(1, |host| host.keys = Some(Keys::numbered(&[1])));
        assert!(mesh.settle(0, 1) < secs(3));
        assert!(!says(&mut mesh, 0) && !says(&mut mesh, 1));
    }
}

#[test]
fn what_is_meant_for_the_link_does_not_go_to_a_gateway() {
    let mut mesh = keyed(2);
    mesh.change(1, |host| {
        host.announce = ["0.0.0.0/0", "::/0"].map(|it| it.parse().unwrap()).into()
    });
    mesh.settle_at(0, [198, 51, 100, 1].into(), 1);
    for ends in [["0.0.0.0", "255.255.255.255"], ["fe80::1", "fe80::2"]] {
        let [from, to] = ends.map(|it| it.parse().unwrap());
        let number = mesh.send_as(0, from, to);
        mesh.run(secs(1));
        assert_eq!(mesh.arrivals[number], []);
    }
}

#[test]
fn with_plaintext_the_kernel_forwards() {
    let mut mesh = Mesh::in_line(3, |_, host| host.keys = plaintext());
    mesh.settle(0, 2);
    assert_eq!(mesh.count(kind::DATA), 0);
}

/// The harness fails on any datagram that IP would have to fragment.
#[test]
fn a_full_packet_takes_one_frame_unless_some_radio_cannot_carry_it() {
    for (mtus, fits, frames) in [
        ([1602; 4], 1500, 3),
        ([1602, 1602, 1602, 1500], 1398, 3),
        ([1500, 900, 1500, 1500], 1398, 4),
    ] {
        let mut mesh = Mesh::in_line(4, |at, host| {
            (host.keys, host.mtu) = (Some(Keys::numbered(&[1])), mtus[at])
        });
        mesh.settle(0, 3);
        mesh.run(secs(30));
        let to_node = mesh.hosts[0].routes.values().filter_map(|target| target.mtu).min();
        assert_eq!(to_node, Some(fits));
        let before = mesh.count(kind::DATA);
        assert!(mesh.carries(0, 3, fits as usize));
        assert_eq!(mesh.count(kind::DATA) - before, frames);
        assert!(mesh.carries(0, 3, 1500));
    }
}
