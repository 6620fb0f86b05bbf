//! Places on the earth. Simulated metres are mapped to the same type, so the same bytes travel.

use serde::{Deserialize, Serialize};

/// On a sphere of the earth's mean radius, which is within 0.6% of WGS 84 everywhere.
const METRES_PER_DEGREE: f64 = 111_195.0;
const UNITS_PER_DEGREE: f64 = 1e7;

/// A WGS 84 position, in steps of about a centimetre.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub(crate) latitude_e7: i32,
    pub(crate) longitude_e7: i32,
}

/// Where a node is and how it moves.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fix {
    /// Where it is.
    pub position: Position,
    /// Metres a second.
    pub speed: f64,
    /// Degrees clockwise from north; meaningless at rest.
    pub heading: f64,
}

impl Position {
    /// `None` unless the latitude is within ±90° and the longitude within ±180°.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .then(|| Self::wrapped(latitude, longitude))
    }

    /// The place of a scenario's point: `x` metres east and `y` metres north of 0°, 0°.
    pub(crate) fn from_metres(x: f64, y: f64) -> Self {
        Self::wrapped(y / METRES_PER_DEGREE, x / METRES_PER_DEGREE)
    }

    fn wrapped(latitude: f64, longitude: f64) -> Self {
        let units = |degrees: f64| libm::round(degrees * UNITS_PER_DEGREE) as i32;
        Self {
            latitude_e7: units(latitude.clamp(-90.0, 90.0)),
            longitude_e7: units(wrap_degrees(longitude)),
        }
    }

    /// False only for one that was decoded from bad bytes.
    pub(crate) fn is_possible(self) -> bool {
        self.latitude().abs() <= 90.0 && self.longitude().abs() <= 180.0
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        f64::from(self.latitude_e7) / UNITS_PER_DEGREE
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        f64::from(self.longitude_e7) / UNITS_PER_DEGREE
    }

    /// Metres east and north from here to `other`, the short way round, on a locally flat earth.
    pub fn offset_to(self, other: Self) -> (f64, f64) {
        let narrowing = libm::cos(((self.latitude() + other.latitude()) / 2.0).to_radians());
        let east = wrap_degrees(other.longitude() - self.longitude()) * narrowing;
        (east * METRES_PER_DEGREE, (other.latitude() - self.latitude()) * METRES_PER_DEGREE)
    }

    /// The inverse of [`Position::offset_to`].
    pub(crate) fn moved(self, east: f64, north: f64) -> Self {
        let latitude = (self.latitude() + north / METRES_PER_DEGREE).clamp(-90.0, 90.0);
        let narrowing = libm::cos(((self.latitude() + latitude) / 2.0).to_radians());
        Self::wrapped(latitude, self.longitude() + east / narrowing / METRES_PER_DEGREE)
    }

    /// Metres from here to `other`.
    pub fn distance_to(self, other: Self) -> f64 {
        let (east, north) = self.offset_to(other);
        (east * east + north * north).sqrt()
    }
}

/// A flat map around one place, so that many offsets need only one cosine. It is accurate for some
/// kilometres.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plane {
    origin: Position,
    narrowing: f64,
}

impl Plane {
    pub fn around(origin: Position) -> Self {
        Self { origin, narrowing: libm::cos(origin.latitude().to_radians()) }
    }

    /// Metres east and north of the origin.
    pub fn locate(&self, place: Position) -> (f64, f64) {
        let east = wrap_degrees(place.longitude() - self.origin.longitude()) * self.narrowing;
        (east * METRES_PER_DEGREE, (place.latitude() - self.origin.latitude()) * METRES_PER_DEGREE)
    }
}

impl Fix {
    pub(crate) fn at_rest(position: Position) -> Self {
        Self { position, speed: 0.0, heading: 0.0 }
    }

    /// A fix from a velocity in metres a second.
    pub(crate) fn moving(position: Position, east: f64, north: f64) -> Self {
        let heading = libm::atan2(east, north).to_degrees().rem_euclid(360.0);
        Self { position, speed: (east * east + north * north).sqrt(), heading }
    }
}

/// The same angle within ±180°.
pub(crate) fn wrap_degrees(angle: f64) -> f64 {
    if angle.abs() <= 180.0 { angle } else { (angle + 180.0).rem_euclid(360.0) - 180.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_date_line_is_crossed_the_short_way() {
        let west = Position::from_degrees(-60.0, 179.999).unwrap();
        let (east, north) = west.offset_to(Position::from_degrees(-60.0, -179.999).unwrap());
        assert!((east - 111.195).abs() < 0.01 && north == 0.0, "{east}, {north}");
    }

    #[test]
    fn a_move_is_measured_back_in_every_hemisphere() {
        for (latitude, longitude) in [(52.0, 5.0), (-27.0, 179.999), (70.0, -179.999), (0.0, 0.0)] {
            let start = Position::from_degrees(latitude, longitude).unwrap();
            for (east, north) in [(300.0, -400.0), (-300.0, 400.0)] {
                let (x, y) = start.offset_to(start.moved(east, north));
                assert!((x - east).abs() < 0.02 && (y - north).abs() < 0.02, "{x}, {y}");
            }
        }
    }

    #[test]
    fn impossible_coordinates_are_refused() {
        assert_eq!(Position::from_degrees(91.0, 0.0), None);
        assert_eq!(Position::from_degrees(0.0, f64::NAN), None);
    }
}
