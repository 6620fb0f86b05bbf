//! Prometheus metrics, in the OpenMetrics text format.
//!
//! They are written straight from the daemon's answers. A client library would copy them into 64-bit
//! atomics, which MIPS routers lack.

use std::fmt::{Display, Write};
use std::rc::Rc;

use crate::daemon::control::report::{Counters, NeighbourRow, Status, Traffic};
use crate::daemon::http::{Handler, Response};
use crate::daemon::supervisor::Shared;
use crate::routing::link::LinkInfo;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0";

pub(super) fn handler(supervisor: Shared) -> Handler {
    Rc::new(move |request| match request.path.as_str() {
        "/metrics" | "/" => {
            let mut supervisor = supervisor.borrow_mut();
            Response::ok(CONTENT_TYPE, render(&supervisor.status(), &supervisor.neighbours()))
        }
        _ => Response::refusal("404 Not Found", "The metrics are at /metrics."),
    })
}

#[derive(Default)]
struct Exposition {
    text: String,
    /// Of the samples of the family being written.
    sample_name: String,
}

impl Exposition {
    fn family(&mut self, kind: &str, name: &str, help: &str) {
        let _ = writeln!(self.text, "# HELP manetd_{name} {help}.\n# TYPE manetd_{name} {kind}");
        self.sample_name =
            format!("manetd_{name}{}", if kind == "counter" { "_total" } else { "" });
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: &dyn Display) {
        let labels = Vec::from_iter(labels.iter().map(|(name, text)| {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            format!("{name}=\"{text}\"")
        }));
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "{}{labels} {value}", self.sample_name);
    }
}

fn render(status: &Status, neighbours: &[NeighbourRow]) -> String {
    let mut out = Exposition::default();
    for (name, help, value) in [
        ("uptime_seconds", "Time since the daemon started", status.uptime_s),
        ("neighbours", "Neighbours whose links work", status.neighbours as f64),
        ("lost_nodes", "Nodes that have been seen, and are lost", status.lost.len() as f64),
        ("routes", "Routes in use", status.routes as f64),
        ("problems", "Problems that `manetd status` shows", status.problems.len() as f64),
    ] {
        out.family("gauge", name, help);
        out.sample(&[], &value);
    }
    let mut links = |name: &str, help: &str, figure: fn(&LinkInfo) -> Option<f64>| {
        out.family("gauge", name, help);
        for NeighbourRow { link, interface, .. } in neighbours {
            let Some(value) = figure(link) else { continue };
            let (address, interface) = (link.info.address.to_string(), interface.as_deref());
            out.sample(&[("neighbour", &address), ("interface", interface.unwrap_or(""))], &value);
        }
    };
    links("neighbour_signal_dbm", "Strength of a neighbour's signal", |link| {
        link.signal_dbm.map(f64::from)
    });
    links("neighbour_rate_bits_per_second", "Bit rate towards a neighbour", |link| {
        link.rate_mbit_s.map(|rate| (f64::from(rate) * 1e3).round() * 1e3)
    });
    links("neighbour_airtime_seconds", "Expected airtime of a frame to a neighbour", |link| {
        link.airtime_us.map(|airtime| f64::from(airtime) / 1e6)
    });
    links("neighbour_loss_ratio", "Share of the packets to a neighbour that is lost", |link| {
        link.loss.map(|loss| (f64::from(loss) * 1e3).round() / 1e3)
    });
    // A family of its own, so that a new name does not break a link's series in two.
    out.family("gauge", "neighbour_info", "A neighbour's host name");
    for NeighbourRow { link, name, .. } in neighbours {
        let Some(name) = name else { continue };
        out.sample(&[("neighbour", &link.info.address.to_string()), ("name", name.as_str())], &1);
    }
    let Counters { sent, events, rejected, dropped } = &status.counters;
    let sent =
        |of: fn(&Traffic) -> u64| sent.iter().map(|(kind, it)| (kind.clone(), of(it))).collect();
    for (name, help, label, values) in [
        ("sent_packets", "Datagrams sent", "kind", &sent(|it| it.packets)),
        ("sent_bytes", "Bytes sent, from the IP header on", "kind", &sent(|it| it.bytes)),
        ("events", "Things that happened", "event", events),
        ("rejected", "Datagrams and routes that were ignored", "reason", rejected),
        ("dropped_packets", "Data packets that the daemon gave up", "reason", dropped),
    ] {
        out.family("counter", name, help);
        values.iter().for_each(|(key, value)| out.sample(&[(label, key)], value));
    }
    out.text + "# EOF\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_text_and_a_counter_keeps_64_bits() {
        let mut out = Exposition::default();
        out.family("counter", "x", "Help");
        out.sample(&[("a", "\"}\\\n"), ("b", "")], &u64::MAX);
        let sample = r#"manetd_x_total{a="\"}\\\n",b=""} 18446744073709551615"#;
        assert_eq!(out.text, format!("# HELP manetd_x Help.\n# TYPE manetd_x counter\n{sample}\n"));
    }
}
