//! Which of a scenario's flags have no effect on the run.

use clap::ValueEnum;

use super::given::{Ignored, Rules};
use super::read::Format;
use super::spec::{Mobility, Pattern, Spec};

fn with(flag: &str, model: impl ValueEnum) -> String {
    let value = model.to_possible_value().expect("no value is skipped");
    format!("with --{flag} {}", value.get_name())
}

/// For the flags that say how to read a movement file. `format` is known once it has been read.
pub(crate) fn of_reading(rules: &mut Rules<'_>, has_file: bool, format: Option<Format>) {
    const OF_TABLES: &[&str] = &["columns", "decimal_mark", "date_order", "hash_rows"];
    const OF_SAMPLES: &[&str] = &["presence", "time_origin"];
    let all = [OF_TABLES, OF_SAMPLES, &["movement_format", "zero_speed"]].concat();
    rules.unused(!has_file, &all, "without a --movement file");
    let Some(format) = format else { return };
    let why = format!("on this file, which is {}", format.title());
    rules.unused(format != Format::Csv, OF_TABLES, &why);
    rules.unused(!format.lists_samples(), OF_SAMPLES, &why);
    rules.unused(format != Format::Ns2, &["zero_speed"], &why);
}

impl Spec {
    /// `format` is the movement file's, once it has been read. Multicast flows use some of the
    /// flags of the others.
    pub fn ignored(&self, format: Option<Format>, has_multicast: bool) -> Vec<Ignored> {
        let mut rules = self.given.rules();
        of_reading(&mut rules, !self.movement.is_empty(), format.or(self.reading.movement_format));
        self.ignored_by_mobility(&mut rules);
        self.ignored_by_traffic(&mut rules, has_multicast);
        rules.need("failing_nodes", self.failing_nodes == 0, &["uptime", "downtime"]);
        rules.need("dropping_nodes", self.dropping_nodes == 0, &["drop_share"]);
        rules.found
    }

    fn ignored_by_mobility(&self, rules: &mut Rules<'_>) {
        use Mobility::{GaussMarkov, Grid, Group, Line, RandomWaypoint, Static};
        const SPEEDS: &[&str] = &["speed", "min_speed", "speed_spread"];
        const PAUSES: &[&str] = &["pause", "pause_spread"];
        let users: [(&[_], &[_]); 7] = [
            (&["area"], &[RandomWaypoint, GaussMarkov, Group, Static]),
            (SPEEDS, &[RandomWaypoint, GaussMarkov, Group]),
            (PAUSES, &[RandomWaypoint, Group]),
            (&["spacing"], &[Line, Grid]),
            (&["steady_state"], &[RandomWaypoint, Group]),
            (
                &["memory", "mean_speed", "speed_variance", "direction_variance", "pitch_variance"],
                &[GaussMarkov],
            ),
            (&["groups", "group_radius"], &[Group]),
        ];
        for (flags, models) in users {
            rules.unused(!models.contains(&self.mobility), flags, &with("mobility", self.mobility));
        }
        rules.need("pause", self.pause == 0.0, &["pause_spread"]);
        rules.unused(self.area.z == 0.0, &["pitch_variance"], "without a height in --area");
        let of_course = ["memory", "speed_variance", "direction_variance", "pitch_variance"];
        let of_trips = ["speed_spread", "pause", "pause_spread", "steady_state"];
        rules.idle(self.speed == 0.0, &[of_trips, of_course].concat(), "with --speed 0");
        rules.idle(self.mean_speed == Some(0.0), &of_course, "with --mean-speed 0");
        rules.idle(self.never_leaves(), SPEEDS, "when the first pause lasts the whole run");
    }

    fn ignored_by_traffic(&self, rules: &mut Rules<'_>, has_multicast: bool) {
        let pattern = with("pattern", self.pattern);
        rules.unused(self.traffic.is_none(), &["skip_unsupported"], "without a --traffic file");
        rules.unused(self.pattern != Pattern::Attachment, &["session", "uplink"], &pattern);
        rules.unused(self.pattern != Pattern::Random && !has_multicast, &["start"], &pattern);
        rules.unused(self.tcp.is_none(), &["tcp_window", "delayed_ack"], "without --tcp");
        let why = "with --tcp, which sends as fast as it may";
        rules.unused(self.tcp.is_some(), &["uplink"], why);
        rules.unused(self.tcp.is_some() && !has_multicast, &["packet_rate"], why);

        let (no_flows, why) = (self.flows == Some(0), "with --flows 0");
        let of_unicast = ["pattern", "session", "uplink", "tcp", "tcp_window", "delayed_ack"];
        rules.idle(no_flows, &of_unicast, why);
        rules.idle(no_flows && !has_multicast, &["packet_size", "packet_rate", "start"], why);
    }

    /// Whether every node's first pause outlasts the run.
    pub(super) fn never_leaves(&self) -> bool {
        self.mobility == Mobility::RandomWaypoint
            && self.pause * (1.0 - self.pause_spread) >= self.end()
            && !self.steady_state
    }
}
