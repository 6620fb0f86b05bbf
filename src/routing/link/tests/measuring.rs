//! What a link is found to cost, and how much air that takes.

use std::time::Duration;

use super::super::Station;
use super::rig::{Rig, Truth};
use crate::routing::harness::addr;
use crate::routing::{millis, secs};

fn assert_near(found: u32, truth: u64, what: &str) {
    let ratio = f64::from(found) / truth as f64;
    assert!((0.65..1.5).contains(&ratio), "{what}: {found} µs, not {truth}");
}

/// A station that sends aggregates, with these figures in Mb/s.
fn station(rate_mbit_s: f32, throughput_mbit_s: Option<f32>) -> Station {
    let (signal_dbm, rate_mbit_s) = (Some(-75.0), Some(rate_mbit_s));
    Station { signal_dbm, rate_mbit_s, throughput_mbit_s, aggregates: true, ..Station::default() }
}

#[test]
fn links_with_one_signal_are_told_apart_whatever_the_driver_tells() {
    // From the true airtime: how much slower the air is than Wi-Fi's, and the driver's figures.
    type Driver = (&'static str, u64, fn(f32) -> Option<Station>);
    let drivers: [Driver; 7] = [
        ("ath9k", 1, |us| Some(station(14_000.0 / us, Some(12_000.0 / (us + 150.0))))),
        ("brcmfmac", 1, |_| None),
        ("only a signal", 1, |_| Some(Station { signal_dbm: Some(-75.0), ..Station::default() })),
        ("ath10k", 1, |us| Some(station(12_000.0 / us, None))),
        ("no signal", 1, |us| Some(Station { signal_dbm: None, ..station(12_000.0 / us, None) })),
        ("Morse Micro", 20, |us| Some(station(240_000.0 / us, Some(12_000.0 / us)))),
        ("all its figures too high", 10, |us| Some(station(120_000.0 / us, None))),
    ];
    for (name, slower, driver) in drivers {
        let airtimes = [200, 400, 900].map(|airtime| airtime * slower);
        let link = |(index, &airtime)| {
            let (station, overhead) = (driver(airtime as f32), 180 * slower);
            Truth { station, overhead, ..Truth::radio(index + 1, 1, airtime) }
        };
        let mut rig = Rig::new(&Vec::from_iter(airtimes.iter().enumerate().map(link)));
        rig.run(secs(40));
        for (index, truth) in airtimes.into_iter().enumerate() {
            assert_near(rig.airtime_to(index + 1), truth, name);
        }
        let slow = (1..=3).filter(|&to| rig.stack.links().get(addr(to)).unwrap().is_slow());
        assert_eq!(slow.count(), 0, "{name}");
    }
}

#[test]
fn an_adapter_s_delay_is_not_taken_for_slow_air() {
    let station = Some(station(60.0, None));
    let mut rig = Rig::new(&[Truth { station, overhead: 2000, ..Truth::radio(1, 1, 200) }]);
    rig.run(secs(20));
    assert_near(rig.airtime_to(1), 200, "over USB");
}

#[test]
fn a_wire_costs_what_it_takes_and_not_what_it_claims() {
    let mut rig = Rig::new(&[
        Truth::wire(1, 1, Some(10_000.0), 2),
        Truth::wire(2, 2, Some(10_000.0), 24_000),
        Truth::wire(3, 3, None, 1200),
    ]);
    rig.run(secs(10));
    assert_eq!(rig.stack.links().cost(addr(1)), Some(1));
    assert_near(rig.airtime_to(2), 24_000, "a tunnel that tells its carrier's speed");
    assert_near(rig.airtime_to(3), 1200, "a tunnel that tells none");
    assert!(rig.stack.links().get(addr(2)).unwrap().is_slow());
}

#[test]
fn an_idle_node_at_rest_stops_probing_even_in_a_crowd() {
    let mut rig = Rig::new(&Vec::from_iter((1..=100).map(|to| Truth::radio(to, 1, 400))));
    rig.run(secs(60));
    assert!(rig.spent * 100 < secs(60) / 10, "all together take {:?}", rig.spent * 100);
    rig.run(secs(3600));
    rig.spent = Duration::ZERO;
    rig.run(secs(3600));
    assert_eq!(rig.spent, Duration::ZERO);
}

#[test]
fn a_slow_lossy_medium_that_looks_like_a_cable_is_not_filled() {
    let wire =
        |to| Truth { overhead: 1000, loss: 0.3, ..Truth::wire(to, 1, Some(10_000.0), 12_000) };
    let mut rig = Rig::new(&Vec::from_iter((1..=39).map(wire)));
    rig.run(secs(30));
    assert!(rig.spent * 40 < secs(30) / 7, "all together take {:?}", rig.spent * 40);
}

#[test]
fn a_moving_link_follows_its_signal_and_is_measured_when_it_rests() {
    let mut rig = Rig::new(&[1, 2, 3].map(|to| Truth::radio(to, 1, 400)));
    let walk = |rig: &mut Rig, seconds: u32| {
        for second in 0..seconds {
            let signal_dbm = Some(-65.0 - 0.8 * (second % 60).min(60 - second % 60) as f32);
            rig.links
                .iter_mut()
                .for_each(|link| link.station.as_mut().unwrap().signal_dbm = signal_dbm);
            rig.run(secs(1));
        }
    };
    walk(&mut rig, 60);
    let near = rig.airtime_to(1);
    rig.spent = Duration::ZERO;
    walk(&mut rig, 630);
    assert_eq!(rig.spent, Duration::ZERO);
    assert!(rig.airtime_to(1) > 4 * near);
    rig.links[0].airtime = 1500;
    rig.links[0].station.as_mut().unwrap().signal_dbm = Some(-79.0);
    rig.run(secs(60));
    assert_near(rig.airtime_to(1), 1500, "at rest again");
}

#[test]
fn heavy_traffic_corrects_a_measurement_and_mere_collisions_do_not() {
    for (rate, least, most) in [(24.0, 1.0, 1.0), (6.0, 2.5, 4.0), (120.0, 0.3, 0.5)] {
        let mut rig =
            Rig::new(&[Truth { station: Some(station(30.0, None)), ..Truth::radio(1, 1, 400) }]);
        rig.run(secs(20));
        let before = rig.airtime_to(1);
        for step in 0..500 {
            rig.links[0].station = Some(Station { packets: 10 * step, ..station(rate, None) });
            rig.observe(rig.links[0]);
            rig.run(millis(20));
        }
        let factor = f64::from(rig.airtime_to(1)) / f64::from(before);
        assert!((least..=most).contains(&factor), "{rate} Mb/s: {factor}");
    }
}
