//! The radio and the MAC against figures worked out by hand, under a protocol that adds nothing.

use clap::Parser;

use super::connectivity::{Reach, ShortestPaths};
use super::*;
use crate::routing::Addr;
use crate::routing::link::LinkConfig;
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Context, DropReason, Event, Frame, Profile, Protocol, Time};
use crate::scenario::Scenario;
use crate::scenario::metrics::Metrics;
use crate::scenario::{Flow, Movement, Point, Switch, Track, Traffic};

struct OneHop(Addr);

impl Protocol for OneHop {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Packet(packet) if packet.destination == self.0 => cx.deliver(packet),
            Event::Packet(packet) => cx.forward(packet.destination, packet),
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken)
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

fn job(flags: &str) -> Job {
    Job::parse_from(flags.split_whitespace())
}

/// Ten seconds of nodes on a line, with 512-byte flows.
fn layout(places: &[f64], pairs: &[(u32, u32)], interval: f64) -> Scenario {
    let tracks = places.iter().map(|&x| Track::at_rest(Point::flat(x, 0.0))).collect();
    let flow = |(number, &(source, destination)): (usize, &(u32, u32))| Flow {
        source,
        destination,
        start: number as f64 * 0.01,
        stop: f64::INFINITY,
        interval,
        size: 512,
        segment: 512,
        jitter: false,
        max_packets: u64::MAX,
        tcp: None,
    };
    let traffic =
        Traffic { flows: pairs.iter().enumerate().map(flow).collect(), switches: Vec::new() };
    Scenario {
        movement: Movement::numbered(tracks),
        traffic,
        duration: 10.0,
        seed: 1,
        ..Scenario::default()
    }
}

fn measure(scenario: &Scenario, flags: &str) -> Metrics {
    let stack = |at, rng| {
        Stack::new(
            at,
            DataPath::Direct,
            Box::new(OneHop(at)) as Box<dyn Protocol>,
            LinkConfig::new(Profile::Paper),
            rng,
        )
    };
    job(flags).run_stacks(scenario, DataPath::Direct, &stack, &mut Recorder::default()).unwrap()
}

fn saturated(places: &[f64], pairs: &[(u32, u32)], flags: &str) -> f64 {
    measure(&layout(places, pairs, 0.002), flags).delivered as f64
}

fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found / expected - 1.0).abs() <= tolerance,
        "{found} is not within {tolerance} of {expected}"
    );
}

// Microseconds at 1 Mb/s. A data frame is 512 bytes, 20 of IP and 34 of MAC after the preamble.
const DATA: f64 = 192.0 + 566.0 * 8.0;
const DATA_AT_2MB: f64 = 192.0 + 566.0 * 4.0;
const RTS_CTS: f64 = 352.0 + 10.0 + 304.0 + 10.0;
const ACK: f64 = 10.0 + 304.0;
const DIFS_AND_MEAN_BACKOFF: f64 = 50.0 + 15.0 * 20.0;
const ONE_LINK: f64 = 1e7 / (DIFS_AND_MEAN_BACKOFF + RTS_CTS + DATA + ACK);

#[test]
fn a_saturated_link_carries_what_the_airtimes_allow() {
    let link = |flags| saturated(&[0.0, 200.0], &[(0, 1)], flags);
    assert_near(link(""), ONE_LINK, 0.003);
    assert_near(
        link("--rate 2Mb"),
        1e7 / (DIFS_AND_MEAN_BACKOFF + RTS_CTS + DATA_AT_2MB + ACK),
        0.003,
    );
    assert_near(link("--rts-threshold 3000"), 1e7 / (DIFS_AND_MEAN_BACKOFF + DATA + ACK), 0.003);
    assert_near(link("--channel ideal"), 1e7 / DATA, 0.003);
}

#[test]
fn a_lone_packet_takes_its_airtime_and_a_backoff() {
    let metrics = measure(&layout(&[0.0, 200.0], &[(0, 1)], 0.02), "");
    assert_eq!(metrics.delay_percentiles_ms[&1], (50.0 + RTS_CTS + DATA) / 1e3);
    assert_eq!(metrics.delay_percentiles_ms[&99], (50.0 + 30.0 * 20.0 + RTS_CTS + DATA) / 1e3);
}

