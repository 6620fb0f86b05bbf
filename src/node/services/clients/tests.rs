use super::*;
use crate::node::pool::Pool;
use crate::routing::wire::{HEADER_LEN, encode};

const ADDRESS: Addr = Addr::of_node(40_000);

fn node() -> Clients {
    Clients::new(Addr::of_node(5), Rng::new(1))
}

fn body(origin: usize, sequence: u16, claims: Vec<Claim>) -> Vec<u8> {
    let stamp = Stamp { origin: Addr::of_node(origin), instance: [1, 2, 3, 4], sequence };
    encode(WireId::Clients, &Item { stamp, claims }).split_off(HEADER_LEN)
}

fn hear(node: &mut Clients, body: &[u8]) -> Result<(), Rejection> {
    node.receive(Time::ZERO, Addr::of_node(1), body, |_| true)
}

fn claim(mac: u8, moves: u16) -> Claim {
    Claim { address: ADDRESS, mac: [mac; 6], moves, gateway: None }
}

#[test]
fn an_item_is_pinned_and_the_fullest_fits_the_least_mtu() {
    let one = Claim { address: Addr::of_node(2), gateway: Some(Addr::of_node(3)), ..claim(2, 7) };
    let bytes =
        [10, 77, 0, 1, 1, 2, 3, 4, 9, 1, 10, 77, 0, 3, 2, 2, 2, 2, 2, 2, 7, 1, 10, 77, 0, 4];
    assert_eq!(body(0, 9, vec![one]), bytes);
    let of = |count| body(0, u16::MAX, vec![Claim { moves: u16::MAX, ..one }; count]);
    assert!(of(MAX_CLAIMS_AT_ONCE).len() < 400);
    assert_eq!(hear(&mut node(), &of(MAX_CLAIMS_AT_ONCE + 1)), Err(Rejection::Malformed));
}

#[test]
fn claims_lead_to_one_holder_in_whatever_order_they_come() {
    let cases = [
        ([(1, claim(2, 3)), (2, claim(2, 2))], 1),
        ([(1, claim(2, 0)), (2, claim(2, u16::MAX))], 1),
        ([(1, claim(2, 3)), (2, claim(2, 3))], 2),
        ([(1, claim(4, 9)), (2, claim(2, 0))], 2),
    ];
    for ([a, b], winner) in cases {
        for order in [[a, b], [b, a]] {
            let mut node = node();
            order
                .iter()
                .for_each(|&(it, claim)| hear(&mut node, &body(it, 1, vec![claim])).unwrap());
            assert_eq!(
                (node.get(ADDRESS).unwrap().owner, node.by_mac.len()),
                (Addr::of_node(winner), 1)
            );
        }
    }
}

#[test]
fn tables_are_bounded_and_empty_themselves() {
    let (mut node, mut rng) = (node(), Rng::new(2));
    for round in 0..20_000 {
        let [a, b, ..] = (rng.below(5000) as u16).to_be_bytes();
        let (mac, address) = ([2, 0, 0, 0, a, b], Addr::of_node(rng.below(5000) as usize));
        let claim = Claim { address, mac, moves: rng.bits() as u16, gateway: None };
        if round % 2 == 0 {
            _ = hear(&mut node, &body(rng.below(4) as usize, round, vec![claim]));
        } else if node.get(address).is_none() {
            node.attach(Time::ZERO, 1, mac, address);
        }
        assert!(node.table.len() <= MAX_CLIENTS && node.attached.len() <= MAX_ATTACHED);
    }
    assert!(node.table.len() > MAX_CLIENTS - 10 && node.by_mac.len() == node.table.len());
    while let Some(now) = node.next_review {
        assert!(now < Time::ZERO + ABSENCE + LIFETIME + 2 * LEAST_PERIOD);
        node.tick(now);
    }
    assert!(node.table.is_empty() && node.by_mac.is_empty() && node.attached.is_empty());
}

#[test]
fn a_pool_gives_each_address_of_its_upper_half_once() {
    let pool = Pool("192.168.7.0/24".parse().unwrap());
    let mut all = Vec::from_iter(pool.choices([2; 6]).map(|it| it.0 as u8));
    all.sort();
    assert_eq!(
        (all, pool.router().to_string()),
        (Vec::from_iter(128..254), "192.168.7.254".into())
    );
}
