//! Two nodes with one address.

use super::*;
use crate::node::services::sessions::Keys;

fn disputes(mesh: &mut Mesh) -> Vec<bool> {
    let running = Vec::from_iter((0..mesh.hosts.len()).filter(|&it| mesh.hosts[it].node.is_some()));
    let disputes = |host| mesh.problems(host).iter().any(|it| it.starts_with("duplicate address"));
    running.into_iter().map(disputes).collect()
}

/// Runs for a minute, in which each node that must move does so. Returns those.
fn movers(mesh: &mut Mesh) -> Vec<usize> {
    let mut moved = Vec::new();
    for _ in 0..1200 {
        mesh.run(millis(50));
        for index in 0..mesh.hosts.len() {
            if mesh.node(index).take_must_move() {
                mesh.restart(index, |host| host.address = addr(10 + index));
                moved.push(index);
            }
        }
    }
    moved
}

#[test]
fn namesakes_find_each_other_but_a_restart_is_no_namesake() {
    let mut mesh = Mesh::in_line(4, |index, host| host.address = addr(index % 3));
    mesh.run(secs(100));
    assert_eq!(disputes(&mut mesh), [true, false, false, true]);
    mesh.crash(3);
    mesh.run(secs(40));
    for _ in 0..10 {
        mesh.restart(0, |_| {});
        mesh.run(secs(1));
        assert_eq!(disputes(&mut mesh), [false; 3]);
    }
}

/// Two meshes in a row meet, with one address at both far ends.
fn after_meeting(seed: u64, can_move: [bool; 2], second_is_new: bool) -> Vec<usize> {
    let mut mesh = Mesh::new(4, seed, |index, host| {
        (host.address, host.can_move) = (addr(index % 3), index % 3 == 0 && can_move[index / 3])
    });
    mesh.links(&[(0, 1), (2, 3)]);
    mesh.run(secs(60));
    mesh.link(1, 2);
    if second_is_new {
        mesh.restart(3, |_| {});
    }
    movers(&mut mesh)
}

#[test]
fn of_two_nodes_with_one_address_one_moves_if_it_may() {
    for seed in 0..20 {
        assert_eq!(after_meeting(seed, [true, true], false).len(), 1, "seed {seed}");
        assert_eq!(after_meeting(seed, [true, true], true), [3], "seed {seed}");
        assert_eq!(after_meeting(seed, [true, false], true), [0], "seed {seed}");
        assert_eq!(after_meeting(seed, [false, true], false), [3], "seed {seed}");
        assert_eq!(after_meeting(seed, [false, false], true), [0; 0], "seed {seed}");
    }
}

#[test]
fn of_two_settled_neighbours_with_one_address_and_a_key_one_moves() {
    for seed in 0..5 {
        let mut mesh = Mesh::new(4, seed, |index, host| {
            (host.address, host.can_move, host.keys) =
                (addr(index % 3), true, Some(Keys::numbered(&[1])))
        });
        mesh.links(&[(0, 1), (2, 3)]);
        mesh.run(secs(60));
        mesh.link(0, 3);
        assert_eq!(movers(&mut mesh).len(), 1, "seed {seed}");
    }
}

#[test]
fn namesakes_on_either_side_of_one_node_find_each_other() {
    let mut mesh = Mesh::in_line(3, |index, host| host.address = addr(index % 2));
    for _ in 0..10 {
        mesh.run(secs(20));
        assert_eq!(disputes(&mut mesh), [true, false, true]);
    }
}
