mod field;
mod loops;
mod thesis;
mod vectors;

use super::*;
use crate::routing::harness::{DataPath, Network};
use crate::routing::{Profile, Rng, millis, secs};

type Field = Mdsdv<Incremental>;
type Paper = Mdsdv<Periodic>;

fn field(count: usize, path: DataPath, seed: u64) -> Network<Field> {
    let config = Config::new(Profile::Field);
    let mut net =
        Network::new(count, path, seed, move |setup| Box::new(Field::new(&config, setup)));
    net.forbid_loops = true;
    net
}

fn paper(count: usize, path: DataPath, seed: u64) -> Network<Paper> {
    let config = Config::new(Profile::Paper);
    Network::new(count, path, seed, move |setup| Box::new(Paper::new(&config, setup)))
}
