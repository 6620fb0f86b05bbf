//! Wireshark's reading of our messages, as a second opinion on the wire format.

use std::io::{ErrorKind, Write};
use std::process::{Command, Stdio};

use super::*;
use crate::protocols::aodv::AODV;
use crate::routing::harness::Sent;
use crate::routing::{Set, millis, secs};

const FIELDS: [&str; 20] = [
    "type",
    "flags.rreq_join",
    "flags.rreq_repair",
    "flags.rreq_gratuitous",
    "flags.rreq_destinationonly",
    "flags.rreq_unknown",
    "flags.rrep_repair",
    "flags.rrep_ack",
    "flags.rerr_nodelete",
    "prefix_sz",
    "hopcount",
    "rreq_id",
    "dest_ip",
    "dest_seqno",
    "orig_ip",
    "orig_seqno",
    "lifetime",
    "destcount",
    "unreach_dest_ip",
    "ext_type",
];

/// A message as tshark should print it: the fields that it has, in the order of [`FIELDS`].
fn expected_row(bytes: &[u8]) -> String {
    macro_rules! row {
        ($($value:expr),*) => { [$($value.to_string()),*].join(" ") };
    }
    let flag = u8::from;
    let extension_types = |start: usize| {
        let places = std::iter::successors(Some(start), |at| {
            Some(at + 2 + usize::from(*bytes.get(at + 1)?))
        });
        places.filter_map(|at| bytes.get(at).map(u8::to_string)).collect::<Vec<_>>().join(",")
    };
    let row = match Control::decode(bytes).expect("the message decodes") {
        Control::Request(it) => {
            let flags =
                [it.join, it.repair, it.gratuitous, it.destination_only, it.unknown_sequence];
            let flags = flags.map(|set| flag(set).to_string()).join(" ");
            let destination = row![it.destination, it.destination_sequence];
            let originator = row![it.originator, it.originator_sequence];
            row![1, flags, it.hops, it.id, destination, originator, extension_types(24)]
        }
        Control::Reply(it) => {
            let head = row![2, flag(it.repair), flag(it.wants_ack), it.prefix_size, it.hops];
            let destination = row![it.destination, it.destination_sequence];
            row![head, destination, it.originator, it.lifetime_ms, extension_types(20)]
        }
        Control::Error(it) => {
            let (addresses, numbers): (Vec<_>, Vec<_>) =
                it.unreachable.iter().map(|(to, number)| (row![to], row![number])).unzip();
            row![3, flag(it.no_delete), numbers.join(","), numbers.len(), addresses.join(",")]
        }
        Control::ReplyAck => row![4],
    };
    row.trim_end().to_owned()
}

/// A pcap file of raw IP packets.
fn capture(messages: &[Sent]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 101].map(u32::to_be_bytes).concat();
    for Sent { from, message, .. } in messages {
        let (length, port) = (28 + message.bytes.len() as u32, u32::from(AODV.port));
        let record = [0, 0, length, length];
        let to = message.to.map_or(u32::MAX, |to| to.0);
        let ip =
            [0x4500_0000 | length, 0, u32::from(message.ttl) << 24 | 17 << 16, addr(*from).0, to];
        let udp = [port << 16 | port, (length - 20) << 16];
        file.extend([&record[..], &ip, &udp].concat().into_iter().flat_map(u32::to_be_bytes));
        file.extend(&message.bytes);
    }
    file
}

