//! Loop freedom, checked by the harness after every change of a route.

use super::*;
use crate::routing::harness::{Churn, Link, Restarts};
use crate::routing::{millis, secs};

/// Unlike the conformance test, this forbids loops amid restarts too, and lets sequence numbers wrap.
#[test]
fn no_loop_forms_amid_breaks_losses_reordering_and_restarts() {
    let delivered = std::cell::Cell::new(0);
    Churn::check(60, 4..11, 400, Restarts::Sometimes, |churn| {
        let (seed, count) = (churn.seed, churn.nodes);
        let path = [DataPath::Kernel, DataPath::Tunnel][seed as usize % 2];
        let mut net = Network::new(count, path, seed, move |setup| {
            Box::new(match seed % 3 {
                0 => Aodv::tactical(&tactical_defaults(Profile::Field), setup),
                _ => Aodv::new(&field(), setup),
            })
        });
        net.forbid_loops = true;
        net.line(0..count);
        let first_number = [0, 1000, u32::MAX - 20][(seed / 6 % 3) as usize];
        (0..count).for_each(|node| net.node_mut(node).protocol.sequence = first_number);
        churn.play(&mut net);
        delivered.set(delivered.get() + net.log.deliveries.len());
    });
    assert!(delivered.get() > 10_000, "only {delivered:?} packets arrived");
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
