use crate::scenario::given::{Given, Ignored};
use crate::scenario::units;

/// The radio. The defaults are ns-2's.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Radio")]
pub(crate) struct Settings {
    #[command(flatten)]
    pub given: Given,
    /// The medium
    #[arg(long, default_value = "dcf")]
    pub channel: Channel,
    /// Bit rate of unicast frames
    #[arg(long, default_value = "1Mb", value_parser = units::channel_rate)]
    pub rate: f64,
    /// Bit rate of broadcast and 802.11 control frames
    #[arg(long, value_name = "RATE", default_value = "1Mb", value_parser = units::channel_rate)]
    pub basic_rate: f64,
    /// How a signal falls with distance [default: ground]
    #[arg(long, value_name = "MODEL")]
    pub propagation: Option<Model>,
    /// The exponent of log-distance
    #[arg(long, value_name = "N", default_value = "3", value_parser = |text: &str| units::number(text, 1.5, 8.0))]
    pub path_loss_exponent: f64,
    /// How far a frame can be received; under 802.11g, at about 9 Mb/s [default: 250 on the ground,
    /// or as far as that radio gets under another --propagation]
    #[arg(long, value_name = "METRES", value_parser = units::metres)]
    pub range: Option<f64>,
    /// How far it can be sensed [default: on the ground 2.2 times the range, or 1.5 under 802.11g]
    #[arg(long, value_name = "METRES", value_parser = units::metres)]
    pub sense_range: Option<f64>,
    /// Standard deviation of log-normal shadowing
    #[arg(long, value_name = "DB", default_value = "0", value_parser = |text: &str| units::number(text, 0.0, 20.0))]
    pub shadowing: f64,
    /// Multipath fading, drawn for each frame and listener
    #[arg(long, value_name = "MODEL")]
    pub fading: Option<FadingModel>,
    /// Nakagami's shape: 1 is Rayleigh fading, and more is steadier
    #[arg(long, value_name = "M", default_value = "1", value_parser = |text: &str| units::number(text, 0.5, 1e3))]
    pub nakagami_m: f64,
    /// The direct ray's power over the scattered rays', not in decibels: 0 is Rayleigh fading
    #[arg(long, value_name = "K", default_value = "4", value_parser = |text: &str| units::number(text, 0.0, 1e3))]
    pub rician_k: f64,
    /// Unicast frames of at least this size follow RTS and CTS
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    pub rts_threshold: u32,
    /// Frames that may wait for the radio
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub queue: u32,
    /// Charge control messages for their headers only, as the MDSDV thesis did
    #[arg(long)]
    pub free_control: bool,
    /// Power drawn while sending
    #[arg(long, value_name = "WATTS", default_value = "1.4", value_parser = energy)]
    pub tx_power: f64,
    /// Power drawn while a signal is sensed
    #[arg(long, value_name = "WATTS", default_value = "1", value_parser = energy)]
    pub rx_power: f64,
    /// Power drawn the rest of the time
    #[arg(long, value_name = "WATTS", default_value = "0", value_parser = energy)]
    pub idle_power: f64,
    /// A node falls silent when it has used this much [default: no limit]
    #[arg(long, value_name = "JOULES", value_parser = energy)]
    pub battery: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Channel {
    /// ns-2's 802.11, with contention and collisions at one rate
    Dcf,
    /// 802.11g, with fading and rates that follow the signal
    #[value(name = "802.11g")]
    Wifi,
    /// Every frame in range arrives; only its airtime counts
    Ideal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Model {
    /// As if every node stood on the ground
    Ground,
    /// Free space, and a ray off the ground, with the nodes' heights
    TwoRay,
    /// Free space
    Friis,
    /// Free space for a metre, and then --path-loss-exponent
    LogDistance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FadingModel {
    /// With the shape --nakagami-m
    Nakagami,
    /// With the factor --rician-k
    Rician,
}

fn energy(text: &str) -> Result<f64, String> {
    units::number(text, 0.0, 1e12)
}

impl Settings {
    pub fn ignored(&self) -> Vec<Ignored> {
        let mut rules = self.given.rules();
        let (is_ideal, is_wifi) = (self.channel == Channel::Ideal, self.channel == Channel::Wifi);
        rules.unused(is_ideal, &["sense_range", "rts_threshold"], "with --channel ideal");
        rules.unused(is_wifi, &["rate", "rts_threshold"], "with --channel 802.11g");
        let has_exponent = self.propagation == Some(Model::LogDistance);
        rules.unused(!has_exponent, &["path_loss_exponent"], "without --propagation log-distance");
        let lacks = |model| self.fading != Some(model);
        rules.unused(lacks(FadingModel::Nakagami), &["nakagami_m"], "without --fading nakagami");
        rules.unused(lacks(FadingModel::Rician), &["rician_k"], "without --fading rician");
        rules.found
    }
}