/// One row per packet: its payload, its fields and any complaint of malformation. `None` without tshark.
fn rows_by_tshark(capture: Vec<u8>) -> Option<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-r", "-", "-Y", "udp.port == 654 && !icmp", "-Tfields", "-eudp.payload"]);
    command.args(FIELDS.map(|field| format!("-eaodv.{field}"))).arg("-e_ws.malformed");
    let started =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut tshark = match started {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        other => other.expect("tshark starts"),
    };
    let mut input = tshark.stdin.take().expect("its input is a pipe");
    let output = std::thread::scope(|scope| {
        scope.spawn(move || input.write_all(&capture));
        tshark.wait_with_output().expect("tshark ends")
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Wireshark 4.2 began to print flags as words.
    let text = String::from_utf8_lossy(&output.stdout).replace("True", "1").replace("False", "0");
    Some(text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect())
}

/// Searches, a relay's answer, a longer repair, a failed one, and a node that stops.
fn exercise(mut net: Network<Aodv>) -> Vec<Sent> {
    net.flow(0, 3, 20, millis(100));
    net.flow(5, 3, 5, millis(100));
    net.run(secs(8));
    net.node_mut(1).backlog = 10;
    net.flow(0, 3, 10, millis(100));
    net.links(&[(2, 4), (4, 3)]);

    for (a, b) in [(2, 3), (1, 2)] {
        net.flow(0, 2, 1, millis(300));
        net.cut(a, b);
        net.flow(0, 3, 20, millis(100));
    }
    net.stop(1);
    net.log.messages
}

#[test]
fn tshark_reads_every_kind_of_message_as_we_do() {
    let plain = |config| {
        let mut net = network(config, DataPath::Kernel, 6);
        net.line([5, 0, 1, 2, 3]);
        settle(&mut net);
        net
    };
    let places = [0.0, 200.0, 400.0, 600.0, 9000.0, -200.0].map(|x| (x, 0.0));
    let networks = [
        plain(field()),
        plain(Config { hello_interval: millis(500), ..field() }),
        plain(Config::new(Profile::Paper)),
        tactical_network(Profile::Field, &places),
    ];
    let messages: Vec<_> = networks.into_iter().flat_map(exercise).collect();

    let mut seen = Set::default();
    for Sent { message, .. } in &messages {
        seen.insert(message.kind);
        let features = match Control::decode(&message.bytes).unwrap() {
            Control::Request(it) => vec![
                ("G", it.gratuitous),
                ("D", it.destination_only),
                ("U", it.unknown_sequence),
                ("zone", it.extensions.zone.is_some()),
                ("load", it.extensions.load > 0),
                ("timestamp", it.extensions.timestamp_ms.is_some()),
            ],
            Control::Reply(it) => vec![
                ("A", it.wants_ack),
                ("interval", it.extensions.hello_interval_ms.is_some()),
                ("position", it.extensions.position.is_some()),
            ],
            Control::Error(it) => vec![("N", it.no_delete), ("list", it.unreachable.len() > 1)],
            Control::ReplyAck => vec![],
        };
        seen.extend(features.into_iter().filter_map(|(name, present)| present.then_some(name)));
    }
    assert_eq!(seen.len(), 5 + 11, "{seen:?}");

    let Some(rows) = rows_by_tshark(capture(&messages)) else {
        assert!(std::env::var_os("CI").is_none(), "tshark is not installed");
        // Not `eprintln!`, which the test runner would swallow.
        let _ = writeln!(std::io::stderr(), "skipped: tshark is not installed");
        return;
    };
    assert_eq!(rows.len(), messages.len());
    rows.iter().for_each(|row| assert_agreement(row));
}

fn assert_agreement(row: &str) {
    let (hex, fields) = row.split_once(' ').unwrap();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let payload: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
    assert_eq!(fields, expected_row(&payload), "{hex}");
}

#[test]
#[ignore = "set AODV_CAPTURES to a folder of other implementations' captures"]
#[allow(clippy::disallowed_methods)]
fn we_read_others_messages_as_tshark_does() {
    let folder = std::env::var_os("AODV_CAPTURES").expect("AODV_CAPTURES is set");
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let rows = files.map(|file| rows_by_tshark(std::fs::read(file).unwrap()).expect("tshark runs"));
    let count = rows.flatten().inspect(|row| assert_agreement(row)).count();
    println!("{count} messages");
    assert!(count > 0);
}
