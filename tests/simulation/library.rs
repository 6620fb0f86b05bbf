//! The library, as another crate uses it.

use manetd::routing::{Context, Event, Protocol, Time};
use manetd::sim::{Error, ErrorKind, Results, Simulation};

struct Stuck;

impl Protocol for Stuck {
    fn handle(&mut self, _: &mut Context<'_>, _: Event<'_>) {}

    fn deadline(&self) -> Option<Time> {
        Some(Time::ZERO)
    }
}

fn kind(outcome: Result<Results, Error>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

#[test]
fn errors_are_told_apart_without_reading_them() {
    let run = |flags: &str| Simulation::from_flags(flags.split(' '))?.run();
    for (flags, expected) in [
        ("--nodez 3", ErrorKind::Flags),
        ("--proto aodb", ErrorKind::Flags),
        ("--set perod=3", ErrorKind::Flags),
        ("--range 300 --sense-range 200", ErrorKind::Flags),
        ("--movement absent.ns", ErrorKind::Io),
        ("--movement Cargo.toml", ErrorKind::Scenario),
        ("--nodes 1 --flows 1", ErrorKind::Scenario),
    ] {
        assert_eq!(kind(run(flags)), expected, "{flags}");
    }
    assert!(run("--movement absent.ns").unwrap_err().to_string().contains("absent.ns"));
    let simulation = Simulation::from_flags(["--nodes", "2"]).unwrap();
    assert_eq!(kind(simulation.run_with(|_| Box::new(Stuck))), ErrorKind::Protocol);
}
