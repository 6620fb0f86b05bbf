//! Links that are bad without being broken, and a crowded channel.

use crate::support::*;

tests! {
    a_clean_detour_beats_a_lossy_link for ["mdsdv", "dsdv", "best"],
    a_link_that_loses_unicasts_is_left_for_good for ["mdsdv", "aodv", "dsr"],
    a_one_way_link_is_not_used for ["mdsdv", "aodv", "dsr"],
    a_new_next_hop_replaces_the_route_in_one_step,
    a_quiet_flow_loses_nothing_to_a_cut for ["mdsdv", "aodv", "dsdv", "best"],
    forty_nodes_on_a_slow_lossy_channel_stay_quiet for ["mdsdv", "aodv"],
}

fn a_clean_detour_beats_a_lossy_link(protocol: &str) {
    let lab = Lab::up(&format!("ring:3 --proto {protocol}"));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    lab.order("link 0 2 --loss 30");
    within(secs(60), "the detour is taken, and the link is shown as costly", || {
        let cost = lab[0].row("neighbours", "address", "10.77.0.3")["cost"].as_f64();
        flow.stream(30) == 30 && flow.hops == 2 && cost.is_some_and(|cost| cost > 2.0)
    });
}

fn a_link_that_loses_unicasts_is_left_for_good(protocol: &str) {
    let lab = Lab::up(&format!("ring:3 --proto {protocol}"));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    lab.order("link 0 2 --unicast-loss 80");
    within(secs(60), "the flow takes the detour", || flow.stream(50) == 50 && flow.hops == 2);
    // Ten seconds hold many hellos, each of which might tempt it back.
    let on_detour = (0..50).filter(|_| flow.stream(20) >= 19 && flow.hops == 2).count();
    assert!(on_detour >= 45, "the flow kept to the detour for {on_detour} of 50 spells");
}

fn a_one_way_link_is_not_used(protocol: &str) {
    let lab = Lab::up(&format!("ring:3 --proto {protocol}"));
    lab.order("cut 0 2 --one-way");
    for mut flow in [lab.flow(0, 2), lab.flow(2, 0)] {
        eventually("the detour is taken", || {
            flow.settle();
            flow.hops == 2
        });
    }
}

fn a_new_next_hop_replaces_the_route_in_one_step() {
    let lab = Lab::up("ring:4 --set link_timeout=2s");
    let mut flow = lab.flow(0, 2);
    flow.settle();
    eventually("there is a standby route", || {
        let routes = lab[0].ask("routes");
        let rows = routes.as_array().unwrap().iter();
        rows.filter(|route| route["destination"] == "10.77.0.3").count() == 2
    });
    let (deleted, old) = (lab[0].watch_deletions(), lab[0].next_hop(address(2)).unwrap());
    lab.order(&format!("cut 0 {old}"));
    flow.settle();
    assert!(lab[0].next_hop(address(2)).is_some_and(|new| new != old));
    assert!(deleted().iter().all(|prefix| prefix.addr() != address(2)));
}

fn a_quiet_flow_loses_nothing_to_a_cut(protocol: &str) {
    let lab = Lab::up(&format!("ring:4 --proto {protocol}"));
    lab.flow(0, 2).settle();
    let mut flow = lab.flow(0, 2);
    let trickle = |flow: &mut Flow, count| {
        for _ in 0..count {
            flow.send();
            flow.listen(millis(200));
        }
    };
    trickle(&mut flow, 10);
    lab.order(&format!("cut 0 {}", lab[0].next_hop(address(2)).unwrap()));
    trickle(&mut flow, 10);
    flow.await_arrivals(0);
}

fn forty_nodes_on_a_slow_lossy_channel_stay_quiet(protocol: &str) {
    let files = Host::new();
    let place = |node| format!("$node_({node}) set X_ {node}\n$node_({node}) set Y_ 0\n");
    files.write("crowd.ns", &(0..40).map(place).collect::<String>());
    let crowd = files.path("crowd.ns");
    let lab = Lab::up(&format!("{} --proto {protocol} --channel dcf --loss 10", crowd.display()));
    let mut flows = [0, 1, 2, 3, 4].map(|node| lab.flow(node, 39 - node));
    let airtime = || {
        let status = lab.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        // At 1 Mb/s, with the preamble and contention.
        let micros = nodes.map(|node| {
            8.0 * node["bytes"].as_f64().unwrap() + 730.0 * node["frames"].as_f64().unwrap()
        });
        (micros.sum::<f64>() / 1e6, status["uptime_s"].as_f64().unwrap())
    };
    within(secs(120), "every flow has a route", || {
        flows.iter_mut().all(|flow| {
            flow.send();
            flow.listen(millis(100));
            flow.latest_arrived()
        })
    });
    let (before, mut arrived) = (airtime(), 0);
    for turn in 0..150 {
        let flow = &mut flows[turn % 5];
        flow.send();
        flow.listen(millis(100));
        arrived += usize::from(flow.latest_arrived());
    }
    let after = airtime();
    let share = (after.0 - before.0) / (after.1 - before.1);
    assert!(arrived >= 90 && share < 0.3, "{arrived} of 150 arrived, in {share} of the air");
}
