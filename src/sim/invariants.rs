//! What must be true of every run's figures, whatever the protocol, the channel and the faults.

use clap::Parser;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::settings::Channel;
use super::{Job, Recorder};
use crate::protocols;
use crate::scenario::details::Details;
use crate::scenario::metrics::{Connectivity, Metrics};

/// Each case runs every protocol on every channel. `PROPTEST_CASES` asks for more.
const CASES: u32 = 12;

fn flags() -> impl Strategy<Value = String> {
    let choices: [&'static [&str]; 8] = [
        &["", "--profile field", "--profile field --forwarding tunnel"],
        &[
            "--area 900x400 --speed 30",
            "--area 800x800x150 --mobility gauss-markov --speed 20",
            "--area 1200x500 --mobility static",
            "--mobility line --spacing 170",
        ],
        &["", "--packet-rate 40 --queue 5", "--tcp", "--multicast-flows 1"],
        &["", "--shadowing 6", "--idle-power 0.5"],
        &["", "--failing-nodes 4 --uptime 3 --downtime 1", "--dropping-nodes 2 --drop-share 0.5"],
        &["", "", "--battery 1"],
        &["", "--propagation two-ray", "--propagation log-distance --range 250 --fading rician"],
        &["", "", "--warm-up 3.3 --start 1..5"],
    ];
    let is_allowed =
        |chosen: &[&str; 8]| !(chosen[2].contains("multicast") && chosen[4].contains("dropping"));
    (
        choices.map(select).prop_filter("multicast is never dropped", is_allowed),
        4..14,
        5.0..12.0,
        any::<u32>(),
    )
        .prop_map(|(chosen, nodes, seconds, seed)| {
            format!(
                "{} --flows 3 --nodes {nodes} --duration {seconds} --seed {seed}",
                chosen.join(" ")
            )
        })
}

fn is_near(one: f64, other: f64) -> bool {
    (one - other).abs() <= 1e-9 * one.abs().max(1.0)
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}

fn check_packets(job: &Job, run: &Metrics) {
    assert_eq!(run.sent, run.delivered + run.dropped + run.in_flight);
    assert_eq!((run.dropped, run.pdf), (run.drops.values().sum(), share(run.delivered, run.sent)));
    for (reason, has_cause) in [
        ("unaccounted", false),
        ("malformed", false),
        ("no_energy", job.settings.battery.is_some()),
        ("node_down", job.spec.failing_nodes > 0),
        ("misbehaviour", job.spec.dropping_nodes > 0),
    ] {
        assert!(has_cause || !run.drops.contains_key(reason), "{:?}", run.drops);
    }
    assert!(run.drops.keys().all(|reason| super::drop_reasons().any(|known| known == reason)));
    let kbit = run.delivered as f64 * f64::from(job.spec.packet_size) * 8.0 / 1e3;
    assert!(is_near(run.throughput_kbit_s * job.spec.duration, kbit));
    // A segment of the warm-up may come into order after it.
    assert!(
        job.spec.warm_up > 0.0 || (0.0..=run.throughput_kbit_s).contains(&run.tcp_goodput_kbit_s)
    );
    let Connectivity { connected_pct, pdf_connected, mean_degree, .. } = run.connectivity;
    let mut shares = connected_pct.into_iter().chain(pdf_connected);
    assert!(shares.all(|share| (0.0..=100.0).contains(&share)));
    assert!(
        connected_pct.zip(pdf_connected).is_none_or(|(a, b)| Some(a * b / 100.0 - 1e-9) <= run.pdf)
    );
    assert!((0.0..job.spec.nodes as f64).contains(&mean_degree.unwrap()));
    assert!(run.tcp_retransmissions == 0 || job.spec.tcp.is_some());
    assert_eq!(run.control_packets, run.control.values().map(|it| it.packets).sum::<u64>());
    assert!(run.control_bytes >= 20 * run.control_packets && run.link_bytes >= run.link_packets);
    let least = run.control_packets as f64 / run.data_transmissions as f64;
    assert!(run.overhead_ratio.map_or(run.data_transmissions == 0, |ratio| ratio >= least));
    if let Some(it) = &run.multicast {
        assert!(it.delivered <= it.expected && it.pdf == share(it.delivered, it.expected));
        assert!(it.per_receiver.iter().all(|each| each.delivered <= each.expected));
    }
}

