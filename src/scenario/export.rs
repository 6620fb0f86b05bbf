//! Writers of ns-2's formats, so that any scenario of ours runs there too.

use std::io::{Result, Write};

use super::{Flow, Movement, Tcp, Traffic};

/// ns-2 refuses a destination on the edge of its area, and the area starts at 0.
const MARGIN: f64 = 1e-6;

/// A scenario that reaches below 0 is shifted as a whole, which changes no distance.
pub(crate) fn movement(movement: &Movement, out: &mut impl Write) -> Result<()> {
    let places =
        || movement.tracks.iter().flat_map(|track| track.waypoints()).map(|waypoint| waypoint.1);
    let (left, bottom) =
        places().fold((0.0f64, 0.0f64), |(x, y), place| (x.min(place.x), y.min(place.y)));
    for (id, track) in movement.ids.iter().zip(&movement.tracks) {
        let start = track.waypoints()[0].1;
        for (axis, value) in [("X", start.x - left), ("Y", start.y - bottom), ("Z", start.z)] {
            writeln!(out, "$node_({id}) set {axis}_ {value}")?;
        }
    }
    for (id, track) in movement.ids.iter().zip(&movement.tracks) {
        for &[(start, from), (end, to)] in
            track.waypoints().array_windows().filter(|[a, b]| a.1 != b.1)
        {
            let (x, y) = ((to.x - left).max(MARGIN), (to.y - bottom).max(MARGIN));
            if end > start {
                let speed = from.distance_to(to) / (end - start);
                let height = if to.z == from.z { String::new() } else { format!(" {}", to.z) };
                writeln!(out, "$ns_ at {start} \"$node_({id}) setdest {x} {y}{height} {speed}\"")?;
            } else {
                writeln!(
                    out,
                    "$ns_ at {start} \"$node_({id}) set X_ {x}; $node_({id}) set Y_ {y}; $node_({id}) set Z_ {}\"",
                    to.z
                )?;
            }
        }
    }
    Ok(())
}

pub(crate) fn traffic(traffic: &Traffic, out: &mut impl Write) -> Result<()> {
    for (n, flow) in traffic.flows.iter().enumerate() {
        if let Some(tcp) = flow.tcp {
            transfer(n, flow, tcp, out)?;
            continue;
        }
        writeln!(out, "set udp_({n}) [new Agent/UDP]")?;
        writeln!(out, "$udp_({n}) set packetSize_ {}", flow.segment)?;
        writeln!(out, "$ns_ attach-agent $node_({}) $udp_({n})", flow.source)?;
        writeln!(out, "set null_({n}) [new Agent/Null]")?;
        writeln!(out, "$ns_ attach-agent $node_({}) $null_({n})", flow.destination)?;
        writeln!(out, "set cbr_({n}) [new Application/Traffic/CBR]")?;
        writeln!(out, "$cbr_({n}) set packetSize_ {}", flow.size)?;
        writeln!(out, "$cbr_({n}) set interval_ {}", flow.interval)?;
        writeln!(out, "$cbr_({n}) set random_ {}", u8::from(flow.jitter))?;
        writeln!(out, "$cbr_({n}) set maxpkts_ {}", flow.max_packets.min(i32::MAX as u64))?;
        writeln!(out, "$cbr_({n}) attach-agent $udp_({n})")?;
        writeln!(out, "$ns_ connect $udp_({n}) $null_({n})")?;
        writeln!(out, "$ns_ at {} \"$cbr_({n}) start\"", flow.start)?;
        if flow.stop.is_finite() {
            writeln!(out, "$ns_ at {} \"$cbr_({n}) stop\"", flow.stop)?;
        }
    }
    for switch in &traffic.switches {
        let verb = if switch.on { "startup" } else { "shutdown" };
        writeln!(out, "$ns_ at {} \"$node_({}) {verb}\"", switch.time, switch.node)?;
    }
    Ok(())
}

fn transfer(n: usize, flow: &Flow, tcp: Tcp, out: &mut impl Write) -> Result<()> {
    let sink = if tcp.ack_delay.is_some() { "TCPSink/DelAck" } else { "TCPSink" };
    for (name, class, node) in
        [("tcp", tcp.variant.class(), flow.source), ("sink", sink, flow.destination)]
    {
        writeln!(out, "set {name}_({n}) [new Agent/{class}]")?;
        writeln!(out, "$ns_ attach-agent $node_({node}) ${name}_({n})")?;
    }
    if let Some(delay) = tcp.ack_delay {
        writeln!(out, "$sink_({n}) set interval_ {delay}")?;
    }
    writeln!(out, "$tcp_({n}) set window_ {}", tcp.window)?;
    writeln!(out, "$tcp_({n}) set packetSize_ {}", flow.size)?;
    writeln!(out, "$ns_ connect $tcp_({n}) $sink_({n})")?;
    writeln!(out, "set ftp_({n}) [$tcp_({n}) attach-source FTP]")?;
    match flow.max_packets {
        u64::MAX => writeln!(out, "$ns_ at {} \"$ftp_({n}) start\"", flow.start)?,
        count => writeln!(out, "$ns_ at {} \"$ftp_({n}) produce {count}\"", flow.start)?,
    }
    if flow.stop.is_finite() {
        writeln!(out, "$ns_ at {} \"$ftp_({n}) stop\"", flow.stop)?;
    }
    Ok(())
}

/// When nodes exist, as SUMO's activity.tcl says it.
pub(crate) fn activity(movement: &Movement, out: &mut impl Write) -> Result<()> {
    for switch in movement.presence.iter().filter(|switch| switch.time.is_finite()) {
        let verb = if switch.on { "start" } else { "stop" };
        writeln!(out, "$ns_ at {} \"$g({}) {verb}\"", switch.time, switch.node)?;
    }
    Ok(())
}
