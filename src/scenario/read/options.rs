//! The flags that say how to read a movement file, where the file does not decide it.

use super::columns::Columns;
use super::format::Format;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The file's format [default: recognised by its content]
    #[arg(long, value_name = "FORMAT", help_heading = "Movement")]
    pub movement_format: Option<Format>,
    /// A table's columns by title or number, and their units: time=stamp:ms,node=2,lat=Y,lon=X
    ///
    /// The roles are time, date, node, x, y, z, lat, lon and fix. Those left out are found by their
    /// titles. `time:ms` gives only the unit, and `node=none` says that there is no such column.
    #[arg(long, value_name = "ROLE=COLUMN:UNIT,...", help_heading = "Movement")]
    pub columns: Option<Columns>,
    /// What comes before a table's decimals [default: as its numbers show]
    #[arg(long, value_name = "MARK", help_heading = "Movement")]
    pub decimal_mark: Option<Mark>,
    /// How a table writes dates such as 01/02/2025 [default: as its dates show]
    #[arg(long, value_name = "ORDER", help_heading = "Movement")]
    pub date_order: Option<DateOrder>,
    /// What becomes of a table's row that begins with #
    #[arg(long, value_name = "FATE", help_heading = "Movement")]
    pub hash_rows: Option<HashRows>,
    /// Which time of the file starts the run [default: first for dates and Unix times, otherwise zero]
    #[arg(long, value_name = "TIME", help_heading = "Movement")]
    pub time_origin: Option<Origin>,
    /// When the file's nodes exist [default: sampled for SUMO's vehicles, otherwise always]
    #[arg(long, value_name = "WHEN", help_heading = "Movement")]
    pub presence: Option<Presence>,
    /// What a setdest with a speed of 0 does [default: stop]
    #[arg(long, value_name = "EFFECT", help_heading = "Movement")]
    pub zero_speed: Option<ZeroSpeed>,
    /// It is the traffic file too.
    #[arg(skip)]
    pub has_traffic: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mark {
    /// 1,200.5
    Point,
    /// 1.200,5
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum HashRows {
    /// It is a sample, as of a node named #7
    Keep,
    /// It has been commented out
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Origin {
    /// Its first sample's
    First,
    /// Its time 0
    Zero,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Presence {
    /// Throughout, resting before the first sample and after the last
    Always,
    /// From the first sample to the last
    Sampled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum ZeroSpeed {
    /// The node stops where it is, as in ns-2
    Stop,
    /// The node is at its destination at once, as in CORE
    Jump,
}
