//! The flags that describe a scenario, the same for `sim`, `lab run`, `scenario` and sweep files.

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;

use super::given::Given;
use super::{Point, Variant, limits, read, units};

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Scenario")]
pub(crate) struct Spec {
    #[command(flatten)]
    pub given: Given,
    /// Length of the run [default: to the end of a --movement file, or else 100]
    #[arg(long, value_name = "SECONDS", default_value = "100", hide_default_value = true, value_parser = units::seconds)]
    pub duration: f64,
    /// Time to run before that, which counts in no result
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = units::seconds)]
    pub warm_up: f64,
    /// Whether a movement file decides a duration that is not given. In a sweep it does not.
    #[arg(skip = true)]
    pub plays_to_end: bool,
    /// Decides every random choice
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,

    /// A movement file, plain or gzipped: ns-2, BonnMotion, Cooja, the ONE, SUMO, GPX or CSV; or a log for each node
    #[arg(long, value_name = "FILE", help_heading = "Movement", num_args = 1.., conflicts_with_all = [
        "nodes", "area", "mobility", "speed", "min_speed", "pause", "pause_spread", "spacing", "memory", "groups",
        "group_radius", "min_height", "steady_state", "mean_speed", "speed_variance", "direction_variance", "pitch_variance",
    ])]
    pub movement: Vec<PathBuf>,
    #[command(flatten)]
    pub reading: read::Options,
    /// SUMO's activity.tcl, which says when each node exists
    #[arg(long, value_name = "FILE", help_heading = "Movement")]
    pub activity: Option<PathBuf>,

    /// How many nodes
    #[arg(long, value_name = "N", default_value_t = 50, help_heading = "Movement",
        value_parser = RangedU64ValueParser::<usize>::new().range(1..=limits::NODES as u64))]
    pub nodes: usize,
    /// Where they move, in metres; a third number is the greatest height
    #[arg(long, value_name = "WxH[xD]", default_value = "670x670", value_parser = units::area, help_heading = "Movement")]
    pub area: Point,
    /// The lowest height; with an --area of two numbers, that of every node
    #[arg(long, value_name = "METRES", default_value = "0", help_heading = "Movement",
        value_parser = |text: &str| units::number(text, 0.0, limits::METRES))]
    pub min_height: f64,
    /// How they move
    #[arg(
        long,
        value_name = "MODEL",
        default_value = "random-waypoint",
        help_heading = "Movement"
    )]
    pub mobility: Mobility,
    /// Highest speed in m/s
    #[arg(long, value_name = "MAX", default_value = "10", value_parser = units::speed, help_heading = "Movement")]
    pub speed: f64,
    /// Lowest speed in m/s
    #[arg(long, value_name = "MIN", default_value = "0", value_parser = units::speed, help_heading = "Movement")]
    pub min_speed: f64,
    /// Draw speeds from --speed plus or minus this share of it instead
    #[arg(long, value_name = "0..1", value_parser = units::fraction, conflicts_with_all = ["min_speed", "movement"], help_heading = "Movement")]
    pub speed_spread: Option<f64>,
    /// Seconds of rest before each trip
    #[arg(long, value_name = "S", default_value = "0", value_parser = units::seconds, help_heading = "Movement")]
    pub pause: f64,
    /// Vary each pause by up to this share of it
    #[arg(long, value_name = "0..1", default_value = "0", value_parser = units::fraction, help_heading = "Movement")]
    pub pause_spread: f64,
    /// Start random waypoints as they are after a long time; needs a --min-speed
    #[arg(long, help_heading = "Movement")]
    pub steady_state: bool,
    /// Between the nodes of a line or grid
    #[arg(long, value_name = "METRES", default_value = "200", value_parser = units::metres, help_heading = "Movement")]
    pub spacing: f64,
    /// How much of its course a Gauss-Markov node keeps each second
    #[arg(long, value_name = "0..1", default_value = "0.75", value_parser = units::fraction, help_heading = "Movement")]
    pub memory: f64,
    /// A Gauss-Markov node's mean speed in m/s; it stays below twice that
    #[arg(long, value_name = "MEAN", value_parser = units::speed, conflicts_with_all = ["speed", "min_speed", "speed_spread"], help_heading = "Movement")]
    pub mean_speed: Option<f64>,
    /// The variance of its speed, in m²/s² [default: a quarter of the speeds' span, squared]
    #[arg(long, value_name = "VARIANCE", value_parser = variance, help_heading = "Movement")]
    pub speed_variance: Option<f64>,
    /// The variance of its direction, in rad² [default: (π/4)²]
    #[arg(long, value_name = "VARIANCE", value_parser = variance, help_heading = "Movement")]
    pub direction_variance: Option<f64>,
    /// The variance of its pitch, in rad² [default: (π/8)²]
    #[arg(long, value_name = "VARIANCE", value_parser = variance, help_heading = "Movement")]
    pub pitch_variance: Option<f64>,
    /// How many groups
    #[arg(long, value_name = "N", default_value_t = 5, help_heading = "Movement",
        value_parser = clap::value_parser!(u32).range(1..))]
    pub groups: u32,
    /// How far a member strays from its group
    #[arg(long, value_name = "METRES", default_value = "50", value_parser = units::metres, help_heading = "Movement")]
    pub group_radius: f64,

    /// An ns-2 traffic file, plain or gzipped
    #[arg(long, value_name = "FILE", help_heading = "Traffic", conflicts_with_all = [
        "flows", "pattern", "packet_size", "packet_rate", "start", "session", "uplink", "tcp", "tcp_window", "delayed_ack",
    ])]
    pub traffic: Option<PathBuf>,
    /// Leave out the file's flows that cannot be simulated instead of refusing it
    #[arg(long, help_heading = "Traffic")]
    pub skip_unsupported: bool,
    /// How many flows [default: 10]
    #[arg(long, value_name = "N", help_heading = "Traffic",
        value_parser = RangedU64ValueParser::<usize>::new().range(0..=limits::FLOWS as u64))]
    pub flows: Option<usize>,
    /// Who sends to whom
    #[arg(long, default_value = "random", help_heading = "Traffic")]
    pub pattern: Pattern,
    /// Payload of each packet
    #[arg(long, value_name = "BYTES", default_value_t = 512, help_heading = "Traffic",
        value_parser = clap::value_parser!(u32).range(1..=i64::from(limits::PACKET_BYTES)))]
    pub packet_size: u32,
    /// Packets a second in each flow
    #[arg(long, value_name = "N", default_value = "4", help_heading = "Traffic",
        value_parser = |text: &str| units::number(text, 1e-6, 1e6))]
    pub packet_rate: f64,
    /// When random flows start [default: the second tenth of --duration]
    #[arg(long, value_name = "FROM..TO", value_parser = units::span, help_heading = "Traffic")]
    pub start: Option<(f64, f64)>,
    /// How long a pair of attachment flows lasts
    #[arg(long, value_name = "SECONDS", default_value = "300", help_heading = "Traffic",
        value_parser = |text: &str| units::number(text, 1.0, limits::SECONDS))]
    pub session: f64,
    /// The rate towards the point of attachment, as a share of the rate back
    #[arg(long, value_name = "SHARE", default_value = "0.143", help_heading = "Traffic",
        value_parser = |text: &str| units::number(text, 1e-6, 1e3))]
    pub uplink: f64,

    /// Make the flows TCP transfers, with segments of --packet-size [default: newreno]
    #[arg(long, value_name = "VARIANT", num_args = 0..=1, default_missing_value = "newreno", help_heading = "Traffic")]
    pub tcp: Option<Variant>,

    /// The most segments that a TCP flow has in flight
    #[arg(long, value_name = "N", default_value_t = 32, help_heading = "Traffic",
        value_parser = clap::value_parser!(u32).range(1..=i64::from(limits::TCP_WINDOW)))]
    pub tcp_window: u32,

    /// TCP receivers acknowledge every second segment
    #[arg(long, help_heading = "Traffic")]
    pub delayed_ack: bool,

    /// How many nodes crash now and then, and come back without their state
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Faults")]
    pub failing_nodes: usize,

    /// The mean time for which such a node works
    #[arg(long, value_name = "SECONDS", default_value = "40", value_parser = mean_time, help_heading = "Faults")]
    pub uptime: f64,

    /// The mean time for which it is then gone
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = mean_time, help_heading = "Faults")]
    pub downtime: f64,

    /// How many nodes take part in routing, but drop data that they should forward
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Faults")]
    pub dropping_nodes: usize,

    /// The share of that data which they drop
    #[arg(long, value_name = "0..1", default_value = "1", value_parser = units::fraction, help_heading = "Faults")]
    pub drop_share: f64,
}

fn mean_time(text: &str) -> Result<f64, String> {
    let time = units::seconds(text)?;
    if time >= 1e-3 { Ok(time) } else { Err("it must be at least 1ms".into()) }
}

fn variance(text: &str) -> Result<f64, String> {
    units::number(text, 0.0, 1e6)
}

impl Spec {
    /// When the run ends, on the clock that starts with the warm-up.
    pub fn end(&self) -> f64 {
        self.warm_up + self.duration
    }

    /// The files that it names.
    #[cfg(feature = "sim")]
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.movement.iter_mut().chain(&mut self.traffic).chain(&mut self.activity)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mobility {
    /// Pause, go straight to a random point, and again
    RandomWaypoint,
    /// Smoothly drifting speed and direction
    GaussMarkov,
    /// Groups that follow random waypoints
    Group,
    /// At rest, at random places
    Static,
    /// At rest, in a row
    Line,
    /// At rest, in a square
    Grid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Pattern {
    /// Random pairs
    Random,
    /// Pairs of flows to and from the first node, renewed every session
    Attachment,
    /// The pairs and start times of ns-2's cbrgen with seed 1, as in the MDSDV thesis
    Cbrgen,
}
