//! ns-2's agents and applications, and the flows that they add up to.

use clap::ValueEnum;

use super::Notes;
use super::problem::Problem;
use super::tcl::{node_id, variable};
use crate::routing::Map;
use crate::scenario::units::{self, quoted};
use crate::scenario::{Flow, Tcp, Variant, limits};

// ns-2.35's defaults.
const CBR_SIZE: u32 = 210;
const CBR_RATE: f64 = 448e3;
const CBR_MAX_PACKETS: u64 = 1 << 28;
const UDP_SEGMENT: u32 = 1000;
const TCP_SEGMENT: u32 = 1000;
const TCP_WINDOW: u32 = 20;
const MAX_DEFAULTS: usize = 100;
/// Variables that only label packets, in traces and in nam.
const LABELS: [&str; 5] = ["fid_", "class_", "prio_", "type_", "flowid_"];

#[derive(Default)]
pub(super) struct Agents<'a> {
    objects: Vec<Object<'a>>,
    names: Map<&'a str, usize>,
    /// What commands such as `Agent/TCP set window_ 8` have changed, with their lines.
    defaults: Vec<(&'a str, &'a str, &'a str, usize)>,
    multicast_line: Option<usize>,
    events: usize,
}

/// An agent or an application. The old `Agent/CBR` is both.
struct Object<'a> {
    class: &'a str,
    line: usize,
    node: Option<u32>,
    agent: Option<usize>,
    peer: Option<usize>,
    settings: Settings<'a>,
    /// How much it was told to send, and whether that is in bytes and not in segments.
    amount: Option<(u64, bool)>,
    /// Times at which it is started (true) or stopped.
    switches: Vec<(f64, bool)>,
}

/// As in ns-2, an interval is kept as a rate, so changing the size afterwards changes the interval.
#[derive(Clone, Copy, Default)]
struct Settings<'a> {
    window: Option<u32>,
    /// The first variable that the model lacks, and its line.
    unknown: Option<(&'a str, usize)>,
    size: Option<u32>,
    rate: Option<f64>,
    /// The old `Agent/CBR` alone keeps its interval.
    interval: Option<f64>,
    jitter: bool,
    max_packets: Option<u64>,
    multicast_line: Option<usize>,
}

impl<'a> Settings<'a> {
    fn set(&mut self, name: &'a str, value: &str, line: usize) -> Result<(), String> {
        match name {
            "packetSize_" | "packet_size_" => {
                self.size = Some(units::number(value, 1.0, limits::PACKET_BYTES.into())? as u32)
            }
            "rate_" => self.rate = Some(units::bit_rate(value)?),
            "interval_" => {
                let interval = units::seconds(value)?;
                if interval < 1e-9 {
                    return Err("the interval must be more than 0".into());
                }
                self.interval = Some(interval);
                self.rate = Some(f64::from(self.size.unwrap_or(CBR_SIZE)) * 8.0 / interval);
            }
            "random_" => {
                self.jitter = value == "true"
                    || (value != "false" && units::number(value, -1e18, 1e18)? != 0.0)
            }
            "maxpkts_" => self.max_packets = Some(units::number(value, 0.0, 1e18)? as u64),
            "dst_" | "dst_addr_" => self.multicast_line = self.multicast_line.or(Some(line)),
            "window_" => {
                self.window =
                    Some(units::number(value, 1.0, 1e9)?.min(limits::TCP_WINDOW.into()) as u32)
            }
            _ if LABELS.contains(&name) => {}
            _ => self.unknown = self.unknown.or(Some((name, line))),
        }
        Ok(())
    }
}

impl<'a> Agents<'a> {
    pub fn note_multicast(&mut self, line: usize) {
        self.multicast_line.get_or_insert(line);
    }

    pub fn knows(&self, word: &str) -> bool {
        self.index(word).is_ok()
    }

    /// The line of the first sender that is ever started.
    pub fn first_start(&self) -> Option<usize> {
        self.objects.iter().find(|object| !object.switches.is_empty()).map(|object| object.line)
    }

