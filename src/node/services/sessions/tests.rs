use super::*;
use crate::routing::{Set, earliest, millis};

const A: Addr = Addr::of_node(0);
const B: Addr = Addr::of_node(1);
const TO_ALL: Endpoints = Endpoints { from: A, to: None, port: wire::PORT };
const TO_B: Endpoints = Endpoints { to: Some(B), ..TO_ALL };
const ZERO: Time = Time::ZERO;

fn node(address: Addr, secrets: &[u8]) -> Sessions {
    thread_local!(static ENTROPY: Entropy = Entropy::seeded(1));
    Sessions::new(address, Keys::numbered(secrets), ENTROPY.with(Entropy::clone))
}

fn sealed(sender: &mut Sessions, now: Time, to: Option<Addr>, payload: &[u8]) -> Vec<u8> {
    let mut bytes = payload.to_vec();
    sender.seal(now, to, wire::PORT, &mut bytes, 0);
    bytes
}

/// Runs the timers of nodes that all hear each other, until none has more to say. Each node's clock
/// is ahead by its span. Returns when it ended, and every datagram.
fn converse(nodes: &mut [(&mut Sessions, Duration)]) -> (Time, Vec<(Endpoints, Vec<u8>)>) {
    let (mut now, mut sent) = (ZERO, Vec::new());
    while let Some(due) =
        earliest(nodes.iter().map(|(it, ahead)| Some(it.deadline()?.minus(*ahead))))
    {
        now = now.max(due);
        for at in 0..nodes.len() {
            let (sender, ahead) = &mut nodes[at];
            let Some(challenge) = sender.tick(now + *ahead, 1428) else { continue };
            assert!(challenge.len() <= 1428);
            let ends = Endpoints { from: sender.address, ..TO_ALL };
            let datagram = sealed(sender, now + *ahead, None, &challenge);
            for (hearer, ahead) in nodes.iter_mut().filter(|(it, _)| it.address != ends.from) {
                hearer.open(now + *ahead, ends, &datagram);
            }
            sent.push((ends, datagram));
        }
    }
    (now, sent)
}

/// Returns everything that A sent. It takes a few milliseconds from `now`.
fn shake_hands(a: &mut Sessions, b: &mut Sessions, now: Time) -> Vec<(Endpoints, Vec<u8>)> {
    let greeting = a.greeting(now);
    let greeting = sealed(a, now, None, &greeting);
    b.open(now, TO_ALL, &greeting);
    let mut sent = converse(&mut [(a, Duration::ZERO), (b, Duration::ZERO)]).1;
    sent.retain(|(ends, _)| ends.from == A);
    sent.insert(0, (TO_ALL, greeting));
    sent
}

fn pair() -> (Sessions, Sessions) {
    let (mut a, mut b) = (node(A, &[1]), node(B, &[1]));
    assert_eq!(shake_hands(&mut a, &mut b, ZERO).len(), 2);
    (a, b)
}

fn is_genuine(receiver: &mut Sessions, now: Time, ends: Endpoints, datagram: &[u8]) -> bool {
    matches!(receiver.open(now, ends, datagram), Verdict::Genuine(_))
}

fn passes(a: &mut Sessions, b: &mut Sessions, now: Time) -> bool {
    is_genuine(b, now, TO_B, &sealed(a, now, Some(B), b"data"))
}

/// The vectors were computed with Python's `cryptography`, from docs/reference/wire.md.
#[test]
fn the_format_is_pinned() {
    let mut sender = Sessions { index: std::array::from_fn(|at| at as u8), ..node(A, &[1]) };
    let mut hex = |encrypts: bool, to| {
        sender.set_keys(Keys { encrypts, ..Keys::numbered(&[1]) });
        sender.has_standard_mtu = !encrypts;
        let datagram = sealed(&mut sender, ZERO + secs(300), to, b"hi");
        String::from_iter(datagram.iter().map(|byte| format!("{byte:02x}")))
    };
    assert_eq!(
        hex(true, Some(B)),
        "d5029000000102030405060708090a0b0c0d0e0f0000012c000000019e2e69a389d31fe3bc5698f5683de0ef9ae3"
    );
    assert_eq!(
        hex(false, None),
        "d5029003000102030405060708090a0b0c0d0e0f0000012c000000016869503c325b09c92e605adb078ebf3c66e0"
    );
    assert_eq!(sender.keys().fingerprints()[0].to_string(), "0378");
    let challenge =
        Challenge { question: [1; 8], asked: vec![B], answers: vec![[2; 8]], unicasts: 300 };
    assert_eq!(
        wire::encode(WireId::Sessions, &challenge),
        [&[0xd5, 2, 131][..], &[1; 8], &[1, 10, 77, 0, 2], &[1], &[2; 8], &[251, 1, 44]].concat()
    );
}

