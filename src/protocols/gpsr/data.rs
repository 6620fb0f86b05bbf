//! What becomes of a data packet.

use super::Gpsr;
use super::geometry::View;
use super::wire::{Aim, Header};
use crate::routing::link::{Links, Neighbour, multiply};
use crate::routing::{Addr, Context, DropReason, Packet, Position, Time, explain};

/// Multiplies the cost of a link that may have broken.
const DOUBT: u32 = 8;

impl Gpsr {
    pub(super) fn on_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let Some(sender) = packet.previous_hop else { return self.originate(cx, packet) };
        let aim = match Header::decode(&packet.header) {
            Some(Header::Aimed(aim)) => aim,
            Some(Header::Flooded) => return self.flood(cx, packet),
            None => return cx.drop_packet(packet, DropReason::Malformed),
        };
        // Data serves as a beacon to the node that takes it.
        cx.heard(sender);
        self.note_neighbour(cx, sender, Some(aim.sender));
        if packet.destination != self.me {
            return self.forward(cx, packet, aim);
        }
        let is_off = self.position.is_some_and(|here| self.is_far(here, aim.target));
        self.keep_source_informed(cx.now(), aim.was_off || is_off);
        cx.deliver(packet);
    }

    /// Aims a packet afresh.
    pub(super) fn originate(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let destination = packet.destination;
        let known = self.neighbour(cx.links, destination);
        match known.or_else(|| Some(self.location(cx.now(), destination)?.position)) {
            _ if destination == self.me => cx.deliver(packet),
            Some(Some(target)) => self.forward(cx, packet, Aim::greedy(target, false)),
            Some(None) => self.flood(cx, packet),
            None => self.search(cx, packet),
        }
    }

    /// Its next hop is gone, and with it the face that it was going round.
    pub(super) fn reroute(&mut self, cx: &mut Context<'_>, packet: Packet) {
        match Header::decode(&packet.header) {
            Some(Header::Aimed(aim)) => {
                self.forward(cx, packet, Aim::greedy(aim.target, aim.was_off))
            }
            _ => cx.drop_packet(packet, DropReason::LinkBroken),
        }
    }

    fn forward(&mut self, cx: &mut Context<'_>, packet: Packet, mut aim: Aim) {
        let destination = packet.destination;
        let Some(here) = self.position else { return self.flood(cx, packet) };
        match self.neighbour(cx.links, destination) {
            Some(Some(place)) => {
                aim = Aim::greedy(place, aim.was_off || self.is_far(place, aim.target))
            }
            Some(None) => return self.flood(cx, packet),
            None => {}
        }
        let view = self.view(cx.now(), cx.links, here, aim.target);
        let step = match aim
            .perimeter
            .filter(|it| !view.is_nearer_than(it.entry))
            .zip(packet.previous_hop)
        {
            // It is about to run out of hops.
            Some(_) if packet.ttl <= 2 => None,
            Some((perimeter, sender)) => view
                .follow_perimeter((sender, aim.sender), perimeter)
                .map(|(to, it)| (to, Some(it))),
            None => match view.greedy(destination) {
                Some(next_hop) => Some((next_hop, None)),
                None if self.usable(cx.links).any(|it| it.1.is_none()) => {
                    return self.flood(cx, packet);
                }
                None if self.config.perimeter => {
                    view.enter_perimeter(here).map(|(to, it)| (to, Some(it)))
                }
                None => None,
            },
        };
        let Some((next_hop, perimeter)) = step else {
            explain!(
                cx,
                destination,
                "no neighbour is nearer to it, and no way leads round the void"
            );
            return self.give_up_aim(cx, packet);
        };
        let header = Header::Aimed(Aim { sender: here, perimeter, ..aim }).encode();
        cx.forward(next_hop, Packet { header, ..packet });
    }

    fn flood(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if !self.flooded_packets.is_new(cx.now(), (packet.source, packet.id())) {
            cx.drop_packet(packet, DropReason::NotRelayed);
        } else if packet.destination == self.me {
            self.keep_source_informed(cx.now(), false);
            cx.deliver(packet);
        } else {
            cx.forward_to_all(Packet { header: Header::Flooded.encode(), ..packet });
        }
    }

    fn is_far(&self, one: Position, other: Position) -> bool {
        one.distance_to(other) > self.config.step * self.range
    }

    /// Its position, if it is a usable neighbour.
    fn neighbour(&self, links: &Links, node: Addr) -> Option<Option<Position>> {
        self.neighbours.get(&node).copied().filter(|_| links.is_usable(node))
    }

    /// The neighbours, each with its position and its link's cost.
    pub(super) fn usable<'a>(
        &'a self,
        links: &'a Links,
    ) -> impl Iterator<Item = (Addr, Option<Position>, u8)> + 'a {
        self.neighbours.iter().filter_map(|(&node, &place)| Some((node, place, links.cost(node)?)))
    }

    pub(super) fn view(&self, now: Time, links: &Links, here: Position, target: Position) -> View {
        // A hello comes within its interval, so a neighbour that is silent for longer may have left.
        let since = now.minus(self.config.beacon_interval);
        let is_doubtful = |link: &Neighbour| link.is_suspect() || link.heard_at() < Some(since);
        let placed = self.usable(links).filter_map(|(node, place, cost)| {
            let doubted = self.config.link_hellos && links.get(node).is_some_and(is_doubtful);
            Some((node, place?, if doubted { multiply(cost, DOUBT) } else { cost }))
        });
        View::new(target, (self.me, here), placed)
    }
}

impl Aim {
    /// The sender is filled in as it leaves.
    fn greedy(target: Position, was_off: bool) -> Self {
        Self { target, sender: target, was_off, perimeter: None }
    }
}
