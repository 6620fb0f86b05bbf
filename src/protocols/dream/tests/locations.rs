//! Who hears of a node, and how often.

use super::super::table::MAX_LOCATIONS;
use super::*;

/// The reach of each update that a node sends as it moves east for 15 s.
fn reaches(profile: Profile, speed: f64) -> Vec<Reach> {
    let (mut node, mut sent) = (lone(profile, Model::Spreading), Vec::new());
    for tick in 1..=75 {
        node.event(Event::Position(Some(fix(speed * 0.2 * f64::from(tick), 0.0, speed, 0.0))));
        let effects = node.advance(millis(200));
        sent.extend(effects.messages().iter().flat_map(|message| updates_in(&message.bytes)));
    }
    sent.iter().map(|update| update.reach).collect()
}

#[test]
fn the_faster_a_node_moves_the_more_it_says() {
    let counts = [0.0, 5.2, 13.0, 26.0].map(|speed| reaches(Profile::Paper, speed).len());
    assert_eq!(counts, [0, 3, 7, 15]);
    let mut expected = vec![Reach::Short(125); 15];
    expected[12] = Reach::Long;
    assert_eq!(reaches(Profile::Paper, 26.0), expected);
}

#[test]
fn as_published_a_network_at_rest_is_silent_and_forgets_nobody() {
    let mut net = network_with(wide(), &line(4, 200.0));
    net.run(secs(1000));
    assert_eq!(net.log.messages.len(), 0);
    assert_eq!(net.trace(0, 3, secs(1)), Some(vec![0, 1, 2, 3]));
    assert!(senders(&net, Mode::Flood).is_empty());

    // The long update that is overdue goes as soon as the node moves, however little.
    net.set_fix(0, Some(fix(0.1, 0.0, 1.0, 0.0)));
    net.run(secs(1));
    assert_eq!(net.log.count("location"), 4);

    let mut net = network_with(Config { updates_at_rest: true, ..wide() }, &line(4, 200.0));
    net.run(secs(23));
    assert!(net.log.count("location") >= 4 * 4);
}

#[test]
fn a_short_update_dies_near_its_origin() {
    let mut net = network(Profile::Paper, &line(8, 100.0));
    net.set_fix(0, Some(fix(30.0, 0.0, 5.0, 0.0)));
    net.run(secs(1));
    let has_news =
        |node| net.protocol(node).table.get(addr(0)).unwrap().motion.unwrap().speed() > 0.0;
    assert_eq!(Vec::from_iter((1..8).filter(|&node| has_news(node))), [1, 2, 3]);
    assert_eq!(net.log.count("location"), 2);
}

#[test]
fn a_node_at_rest_speaks_about_once_a_minute_however_its_fix_jitters() {
    let mut node = lone(Profile::Field, Model::Spreading);
    node.advance(secs(60));
    let (mut sent, mut rng) = (0, crate::routing::Rng::new(1));
    for _ in 0..600 {
        let [x, y] = [8.0, 8.0].map(|most| rng.uniform(-most, most));
        node.event(Event::Position(Some(fix(x, y, 0.4, 0.0))));
        sent += node.advance(secs(1)).messages().len();
    }
    assert!((10..=14).contains(&sent), "{sent} messages in ten minutes");
}

#[test]
fn a_stop_and_a_lost_fix_are_announced_at_once() {
    let mut net = network(Profile::Field, &line(3, 200.0));
    let known = |net: &Network<Dream>, to| net.protocol(to).table.get(addr(0)).unwrap().motion;
    for speed in [5.0, 0.0] {
        net.set_fix(0, Some(fix(30.0, 0.0, speed, 0.0)));
        net.run(millis(200));
        assert_eq!(known(&net, 1).unwrap().speed(), speed);
    }
    net.set_fix(0, None);
    net.run(millis(200));
    assert_eq!(known(&net, 2), None);
}

#[test]
fn a_flapping_fix_is_rate_limited() {
    let (mut node, mut sent) = (lone(Profile::Field, Model::Spreading), 0);
    for tick in 0..1000 {
        node.event(Event::Position((tick % 2 == 1).then(|| fix(0.0, 0.0, 0.0, 0.0))));
        sent += node.advance(millis(10)).messages().len();
    }
    assert!(sent <= 13, "{sent} messages in ten seconds");
}

#[test]
fn serials_order_updates_across_a_wrap_and_ages_across_a_restart() {
    let mut node = lone(Profile::Field, Model::Spreading);
    let mut held_after = |sequence, age_ms| {
        let mut update = update(Model::Spreading, 5, sequence, fix(0.0, 0.0, 0.0, 0.0));
        update.location.age_ms = age_ms;
        node.advance(secs(1));
        tell(&mut node, 1, update);
        node.protocol.table.get(addr(5)).unwrap().sequence
    };
    assert_eq!(held_after(u32::MAX, 0), u32::MAX);
    assert_eq!(held_after(1, 0), 1);
    assert_eq!(held_after(0, 0), 1, "a straggler");
    assert_eq!(held_after(3 << 30, 0), 3 << 30, "a new life");
    assert_eq!(held_after(2, 1500), 3 << 30, "a straggler from the old one");
}

#[test]
fn in_a_crowd_few_repeat_a_routine_update() {
    let repeats = |profile| {
        let mut net = network(profile, &line(30, 5.0));
        net.set_fix(0, None);
        net.run(millis(200));
        let updates = net.log.messages.iter().flat_map(|sent| updates_in(&sent.message.bytes));
        updates.filter(|update| update.location.node == addr(0)).count()
    };
    assert_eq!(repeats(Profile::Paper), 30);
    assert!(repeats(Profile::Field) <= 8);
}

#[test]
fn invented_nodes_crowd_out_only_each_other() {
    let mut node = lone(Profile::Field, Model::Spreading);
    let of = |index| update(Model::Spreading, index, 1, fix(0.0, 0.0, 0.0, 0.0));
    for index in 10..40_000 {
        tell(&mut node, if index % 400 == 0 { 1 } else { 2 }, of(index));
    }
    let table = &node.protocol.table;
    assert_eq!(table.iter().count(), MAX_LOCATIONS);
    assert!((400..40_000).step_by(400).all(|index| table.get(addr(index)).is_some()));
}