    pub fn command(
        &mut self,
        words: &[&'a str],
        line: usize,
        at: Option<f64>,
    ) -> Result<(), String> {
        self.events += 1;
        if self.objects.len() > 3 * limits::FLOWS || self.events > limits::WAYPOINTS {
            return Err(format!("there are more than the limit of {} flows", limits::FLOWS));
        }
        match (words, at) {
            (&[name, verb @ ("start" | "stop")], _) => {
                self.named(name)?.switches.push((at.unwrap_or(0.0), verb == "start"))
            }
            (&[name, verb @ ("produce" | "send"), amount], _) => {
                let (amount, sender) =
                    (units::number(amount, 0.0, 1e15)? as u64, self.named(name)?);
                if sender.amount.replace((amount, verb == "send")).is_some()
                    || !sender.switches.is_empty()
                {
                    return Err("a sender can be given only one transfer: make another".into());
                }
                sender.switches.push((at.unwrap_or(0.0), true));
            }
            (&["$ns_", "detach-agent", ..], Some(_)) => {
                return Err("detach-agent cannot be simulated: stop the flow instead".into());
            }
            (&[_, "set", ..], Some(_)) => {
                return Err("a flow cannot be changed as it runs: stop it and start another".into());
            }
            (&["set", name, call], None) => {
                let inner = call.trim_start_matches('[').trim_end_matches(']');
                let object = self.create(&inner.split_whitespace().collect::<Vec<_>>(), line)?;
                self.names.insert(name, object);
            }
            (&["$ns_", "attach-agent", node, agent], None) => {
                self.named(agent)?.node = Some(node_of(node)?)
            }
            (&["$ns_", "connect", one, other], None) => {
                self.connect(self.index(one)?, self.index(other)?)
            }
            (&[application, "attach-agent", agent], None) => {
                self.named(application)?.agent = Some(self.index(agent)?)
            }
            (&[class, "set", name, value], None)
                if class.starts_with("Agent/") || class.starts_with("Application/") =>
            {
                Settings::default().set(name, value, line)?;
                if self.defaults.len() == MAX_DEFAULTS {
                    return Err(format!("more than {MAX_DEFAULTS} defaults are changed"));
                }
                self.defaults.push((
                    class.strip_prefix("Agent/").unwrap_or(class),
                    name,
                    value,
                    line,
                ));
            }
            (&[object, "set", name, value], None) if variable(object).is_some() => {
                self.named(object)?.settings.set(name, value, line)?
            }
            _ => {
                return Err(format!(
                    "{} is not a movement or traffic command",
                    quoted(&words.join(" "))
                ));
            }
        }
        Ok(())
    }

    fn create(&mut self, call: &[&'a str], line: usize) -> Result<usize, String> {
        match *call {
            ["new", class, ..] => Ok(self.add(class.strip_prefix("Agent/").unwrap_or(class), line)),
            ["$ns_" | "$ns", "create-connection", class, source, sink_class, destination, ..] => {
                let (sender, sink) = (self.add(class, line), self.add(sink_class, line));
                self.objects[sender].node = Some(node_of(source)?);
                self.objects[sink].node = Some(node_of(destination)?);
                self.connect(sender, sink);
                Ok(sender)
            }
            [agent, "attach-source" | "attach-app", class] => {
                let agent = self.index(agent)?;
                let application = self.add(
                    if class == "Traffic/CBR" { "Application/Traffic/CBR" } else { class },
                    line,
                );
                self.objects[application].agent = Some(agent);
                Ok(application)
            }
            _ => Err(format!(
                "{} would have to be run, and files are only read",
                quoted(&call.join(" "))
            )),
        }
    }

    fn add(&mut self, class: &'a str, line: usize) -> usize {
        let mut settings = Settings::default();
        for &(parent, name, value, line) in &self.defaults {
            if class
                .strip_prefix(parent)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
            {
                settings.set(name, value, line).expect("it was checked when it was read");
            }
        }
        self.objects.push(Object {
            class,
            line,
            node: None,
            agent: None,
            peer: None,
            settings,
            amount: None,
            switches: Vec::new(),
        });
        self.objects.len() - 1
    }

    fn connect(&mut self, one: usize, other: usize) {
        self.objects[one].peer = Some(other);
        self.objects[other].peer = Some(one);
    }

    fn index(&self, word: &str) -> Result<usize, String> {
        let index = variable(word).and_then(|name| self.names.get(name));
        index.copied().ok_or_else(|| {
            format!("{} is not a node, nor anything made earlier in the file", quoted(word))
        })
    }

    fn named(&mut self, word: &str) -> Result<&mut Object<'a>, String> {
        self.index(word).map(|index| &mut self.objects[index])
    }

    /// The flows, and what is wrong with each of those that cannot be simulated.
    pub fn flows(&self, notes: &mut Notes) -> Result<(Vec<Flow>, Vec<Problem>), Problem> {
        let (mut flows, mut unsupported, mut unknown) = (Vec::new(), Vec::new(), None);
        for sender in
            self.objects.iter().filter(|object| object.switches.iter().any(|switch| switch.1))
        {
            let agent = sender.agent.map_or(sender, |index| &self.objects[index]);
            let sink = agent.peer.map(|index| &self.objects[index]);
            if let Some(problem) = why_unsupported(sender, agent, sink) {
                unsupported.push(problem);
                continue;
            }
            let mut parts = [Some(sender), Some(agent), sink].into_iter().flatten();
            unknown = unknown.or(parts.find_map(|object| object.settings.unknown));
            flows.extend(spells(sender, self.flow(sender, agent)?));
        }
        if let Some(line) = self.multicast_line.filter(|_| unsupported.is_empty()) {
            unsupported.push(Problem::at(line, "multicast cannot be simulated"));
        }
        if let Some((name, line)) = unknown {
            notes.warn(Problem::at(
                line,
                format!(
                    "{} is not simulated, nor are other variables than sizes, rates and window_",
                    quoted(name)
                ),
            ));
        }
        Ok((flows, unsupported))
    }

    fn flow(&self, sender: &Object<'_>, agent: &Object<'_>) -> Result<Flow, Problem> {
        let problem = |cause| Problem::at(agent.line, cause);
        let source = agent
            .node
            .ok_or_else(|| problem("this sender is never attached to an agent on a node"))?;
        let sink = agent.peer.and_then(|peer| self.objects[peer].node);
        let destination =
            sink.ok_or_else(|| problem("this agent is never connected to one on a node"))?;
        if let Some(variant) = tcp_variant(agent.class) {
            if source == destination {
                return Err(problem("this TCP agent is connected to its own node"));
            }
            let sink =
                agent.peer.map(|peer| &self.objects[peer]).filter(|it| it.class == DELAYING_SINK);
            let ack_delay = sink.map(|sink| sink.settings.interval.unwrap_or(Tcp::ACK_DELAY));
            let size = agent.settings.size.unwrap_or(TCP_SEGMENT);
            let segments = |(amount, in_bytes): (u64, bool)| {
                if in_bytes { amount.div_ceil(size.into()) } else { amount }
            };
            return Ok(Flow {
                source,
                destination,
                start: 0.0,
                stop: f64::INFINITY,
                interval: 0.0,
                size,
                segment: size,
                jitter: false,
                max_packets: sender.amount.map_or(u64::MAX, segments),
                tcp: Some(Tcp {
                    variant,
                    window: agent.settings.window.unwrap_or(TCP_WINDOW),
                    ack_delay,
                }),
            });
        }
        if sender.amount.is_some() {
            return Err(Problem::at(sender.line, "only FTP can be told to produce or send"));
        }
        let size = sender.settings.size.unwrap_or(CBR_SIZE);
        let (interval, segment) = if sender.class == "CBR" {
            (sender.settings.interval.unwrap_or(f64::from(CBR_SIZE) * 8.0 / CBR_RATE), size)
        } else {
            (
                f64::from(size) * 8.0 / sender.settings.rate.unwrap_or(CBR_RATE),
                agent.settings.size.unwrap_or(UDP_SEGMENT),
            )
        };
        let (jitter, max_packets) =
            (sender.settings.jitter, sender.settings.max_packets.unwrap_or(CBR_MAX_PACKETS));
        Ok(Flow {
            source,
            destination,
            start: 0.0,
            stop: f64::INFINITY,
            interval,
            size,
            segment,
            jitter,
            max_packets,
            tcp: None,
        })
    }
}

fn node_of(word: &str) -> Result<u32, String> {
    node_id(word).ok_or_else(|| format!("{} is not a node such as $node_(3)", quoted(word)))
}

const DELAYING_SINK: &str = "TCPSink/DelAck";

fn tcp_variant(class: &str) -> Option<Variant> {
    Variant::value_variants().iter().copied().find(|variant| variant.class() == class)
}

fn why_unsupported(
    sender: &Object<'_>,
    agent: &Object<'_>,
    sink: Option<&Object<'_>>,
) -> Option<Problem> {
    let refuse = |object: &Object<'_>| {
        let known = "only CBR over UDP, and FTP over TCP, Reno or Newreno to a TCPSink or DelAck";
        Problem::at(
            object.line,
            format!("{} cannot be simulated here: {known}", quoted(object.class)),
        )
    };
    if agent.class.starts_with("TCP") {
        let odd_agent = tcp_variant(agent.class).is_none().then_some(agent);
        let odd_sender =
            Some(sender).filter(|it| !matches!(it.class, "FTP" | "Application/FTP" | "Source/FTP"));
        let odd_sink = sink.filter(|it| !matches!(it.class, "TCPSink" | DELAYING_SINK));
        return odd_agent.or(odd_sender).or(odd_sink).map(refuse);
    }
    if let Some(line) = agent
        .settings
        .multicast_line
        .or(sender.settings.multicast_line)
        .filter(|_| agent.peer.is_none())
    {
        return Some(Problem::at(line, "multicast cannot be simulated"));
    }
    let is_cbr = |class| matches!(class, "Application/Traffic/CBR" | "CBR");
    let odd = if is_cbr(sender.class) {
        Some(agent).filter(|agent| agent.class != "UDP" && !is_cbr(agent.class))
    } else {
        Some(sender)
    };
    odd.map(refuse)
}

/// One flow for each time that the sender is started.
fn spells(sender: &Object<'_>, flow: Flow) -> Vec<Flow> {
    let mut switches = sender.switches.clone();
    switches.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut spells: Vec<Flow> = Vec::new();
    for (time, on) in switches {
        match spells.last_mut().filter(|spell| spell.stop.is_infinite()) {
            Some(running) if !on => running.stop = time,
            None if on => spells.push(Flow { start: time, ..flow.clone() }),
            _ => {}
        }
    }
    spells
}
