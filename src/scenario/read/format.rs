//! The formats of movement files.

pub(super) const NO_NODE: &str = "it places no node: expected movement from ns-2, BonnMotion, Cooja, the ONE or SUMO, or GPX or CSV";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// ns-2's Tcl commands
    Ns2,
    /// A line for each node, of `time x y` again and again
    Bonnmotion,
    /// BonnMotion's DisasterArea model: `time x y status` again and again
    #[serde(rename = "disaster-area")]
    DisasterArea,
    /// Lines of `node time x y`: Cooja, and BonnMotion's interval format
    #[value(alias = "cooja")]
    Interval,
    /// Lines of `time node x y`: the ONE's external movement
    One,
    /// SUMO's floating car data, in XML
    #[value(alias = "fcd")]
    Sumo,
    /// GPS tracks
    Gpx,
    /// A table with named columns
    Csv,
}

impl Format {
    pub fn lists_samples(self) -> bool {
        !matches!(self, Self::Ns2 | Self::Bonnmotion | Self::DisasterArea)
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Ns2 => "ns-2 movement",
            Self::Bonnmotion => "BonnMotion",
            Self::DisasterArea => "BonnMotion's DisasterArea",
            Self::Interval => "`node time x y` (Cooja, BonnMotion's interval format)",
            Self::One => "`time node x y` (the ONE)",
            Self::Sumo => "SUMO's FCD XML",
            Self::Gpx => "GPX",
            Self::Csv => "CSV",
        }
    }
}
