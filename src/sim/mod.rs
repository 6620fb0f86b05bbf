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
//! # Ok::<(), manetd::sim::Error>(())
//! ```

mod accounting;
mod api;
mod arp;
mod connectivity;
mod dcf;
mod energy;
mod events;
mod fading;
mod filter;
mod frame;
mod geography;
mod hosting;
mod ideal;
mod interface;
#[cfg(test)]
mod invariants;
mod job;
mod mac;
mod memory;
mod multicast;
mod oracle;
mod propagation;
mod radio;
mod recorder;
mod roles;
mod settings;
mod source;
mod stations;
mod tcp;
#[cfg(test)]
mod tests;
mod wifi;
mod world;

pub(crate) use accounting::{Journey, drop_reasons};
pub use api::{Error, ErrorKind, Results, Simulation, register};
pub(crate) use job::Job;
pub(crate) use memory::warning as memory_warning;
pub(crate) use recorder::Recorder;