fn check_deliveries(job: &Job, run: &Metrics) {
    let means = [run.delay_ms, run.hops, run.shortest_hops, run.extra_hops, run.nrl];
    assert!(means.iter().all(|mean| mean.is_some() == (run.delivered > 0)), "{means:?}");
    let [Some(delay), Some(hops), Some(shortest), Some(extra), Some(nrl)] = means else { return };
    assert!(shortest >= 1.0 && extra >= 0.0 && is_near(hops, shortest + extra), "{means:?}");
    assert_eq!(run.hop_counts.values().sum::<u64>(), run.delivered);
    assert!(!run.hop_counts.contains_key(&0));
    assert!(hops * run.delivered as f64 <= run.data_transmissions as f64 + 1e-6);
    assert!(is_near(nrl * run.delivered as f64, run.control_packets as f64));
    let delays = Vec::from_iter(run.delay_percentiles_ms.values().copied());
    let longest = run.delay_percentiles_ms[&100] + 1e-3;
    assert!(delays.is_sorted() && delays[0] > 0.0 && longest <= 1e3 * job.spec.duration);
    assert!(delay > 0.0 && delay <= longest);
    assert!(run.jitter_ms.is_none_or(|jitter| (0.0..=longest).contains(&jitter)));
    assert!(run.fairness.is_none_or(|index| (1.0 / 3.0 - 1e-9..=1.0 + 1e-9).contains(&index)));
}

fn check_details(run: &Metrics, Details { per_flow, per_node, timeline }: &Details) {
    let flows = per_flow.iter().map(|it| (it.sent, it.delivered, it.pdf));
    let intervals = timeline.iter().map(|it| (it.sent, it.delivered, it.pdf));
    for parts in [Vec::from_iter(flows), Vec::from_iter(intervals)] {
        assert!(parts.iter().all(|&(sent, got, pdf)| got <= sent && pdf == share(got, sent)));
        let sums = parts.iter().fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
        assert_eq!(sums, (run.sent, run.delivered));
    }
    let counts = per_node.iter().map(|it| [it.sent, it.received, it.dropped, it.control_packets]);
    let sums = counts.fold([0; 4], |sums, node| std::array::from_fn(|at| sums[at] + node[at]));
    assert_eq!(sums, [run.sent, run.delivered, run.dropped, run.control_packets]);
    assert!(per_node.iter().map(|it| it.forwarded).sum::<u64>() <= run.data_transmissions);
}

fn check_energy(job: &Job, run: &Metrics, details: &Details) {
    let [all, control, data] =
        [run.energy_j, run.energy_control_j, run.energy_data_j].map(Option::unwrap);
    assert!(
        control >= 0.0 && data >= 0.0 && control + data <= all + 1e-9,
        "{control} {data} {all}"
    );
    for node in &details.per_node {
        assert!((-1e-9..=job.spec.duration).contains(&node.absent_s));
        // A frame is charged whole as it starts. The ideal channel receives any number at once.
        let most = match job.settings.channel {
            Channel::Ideal => f64::MAX,
            _ => job.settings.tx_power * (job.spec.duration + 0.01),
        };
        assert!((0.0..=job.settings.battery.unwrap_or(most)).contains(&node.energy_j.unwrap()));
    }
}

fn config() -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(CASES, |cases| cases.parse().unwrap());
    let rng_seed = RngSeed::Fixed(1);
    Config { cases, rng_seed, max_shrink_iters: 0, failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_figure_is_possible_and_agrees_with_the_others(flags in flags()) {
        for protocol in protocols::known().into_iter().filter(|it| it.is_built_in()) {
            for channel in ["dcf", "802.11g", "ideal"] {
                let flags = format!("--proto {} --channel {channel} {flags}", protocol.name);
                println!("{flags}");
                let job = Job::parse_from(flags.split_whitespace());
                let run = job.run(&job.spec.build().unwrap(), &mut Recorder::default()).unwrap();
                let details = run.details.as_deref().unwrap();
                check_packets(&job, &run);
                check_deliveries(&job, &run);
                check_details(&run, details);
                check_energy(&job, &run, details);
            }
        }
    }
}
