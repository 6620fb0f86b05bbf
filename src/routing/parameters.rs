//! Named, bounded settings with a value for each profile: what `--set name=value` changes.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A set of parameter values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Profile {
    /// The protocol as published
    Paper,
    /// The protocol at its best on a real network
    Field,
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Paper { "paper" } else { "field" })
    }
}

/// One parameter, for listing.
#[derive(Clone, Debug)]
pub(crate) struct Parameter {
    pub name: &'static str,
    pub value: String,
    pub meaning: &'static str,
}

/// A struct made by [`parameters!`], or a pair of them.
pub(crate) trait Tunable {
    /// `None` if there is no such parameter; an error says what was expected.
    fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>>;
    fn list(&self) -> Vec<Parameter>;
}

impl<A: Tunable, B: Tunable> Tunable for (A, B) {
    fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>> {
        self.0.set(name, value).or_else(|| self.1.set(name, value))
    }

    fn list(&self) -> Vec<Parameter> {
        [self.0.list(), self.1.list()].concat()
    }
}

/// A type that a parameter can have.
pub(crate) trait Value: Sized + PartialOrd {
    fn parse(text: &str) -> Result<Self, String>;
    fn show(&self) -> String;

    fn within(self, bounds: RangeInclusive<Self>) -> Result<Self, String> {
        if bounds.contains(&self) {
            return Ok(self);
        }
        Err(format!("expected a value from {} to {}", bounds.start().show(), bounds.end().show()))
    }
}

macro_rules! plain_values {
    ($($kind:ty: $expected:literal),*) => {$(
        impl Value for $kind {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| concat!("expected ", $expected).to_owned())
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    )*};
}

plain_values!(bool: "true or false", u8: "a whole number up to 255", u16: "a whole number up to 65535");
plain_values!(u32: "a whole number", usize: "a whole number", f64: "a number");

/// A bare number means seconds.
impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        let bare = text.parse().ok().and_then(|seconds| Self::try_from_secs_f64(seconds).ok());
        bare.or_else(|| humantime::parse_duration(text).ok())
            .ok_or_else(|| "expected a duration such as 250ms or 1.5s".to_owned())
    }

    fn show(&self) -> String {
        if *self < Self::from_secs(1) && !self.is_zero() {
            format!("{}ms", self.as_nanos() as f64 / 1e6)
        } else {
            format!("{}s", self.as_secs_f64())
        }
    }
}

/// Declares a struct of parameters, each as `name: Type = (paper, field) in bounds`.
///
/// The doc comment is the user's help text. Every value within the bounds must be safe to run with.
macro_rules! parameters {
    (
        $(#[$outer:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $meaning:literal])+ $field:ident: $kind:ty = ($paper:expr, $real:expr) $(in $bounds:expr)?,)*
        }
    ) => {
        $(#[$outer])*
        #[derive(Clone, Debug)]
        $visibility struct $name {
            $($(#[doc = $meaning])+ pub $field: $kind,)*
        }

        impl $name {
            pub fn new(profile: $crate::routing::Profile) -> Self {
                match profile {
                    $crate::routing::Profile::Paper => Self { $($field: $paper,)* },
                    $crate::routing::Profile::Field => Self { $($field: $real,)* },
                }
            }
        }

        impl $crate::routing::parameters::Tunable for $name {
            fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>> {
                use $crate::routing::parameters::Value;
                match name {
                    $(stringify!($field) => Some(
                        <$kind as Value>::parse(value)
                            $(.and_then(|value| value.within($bounds)))?
                            .map(|value| self.$field = value),
                    ),)*
                    _ => None,
                }
            }

            fn list(&self) -> Vec<$crate::routing::parameters::Parameter> {
                use $crate::routing::parameters::{Parameter, Value};
                vec![$(Parameter {
                    name: stringify!($field),
                    value: self.$field.show(),
                    meaning: concat!($($meaning),+).trim(),
                },)*]
            }
        }
    };
}
pub(crate) use parameters;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::{millis, secs};

    parameters! {
        struct Example {
            /// Time between updates.
            period: Duration = (secs(15), secs(2)) in millis(10)..=secs(60),
            /// Whether to answer.
            answer: bool = (false, true),
        }
    }

    #[test]
    fn values_are_parsed_and_bounded() {
        let mut example = Example::new(Profile::Field);
        assert_eq!(example.set("period", "0.25"), Some(Ok(())));
        assert_eq!(
            example.set("period", "0"),
            Some(Err("expected a value from 10ms to 60s".into()))
        );
        assert_eq!(example.set("perod", "1"), None);
        let listed: Vec<_> =
            example.list().into_iter().map(|each| (each.name, each.value)).collect();
        assert_eq!(listed, [("period", "250ms".into()), ("answer", "true".into())]);
    }
}
