//! The node's interfaces, and what a link is expected to take on its own.

use smallvec::SmallVec;

use super::interface::Interface;
use super::row::Link;

#[derive(Debug, Default)]
pub(super) struct Interfaces(SmallVec<[Interface; 1]>);

impl Interfaces {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, index: u32) -> Interface {
        self.0.iter().find(|each| each.index == index).copied().unwrap_or_default()
    }

    pub fn get_mut(&mut self, index: u32) -> &mut Interface {
        let place = self.0.iter().position(|each| each.index == index).unwrap_or_else(|| {
            self.0.push(Interface { index, ..Interface::default() });
            self.0.len() - 1
        });
        &mut self.0[place]
    }

    /// Each node's pace has errors of its own, so on the move only a marked one is kept.
    pub fn forget_paces(&mut self) {
        self.0.iter_mut().for_each(|each| each.pace.factor = each.pace.if_marked());
    }

    pub fn greatest_slowness(&self) -> f32 {
        self.0.iter().filter_map(Interface::slowness).fold(1.0, f32::max)
    }

    pub fn remove(&mut self, index: u32) {
        self.0.retain(|each| each.index != index);
    }

    /// In microseconds, for a link whose neighbour's hellos have this `loss`.
    pub fn airtime(&self, link: &Link, loss: f32) -> Option<f32> {
        link.airtime.expected(loss, self.get(link.interface).pace)
    }

    /// The pace against which a link counts as slow. A wired link has few others beside it, so it is
    /// held against the quickest interface.
    pub fn usual_pace(&self, link: &Link) -> f32 {
        let paces = self.0.iter().filter(|each| !link.is_radio() || each.index == link.interface);
        paces.map(|each| each.pace.if_marked()).reduce(f32::min).unwrap_or(1.0)
    }
}
