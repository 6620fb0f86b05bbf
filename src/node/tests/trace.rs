//! `manetd trace`.

use super::*;
use crate::node::events::kind;
use crate::node::services::sessions::Keys;
use crate::node::trace::Route;
use crate::routing::Addr;
use crate::routing::harness::Link;

fn trace(mesh: &mut Mesh, to: Addr) -> Route {
    let mut route = None;
    mesh.until(|mesh| {
        mesh.drive(0, |node, now| route = node.trace(now, to));
        route.is_some()
    });
    route.unwrap()
}

fn names(route: &Route) -> String {
    Vec::from_iter(route.hops.iter().map(|hop| hop.name.as_ref().unwrap().as_str())).join(" ")
}

#[test]
fn the_lossy_hop_is_found_under_every_protocol_and_then_all_is_quiet() {
    for protocol in every_protocol() {
        for keys in [None, Some(Keys::numbered(&[1]))] {
            let mut mesh = Mesh::in_line(5, |_, host| {
                (host.choice, host.keys) = (protocol.clone(), keys.clone())
            });
            mesh.settle(0, 4);
            mesh.run(secs(40));
            mesh.link_with(2, 3, Link::lossy(0.12));
            let route = trace(&mut mesh, addr(4));
            let case = format!("{protocol:?}: {route:?}");
            assert!(route.reached && names(&route) == "pi1 pi2 pi3 pi4", "{case}");
            for (index, hop) in route.hops.iter().enumerate() {
                let losses = if index == 2 { 0.05..0.2 } else { 0.0..0.001 };
                assert!(
                    losses.contains(&hop.loss.unwrap()) && hop.weakest == (index == 2),
                    "{case}"
                );
                assert_eq!(hop.interface.as_ref().unwrap().as_str(), "wlan0");
                assert_eq!(hop.delay_ms, Some(1.0), "{case}");
            }
            mesh.run(secs(1));
            let sent = mesh.count(kind::TRACE);
            mesh.run(secs(20));
            assert_eq!((mesh.count(kind::TRACE), mesh.count("malformed")), (sent, 0), "{case}");
        }
    }
}

#[test]
fn a_trace_ends_where_the_way_does() {
    let mut mesh = Mesh::in_line(4, |_, _| {});
    mesh.run(secs(60));
    mesh.cut(2, 3);
    let route = trace(&mut mesh, addr(3));
    assert_eq!((route.reached, names(&route).as_str()), (false, "pi1 pi2"));
    assert!(route.hops.iter().all(|hop| hop.loss == Some(0.0) && !hop.weakest));
    for (to, reached) in [(addr(0), true), (addr(9), false), (Addr(0xc000_0201), false)] {
        let route = trace(&mut mesh, to);
        assert_eq!((route.reached, route.hops.len()), (reached, 0));
    }
}

#[test]
fn an_address_behind_a_gateway_leads_to_the_gateway_and_a_slow_hop_is_the_weakest() {
    let mut mesh = Mesh::in_line(3, |index, host| {
        host.announce.extend((index == 2).then(ipnet::IpNet::default))
    });
    mesh.run(secs(10));
    mesh.link_with(1, 2, Link { delay: millis(60), ..Link::CLEAN });
    let route = trace(&mut mesh, Addr(0xc000_0201));
    assert_eq!((route.reached, route.target), (true, addr(2)));
    let hop = &route.hops[1];
    assert_eq!((hop.loss, hop.delay_ms, hop.weakest), (Some(0.0), Some(60.0), true));
}
