use super::*;

const A: Addr = Addr::of_node(0);
const B: Addr = Addr::of_node(1);
const TO_ALL: Endpoints = Endpoints { from: A, to: None, port: wire::PORT };
const TO_B: Endpoints = Endpoints { to: Some(B), ..TO_ALL };
const TO_A: Endpoints = Endpoints { from: B, to: Some(A), port: wire::PORT };

fn node(keys: &str) -> Sessions {
    thread_local!(static ENTROPY: Entropy = Entropy::seeded(1));
    Sessions::new(Keys::parse(keys.as_bytes()).unwrap(), ENTROPY.with(Entropy::clone))
}

fn sealed(sender: &mut Sessions, ends: Endpoints, payload: &[u8]) -> Vec<u8> {
    let mut bytes = payload.to_vec();
    sender.seal(ends, &mut bytes, 0);
    bytes
}

/// Returns everything that A sent.
fn shake_hands(a: &mut Sessions, b: &mut Sessions, now: Time) -> Vec<(Endpoints, Vec<u8>)> {
    let mut sent = vec![(TO_ALL, sealed(a, TO_ALL, &Sessions::greeting()))];
    while let Some((ends, datagram)) = sent.last()
        && let Verdict::Handshake(Some(reply)) = b.open(now, *ends, datagram)
        && let Verdict::Handshake(Some(reply)) = a.open(now, TO_A, &sealed(b, TO_A, &reply))
    {
        sent.push((TO_B, sealed(a, TO_B, &reply)));
    }
    sent
}

fn is_genuine(receiver: &mut Sessions, now: Time, ends: Endpoints, datagram: &[u8]) -> bool {
    matches!(receiver.open(now, ends, datagram), Verdict::Genuine(_))
}

#[test]
fn the_trailer_is_pinned() {
    let mut sender = Sessions { index: 0x0102_0304_0506_0708, ..node("correct horse battery") };
    let hex: String =
        sealed(&mut sender, TO_B, b"hi").iter().map(|byte| format!("{byte:02x}")).collect();
    // The tag was computed with Python's hmac module.
    assert_eq!(hex, "6869010203040506070800000001ffca7329bbbbe184705a49a94c29c726");
    let challenge = Challenge { question: Some([1; 8]), answer: Some(([2; 8], 300)) };
    assert_eq!(
        wire::encode(WireId::Sessions, &challenge),
        [&[0xd5, 2, 131, 1][..], &[1; 8], &[1], &[2; 8], &[251, 1, 44]].concat()
    );
}

#[test]
fn a_changed_bit_another_key_or_another_addressee_is_a_forgery() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    let datagram = sealed(&mut a, TO_B, b"ends");
    for index in 0..datagram.len() {
        let mut changed = datagram.clone();
        changed[index] ^= 1;
        assert_eq!(b.open(Time::ZERO, TO_B, &changed), Verdict::Forged);
        assert_eq!(b.open(Time::ZERO, TO_B, &datagram[..index]), Verdict::Forged);
    }
    assert_eq!(b.open(Time::ZERO, TO_ALL, &datagram), Verdict::Forged);
    assert_eq!(node("two").open(Time::ZERO, TO_B, &datagram), Verdict::Forged);
    assert_eq!(b.open(Time::ZERO, TO_B, &datagram), Verdict::Genuine(b"ends"));
    assert_eq!(b.open(Time::ZERO, TO_B, &datagram), Verdict::Replayed);
}

#[test]
fn a_recording_is_useless_after_either_side_restarts() {
    let (mut a, mut b) = (node("one"), node("one"));
    let mut recording = shake_hands(&mut a, &mut b, Time::ZERO);
    recording.extend([TO_ALL, TO_B].map(|ends| (ends, sealed(&mut a, ends, b"ends"))));
    let later = Time::ZERO + secs(1);
    let mut restarted_b = node("one");
    assert!(!recording.iter().any(|(ends, datagram)| is_genuine(
        &mut restarted_b,
        later,
        *ends,
        datagram
    )));
    shake_hands(&mut a, &mut restarted_b, later + secs(1));
    let mut restarted_a = node("one");
    shake_hands(&mut restarted_a, &mut b, later);
    for (sender, receiver) in [(&mut a, &mut restarted_b), (&mut restarted_a, &mut b)] {
        assert!(
            !recording.iter().any(|(ends, datagram)| is_genuine(receiver, later, *ends, datagram))
        );
        assert!(is_genuine(receiver, later, TO_ALL, &sealed(sender, TO_ALL, b"new")));
    }
}

