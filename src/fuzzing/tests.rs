//! A moment of fuzzing for each target, the same every time.

use super::*;
use crate::routing::Rng;

/// Bytes and words at the edge of what a parser takes.
const AWKWARD: [&[u8]; 12] = [
    b"\0",
    b"\x7f",
    b"\xff\xff\xff\xff",
    b"\xfc\xff\xff\xff\xff",
    b"\n",
    b"\"",
    b"-",
    b"0",
    b"1e308",
    b"nan",
    b"4294967296",
    "é".as_bytes(),
];

fn damage(rng: &mut Rng, seed: &[u8]) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..=rng.below(3) {
        let at = rng.below(bytes.len() as u64) as usize;
        let word = AWKWARD[rng.below(AWKWARD.len() as u64) as usize];
        let (removed, added) = match rng.below(5) {
            0 => (1, vec![rng.bits() as u8]),
            1 => (word.len(), word.to_vec()),
            2 => (0, word.to_vec()),
            3 => (rng.below(16) as usize, Vec::new()),
            _ => (0, bytes[at..].iter().copied().take(32).collect()),
        };
        bytes.splice(at..bytes.len().min(at + removed), added);
    }
    bytes
}

fn check(target: &Target, rounds: usize) {
    let (seeds, mut rng) = ((target.seeds)(), Rng::new(1));
    for seed in &seeds {
        assert!((target.run)(seed), "a seed is refused: {}", seed.escape_ascii());
    }
    let is_refused = |seed: &&Vec<u8>| {
        let input = damage(&mut rng, seed);
        let outcome = std::panic::catch_unwind(|| (target.run)(&input));
        !outcome.unwrap_or_else(|_| panic!("a finding: {}", input.escape_ascii()))
    };
    assert_ne!(seeds.iter().cycle().take(rounds).filter(is_refused).count(), 0);
}

macro_rules! tests {
    ($($name:ident: $target:ident, $rounds:literal;)*) => {$(
        #[test]
        fn $name() {
            check(&$target, $rounds);
        }
    )*};
}

tests! {
    proactive_protocols_survive_damage: PROACTIVE, 2000;
    reactive_protocols_survive_damage: REACTIVE, 2000;
    geographic_protocols_survive_damage: GEOGRAPHIC, 1000;
    the_tunnel_survives_damage: TUNNEL, 1000;
    the_daemons_parsers_survive_damage: DAEMON, 5000;
    position_parsers_survive_damage: POSITION, 5000;
    scenario_readers_survive_damage: SCENARIO, 2000;
    settings_readers_survive_damage: SETTINGS, 500;
}

#[test]
fn every_protocol_is_in_a_group() {
    for protocol in crate::protocols::ALL {
        assert!(node::GROUPS.concat().contains(&protocol.name), "{}", protocol.name);
    }
}