#[test]
fn links_share_the_air_as_far_as_they_sense_each_other() {
    assert_near(saturated(&[0.0, 100.0, 400.0, 500.0], &[(0, 1), (3, 2)], ""), ONE_LINK, 0.03);
    assert_near(
        saturated(&[0.0, 100.0, 700.0, 800.0], &[(0, 1), (3, 2)], ""),
        2.0 * ONE_LINK,
        0.005,
    );
}

#[test]
fn hidden_senders_collide_unless_rts_protects_them() {
    let hidden = |flags| {
        saturated(&[0.0, 200.0, 400.0], &[(0, 1), (2, 1)], &format!("--sense-range 250 {flags}"))
    };
    assert!(hidden("") > 0.9 * ONE_LINK);
    assert!(hidden("--rts-threshold 3000") < 0.6 * ONE_LINK);
}

#[test]
fn a_much_stronger_frame_survives_a_later_one() {
    // The second sender is hidden from the first, and 16 or 3.8 times weaker at its receiver.
    let first_link = |near: f64| {
        let scenario = layout(&[280.0 - near, 280.0, 560.0, 660.0], &[(0, 1), (2, 3)], 0.05);
        let metrics = measure(&scenario, "--sense-range 300 --rts-threshold 3000 --rate 0.3Mb");
        metrics.delay_percentiles_ms[&90]
    };
    let airtime = (192.0 + 566.0 * 8.0 / 0.3) / 1e3;
    assert!(first_link(140.0) < airtime + 1.0 && first_link(200.0) > 2.0 * airtime);
}

#[test]
fn the_range_is_sharp_unless_there_is_shadowing() {
    let delivered = |x, flags| measure(&layout(&[0.0, x], &[(0, 1)], 0.1), flags).delivered;
    assert_eq!(
        [delivered(249.0, ""), delivered(251.0, ""), delivered(251.0, "--range 300")],
        [100, 0, 100]
    );
    assert!((40..=60).contains(&delivered(250.0, "--shadowing 4 --channel ideal")));
}

#[test]
fn a_silent_neighbour_costs_seven_rts_and_is_reported() {
    let mut scenario = layout(&[0.0, 200.0], &[(0, 1)], 1.0);
    scenario.traffic.switches.push(Switch { time: 4.5, node: 1, on: false });
    let metrics = measure(&scenario, "--tx-power 1 --rx-power 0");
    assert_eq!((metrics.delivered, metrics.drops["link_broken"]), (5, 5));
    let (exchange, arp) = (352.0 + 304.0 + 304.0, 192.0 + 62.0 * 8.0);
    assert_near(
        metrics.energy_j.unwrap(),
        (2.0 * arp + exchange + 5.0 * (exchange + DATA) + 5.0 * 7.0 * 352.0) / 1e6,
        1e-9,
    );
}

#[test]
fn a_full_queue_drops_and_an_empty_battery_ends_the_traffic() {
    let scenario = layout(&[0.0, 200.0], &[(0, 1)], 0.002);
    let metrics = measure(&scenario, "");
    assert!((50..=51).contains(&metrics.in_flight) && metrics.drops["queue_full"] > 3000);
    let metrics = measure(&scenario, "--battery 1 --tx-power 1 --rx-power 0");
    assert_near(metrics.delivered as f64, 1e6 / (352.0 + DATA), 0.01);
}

#[test]
fn an_80211g_link_is_as_fast_as_its_signal_allows() {
    let carried =
        |x| measure(&layout(&[0.0, x], &[(0, 1)], 0.0002), "--channel 802.11g").delivered as f64;
    // AIFS, the mean back-off, 570 bytes at 54 Mb/s, SIFS and the acknowledgement at 24 Mb/s.
    // Trying other rates, and beacons, take a few percent of that.
    assert_near(carried(20.0), 0.97e7 / (37.0 + 67.5 + 114.0 + 10.0 + 34.0), 0.03);
    let further = [120.0, 180.0, 240.0, 300.0, 600.0].map(carried);
    assert!(further.is_sorted_by(|near, far| *near > 1.2 * far), "{further:?}");
    assert_eq!(further[4], 0.0);
}

