//! What a column can mean: the titles that tell, and the `--columns` flag that says.

use std::str::FromStr;

use crate::scenario::units::quoted;
use crate::suggest::did_you_mean;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Time,
    Date,
    Node,
    X,
    Y,
    Z,
    Longitude,
    Latitude,
    /// 0 while a receiver does not know its position.
    Fix,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    /// So many seconds, metres or degrees.
    Of(f64),
    /// Two digits for each sixtieth, as in NMEA: `hhmmss` or `ddmm`.
    Sixtieths,
}

/// Titles that may as well stand above a row's number, or above a label.
const VAGUE: [&str; 6] = ["id", "name", "track", "objectid", "uid", "label"];
/// Words before a title that add nothing to it.
const PREFIXES: &str =
    "gps gnss location position pos pose field header osd geo coord local global utm";
/// Words after it that are no unit.
const QUALIFIERS: &str = "utc gmt iso unix local msl agl wgs84";

const TIME_UNITS: [(&str, Unit); 8] = [
    ("s sec secs second seconds", Unit::Of(1.0)),
    ("ms msec millis millisecond milliseconds", Unit::Of(1e-3)),
    ("us usec micros microsecond microseconds", Unit::Of(1e-6)),
    ("ns nsec nanos nanosecond nanoseconds", Unit::Of(1e-9)),
    ("min minute minutes", Unit::Of(60.0)),
    ("h hr hour hours", Unit::Of(3600.0)),
    ("d days", Unit::Of(86_400.0)),
    ("hhmmss", Unit::Sixtieths),
];
const LENGTH_UNITS: [(&str, Unit); 7] = [
    ("m metre metres meter meters", Unit::Of(1.0)),
    ("km", Unit::Of(1e3)),
    ("cm", Unit::Of(1e-2)),
    ("mm", Unit::Of(1e-3)),
    ("ft feet foot", Unit::Of(0.3048)),
    ("mi miles", Unit::Of(1609.344)),
    ("nmi", Unit::Of(1852.0)),
];
const ANGLE_UNITS: [(&str, Unit); 6] = [
    ("deg degree degrees dd", Unit::Of(1.0)),
    ("e6", Unit::Of(1e-6)),
    ("e7", Unit::Of(1e-7)),
    ("rad radians", Unit::Of(180.0 / std::f64::consts::PI)),
    ("semicircles", Unit::Of(180.0 / (1u64 << 31) as f64)),
    ("ddmm", Unit::Sixtieths),
];

fn place_in(list: &str, word: &str) -> Option<usize> {
    list.split_whitespace().position(|known| known == word)
}

/// A title's words in lower case, whether spaces, marks or capitals part them.
fn words(title: &str) -> Vec<String> {
    // In a legacy code page, µ has become U+FFFD.
    let title = title.replace(['µ', 'μ'], "u").replace("\u{fffd}s", "us");
    // A pattern such as (hh:mm:ss) is left to the cells to show.
    let is_pattern = |(_, rest): &(&str, &str)| rest.contains(':');
    let title = title.split_once(['(', '[']).filter(is_pattern).map_or(&*title, |it| it.0);
    let (mut parted, mut last) = (String::new(), ' ');
    for letter in title.chars() {
        parted.extend((last.is_lowercase() && letter.is_uppercase()).then_some(' '));
        parted.extend(if letter.is_alphanumeric() { letter } else { ' ' }.to_lowercase());
        last = letter;
    }
    parted.split_whitespace().map(str::to_owned).collect()
}

/// A title without what only spelling adds to it.
pub(super) fn plain(title: &str) -> String {
    words(title).concat()
}

pub(super) fn is_vague(title: &str) -> bool {
    VAGUE.contains(&plain(title).as_str())
}

impl Role {
    pub const ALL: [Self; 9] = {
        use Role::*;
        [Time, Date, Node, X, Y, Z, Longitude, Latitude, Fix]
    };

