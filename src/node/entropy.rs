//! The randomness that a driver gives a node.

use std::cell::Cell;
use std::rc::Rc;

use sha2::{Digest, Sha256};

use crate::routing::Rng;

/// A cryptographic generator. Nonces come from it, and never from [`Rng`].
#[derive(Clone)]
pub(crate) struct Entropy(Rc<dyn Fn() -> u64>);

impl Entropy {
    pub fn new(generator: impl Fn() -> u64 + 'static) -> Self {
        Self(Rc::new(generator))
    }

    /// For runs that must repeat. Whoever knows the seed knows every number.
    pub fn seeded(seed: u64) -> Self {
        let counter = Cell::new(0u64);
        Self::new(move || {
            let block = [seed, counter.replace(counter.get() + 1)].map(u64::to_be_bytes);
            let digest = Sha256::digest(block.as_flattened());
            u64::from_be_bytes(std::array::from_fn(|at| digest[at]))
        })
    }

    pub fn bits(&self) -> u64 {
        self.0()
    }

    /// A quicker generator, for jitter.
    pub fn rng(&self) -> Rng {
        Rng::new(self.bits())
    }
}
