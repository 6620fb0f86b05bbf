use super::*;
use crate::routing::Frame;

const ID: WireId = WireId::Dst;

fn query(querier: usize, target: usize, hops: u8) -> QueryOrReply {
    QueryOrReply::Query { querier: addr(querier), target: addr(target), hops }
}

fn reply(querier: usize, target: usize) -> QueryOrReply {
    QueryOrReply::Reply { querier: addr(querier), target: addr(target) }
}

fn queries_and_replies_in(bytes: &[u8]) -> Vec<QueryOrReply> {
    match wire::decode(ID, bytes, &mut Vec::new()) {
        Ok(Head::Table(part)) => part.queries_and_replies,
        _ => Vec::new(),
    }
}

/// What a node sends on hearing a table with a query or a reply.
fn answer(
    node: &mut TestNode<SourceTracing>,
    from: usize,
    item: QueryOrReply,
    rows: &[Row],
) -> Vec<QueryOrReply> {
    node.receive(from, &datagrams(ID, &[item], rows, 1472)[0]);
    let effects = node.advance(millis(100));
    effects.messages().iter().flat_map(|message| queries_and_replies_in(&message.bytes)).collect()
}

#[test]
fn paper_is_silent_until_there_is_data_and_then_floods_once() {
    for path in PATHS {
        let mut net = network(ID, Profile::Paper, path, 4);
        net.line(0..4);
        net.run(secs(100));
        let ids = net.flow(0, 3, 40, millis(250));
        assert_eq!(net.log.delivered(&ids), 40);
        let sent: Vec<_> = (net.log.messages.iter())
            .map(|sent| {
                (sent.from, sent.message.kind, queries_and_replies_in(&sent.message.bytes)[0])
            })
            .collect();
        let queries = [(0, 0), (0, 17), (1, 16), (2, 15)];
        let queries = queries.map(|(from, hops)| (from, "query", query(0, 3, hops)));
        let replies = [3, 2, 1].map(|from| (from, "update", reply(0, 3)));
        assert_eq!(sent, [&queries[..], &replies].concat());
        assert_eq!(net.route(3, 0), Some(vec![3, 2, 1, 0]), "the query left the way back");
    }
}

#[test]
fn a_neighbour_with_a_route_saves_the_flood() {
    let mut net = network(ID, Profile::Paper, DataPath::Direct, 4);
    net.line(0..4);
    net.cut(0, 1);
    net.flow(1, 3, 1, secs(1));
    net.link(0, 1);
    net.log.clear();
    assert_eq!(net.trace(0, 3, secs(1)), Some(vec![0, 1, 2, 3]));
    net.run(secs(10));
    assert_eq!((net.log.count("query"), net.log.count("update")), (1, 1));
}

#[test]
fn a_query_is_forwarded_once_per_receive_timeout_while_hops_remain() {
    let mut node = lone(ID, 0);
    assert_eq!(answer(&mut node, 1, query(1, 9, 0), &[]), []);
    assert_eq!(answer(&mut node, 1, query(1, 8, 1), &[]), []);
    assert_eq!(answer(&mut node, 1, query(1, 9, 200), &[]), [query(1, 9, 16)]);
    node.advance(secs(4));
    assert_eq!(answer(&mut node, 2, query(2, 9, 17), &[]), []);
    node.advance(millis(400));
    assert_eq!(answer(&mut node, 2, query(2, 9, 17), &[]), [query(2, 9, 16)]);
}

#[test]
fn a_reply_is_repeated_only_if_it_is_news_and_the_querier_is_known() {
    let mut node = lone(ID, 0);
    assert_eq!(answer(&mut node, 1, reply(5, 8), &[(8, 1, 1)]), []);
    node.receive(2, &update(ID, &[(5, 1, 2)]));
    assert_eq!(answer(&mut node, 1, reply(5, 9), &[(8, 1, 1), (9, 2, 8)]), [reply(5, 9)]);
    assert_eq!(answer(&mut node, 3, reply(5, 9), &[(9, 1, 3)]), []);
    assert_eq!(node.next_hop(9), Some(3));
}

