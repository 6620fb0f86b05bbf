//! The radio and the MAC against figures worked out by hand, under a protocol that adds nothing.

use clap::Parser;

use super::geography::ShortestPaths;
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
    let mut paths = ShortestPaths::new(&scenario, 250.0);
    assert!(queue.len() > 100);
    assert_eq!((0..400).map(|node| paths.hops(0, 0, node).0).collect::<Vec<_>>(), hops);
}

fn multicast(flags: &str) -> crate::scenario::multicast::MulticastResults {
    let job = job(&format!("--proto aodv --profile field --flows 0 {flags}"));
    let metrics = job.run(&job.spec.build().unwrap(), &mut Recorder::default()).unwrap();
    *metrics.multicast.unwrap()
}

#[test]
fn a_plain_flood_takes_a_frame_from_each_node_and_the_senders_own() {
    let run = multicast(
        "--nodes 5 --mobility line --channel ideal --multicast-flows 1 --packet-rate 1 --duration 20 \
         --set multicast_relay_set=false --set multicast_repair=false",
    );
    assert_eq!((run.transmissions, run.pdf, run.duplicates), (Some(6.0), Some(100.0), 0));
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
