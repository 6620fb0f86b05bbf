//! Loop freedom, checked by the harness after every change of a route.

use super::*;
use crate::routing::harness::Link;
use crate::routing::{Rng, millis, secs};

/// Unlike the conformance test, this forbids loops amid restarts too, and lets routes expire and
/// sequence numbers wrap.
fn churn(seed: u64) {
    let mut rng = Rng::new(seed);
    let count = 4 + rng.below(7) as usize;
    let path = [DataPath::Kernel, DataPath::Tunnel][seed as usize % 2];
    let tactical = seed.is_multiple_of(3);
    println!("seed {seed}");
    let mut net = Network::new(count, path, seed, move |setup| {
        Box::new(match tactical {
            true => Aodv::tactical(&tactical_defaults(Profile::Field), setup),
            false => Aodv::new(&field(), setup),
        })
    });
    net.forbid_loops = true;
    net.line(0..count);
    let first_number = [0, 1000, u32::MAX - 20][rng.below(3) as usize];
    (0..count).for_each(|node| net.node_mut(node).protocol.sequence = first_number);
    let pair = |rng: &mut Rng| {
        let a = rng.below(count as u64) as usize;
        (a, (a + 1 + rng.below(count as u64 - 1) as usize) % count)
    };
    let mut flows = [(); 3].map(|()| pair(&mut rng));
    for _ in 0..300 {
        let (a, b) = pair(&mut rng);
        match rng.below(20) {
            0..6 => net.cut(a, b),
            6..9 => net.link_with(a, b, Link { jitter: millis(100), ..Link::lossy(0.2) }),
            9 => net.link(a, b),
            10 => net.set_link(a, b, Some(Link::CLEAN)),
            11 => net.restart(a),
            12 => net.node_mut(a).backlog = rng.below(2) as usize * 20,
            13 => net.run(rng.up_to(secs(12))),
            14 | 15 => flows[a % 3] = (a, b),
            _ => _ = net.send(a, b),
        }
        flows.iter().for_each(|&(from, to)| _ = net.send(from, to));
        net.run(rng.up_to(millis(400)));
    }
    assert!(net.log.deliveries.len() > 50, "too little happened");
}

#[test]
fn no_loop_forms_amid_breaks_losses_reordering_and_restarts() {
    (0..60).for_each(churn);
}

/// By the RFC without its long wait, node 0 would offer node 1 the route that runs through 1.
#[test]
fn a_restart_that_nobody_heard_of_leaves_no_loop() {
    let mut net = network(field(), DataPath::Kernel, 5);
    net.line([0, 4, 1, 2, 3]);
    settle(&mut net);
    net.flow(0, 3, 5, millis(100));
    net.cut(4, 1);
    net.cut(1, 2);
    net.run(millis(1));
    net.link(4, 1);
    net.set_link(1, 4, Some(Link { loss: 1.0, ..Link::CLEAN }));
    net.restart(1);
    net.run(secs(1));
    net.link(0, 1);
    net.send(1, 3);
    net.run(secs(1));
    assert_eq!((net.next_hop(0, 3), net.next_hop(4, 3)), (Some(4), Some(1)));
    assert_eq!(net.next_hop(1, 3), None);
}