#[test]
fn a_changed_bit_another_key_or_another_addressee_is_a_forgery() {
    for encrypts in [true, false] {
        let (mut a, mut b) = pair();
        for it in [&mut a, &mut b] {
            it.set_keys(Keys { encrypts, ..Keys::numbered(&[1]) });
        }
        let datagram = sealed(&mut a, ZERO, Some(B), b"ends");
        assert_eq!(datagram.windows(4).any(|it| it == b"ends"), !encrypts);
        let mut is_forged =
            |ends, bytes: &[u8]| matches!(b.open(ZERO, ends, bytes), Verdict::Mismatch(_));
        for bit in 0..8 * datagram.len() {
            let mut changed = datagram.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(is_forged(TO_B, &changed) && is_forged(TO_B, &datagram[..bit / 8]));
        }
        for ends in [TO_ALL, Endpoints { port: 654, ..TO_B }, Endpoints { from: B, ..TO_B }] {
            assert!(is_forged(ends, &datagram));
        }
        assert_eq!(
            node(B, &[2]).open(ZERO, TO_B, &datagram),
            Verdict::Mismatch(Mismatch::OtherKey)
        );
        assert_eq!(b.open(ZERO, TO_B, &datagram), Verdict::Genuine(b"ends".into()));
        assert_eq!(b.open(ZERO, TO_B, &datagram), Verdict::Replayed);
    }
}

#[test]
fn no_stream_of_the_cipher_is_used_twice() {
    let mut streams = Set::default();
    let mut note = |sender: &mut Sessions| {
        for to in [None, Some(B), None, Some(Addr(u32::MAX))] {
            assert!(streams.insert(sealed(sender, ZERO, to, &[0; 16])[28..44].to_vec()));
        }
    };
    let mut sender = node(A, &[1]);
    for secrets in [&[1, 2][..], &[2, 1], &[1]] {
        sender.set_keys(Keys::numbered(secrets));
        note(&mut sender);
    }
    sender.counters = [LAST_COUNTER; 2];
    note(&mut sender);
    note(&mut node(A, &[1]));
    // Copies of one card, should even their random numbers be the same.
    for address in [A, B] {
        note(&mut Sessions::new(address, Keys::numbered(&[1]), Entropy::seeded(2)));
    }
}

#[test]
fn a_secret_that_was_taken_out_opens_nothing_more() {
    let (mut a, mut b) = pair();
    for (of_a, of_b, expected) in [(1, &[2, 1][..], true), (2, &[2, 1], true), (1, &[2], false)] {
        a.set_keys(Keys::numbered(&[of_a]));
        b.set_keys(Keys::numbered(of_b));
        assert_eq!([(); 2].map(|()| passes(&mut a, &mut b, ZERO)), [expected; 2]);
    }
}

#[test]
fn a_recording_is_useless_after_either_side_restarts() {
    let (mut a, mut b) = (node(A, &[1]), node(B, &[1]));
    let mut recording = shake_hands(&mut a, &mut b, ZERO);
    recording.extend([TO_ALL, TO_B].map(|ends| (ends, sealed(&mut a, ZERO, ends.to, b"ends"))));
    let accepts = |receiver: &mut Sessions, now| {
        recording
            .iter()
            .filter(|(ends, datagram)| is_genuine(receiver, now, *ends, datagram))
            .count()
    };
    assert_eq!(accepts(&mut b, ZERO), 2);
    let (later, mut restarted_a, mut restarted_b) = (ZERO + secs(1), node(A, &[1]), node(B, &[1]));
    assert_eq!(accepts(&mut restarted_b, later), 0);
    shake_hands(&mut a, &mut restarted_b, later);
    shake_hands(&mut restarted_a, &mut b, later);
    for (sender, receiver) in [(&mut a, &mut restarted_b), (&mut restarted_a, &mut b)] {
        assert_eq!(accepts(receiver, later), 0);
        assert!(passes(sender, receiver, later));
    }
}

#[test]
fn what_came_just_before_the_handshake_passes_once_unless_an_earlier_run_may_have_had_it() {
    for (first_heard, expected) in [(0, [false, true, true, false]), (99, [false; 4])] {
        let (mut a, mut b) = (node(A, &[1]), node(B, &[1]));
        let another = sealed(&mut node(Addr(9), &[1]), ZERO, None, b"hello");
        b.open(ZERO + secs(first_heard), Endpoints { from: Addr(9), ..TO_ALL }, &another);
        let sent = [97, 99, 100].map(|at| sealed(&mut a, ZERO + secs(at), Some(B), b"data"));
        let now = ZERO + secs(100);
        assert_eq!(b.open(now, TO_B, &sent[2]), Verdict::Unproven);
        converse(&mut [(&mut a, secs(100)), (&mut b, secs(100))]);
        assert_eq!([0, 1, 2, 2].map(|it| is_genuine(&mut b, now, TO_B, &sent[it])), expected);
    }
}

