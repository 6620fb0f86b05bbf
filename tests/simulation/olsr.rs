//! OLSR against two outside opinions: Wireshark's and ns-3's.

use tempfile::tempdir;

use super::runs::mean_of;
use super::*;

/// The fields of each OLSR packet on a line of four nodes, once it has settled.
fn packets(flags: &str, fields: &[&str]) -> Option<Vec<String>> {
    let folder = tempdir().unwrap();
    let line = "--mobility line --nodes 4 --flows 0 --duration 40";
    sim(folder.path(), &format!("--proto olsr {line} --pcap run.pcap {flags}"));
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-r", "run.pcap", "-Y", "olsr && frame.time_relative > 20", "-Tfields"]);
    tshark.args(fields.iter().map(|field| format!("-e{field}")));
    let rows = tool(tshark.current_dir(&folder))?;
    Some(rows.lines().map(|row| row.trim_end().replace('\t', " ")).collect())
}

#[test]
fn tshark_reads_hellos_and_tcs_as_they_are_meant() {
    let fields = [
        "message_type",
        "origin_addr",
        "vtime",
        "ttl",
        "hop_count",
        "neighbor_addr",
        "link_type",
        "htime",
        "willingness",
    ];
    let fields = fields.map(|field| format!("olsr.{field}"));
    let fields = Vec::from_iter(["ip.src"].into_iter().chain(fields.iter().map(String::as_str)));
    // Without a second message in the packet, each row is one message.
    let Some(mut rows) =
        packets("--set max_jitter=1ms --set tc_interval=5.3s --channel ideal", &fields)
    else {
        return;
    };
    rows.retain(|row| !row.split(' ').nth(1).unwrap().contains(','));
    rows.sort();
    rows.dedup();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row.replace("10.77.0.", ""))),
        [
            "1 1 1 6 1 0 2 10 2 3",
            "2 1 2 6 1 0 1,3 6,10 2 3",
            "2 2 2 16 255 0 1,3",
            "2 2 3 16 254 1 2,4",
            "3 1 3 6 1 0 4,2 6,10 2 3",
            "3 2 2 16 254 1 1,3",
            "3 2 3 16 255 0 2,4",
            "4 1 4 6 1 0 3 10 2 3",
        ]
    );
}

#[test]
fn tshark_finds_no_fault_in_either_profile() {
    for profile in ["paper", "field"] {
        let fields = ["_ws.malformed", "olsr.not_enough_bytes", "olsr.data.misaligned"];
        let Some(rows) = packets(&format!("--profile {profile}"), &fields) else { return };
        assert!(rows.len() > 30 && rows.iter().all(String::is_empty), "{rows:?}");
    }
}

/// ns-3.37's figures are from `benches/ns3.py olsr`.
#[test]
fn delivery_and_overhead_agree_with_ns3() {
    for (movement, pdf, packets, kilobytes) in [
        ("--mobility static", 100.0, 1985.0, 168.0),
        ("--min-speed 1 --speed 5", 89.2, 1984.0, 181.0),
        ("--min-speed 1 --speed 20", 73.5, 2070.0, 204.0),
    ] {
        let flags = format!(
            "--proto olsr --rate 2Mb --nodes 30 --area 1000x500 --flows 5 --start 20..30 {movement}"
        );
        let ours =
            ["pdf", "control_packets", "control_bytes"].map(|name| mean_of(10, &flags, name));
        let shares = [ours[1] / packets, (ours[2] - 20.0 * ours[1]) / 1e3 / kilobytes];
        assert!((ours[0] - pdf).abs() < 2.0, "{movement}: {ours:?}");
        assert!(shares.iter().all(|share| (share - 1.0).abs() < 0.08), "{movement}: {shares:?}");
    }
}