#[test]
fn only_a_longer_or_lost_route_is_announced() {
    let mut node = lone(ID, 0);
    for (rows, expected) in [
        (&[(2, 1, 1), (3, 2, 2)][..], 0),
        (&[(2, 1, 1), (3, 1, 1)], 0),
        (&[(2, 1, 1), (3, 2, 2)], 1),
        (&[(2, 1, 1)], 1),
    ] {
        node.receive(1, &update(ID, rows));
        assert_eq!(says(&mut node), vec!["update"; expected], "{rows:?}");
    }
}

#[test]
fn a_relay_searches_for_a_stranger_and_disowns_a_lost_destination() {
    let mut node = lone(ID, 0);
    assert_eq!(relay(&mut node, 1, 9).drops(), []);
    assert_eq!(says(&mut node), ["query", "query"]);
    assert_eq!(node.receive(2, &update(ID, &[(9, 1, 2)])).forwards()[0].0, Some(2));
    let frame = Frame::Packet(packet(1, 9, 1));
    let effects = node.event(Event::SendFailed { next_hop: addr(2), frame });
    assert_eq!((effects.drops(), says(&mut node)), (vec![DropReason::LinkBroken], vec!["update"]));
    assert_eq!(relay(&mut node, 1, 9).drops(), [DropReason::NoRoute]);
    assert_eq!(says(&mut node), ["update"]);
}

#[test]
fn floods_for_an_absent_host_keep_their_distance() {
    for (profile, reason, expected) in [
        (Profile::Paper, DropReason::Timeout, &[50, 50][..]),
        (Profile::Field, DropReason::NoRoute, &[6, 11, 21, 21, 21, 21]),
    ] {
        let mut net = network(ID, profile, DataPath::Kernel, 1);
        let ids = net.flow(0, 9, 45, millis(250));
        let is_flood = |item: &QueryOrReply| matches!(item, QueryOrReply::Query { hops: 1.., .. });
        let floods = net
            .log
            .messages
            .iter()
            .filter(|sent| queries_and_replies_in(&sent.message.bytes).iter().any(is_flood));
        let times: Vec<_> = floods.map(|sent| sent.at).collect();
        assert_eq!(times.len(), expected.len() + 1, "{times:?}");
        for (pair, &tenths) in times.windows(2).zip(expected) {
            assert!((pair[1] - pair[0]).abs_diff(millis(100 * tenths)) < millis(300), "{times:?}");
        }
        net.run(secs(30));
        assert!(ids.iter().all(|&id| net.log.drop_reason(id) == Some(reason)));
    }
}

#[test]
fn field_sends_only_hellos_while_there_is_no_data() {
    let mut net = network(ID, Profile::Field, DataPath::Kernel, 4);
    net.line(0..4);
    net.run(secs(30));
    net.link(0, 3);
    net.run(secs(30));
    assert_eq!(net.log.count("beacon"), net.log.messages.len());
}

#[test]
fn field_finds_a_way_round_a_lossy_link() {
    let mut net = network(ID, Profile::Field, DataPath::Kernel, 3);
    net.line(0..3);
    net.link_with(0, 2, Link::lossy(0.3));
    net.flow(0, 2, 600, millis(50));
    net.log.clear();
    net.flow(0, 2, 600, millis(50));
    let detours = net.log.deliveries.iter().filter(|each| each.path == [0, 1, 2]).count();
    assert!(detours >= 540, "{detours} of 600");
}

#[test]
fn figure_3_a_reply_is_read_only_by_nodes_that_know_the_querier() {
    let reply = [QueryOrReply::Reply { querier: addr(5), target: addr(2) }];
    let reply = datagrams(WireId::Dst, &reply, &[(2, 1, 1)], usize::MAX).remove(0);
    for (read_all_replies, knows_querier) in [(false, false), (false, true), (true, false)] {
        let common = Common::new(Profile::Paper);
        let dst = Dst { read_all_replies, ..Dst::new(Profile::Paper) };
        let mut node =
            TestNode::new(0, true, |setup| Box::new(SourceTracing::dst(&common, &dst, setup)));
        if knows_querier {
            node.receive(5, &update(WireId::Dst, &[]));
        }
        node.receive(1, &reply);
        assert_eq!(node.next_hop(2), (read_all_replies || knows_querier).then_some(1));
    }
}