    /// In `--columns`.
    pub fn name(self) -> &'static str {
        ["time", "date", "node", "x", "y", "z", "lon", "lat", "fix"][self as usize]
    }

    /// The [`plain`] titles that it may have, the likeliest first.
    fn titles(self) -> &'static str {
        match self {
            Self::Time => {
                "time t timestamp datetime timestep timesteptime simtime seconds secs sec ts utc epoch \
                unixtime elapsed elapsedtime utctime localtime timeboot basedatetime stamp second millis"
            }
            Self::Date => "date day utcdate localdate",
            Self::Node => {
                "node nodeid vehicleid vehicle droneid drone uavid uav deviceid device hostid host \
                userid user taxiid trackid agentid agent personid robotid robot carid busid vehid \
                nodename devicename trackerid tagid animalid individuallocalidentifier mmsi icao24 \
                callsign imei trajectoryid trajid trackfid id name track objectid uid label"
            }
            Self::X => "x xpos posx xposition xcoord xcoordinate vehiclex easting east tx",
            Self::Y => "y ypos posy yposition ycoord ycoordinate vehicley northing north ty",
            Self::Z => {
                "z zpos posz zposition zcoord zcoordinate vehiclez height altitude alt elevation ele \
                tz altitudeabovesealevel"
            }
            Self::Longitude => "longitude lon lng long",
            Self::Latitude => "latitude lat",
            Self::Fix => "fix fixtype fixquality valid",
        }
    }

    fn units(self) -> &'static [(&'static str, Unit)] {
        match self {
            Self::Time | Self::Date => &TIME_UNITS,
            Self::X | Self::Y | Self::Z => &LENGTH_UNITS,
            Self::Longitude | Self::Latitude => &ANGLE_UNITS,
            Self::Node | Self::Fix => &[],
        }
    }

    pub fn unit(self, word: &str) -> Option<Unit> {
        self.units().iter().find(|it| place_in(it.0, word).is_some()).map(|it| it.1)
    }

    /// The unit that a title ends in.
    pub fn unit_in(self, title: &str) -> Option<Unit> {
        let words = words(title);
        match words.iter().rfind(|word| place_in(QUALIFIERS, word).is_none())?.as_str() {
            // The TUM form of a robot's track is in metres.
            "tx" | "ty" | "tz" => self.unit("m"),
            word => self.unit(word),
        }
    }

    /// How likely this title is to have this role, where 0 is the likeliest.
    pub fn rank(self, title: &str) -> Option<usize> {
        let words = words(title);
        let prefixes = words.iter().take_while(|word| place_in(PREFIXES, word).is_some()).count();
        let is_suffix =
            |word: &&String| self.unit(word).is_some() || place_in(QUALIFIERS, word).is_some();
        let suffixes = words.iter().rev().take_while(is_suffix).count();
        let cores = (0..=prefixes.min(4))
            .flat_map(|from| (0..=suffixes.min(2)).map(move |cut| (from, cut)));
        let ranks = cores.filter_map(|(from, cut)| {
            let core = words.get(from..words.len() - cut)?.concat();
            Some(100 * from + place_in(self.titles(), &core)?)
        });
        ranks.min()
    }
}

/// The value of `--columns`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Columns(pub(super) Vec<Wish>);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Wish {
    pub role: Role,
    pub column: Which,
    pub unit: Option<Unit>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Which {
    /// Whichever the titles suggest.
    Any,
    None,
    Titled(String),
    /// Counted from 0.
    At(usize),
}

impl FromStr for Wish {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rest) = text.split_at(text.find(['=', ':']).unwrap_or(text.len()));
        let (name, names) = (name.trim(), Role::ALL.map(Role::name));
        let role = Role::ALL.into_iter().find(|role| role.name().eq_ignore_ascii_case(name));
        let role = role.ok_or_else(|| {
            let (hint, all) = (did_you_mean(name, &names), names.join(", "));
            format!("{} is not one of the roles {all}{hint}", quoted(name))
        })?;
        // A title may hold a colon too.
        let unit = rest.rsplit_once(':').and_then(|it| Some((it.0, role.unit(it.1.trim())?)));
        let column = match unit.map_or(rest, |it| it.0).strip_prefix('=').map(str::trim) {
            None if unit.is_some() => Which::Any,
            None | Some("") => {
                let units = role.units().iter().filter_map(|it| it.0.split(' ').next());
                let units = String::from_iter(units.map(|unit| format!(", {name}:{unit}")));
                return Err(format!("expected {name}=TITLE, {name}=NUMBER{units}"));
            }
            Some("none") => Which::None,
            Some(title) => match title.parse::<usize>() {
                Ok(number) => Which::At(number.checked_sub(1).ok_or("columns count from 1")?),
                Err(_) => Which::Titled(title.to_owned()),
            },
        };
        Ok(Self { role, column, unit: unit.map(|it| it.1) })
    }
}

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let columns = Self(text.split(',').map(str::parse).collect::<Result<_, _>>()?);
        let twice = |role: &Role| *role != Role::Time && columns.of(*role).count() > 1;
        if let Some(role) = Role::ALL.into_iter().find(twice) {
            return Err(format!("{} is given twice", role.name()));
        }
        if columns.asks_for([Role::X, Role::Y])
            && columns.asks_for([Role::Longitude, Role::Latitude])
        {
            return Err("give x and y, or lat and lon, but not both".into());
        }
        Ok(columns)
    }
}

impl Columns {
    pub(super) fn of(&self, role: Role) -> impl Iterator<Item = &Wish> {
        self.0.iter().filter(move |wish| wish.role == role)
    }

    pub(super) fn asks_for(&self, roles: [Role; 2]) -> bool {
        self.0.iter().any(|wish| roles.contains(&wish.role) && wish.column != Which::None)
    }
}
