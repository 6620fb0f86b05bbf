//! Routes over links that work in one direction only.

use super::*;

const MODES: [(Profile, DataPath); 3] = [
    (Profile::Paper, DataPath::Direct),
    (Profile::Paper, DataPath::Tunnel),
    (Profile::Field, DataPath::Tunnel),
];

/// Each node of a chain reaches the next, and not the one before.
fn chains(
    (profile, path): (Profile, DataPath),
    one_way_links: bool,
    chains: &[&[usize]],
) -> Network<Dsr> {
    let mut net = network(6, path, 1, Config { one_way_links, ..Config::new(profile) });
    for link in chains.iter().flat_map(|chain| chain.windows(2)) {
        net.set_link(link[0], link[1], Some(Link::CLEAN));
    }
    net
}

/// Sends 40 packets, and returns the path of each that arrives.
fn paths(net: &mut Network<Dsr>, from: usize, to: usize) -> Vec<Vec<usize>> {
    let ids = net.flow(from, to, 40, millis(250));
    net.run(secs(5));
    ids.iter().filter_map(|&id| Some(net.log.delivery(id)?.path.clone())).collect()
}

#[test]
fn a_one_way_ring_carries_traffic_in_both_directions() {
    const RING: &[usize] = &[0, 1, 2, 3, 4, 0];
    for mode in MODES {
        let mut net = chains(mode, true, &[RING]);
        assert_eq!(paths(&mut net, 0, 2), vec![vec![0, 1, 2]; 40], "{mode:?}");
        assert_eq!(paths(&mut net, 2, 0), vec![vec![2, 3, 4, 0]; 40], "{mode:?}");
        assert_eq!((net.log.count("rerr"), net.log.rejections.len()), (0, 0), "{mode:?}");
        net.log.clear();
        net.run(secs(100));
        assert_eq!(net.log.messages.len(), 0, "{mode:?}");
        assert_eq!(paths(&mut chains(mode, false, &[RING]), 0, 2).len(), 0, "{mode:?}");
    }
}

#[test]
fn a_broken_link_is_reported_by_another_way() {
    for mode in MODES {
        let mut net = chains(mode, true, &[&[0, 1, 2, 5, 0], &[1, 3, 4, 2]]);
        assert_eq!(paths(&mut net, 0, 2), vec![vec![0, 1, 2]; 40], "{mode:?}");
        net.cut(1, 2);
        let after = paths(&mut net, 0, 2);
        assert!(net.log.count("rerr") > 0, "{mode:?}");
        assert!(after.ends_with(&vec![vec![0, 1, 3, 4, 2]; 16]), "{mode:?}: {after:?}");
    }
}

/// Only acknowledgements cross the link that breaks.
#[test]
fn a_broken_way_back_is_replaced_without_a_loss() {
    for mode in MODES {
        let mut net = chains(mode, true, &[&[0, 1, 2, 0], &[2, 3, 4, 0]]);
        // Finding the other way takes longer than `field` lets a packet wait.
        net.link_config.link_max_wait = secs(60);
        paths(&mut net, 0, 1);
        assert_eq!(net.log.drops.len(), 0);
        net.cut(2, 0);
        assert_eq!(paths(&mut net, 0, 1).len(), 40, "{mode:?}");
        net.log.clear();
        assert_eq!(paths(&mut net, 0, 1).len(), 40, "{mode:?}");
        assert_eq!(net.log.forwards.len(), 40, "{mode:?}: nothing is sent twice any more");
    }
}

#[test]
fn a_lost_hop_is_repeated_and_a_repeated_one_is_relayed_once() {
    for (lossy, back) in [((0, 1), false), ((1, 0), true)] {
        let mut net = chains(MODES[0], true, &[&[0, 1, 2, 1, 0]]);
        paths(&mut net, 0, 2);
        net.log.clear();
        net.set_link(lossy.0, lossy.1, None);
        let id = net.send(0, 2);
        net.run(millis(100));
        assert_eq!(net.log.delivery(id).is_some(), back);
        net.link(0, 1);
        net.run(secs(5));
        let mut senders = Vec::from_iter(net.log.forwards.iter().map(|&(node, ..)| node));
        senders.sort_unstable();
        assert_eq!((senders, net.log.delivered(&[id])), (vec![0, 0, 1], 1));
    }
}

#[test]
fn a_target_that_cannot_answer_floods_once_for_each_request() {
    let mut net = chains(MODES[0], true, &[&[0, 1, 3], &[0, 2, 3]]);
    assert_eq!(paths(&mut net, 0, 3).len(), 0);
    assert_eq!(sent(&net, 3, "rreq").len(), sent(&net, 1, "rreq").len());
    assert!(!sent(&net, 3, "rreq").is_empty());
}

#[test]
fn a_carried_reply_must_lead_from_the_target_to_the_initiator() {
    let decoded = |reply: &[usize]| {
        let request = Request { reply: Some(path(reply).into()), ..request(7, &[3, 4], 0) };
        Control::decode(&request.encode()).map(|it| it == Control::Request(request))
    };
    assert_eq!(decoded(&[0, 1, 3]), Ok(true));
    assert!(decoded(&[0, 1, 2]).is_err());
}

/// `field`'s cache forgets a path after 3 s.
#[test]
fn a_steady_flow_needs_no_further_search_for_its_acknowledgements() {
    let mut net = chains(MODES[2], true, &[&[0, 1, 2, 3, 0]]);
    net.flow(0, 2, 8, millis(250));
    net.log.clear();
    assert_eq!((paths(&mut net, 0, 2).len(), net.log.count("rreq")), (40, 0));
}
