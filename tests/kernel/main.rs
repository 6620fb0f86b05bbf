//! The daemon and the lab as users run them: real processes and packets, in network namespaces.
//!
//! The harness is our own because only a process with one thread can enter a user namespace, and
//! because these tests mostly wait, so that more can run at once than there are processors.

mod clients;
mod closure;
mod configuration;
mod diagnosis;
mod firewalls;
mod flooding;
mod forwarding;
mod gateways;
mod host_changes;
mod hosts;
mod inspection;
mod joining;
mod keys;
mod lab;
mod links;
mod map;
mod multicast;
mod positions;
mod prefixes;
mod protocols;
mod queues;
mod reach;
mod sharing;
mod starting;
mod support;
mod terminals;

use std::process::ExitCode;

const TESTS_AT_ONCE: usize = 8;

fn main() -> ExitCode {
    let mut arguments = libtest_mimic::Arguments::from_args();
    arguments.test_threads.get_or_insert(TESTS_AT_ONCE);
    support::isolate();
    let tests = [
        keys::all(),
        closure::all(),
        protocols::all(),
        forwarding::all(),
        flooding::all(),
        links::all(),
        prefixes::all(),
        multicast::all(),
        gateways::all(),
        diagnosis::all(),
        clients::all(),
        firewalls::all(),
        reach::all(),
        sharing::all(),
        terminals::all(),
        queues::all(),
        host_changes::all(),
        hosts::all(),
        joining::all(),
        lab::all(),
        configuration::all(),
        inspection::all(),
        map::all(),
        positions::all(),
        starting::all(),
    ];
    libtest_mimic::run(&arguments, tests.into_iter().flatten().collect()).exit_code()
}
