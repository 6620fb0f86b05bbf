use bytes::Bytes;

use super::*;
use crate::routing::link::ANY_INTERFACE;
use crate::routing::{Frame, Profile, secs};

const A: Addr = Addr::of_node(0);
const B: Addr = Addr::of_node(1);

/// Sends everything straight to its destination.
struct OneHop(Addr);

impl Protocol for OneHop {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Start => cx.set_route(B, B),
            Event::Packet(packet) if packet.destination == self.0 => cx.deliver(packet),
            Event::Packet(packet) => cx.forward(packet.destination, packet),
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken)
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

#[derive(Default)]
struct Outcome {
    news: Vec<(Time, LinkEvent)>,
    probes: usize,
    delivered: Vec<u32>,
    returned: Vec<u32>,
}

impl Outcome {
    fn times_of(&self, event: LinkEvent) -> Vec<Duration> {
        self.news.iter().filter(|news| news.1 == event).map(|news| news.0 - Time::ZERO).collect()
    }
}

/// A sends B 100 packets a second for `sending`; `link` says when a frame sent now arrives, if ever.
fn run(path: DataPath, sending: Duration, mut link: impl FnMut(Time) -> Option<Time>) -> Outcome {
    let node = |at| {
        Stack::new(
            at,
            path,
            Box::new(OneHop(at)),
            LinkConfig::new(Profile::Field),
            Rng::new(at.0.into()),
        )
    };
    let (mut nodes, mut outcome) = ([node(A), node(B)], Outcome::default());
    let mut in_flight: Vec<(Time, usize, Option<TunnelFrame>)> = Vec::new();
    nodes[0].handle(Time::ZERO, Event::Start);
    for step in 0..sending.as_millis() as u32 + 1000 {
        let now = Time::ZERO + millis(step.into());
        if step % 10 == 0 && now < Time::ZERO + sending {
            match path {
                DataPath::Kernel => nodes[0].flow_seen(now, A, B, None, now),
                _ => nodes[0].handle(
                    now,
                    Event::Packet(Packet::new(A, B, step / 10, 1, Bytes::from_static(b"x"))),
                ),
            }
        }
        for (_, to, frame) in in_flight.extract_if(.., |frame| frame.0 <= now) {
            match frame {
                Some(frame) => nodes[to].tunnel_frame(now, Addr::of_node(1 - to), false, frame),
                None => nodes[to].probe_answered(now, B, ANY_INTERFACE),
            }
        }
        for (index, node) in nodes.iter_mut().enumerate() {
            node.tick(now);
            while let Some(output) = node.output() {
                match output {
                    Output::Probe(_) => {
                        outcome.probes += 1;
                        in_flight.extend(link(now).and_then(&mut link).map(|back| (back, 0, None)));
                    }
                    Output::Tunnel { frame, .. } => {
                        in_flight.extend(link(now).map(|at| (at, 1 - index, Some(frame))))
                    }
                    Output::Link(_, event) => outcome.news.push((now, event)),
                    Output::Deliver(packet) => outcome.delivered.push(packet.id),
                    Output::Drop(packet, _) => outcome.returned.push(packet.id),
                    _ => {}
                }
            }
        }
    }
    outcome
}

#[test]
fn a_cut_is_suspected_and_then_reported() {
    for path in [DataPath::Kernel, DataPath::Tunnel] {
        let outcome = run(path, secs(2), |now| (now < Time::ZERO + secs(1)).then_some(now));
        let (suspect, lost) =
            (outcome.times_of(LinkEvent::Suspect)[0], outcome.times_of(LinkEvent::Lost)[0]);
        assert!(suspect > secs(1) && suspect <= millis(1170), "{path:?}: {suspect:?}");
        assert!(lost > millis(1200) && lost <= millis(1340), "{path:?}: {lost:?}");
    }
}

#[test]
fn every_packet_caught_by_a_cut_comes_back() {
    let outcome = run(DataPath::Tunnel, secs(2), |now| (now < Time::ZERO + secs(1)).then_some(now));
    assert_eq!([outcome.delivered, outcome.returned].concat(), (0..200).collect::<Vec<_>>());
}

