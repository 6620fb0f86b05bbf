//! Extreme parameters, and the limit on a datagram's size.

use super::bad_input::exercise;
use super::{Subject, grid, network};
use crate::routing::parameters::Tunable;
use crate::routing::{Profile, Rng, millis, secs};

/// The least and the greatest value of a parameter, found from how it refuses others.
fn extremes(parameters: &mut dyn Tunable, name: &str) -> Vec<String> {
    let mut accepted = Vec::new();
    for value in ["false", "true", "0", "255", "65535", "4294967295"] {
        match parameters.set(name, value).expect("a listed parameter can be set") {
            Ok(()) => accepted.push(value.to_owned()),
            Err(refusal) => {
                let bounds = refusal.strip_prefix("expected a value from ");
                if let Some((low, high)) = bounds.and_then(|bounds| bounds.split_once(" to ")) {
                    return vec![low.to_owned(), high.to_owned()];
                }
            }
        }
    }
    vec![accepted[0].clone(), accepted[accepted.len() - 1].clone()]
}

/// Nothing panics or spins, though little may be delivered.
pub(super) fn extreme_parameters_are_safe(subject: &Subject) {
    for (seed, (profile, path)) in (0..30).zip(subject.modes().into_iter().cycle()) {
        let (mut plan, mut rng) = (subject.blueprint(profile), Rng::new(seed));
        let parameters = plan.parameters();
        for parameter in parameters.list() {
            let mut choices = extremes(parameters, parameter.name);
            choices.extend([parameter.value.clone(), parameter.value]);
            let value = &choices[rng.below(4) as usize];
            print!("{}={value} ", parameter.name);
            assert_eq!(parameters.set(parameter.name, value), Some(Ok(())));
        }
        exercise(&mut network(plan, path, seed, &grid(4, 2, 200.0)));
    }
}

/// A hundred routes do not fit in the smallest datagram that the contract allows.
pub(super) fn small_datagrams_suffice(subject: &Subject) {
    for profile in [Profile::Paper, Profile::Field] {
        let places = grid(100, 10, 150.0);
        let mut net = network(subject.blueprint(profile), subject.real_paths()[0], 1, &places);
        net.max_message = 480;
        net.run(secs(if profile == Profile::Paper { 30 } else { 10 }));
        let ids = net.flow(0, 99, 16, millis(250));
        assert!(profile == Profile::Paper || net.log.delivered(&ids[12..]) == 4);
    }
}
