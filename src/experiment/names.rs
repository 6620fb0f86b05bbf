//! Protocols and flags as a paper would name them.

use crate::protocols;

/// Each flag's name on an axis, and its unit. Other flags only lose their underscores.
const FLAGS: [(&str, &str, &str); 29] = [
    ("area", "Area", "m"),
    ("battery", "Battery", "J"),
    ("direction_variance", "Variance of direction", "rad²"),
    ("downtime", "Mean downtime", "s"),
    ("drop_share", "Share of data dropped", ""),
    ("dropping_nodes", "Nodes that drop data", ""),
    ("duration", "Duration", "s"),
    ("group_radius", "Group radius", "m"),
    ("mean_speed", "Mean speed", "m/s"),
    ("min_height", "Lowest height", "m"),
    ("min_speed", "Lowest speed", "m/s"),
    ("nakagami_m", "Shape of Nakagami fading", ""),
    ("packet_rate", "Rate of each flow", "packets/s"),
    ("packet_size", "Packet size", "bytes"),
    ("path_loss_exponent", "Path-loss exponent", ""),
    ("pause", "Pause", "s"),
    ("pitch_variance", "Variance of pitch", "rad²"),
    ("queue", "Queue", "frames"),
    ("range", "Range", "m"),
    ("rician_k", "K-factor of Rician fading", ""),
    ("sense_range", "Carrier-sense range", "m"),
    ("shadowing", "Shadowing", "dB"),
    ("spacing", "Spacing", "m"),
    ("speed", "Top speed", "m/s"),
    ("speed_variance", "Variance of speed", "m²/s²"),
    ("tcp", "TCP variant", ""),
    ("tcp_window", "TCP window", "segments"),
    ("uptime", "Mean uptime", "s"),
    ("warm_up", "Warm-up", "s"),
];

fn with_first(text: &str, change: fn(&str) -> String) -> String {
    let (first, rest) = text.split_at(text.ceil_char_boundary(1));
    change(first) + rest
}

fn flag(name: &str) -> (String, &'static str) {
    match FLAGS.iter().find(|flag| flag.0 == name) {
        Some(&(_, words, unit)) => (words.to_owned(), unit),
        None => (capitalised(&name.trim_start_matches("set.").replace('_', " ")), ""),
    }
}

pub(super) fn capitalised(text: &str) -> String {
    with_first(text, str::to_uppercase)
}

/// Such as `Top speed (m/s)`.
pub(super) fn axis(name: &str) -> String {
    match flag(name) {
        (words, "") => words,
        (words, unit) => format!("{words} ({unit})"),
    }
}

/// Such as `top speed 20 m/s`.
pub(super) fn setting(name: &str, value: &str) -> String {
    let (words, unit) = flag(name);
    let words = if words.starts_with("TCP") || words.starts_with("K-") {
        words
    } else {
        with_first(&words, str::to_lowercase)
    };
    // A value may bring its own unit, as `250ms` does.
    let unit = if value.ends_with(char::is_alphabetic) { "" } else { unit };
    format!("{words} {value} {unit}").trim_end().to_owned()
}

/// A series' label, made to say that it has the `field` profile. The oracle is the same in both.
pub(super) fn as_field(label: &str) -> String {
    let is_plain = label.to_lowercase().contains("field") || label == "Oracle";
    if is_plain { label.to_owned() } else { format!("{label} (field)") }
}

/// `aodv-field` becomes `AODV field`.
pub(super) fn series(name: &str) -> String {
    let word = |word: &str| match protocols::find(word) {
        Ok(protocol) if protocol.name == "idream" => "iDREAM".to_owned(),
        Ok(protocol) if protocol.is_built_in() && !protocol.is_oracle() => word.to_uppercase(),
        _ => word.to_owned(),
    };
    let words = Vec::from_iter(name.split(['-', '_', ' ']).map(word)).join(" ");
    if words.starts_with("iDREAM") { words } else { capitalised(&words) }
}