#[test]
fn a_broadcast_may_arrive_long_after_later_unicasts() {
    let (mut a, mut b) = pair();
    let held_back = sealed(&mut a, ZERO, None, b"hello");
    assert!((0..5000).all(|_| passes(&mut a, &mut b, ZERO)));
    assert!(is_genuine(&mut b, ZERO + millis(200), TO_ALL, &held_back));
}

#[test]
fn a_recording_that_is_fed_slowly_is_useless_after_a_minute() {
    let (mut a, mut b) = pair();
    for start in [1, 1000, 40_000].map(|second| ZERO + secs(second)) {
        let last_accepted = (0..400).filter(|&second| {
            is_genuine(&mut b, start + secs(second), TO_ALL, &sealed(&mut a, start, None, b"old"))
        });
        assert!(matches!(last_accepted.last(), Some(30..60)));
    }
}

#[test]
fn clocks_that_drift_cost_no_datagram_and_hardly_a_handshake() {
    for gain_in_ms in [0, 100, 600] {
        let (mut a, mut b) = pair();
        let mut challenges = 0;
        // Ten days, in steps of twenty minutes.
        for step in 1..720 {
            let [of_a, of_b] = [millis((1_200_000 + gain_in_ms) * step), secs(1200 * step)];
            let data = sealed(&mut a, ZERO + of_a, Some(B), b"data");
            assert!(is_genuine(&mut b, ZERO + of_b, TO_B, &data));
            challenges += converse(&mut [(&mut a, of_a), (&mut b, of_b)]).1.len();
        }
        assert!((1..70).contains(&challenges), "{challenges}");
    }
}

#[test]
fn a_node_that_has_slept_is_believed_again_after_a_handshake() {
    for [of_a, of_b] in [[secs(5), secs(500)], [secs(500), secs(5)]] {
        let (mut a, mut b) = pair();
        for expected in [false, true] {
            let data = sealed(&mut a, ZERO + of_a, Some(B), b"data");
            assert_eq!(is_genuine(&mut b, ZERO + of_b, TO_B, &data), expected);
            converse(&mut [(&mut a, of_a), (&mut b, of_b)]);
        }
    }
}

#[test]
fn a_sender_that_never_answers_is_asked_ever_less_and_not_for_ever() {
    let (mut a, mut b) = (node(A, &[1]), node(B, &[1]));
    let mut questions = 0;
    for now in (0..6000).map(|step| ZERO + millis(10 * step)) {
        assert!(!passes(&mut a, &mut b, now));
        questions += usize::from(b.tick(now, 1428).is_some());
    }
    questions += converse(&mut [(&mut b, secs(60))]).1.len();
    assert!((15..30).contains(&questions), "{questions}");
}

#[test]
fn a_crowd_that_starts_at_once_leaves_most_of_a_slow_channel_free_and_then_falls_silent() {
    for count in [20, 70, 150] {
        let mut crowd = Vec::from_iter((0..count).map(|at| node(Addr::of_node(at), &[1])));
        let each_speaks = |crowd: &mut [Sessions], now| {
            let mut understood = 0;
            for from in 0..count {
                let ends = Endpoints { from: Addr::of_node(from), ..TO_ALL };
                let hello = sealed(&mut crowd[from], now, None, b"hello");
                for hearer in crowd.iter_mut().filter(|it| it.address != ends.from) {
                    understood += usize::from(is_genuine(hearer, now, ends, &hello));
                }
            }
            understood
        };
        assert_eq!(each_speaks(&mut crowd, ZERO), 0);
        let (end, sent) = converse(&mut Vec::from_iter(crowd.iter_mut().map(|it| (it, secs(0)))));
        let air = Duration::from_micros(sent.iter().map(|it| 8 * (100 + it.1.len() as u64)).sum());
        assert!(sent.len() <= 5 * count && end - ZERO < millis(100 * count as u64), "{end:?}");
        assert!(air < (end - ZERO) * 2 / 3, "{count}: {air:?} of {end:?}");
        assert_eq!(each_speaks(&mut crowd, end + secs(3600)), count * (count - 1));
        assert!(crowd.iter().all(|it| it.deadline().is_none()));
    }
}

#[test]
fn a_datagram_that_was_overtaken_is_good_for_one_second_and_not_for_two() {
    let (mut a, mut b) = pair();
    let mut missed = Vec::new();
    for tenth in 0..100 {
        let now = ZERO + millis(100 * tenth as u64);
        missed.push([(); 2].map(|()| sealed(&mut a, now, None, b"missed")));
        assert!(is_genuine(&mut b, now, TO_ALL, &sealed(&mut a, now, None, b"heard")));
        if tenth >= 20 {
            assert!(is_genuine(&mut b, now, TO_ALL, &missed[tenth - 9][0]));
            assert_eq!(b.open(now, TO_ALL, &missed[tenth - 20][1]), Verdict::Replayed);
        }
    }
}
