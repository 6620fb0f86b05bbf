//! A mesh with a key.

use super::*;
use crate::node::events::kind;

const OLD: &str = "the secret of last year";

fn keyed(count: usize) -> Mesh {
    Mesh::in_line(count, |_, host| host.keys = Some(OLD))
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
    assert!(counts(&mesh)[0] == received && counts(&mesh)[1] > challenges);
}

#[test]
fn sessions_are_renewed_without_a_loss_even_in_a_silent_mesh() {
    for protocol in ["mdsdv", "aodv", "dsr"] {
        let mut mesh = keyed(4);
        (0..4).for_each(|at| mesh.restart(at, |host| host.choice.proto = Some(protocol.into())));
        mesh.run(secs(10));
        for _ in 0..20 {
            mesh.run(secs(47));
            let took = mesh.settle(0, 3);
            assert!(took < millis(500), "{protocol}: {took:?}");
        }
        mesh.run(secs(1));
        assert!(mesh.arrivals.iter().all(|arrivals| arrivals.len() == 1), "{protocol}");
    }
}

#[test]
fn a_node_with_another_key_or_none_is_kept_out_and_told_apart() {
    for (keys, complaint) in [(Some("another"), "unauthenticated"), (None, "keyed")] {
        let mut mesh = keyed(2);
        mesh.restart(1, |host| host.keys = keys);
        mesh.run(secs(30));
        assert!(mesh.routes(0).is_empty() && mesh.routes(1).is_empty());
        assert!(mesh.hosts[0].count("unauthenticated") > 0 && mesh.hosts[1].count(complaint) > 0);
    }
}