#[test]
fn a_broadcast_may_arrive_long_after_later_unicasts() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    let held_back = sealed(&mut a, TO_ALL, b"hello");
    assert!((0..5000).all(|_| is_genuine(
        &mut b,
        Time::ZERO,
        TO_B,
        &sealed(&mut a, TO_B, b"data")
    )));
    assert!(is_genuine(&mut b, Time::ZERO + millis(200), TO_ALL, &held_back));
}

/// Runs B's timer up to `end`, with A answering. Returns how many challenges B sent.
fn keep_in_touch(a: &mut Sessions, b: &mut Sessions, end: Time) -> usize {
    let mut challenges = 0;
    while let Some(now) = b.deadline().filter(|&due| due <= end) {
        for (_, challenge) in b.renewals(now) {
            challenges += 1;
            if let Verdict::Handshake(Some(reply)) = a.open(now, TO_A, &sealed(b, TO_A, &challenge))
            {
                b.open(now, TO_B, &sealed(a, TO_B, &reply));
            }
        }
    }
    challenges
}

#[test]
fn a_recording_that_is_fed_slowly_is_useless_after_a_minute() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    let last_accepted = (0..400).filter(|&second| {
        is_genuine(&mut b, Time::ZERO + secs(second), TO_ALL, &sealed(&mut a, TO_ALL, b"old"))
    });
    assert_eq!(last_accepted.last(), Some(57));
}

#[test]
fn a_quiet_neighbour_keeps_its_session_and_what_was_withheld_goes_stale() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    for minute in 1..=10 {
        let now = Time::ZERO + secs(60 * minute);
        let withheld = [TO_ALL, TO_B].map(|ends| (ends, sealed(&mut a, ends, b"old")));
        assert!(matches!(keep_in_touch(&mut a, &mut b, now), 1..=2));
        assert!(withheld.iter().all(|(ends, old)| !is_genuine(&mut b, now, *ends, old)));
        assert!(is_genuine(&mut b, now, TO_ALL, &sealed(&mut a, TO_ALL, b"request")));
    }
}

#[test]
fn a_neighbour_that_has_left_is_not_challenged_for_ever() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    let challenges = keep_in_touch(&mut node("other"), &mut b, Time::ZERO + secs(3600));
    assert!(matches!((challenges, b.deadline()), (5..=7, None)), "{challenges}");
}

#[test]
fn a_datagram_that_was_overtaken_is_good_for_one_second_and_not_for_two() {
    let (mut a, mut b) = (node("one"), node("one"));
    shake_hands(&mut a, &mut b, Time::ZERO);
    let mut missed = Vec::new();
    for tenth in 0..100 {
        let now = Time::ZERO + millis(100 * tenth as u64);
        missed.push([(); 2].map(|()| sealed(&mut a, TO_ALL, b"missed")));
        assert!(is_genuine(&mut b, now, TO_ALL, &sealed(&mut a, TO_ALL, b"heard")));
        if tenth >= 20 {
            assert!(is_genuine(&mut b, now, TO_ALL, &missed[tenth - 9][0]));
            assert_eq!(b.open(now, TO_ALL, &missed[tenth - 20][1]), Verdict::Replayed);
        }
    }
}

#[test]
fn key_files_read_the_same_however_they_were_saved() {
    let tag = |bytes: &[u8]| Keys::parse(bytes).map(|keys| keys.sign(b"", b"x")).ok();
    assert_eq!(tag(b"\xef\xbb\xbf# new\r\n\r\n secret \r\nold\r\n"), tag(b"secret"));
    assert_ne!(tag(b"old\nsecret"), tag(b"secret"));
    assert_eq!([tag(b""), tag(b"# only\n"), tag(b"caf\xe9")], [None; 3]);
}
