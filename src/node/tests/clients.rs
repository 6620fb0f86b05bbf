//! Clients: their addresses, and finding them wherever they are.

use etherparse::{Ethernet2Header, PacketBuilder};

use super::host::ACCESS_POINT;
use super::mesh::ip_of;
use super::prefixes::SERVER;
use super::*;
use crate::node::arp::{Arp, Mac};
use crate::node::dhcp::{Kind, Message};
use crate::node::host::DEFAULT_PREFIX;
use crate::node::pool::Pool;
use crate::node::services::announcements::Health;
use crate::node::services::clients::MAX_ATTACHED;
use crate::node::services::sessions::Keys;
use crate::protocols::Choice;
use crate::routing::{Addr, Set};

const POOL: Pool = Pool(DEFAULT_PREFIX);

fn phone(number: usize) -> Mac {
    [6, 0, 0, 0, (number >> 8) as u8, number as u8]
}

fn serving(protocol: &Choice, count: usize) -> Mesh {
    let mut mesh = Mesh::in_line(count, |_, host| {
        (host.choice, host.serves_clients) = (protocol.clone(), true);
        host.keys = protocol.forwarding.map(|_| Keys::numbered(&[1]));
    });
    mesh.run(secs(10));
    mesh
}

fn on_demand() -> Choice {
    Choice { proto: Some("aodv".into()), ..Choice::default() }
}

impl Mesh {
    /// What a node answers to a client's frame, without Ethernet headers.
    fn answers(&mut self, host: usize, frame: &[u8]) -> Vec<Vec<u8>> {
        self.hosts[host].client_frames.clear();
        self.drive(host, |node, now| node.client_frame(now, ACCESS_POINT, frame));
        let frames = self.hosts[host].client_frames.iter();
        frames.map(|frame| frame[Ethernet2Header::LEN..].to_vec()).collect()
    }

    fn dhcp(
        &mut self,
        host: usize,
        kind: Kind,
        mac: Mac,
        address: Option<Addr>,
    ) -> Option<Message> {
        let answers = self.answers(host, &Message::new(kind, mac, address).request());
        answers.iter().find_map(|packet| Message::decode(packet))
    }

    fn lease(&mut self, host: usize, mac: Mac) -> Addr {
        let offered = self.dhcp(host, Kind::Discover, mac, None).unwrap().address;
        self.dhcp(host, Kind::Request, mac, offered).unwrap().address.unwrap()
    }

    /// A client sends to its `last` node, and `host` hears it. Returns the ARP that it gets.
    fn stray(
        &mut self,
        (mac, address): (Mac, Addr),
        last: usize,
        host: usize,
        to: Addr,
    ) -> Vec<Arp> {
        let (mut frame, last) = (Vec::new(), self.hosts[last].mac(ACCESS_POINT));
        let ip = PacketBuilder::ethernet2(mac, last).ipv4(
            address.0.to_be_bytes(),
            to.0.to_be_bytes(),
            64,
        );
        ip.udp(9, 9).write(&mut frame, &[]).unwrap();
        self.answers(host, &frame).iter().filter_map(|it| Arp::decode(it)).collect()
    }
}

#[test]
fn a_client_is_found_within_a_second_of_a_move_and_keeps_its_gateway() {
    for protocol in every_protocol() {
        let mut mesh = serving(&protocol, 4);
        [0, 3]
            .into_iter()
            .for_each(|end| mesh.change(end, |it| it.announce = vec![<_>::default()]));
        mesh.run(secs(8));
        let (walker, other) = (mesh.lease(0, phone(1)), mesh.lease(2, phone(2)));
        mesh.settle_as((0, ip_of(walker)), ip_of(other), 2);
        mesh.settle_as((2, ip_of(other)), SERVER, 3);
        for (last, host) in [(0, 1), (1, 2), (2, 3), (3, 0)] {
            let told = mesh.stray((phone(1), walker), last, host, addr(9));
            assert!(told.iter().all(|it| it.sender_mac == mesh.hosts[host].mac(ACCESS_POINT)));
            assert!(told.iter().map(|it| it.sender).eq([POOL.router(), addr(9)]), "{told:?}");
            let back = mesh.settle_as((0, SERVER), ip_of(walker), host);
            let out = mesh.settle_as((host, ip_of(walker)), SERVER, 0);
            assert!(out.max(back) < secs(1), "{protocol:?}: {out:?}, {back:?} at {host}");
            mesh.settle_as((2, ip_of(other)), ip_of(walker), host);
        }
        mesh.change(0, |host| host.uplink = Health::Doubtful);
        mesh.settle_as((0, ip_of(walker)), SERVER, 3);
    }
}

#[test]
fn two_hundred_clients_on_twenty_nodes_have_addresses_of_their_own_that_all_nodes_know() {
    let mut mesh = serving(&on_demand(), 20);
    let addresses = Set::from_iter((0..200).map(|number| {
        mesh.run(millis(50));
        mesh.lease(number % 20, phone(number))
    }));
    mesh.run(secs(15));
    assert_eq!(addresses.len(), 200);
    for host in 0..20 {
        let clients = &mesh.node(host).services().clients;
        assert!(
            addresses
                .iter()
                .zip(0..)
                .all(|(&it, n)| clients.get(it).unwrap().owner == addr(n % 20))
        );
    }
    mesh.run(secs(20));
    let (walker, other) = (addresses[10], addresses[5]);
    mesh.settle_as((5, ip_of(other)), ip_of(walker), 10);
    mesh.stray((phone(10), walker), 10, 11, other);
    assert!(mesh.settle_as((5, ip_of(other)), ip_of(walker), 11) < secs(1));
}