#[test]
fn shortest_paths_agree_with_a_plain_search() {
    let scenario = job("--nodes 400 --area 3000x3000 --mobility static").spec.build().unwrap();
    let places = scenario.movement.places_at(0.0);
    let (mut hops, mut queue) = (vec![None; 400], vec![0]);
    hops[0] = Some(0);
    for visited in 0.. {
        let Some(&node) = queue.get(visited) else { break };
        for other in 0..400 {
            if hops[other].is_none() && places[node].distance_to(places[other]) <= 250.0 {
                hops[other] = hops[node].map(|hops| hops + 1);
                queue.push(other);
            }
        }
    }
    let mut paths = ShortestPaths::new(&scenario, Reach::new(&scenario, &job("").settings));
    assert!(queue.len() > 100);
    assert_eq!((0..400).map(|node| paths.hops(0, 0, node, |_| false).0).collect::<Vec<_>>(), hops);
}

#[test]
fn a_propagation_model_changes_how_far_a_radio_reaches() {
    let pdf = |x: f64, z: f64, flags: &str| {
        let mut scenario = layout(&[0.0, x], &[(0, 1)], 0.1);
        scenario.movement.tracks = [0.0, x].map(|x| Track::at_rest(Point { x, y: 0.0, z })).into();
        let run = measure(&scenario, flags);
        (run.pdf.unwrap(), run.connectivity.connected_pct.unwrap())
    };
    let (all, none) = ((100.0, 100.0), (0.0, 0.0));
    for (flags, height, range) in [
        ("", 100.0, 250.0),
        ("--propagation two-ray", 0.0, 250.0),
        ("--propagation two-ray", 1.5, 500.0),
        ("--propagation two-ray", 100.0, 725.6),
        ("--propagation friis", 0.0, 725.6),
        ("--propagation friis --range 300", 0.0, 300.0),
        ("--propagation log-distance", 0.0, 80.7),
    ] {
        assert_eq!(
            [-0.2, 0.2].map(|more| pdf(range + more, height, flags)),
            [all, none],
            "{flags}"
        );
    }
    let far =
        |height, model| pdf(400.0, height, &format!("--channel 802.11g --propagation {model}"));
    assert!(far(0.0, "friis").0 > 95.0 && far(100.0, "two-ray") == far(0.0, "friis"));
    // On the ground only a lucky retry gets so far.
    for (pdf, connected) in [far(100.0, "ground"), far(0.0, "two-ray")] {
        assert!(pdf < 80.0 && connected == 0.0, "{pdf}");
    }
}

#[test]
fn fading_reaches_every_channel() {
    let pdf = |x, flags: &str| measure(&layout(&[0.0, x], &[(0, 1)], 0.005), flags).pdf.unwrap();
    // A Rayleigh-faded frame exceeds its mean power with a probability of 1/e.
    assert_near(pdf(250.0, "--channel ideal --rate 2Mb --fading nakagami"), 36.8, 0.1);
    assert!(pdf(260.0, "--fading rician") > 0.0);
    // At 380 m the mean signal is 2 dB too weak for any rate.
    let wifi = |m| pdf(380.0, &format!("--channel 802.11g --fading nakagami --nakagami-m {m}"));
    assert!(wifi(1) > 5.0 && wifi(1000) == 0.0);
}

#[test]
fn connectivity_tells_a_partition_from_a_loss() {
    // Node 1 is in range of node 0 for the first 5 s. Node 2 always is, but not of node 1.
    let mut scenario = layout(&[0.0, 200.0, -200.0], &[(0, 1), (2, 1)], 0.01);
    scenario.movement.tracks[1].head_for(0.0, Point::flat(1000.0, 0.0), 10.0);
    let found = measure(&scenario, "--rate 11Mb").connectivity;
    assert_near(found.connected_pct.unwrap(), 50.0, 0.02);
    // This protocol cannot relay.
    assert_near(found.pdf_connected.unwrap(), 50.0, 0.05);
    scenario.traffic.switches.push(Switch { time: 2.5, node: 0, on: false });
    assert_near(measure(&scenario, "").connectivity.connected_pct.unwrap(), 25.0, 0.02);
}

