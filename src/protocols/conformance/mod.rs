//! What every protocol must do, on every data path that it supports.
//!
//! Each check becomes one test per protocol, such as `conformance::aodv::restart_is_survived`.

mod bad_input;
mod churn;
mod crowds;
mod exhaustive;
mod faults;
mod settings;

use super::{ALL, Blueprint, Descriptor, Forwarding};
use crate::routing::Profile;
use crate::routing::harness::{DataPath, Network};

/// The radio's range in metres.
const RANGE: f64 = 250.0;

/// What a protocol's `field` profile promises beyond the common minimum.
#[derive(Clone, Copy, PartialEq)]
enum Promise {
    /// Its next hops never form a circle, unless a node restarts.
    LoopFree,
    /// A packet follows a path without repeats, unless a link breaks under it.
    SourceRouted,
    /// A packet gets round a void without any table of routes, for which it may have to turn back.
    WalksFaces,
}

struct Subject {
    descriptor: &'static Descriptor,
    promises: &'static [Promise],
}

impl Subject {
    fn promises(&self, promise: Promise) -> bool {
        self.promises.contains(&promise)
    }

    /// The data paths of the daemon.
    fn real_paths(&self) -> &'static [DataPath] {
        match self.descriptor.forwarding {
            Forwarding::Kernel => &[DataPath::Kernel, DataPath::Tunnel],
            Forwarding::Tunnel => &[DataPath::Tunnel],
        }
    }

    /// Both profiles, each on every path that a driver can give it.
    fn modes(&self) -> Vec<(Profile, DataPath)> {
        let real = self.real_paths().iter();
        let both = real.flat_map(|&path| [(Profile::Paper, path), (Profile::Field, path)]);
        both.chain([(Profile::Paper, DataPath::Direct)]).collect()
    }

    fn blueprint(&self, profile: Profile) -> Box<dyn Blueprint> {
        (self.descriptor.configure)(profile)
    }

    /// `field` nodes at these places, linked where they are in range.
    fn field(&self, path: DataPath, seed: u64, places: &[(f64, f64)]) -> Network {
        network(self.blueprint(Profile::Field), path, seed, places)
    }

    /// Runs `check` on a `field` network for each real data path and a few seeds.
    fn on_each_path(&self, places: &[(f64, f64)], check: impl Fn(Network)) {
        for &path in self.real_paths() {
            (1..=3).for_each(|seed| check(self.field(path, seed, places)));
        }
    }
}

fn network(plan: Box<dyn Blueprint>, path: DataPath, seed: u64, places: &[(f64, f64)]) -> Network {
    // Shown only if the test fails, when the last line names the culprit.
    println!("{} nodes, {path:?} path, seed {seed}", places.len());
    let mut net = Network::new(places.len(), path, seed, move |setup| plan.build(setup));
    net.range = Some(RANGE);
    net.overhearing = path == DataPath::Direct;
    places.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
    net.link_within(RANGE);
    net
}

/// Places in rows of `columns`, `gap` metres apart.
fn grid(count: usize, columns: usize, gap: f64) -> Vec<(f64, f64)> {
    (0..count).map(|node| ((node % columns) as f64 * gap, (node / columns) as f64 * gap)).collect()
}

/// Places from which each node reaches only the one before it and the one after.
fn line(count: usize) -> Vec<(f64, f64)> {
    grid(count, count, 200.0)
}

macro_rules! checks {
    ($($module:ident::$check:ident),* $(,)?) => {$(
        #[test]
        fn $check() {
            super::$module::$check(&subject());
        }
    )*};
}

macro_rules! subjects {
    ($($name:ident: [$($promise:ident),*],)*) => {
        $(mod $name {
            pub(super) fn subject() -> super::Subject {
                super::Subject {
                    descriptor: crate::protocols::find(stringify!($name)).unwrap(),
                    promises: &[$(super::Promise::$promise),*],
                }
            }

            checks!(
                churn::breaks_and_losses_are_survived,
                churn::restarts_amid_breaks_are_survived,
                bad_input::damaged_input_is_harmless,
                bad_input::strangers_are_rejected,
                bad_input::invented_destinations_are_bounded,
                settings::extreme_parameters_are_safe,
                settings::small_datagrams_suffice,
                faults::a_cut_is_routed_around,
                faults::no_packet_comes_late_after_an_outage,
                faults::a_lost_route_is_explained,
                faults::a_stall_is_cheap,
                faults::restart_is_survived,
                faults::bad_links_are_avoided,
                faults::a_fast_detour_is_preferred,
                faults::a_fading_link_is_left_before_it_breaks,
                faults::a_slow_link_serves_where_there_is_no_other,
                faults::a_lossy_crowd_stays_quiet,
                faults::absent_hosts_starve_nobody,
                faults::a_dead_relay_raises_no_storm,
                faults::simultaneous_searches_succeed,
                faults::departed_nodes_are_forgotten,
                crowds::a_convoy_forgets_those_that_have_left,
                crowds::a_room_leaves_the_channel_to_its_data,
                crowds::the_way_out_of_a_room_is_found,
            );
        })*

        #[test]
        fn every_protocol_is_checked() {
            for protocol in ALL {
                assert!([$(stringify!($name)),*].contains(&protocol.name), "{}", protocol.name);
            }
        }
    };
}

/// The other protocols leave a link only when it loses more than this one.
#[test]
fn a_clean_detour_is_preferred() {
    [mdsdv::subject(), dsdv::subject(), best::subject()]
        .iter()
        .for_each(faults::a_clean_detour_is_preferred);
}

#[test]
fn a_lone_packet_takes_the_standby() {
    faults::a_lone_packet_takes_the_standby(&mdsdv::subject());
}

#[test]
fn a_link_that_becomes_lossy_is_left_soon() {
    [mdsdv::subject(), dsdv::subject()]
        .iter()
        .for_each(faults::a_link_that_becomes_lossy_is_left_soon);
}

subjects! {
    mdsdv: [LoopFree],
    mdsdv0: [LoopFree],
    dsdv: [LoopFree],
    aodv: [LoopFree],
    taodv: [LoopFree],
    dsr: [SourceRouted],
    dream: [],
    idream: [],
    dst: [],
    best: [],
    olsr: [],
    gpsr: [WalksFaces],
}
