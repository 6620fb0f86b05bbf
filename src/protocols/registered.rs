//! Protocols that a researcher's own program adds to the built-in ones.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, ensure};

use super::oracle::ORACLE;
use super::{ALL, Blueprint, Descriptor, Forwarding};
use crate::routing::parameters::{Parameter, Tunable};
use crate::routing::{Protocol, Setup, wire};

static REGISTERED: Mutex<Vec<&Descriptor>> = Mutex::new(Vec::new());

type Values = [(&'static str, f64)];
type Make = dyn Fn(&Setup, &Values) -> Box<dyn Protocol> + Send + Sync;

#[derive(Clone)]
struct Registered {
    values: Box<Values>,
    make: Arc<Make>,
}

/// The built-in protocols, and then the others.
pub(crate) fn known() -> Vec<&'static Descriptor> {
    [ALL, &[&ORACLE], &REGISTERED.lock().unwrap_or_else(PoisonError::into_inner)].concat()
}

pub(crate) fn register(
    name: &'static str,
    values: Vec<(&'static str, f64)>,
    make: impl Fn(&Setup, &Values) -> Box<dyn Protocol> + Send + Sync + 'static,
) -> Result<()> {
    let mut registered = REGISTERED.lock().unwrap_or_else(PoisonError::into_inner);
    let is_taken = ALL
        .iter()
        .chain([&&ORACLE])
        .chain(&*registered)
        .any(|it| it.name.eq_ignore_ascii_case(name));
    ensure!(!is_taken && !name.is_empty(), "the protocol name {name:?} is empty or taken");
    let blueprint = Registered { values: values.into(), make: Arc::new(make) };
    registered.push(Box::leak(Box::new(Descriptor {
        name,
        summary: "Added by this program",
        forwarding: Forwarding::Tunnel,
        port: wire::PORT,
        max_header: 0,
        needs_position: false,
        is_proactive: false,
        bytes_per_node: 0,
        second_ip_header: false,
        messages: &[],
        configure: Box::leak(Box::new(move |_| Box::new(blueprint.clone()) as Box<dyn Blueprint>)),
    })));
    Ok(())
}

impl Descriptor {
    pub fn is_built_in(&self) -> bool {
        self.is_oracle() || ALL.iter().any(|each| each.name == self.name)
    }

    pub fn is_oracle(&self) -> bool {
        self.name == ORACLE.name
    }
}

impl Blueprint for Registered {
    fn parameters(&mut self) -> &mut dyn Tunable {
        self
    }

    fn build(&self, setup: &Setup) -> Box<dyn Protocol> {
        (self.make)(setup, &self.values)
    }
}

impl Tunable for Registered {
    fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>> {
        let (_, slot) = self.values.iter_mut().find(|each| each.0 == name)?;
        let number = value.parse().ok().filter(|number: &f64| number.is_finite());
        Some(number.map(|number| *slot = number).ok_or_else(|| "expected a number".into()))
    }

    fn list(&self) -> Vec<Parameter> {
        let listed =
            |&(name, value): &(_, f64)| Parameter { name, value: value.to_string(), meaning: "" };
        self.values.iter().map(listed).collect()
    }
}
