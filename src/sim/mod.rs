//! The simulated driver, and the way to simulate a protocol of one's own.
//!
//! ```
//! use manetd::routing::{Context, Event, Protocol, Time};
//! use manetd::sim::Simulation;
//!
//! /// Reaches neighbours only.
//! struct OneHop(manetd::routing::Addr);
//!
//! impl Protocol for OneHop {
//!     fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
//!         match event {
//!             Event::Packet(packet) if packet.destination == self.0 => cx.deliver(packet),
//!             Event::Packet(packet) => cx.forward(packet.destination, packet),
//!             _ => {}
//!         }
//!     }
//!
//!     fn deadline(&self) -> Option<Time> {
//!         None
//!     }
//! }
//!
//! let simulation = Simulation::from_flags(["--nodes", "2", "--mobility", "line", "--flows", "1"])?;
//! let results = simulation.run_with(|setup| Box::new(OneHop(setup.address)))?;
//! assert!(results.delivered() > 0 && results.delivered() + 1 >= results.sent());
//! # Ok::<(), Box<dyn std::error::Error + Send + Sync>>(())
//! ```

mod accounting;
mod api;
mod arp;
mod dcf;
mod events;
mod filter;
mod frame;
mod geography;
mod ideal;
mod link;
mod mac;
mod radio;
mod recorder;
mod settings;
mod stations;
#[cfg(test)]
mod tests;
mod wifi;
mod world;

pub(crate) use accounting::Journey;
use anyhow::Result;
pub use api::{Results, Simulation};
pub(crate) use recorder::Recorder;
pub(crate) use settings::{Job, Settings};

use crate::protocols::Selection;
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Addr, Rng};
use crate::scenario::Scenario;
use crate::scenario::metrics::Metrics;

/// More nodes than this do not stay in the processor's cache.
const CACHED_NODES: usize = 300;

/// Runs one of our protocols.
pub(crate) fn run(
    scenario: &Scenario,
    settings: &Settings,
    protocol: &Selection,
    recorder: &mut Recorder,
) -> Result<Metrics> {
    let path = settings::data_path(protocol);
    let stack = |address, rng| protocol.stack(address, path, Some(settings.range), rng);
    recorder.control_port = protocol.descriptor.port;
    run_stacks(scenario, settings, path, &stack, recorder)
}

fn run_stacks(
    scenario: &Scenario,
    settings: &Settings,
    path: DataPath,
    stack: &dyn Fn(Addr, Rng) -> Stack,
    recorder: &mut Recorder,
) -> Result<Metrics> {
    settings.check()?;
    let metrics = world::World::new(scenario, settings, path, stack, recorder).run()?;
    recorder.finish()?;
    Ok(metrics)
}