/// The kernel sends B a packet every 50 ms until 2 s; B answers probes at once until `cut`.
fn returned_by_the_kernel_path(config: LinkConfig, cut: u32) -> Vec<u32> {
    let mut node = Stack::new(A, DataPath::Kernel, Box::new(OneHop(A)), config, Rng::new(1));
    let mut returned = Vec::new();
    node.handle(Time::ZERO, Event::Start);
    for step in 0..3000_u32 {
        let now = Time::ZERO + millis(step.into());
        if step % 50 == 0 && step < 2000 {
            let packet = Packet::new(A, B, step, 4, Bytes::copy_from_slice(&step.to_be_bytes()));
            // As one that the daemon has sent itself is seen twice.
            (0..2).for_each(|_| node.kernel_sent(now, &packet));
        }
        node.tick(now);
        while let Some(output) = node.output() {
            match output {
                Output::Probe(_) if step < cut => node.probe_answered(now, B, ANY_INTERFACE),
                Output::Drop(packet, _) => returned.push(packet.id),
                _ => {}
            }
        }
    }
    returned
}

#[test]
fn what_the_kernel_sent_while_a_probe_went_unanswered_comes_back_once() {
    let config = || LinkConfig::new(Profile::Field);
    assert_eq!(returned_by_the_kernel_path(config(), 3000), [0; 0]);
    // The probe at 1,750 ms is the first to go unanswered.
    assert_eq!(returned_by_the_kernel_path(config(), 1720), [1750, 1800, 1850, 1900, 1950]);
    let keeping = |link_copies| LinkConfig { link_copies, ..config() };
    assert_eq!(returned_by_the_kernel_path(keeping(2), 1720), [1900, 1950]);
    assert_eq!(returned_by_the_kernel_path(keeping(0), 1720), [0; 0]);
}

#[test]
fn a_neighbour_that_the_kernel_asks_for_in_vain_is_lost_as_soon_as_any_other() {
    let config = LinkConfig::new(Profile::Field);
    let mut node = Stack::new(A, DataPath::Kernel, Box::new(OneHop(A)), config, Rng::new(1));
    node.arp_asked(Time::ZERO, B);
    let lost_at = (0..1000).find(|&step| {
        node.tick(Time::ZERO + millis(step));
        std::iter::from_fn(|| node.output())
            .any(|output| matches!(output, Output::Link(B, LinkEvent::Lost)))
    });
    assert_eq!(lost_at, Some(260));
}

#[test]
fn loss_and_stalls_break_no_link_and_lose_no_tunnelled_packet() {
    for path in [DataPath::Kernel, DataPath::Tunnel] {
        let mut rng = Rng::new(7);
        let mut outcome = run(path, secs(60), |now| {
            let into_cycle = Duration::from_nanos(now.as_nanos() % 3_010_000_000);
            (!rng.chance(0.05)).then_some(now + millis(200).saturating_sub(into_cycle))
        });
        assert!(outcome.times_of(LinkEvent::Lost).is_empty(), "{path:?}");
        assert_eq!(
            outcome.times_of(LinkEvent::Suspect).len(),
            outcome.times_of(LinkEvent::Confirmed).len()
        );
        if path == DataPath::Tunnel {
            outcome.delivered.sort_unstable();
            assert_eq!(outcome.delivered, (0..6000).collect::<Vec<_>>());
        }
    }
}

#[test]
fn a_slow_channel_is_probed_less_and_an_idle_one_not_at_all() {
    let probes = |sending, delay| run(DataPath::Kernel, sending, |now| Some(now + delay)).probes;
    assert!((180..=205).contains(&probes(secs(10), Duration::ZERO)));
    assert!(probes(secs(10), millis(10)) <= 16);
    assert_eq!(probes(Duration::ZERO, Duration::ZERO), 0);
}

#[test]
fn a_lossy_link_is_measured() {
    let mut rng = Rng::new(3);
    let outcome = run(DataPath::Kernel, secs(5), |now| (!rng.chance(0.3)).then_some(now));
    assert!(
        outcome
            .news
            .iter()
            .any(|news| matches!(news.1, LinkEvent::Quality(quality) if quality < 0.7))
    );
}

