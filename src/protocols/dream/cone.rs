//! Where a node may be by now, and which directions lead there.

use std::f64::consts::TAU;
use std::time::Duration;

use super::wire::Motion;
use crate::routing::{Fix, Plane};

/// Metres east and north of this node.
pub(super) type Point = (f64, f64);

pub(super) fn distance(a: Point, b: Point) -> f64 {
    length((a.0 - b.0, a.1 - b.1))
}

pub(super) fn length((east, north): Point) -> f64 {
    (east * east + north * north).sqrt()
}

/// The one difference between the two protocols.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Model {
    /// DREAM: a node may have gone in any direction.
    Spreading,
    /// iDREAM: it has kept its heading, give or take this share of the distance.
    Heading { uncertainty: f64 },
}

/// A circle that holds a node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Region {
    pub centre: Point,
    pub radius: f64,
}

impl Motion {
    /// Metres a second.
    pub fn speed(&self) -> f64 {
        f64::from(self.speed_cm_s) / 100.0
    }
}

impl Model {
    pub fn describe(self, fix: Fix) -> Motion {
        let heading = match self {
            Self::Spreading => 0,
            Self::Heading { .. } => libm::round(fix.heading / 360.0 * 256.0) as i32 as u8,
        };
        Motion {
            position: fix.position,
            speed_cm_s: libm::round(fix.speed * 100.0) as u16,
            heading,
        }
    }

    pub fn region(self, plane: &Plane, motion: &Motion, age: Duration) -> Region {
        let (east, north) = plane.locate(motion.position);
        let travelled = motion.speed() * age.as_secs_f64();
        let centre = match self {
            Self::Heading { .. } if travelled > 0.0 => {
                let (sine, cosine) = libm::sincos(f64::from(motion.heading) / 256.0 * TAU);
                (east + travelled * sine, north + travelled * cosine)
            }
            _ => (east, north),
        };
        Region { centre, radius: self.radius(travelled) }
    }

    /// How far from where it is expected a node may be that has `travelled` so many metres.
    pub fn radius(self, travelled: f64) -> f64 {
        match self {
            Self::Spreading => travelled,
            Self::Heading { uncertainty } => travelled * uncertainty,
        }
    }
}

/// The directions from this node in which a [`Region`] lies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cone {
    target: Point,
    distance: f64,
    /// Of the angle between the axis and the edge; `None` from inside the region.
    cosine: Option<f64>,
}

impl Cone {
    /// The angle is `asin(radius / distance)`, but no less than the one whose sine is `least_sine`.
    pub fn towards(region: Region, least_sine: f64) -> Self {
        let distance = length(region.centre);
        let cosine = (region.radius < distance).then(|| {
            let sine = (region.radius / distance).max(least_sine);
            (1.0 - sine * sine).sqrt()
        });
        Self { target: region.centre, distance, cosine }
    }

    /// Whether the destination may be in any direction.
    pub fn is_open(&self) -> bool {
        self.cosine.is_none()
    }

    pub fn contains(&self, point: Point) -> bool {
        let along = point.0 * self.target.0 + point.1 * self.target.1;
        self.cosine.is_none_or(|cosine| along >= cosine * self.distance * length(point))
    }

    /// How many metres nearer the target `point` is than this node.
    pub fn progress(&self, point: Point) -> f64 {
        self.distance - distance(self.target, point)
    }
}