#[test]
fn degree_and_link_lifetime_agree_with_following_every_pair() {
    for faults in ["", "--failing-nodes 20 --uptime 20"] {
        let job = job(&format!(
            "--nodes 30 --area 900x900 --min-speed 5 --speed 20 --duration 300 {faults}"
        ));
        let scenario = job.spec.build().unwrap();
        let links_at = |time: f64| {
            let (places, present) =
                (scenario.movement.places_at(time), scenario.movement.present_at(time));
            let pairs = (0..30).flat_map(|a| (0..a).map(move |b| (a, b)));
            let links = pairs.map(|(a, b)| {
                present[a] && present[b] && places[a].distance_to(places[b]) <= 250.0
            });
            (Vec::from_iter(links), present.iter().filter(|&&it| it).count())
        };
        let (mut nodes, mut links, mut breaks) = (0, 0, 0);
        for step in 0..6000 {
            let [(now, present), (next, _)] =
                [step, step + 1].map(|it| links_at(f64::from(it) * 0.05));
            nodes += present;
            links += now.iter().filter(|&&it| it).count();
            breaks += now.iter().zip(next).filter(|&(&now, next)| now && !next).count();
        }
        let (degree, lifetime) =
            super::connectivity::survey(&scenario, Reach::new(&scenario, &job.settings));
        assert_near(degree.unwrap(), 2.0 * links as f64 / nodes as f64, 0.01);
        assert_near(lifetime.unwrap(), 0.05 * links as f64 / breaks as f64, 0.03);
    }
}

#[test]
fn a_warm_up_counts_in_nothing() {
    let mut scenario = layout(&[0.0, 200.0], &[(0, 1)], 0.1);
    scenario.warm_up = 5.95;
    let run = measure(&scenario, "--tx-power 1 --rx-power 0");
    assert_eq!(
        [run.sent, run.delivered, run.data_transmissions, run.link_packets],
        [40, 40, 40, 0]
    );
    assert_near(run.throughput_kbit_s, 40.0 * 4.096 / 4.05, 1e-9);
    for energy in [run.energy_j, run.energy_data_j] {
        assert_near(energy.unwrap(), 40.0 * (352.0 + 304.0 + 304.0 + DATA) / 1e6, 1e-9);
    }
    assert_eq!(run.details.unwrap().timeline[0].t_s, 5.95);
}

fn multicast(flags: &str) -> crate::scenario::multicast::MulticastResults {
    let job = job(&format!("--proto aodv --profile field --flows 0 {flags}"));
    let metrics = job.run(&job.spec.build().unwrap(), &mut Recorder::default()).unwrap();
    *metrics.multicast.unwrap()
}

#[test]
fn a_plain_flood_takes_a_frame_from_each_node() {
    let run = multicast(
        "--nodes 5 --mobility line --channel ideal --multicast-flows 1 --packet-rate 1 --duration 20 \
         --set multicast_relay_set=false --set multicast_repair=false",
    );
    assert_eq!((run.transmissions, run.pdf, run.duplicates), (Some(5.0), Some(100.0), 0));
    let mut delivered = Vec::from_iter(run.per_receiver.iter().map(|each| each.delivered));
    delivered.sort_unstable();
    assert_eq!(delivered, [0, run.sent, run.sent, run.sent, run.sent]);
}

#[test]
fn multicast_that_a_flood_could_not_carry_gets_through_a_dense_mesh() {
    let run = multicast("--multicast-flows 2 --duration 20");
    assert!(
        run.pdf > Some(97.0) && run.transmissions < Some(30.0) && run.duplicates == 0,
        "{run:?}"
    );
}