#[test]
fn frames_are_pinned() {
    let packet = Packet {
        header: Bytes::from_static(&[9]),
        ..Packet::new(A, B, 5, 2, Bytes::from_static(&[7, 8]))
    };
    let data =
        [0xd5, 2, 128, 0, 0, 1, 2, 10, 77, 0, 1, 10, 77, 0, 2, 0, 0, 0, 5, 64, 0, 1, 9, 7, 8];
    let vectors: [(TunnelFrame, &[u8]); 3] = [
        (TunnelFrame::Data { number: 258, packet }, &data),
        (TunnelFrame::Ping { number: 3 }, &[0xd5, 2, 128, 0, 0, 0, 3]),
        (
            TunnelFrame::Ack(Ack { highest: 3, received: 5 }),
            &[0xd5, 2, 129, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 5],
        ),
    ];
    for (frame, bytes) in vectors {
        let mut encoded = Vec::new();
        frame.encode(&mut encoded);
        assert_eq!((encoded.as_slice(), frame.encoded_len()), (bytes, bytes.len()));
        assert_eq!(format!("{:?}", TunnelFrame::decode(bytes).unwrap()), format!("{frame:?}"));
    }
    assert!((8..23).all(|cut| TunnelFrame::decode(&data[..cut]).is_none()));
}

#[test]
fn a_busy_channel_puts_off_the_verdict_but_not_for_ever() {
    let lost_after = |messages_until: u64, backlog: usize| {
        let config = LinkConfig::new(Profile::Field);
        let mut node = Stack::new(A, DataPath::Tunnel, Box::new(OneHop(A)), config, Rng::new(1));
        node.backlog = backlog;
        node.handle(Time::ZERO, Event::Packet(Packet::new(A, B, 0, 1, Bytes::new())));
        (0..5000).find(|&step| {
            let now = Time::ZERO + millis(step);
            if step < messages_until && step % 10 == 0 {
                node.handle(now, Event::Message { from: B, ttl: 1, broadcast: true, bytes: &[] });
            }
            node.tick(now);
            std::iter::from_fn(|| node.output())
                .any(|output| matches!(output, Output::Link(B, LinkEvent::Lost)))
        })
    };
    assert_eq!([lost_after(0, 0), lost_after(0, 5)], [Some(260); 2]);
    assert_eq!(lost_after(500, 0), Some(730));
    assert_eq!([lost_after(5000, 0), lost_after(10, 5)], [Some(2260); 2]);
}

/// A offers B 60 Mb/s for three seconds over a link with a queue without end. Returns the longest
/// wait in that queue during the last second, and the share of that second in which the link was busy.
fn overloaded(frame_time: Duration, latency: Duration) -> (Duration, f64) {
    let config = || LinkConfig::new(Profile::Field);
    let mut tunnels = [1, 2].map(|seed| Tunnel::new(config().link_ack_delay, Rng::new(seed)));
    let (mut outputs, mut frames, mut acks) = (VecDeque::new(), VecDeque::new(), VecDeque::new());
    let (mut free_at, mut longest, mut busy) = (Time::ZERO, Duration::ZERO, Duration::ZERO);
    for step in 0..15_000 {
        let now = Time::ZERO + Duration::from_micros(200) * step;
        tunnels[0].send(now, B, Packet::new(A, B, step, 1500, Bytes::new()), &mut outputs);
        while let Some((_, number)) = frames.pop_front_if(|(due, _)| *due <= now) {
            tunnels[1].acknowledge(now, A, number, false, &mut outputs);
        }
        tunnels[1].send_due_acks(now, &mut outputs);
        while let Some((_, ack)) = acks.pop_front_if(|(due, _)| *due <= now) {
            tunnels[0].acknowledged(now, B, ack, &mut outputs);
        }
        for output in outputs.drain(..) {
            match output {
                Output::Tunnel { frame: TunnelFrame::Data { number, .. }, .. } => {
                    free_at = free_at.max(now) + frame_time;
                    frames.push_back((free_at + latency, number));
                    if step >= 10_000 {
                        (longest, busy) = (longest.max(free_at - now), busy + frame_time);
                    }
                }
                Output::Tunnel { frame: TunnelFrame::Ack(ack), .. } => {
                    acks.push_back((now + latency, ack))
                }
                _ => {}
            }
        }
    }
    (longest, busy.as_secs_f64())
}

#[test]
fn the_tunnel_fills_a_link_but_not_its_queue() {
    for (frame_us, latency_ms) in [(6000, 0), (1200, 0), (240, 0), (1200, 100)] {
        let (wait, busy) = overloaded(Duration::from_micros(frame_us), millis(latency_ms));
        assert!(wait < millis(100) && busy > 0.95, "{frame_us} µs: {wait:?}, {busy}");
    }
}