#[test]
fn a_clash_from_a_time_apart_heals() {
    let mut mesh = serving(&on_demand(), 4);
    mesh.cut(1, 2);
    let address = mesh.lease(0, phone(1));
    assert_eq!(mesh.dhcp(1, Kind::Discover, phone(1), None).unwrap().address, Some(address));
    assert_eq!(mesh.dhcp(3, Kind::Request, phone(2), Some(address)).unwrap().kind, Kind::Ack);
    mesh.settle_at(2, ip_of(address), 3);
    mesh.link(1, 2);
    mesh.settle_at(2, ip_of(address), 0);
    mesh.run(secs(1));
    assert_eq!(mesh.dhcp(3, Kind::Request, phone(2), Some(address)).unwrap().kind, Kind::Nak);
    let new = mesh.lease(3, phone(2));
    mesh.settle_as((0, ip_of(address)), ip_of(new), 3);
}

#[test]
fn a_client_gives_way_to_a_node_that_was_not_known() {
    let mut mesh = serving(&on_demand(), 3);
    mesh.cut(1, 2);
    (0..2).for_each(|host| mesh.restart(host, |_| {}));
    assert_eq!(mesh.dhcp(0, Kind::Request, phone(1), Some(addr(2))).unwrap().kind, Kind::Ack);
    mesh.run(secs(20));
    mesh.link(1, 2);
    mesh.settle(0, 2);
    assert_eq!(mesh.dhcp(0, Kind::Request, phone(1), Some(addr(2))).unwrap().kind, Kind::Nak);
}

#[test]
fn a_node_that_restarts_asks_for_the_clients_that_it_had() {
    let mut mesh = serving(&Choice::default(), 2);
    let address = mesh.lease(1, phone(1));
    mesh.settle_at(0, ip_of(address), 1);
    mesh.restart(1, |host| host.client_frames.clear());
    mesh.until(|mesh| {
        mesh.send(0, ip_of(address));
        let mut asked =
            mesh.hosts[1].client_frames.iter().map(|it| Arp::decode(&it[Ethernet2Header::LEN..]));
        asked.any(|it| it.is_some_and(|it| it.target == address))
    });
    mesh.stray((phone(1), address), 1, 1, addr(0));
    assert!(mesh.settle_at(0, ip_of(address), 1) < millis(50));
}

#[test]
fn two_nodes_on_one_switch_do_not_fight_over_a_client() {
    let mut mesh = serving(&Choice::default(), 2);
    let probe = mesh.hosts[0].client_frames[0].clone();
    let address = mesh.lease(0, phone(1));
    mesh.run(secs(1));
    mesh.answers(1, &probe);
    assert_eq!([0, 1].map(|to| mesh.stray((phone(1), address), to, 1, addr(0))), [[], []]);
    assert_eq!(mesh.dhcp(1, Kind::Request, phone(1), Some(address)).unwrap().kind, Kind::Ack);
    assert_eq!(mesh.count("client_attached"), 1);
    // The first has left the switch.
    mesh.run(secs(4));
    mesh.stray((phone(1), address), 1, 1, addr(0));
    mesh.settle_at(0, ip_of(address), 1);
}

#[test]
fn an_idle_client_is_asked_for_where_a_cable_is_plugged_in() {
    let mut mesh = serving(&Choice::default(), 2);
    mesh.change(1, |host| host.serves_clients = false);
    mesh.lease(0, phone(1));
    mesh.run(secs(1));
    mesh.change(1, |host| host.serves_clients = true);
    mesh.run(secs(60));
    assert_eq!(
        mesh.hosts[1].client_frames.iter().filter(|it| it.starts_with(&phone(1))).count(),
        4
    );
}

#[test]
fn a_full_node_offers_nothing_until_clients_have_left_and_a_declined_address_never_again() {
    let mut mesh = serving(&Choice::default(), 2);
    let first = mesh.lease(0, phone(0));
    mesh.dhcp(0, Kind::Decline, phone(0), Some(first));
    (0..MAX_ATTACHED).for_each(|number| assert_ne!(mesh.lease(0, phone(number)), first));
    assert_eq!(mesh.dhcp(0, Kind::Discover, phone(999), None), None);
    mesh.run(secs(5));
    assert_eq!(mesh.node(1).services().clients.all().count(), MAX_ATTACHED);
    mesh.run(secs(180));
    mesh.lease(0, phone(999));
}

#[test]
fn a_name_is_found_though_the_protocol_knows_no_such_node() {
    let mut mesh = serving(&on_demand(), 4);
    mesh.restart(0, |_| {});
    mesh.run(secs(10));
    let now = mesh.now();
    assert_eq!(mesh.node(0).address_of(now, "pi3"), None);
    mesh.drive(0, |node, now| assert!(node.search_names(now)));
    mesh.run(secs(2));
    mesh.drive(0, |node, now| {
        assert_eq!((node.address_of(now, "PI3"), node.search_names(now)), (Some(addr(3)), false));
    });
}
