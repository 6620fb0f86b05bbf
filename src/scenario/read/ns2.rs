//! ns-2 scenario files: the commands that generators write, recognised and not run.

use std::collections::BTreeMap;

use super::agents::Agents;
use super::problem::Problem;
use super::tcl::{Commands, node_id};
use crate::routing::Map;
use crate::scenario::units::{self, quoted};
use crate::scenario::{Movement, Point, Switch, Track, Traffic, limits};

/// Commands that compute, so that only running the file would tell what it means.
const PROGRAMMING: [&str; 9] =
    ["for", "foreach", "while", "if", "proc", "source", "eval", "exec", "switch"];
/// What a simulator or a node is told only for the sake of the nam viewer or a trace.
const COSMETIC: [&str; 9] = [
    "color",
    "label",
    "shape",
    "add-mark",
    "delete-mark",
    "initial_node_pos",
    "trace-annotate",
    "random-motion",
    "log-movement",
];

/// All that a file says, of movement and of traffic.
#[derive(Default)]
pub(super) struct Script<'a> {
    nodes: BTreeMap<u32, Node>,
    orders: usize,
    switches: Vec<Switch>,
    agents: Agents<'a>,
    constants: Map<&'a str, &'a str>,
}

#[derive(Default)]
struct Node {
    start: Point,
    orders: Vec<(f64, Order)>,
}

enum Order {
    Head { goal: Point, speed: f64 },
    JumpX(f64),
    JumpY(f64),
}

pub(super) fn parse(text: &str) -> Result<Script<'_>, Problem> {
    let mut script = Script::default();
    script.read(text, 1, None)?;
    Ok(script)
}

fn coordinate(text: &str) -> Result<f64, String> {
    units::number(text, -limits::METRES, limits::METRES)
}

impl<'a> Script<'a> {
    fn read(&mut self, text: &'a str, first_line: usize, at: Option<f64>) -> Result<(), Problem> {
        let (mut commands, mut words) = (Commands::new(text, first_line), Vec::new());
        while let Some(line) = commands.next(&mut words)? {
            for word in &mut words[1..] {
                *word = word
                    .strip_prefix('$')
                    .and_then(|name| self.constants.get(name))
                    .unwrap_or(word);
            }
            match (words.as_slice(), at) {
                (["$ns_" | "$ns", "at", time, script], None) => {
                    let time = units::seconds(time)
                        .map_err(|cause| Problem::at(line, computed(time).unwrap_or(cause)))?;
                    self.read(script, line, Some(time))?;
                }
                (words, _) => self.command(words, line, at).map_err(|cause| {
                    Problem::at(line, words.iter().find_map(|word| computed(word)).unwrap_or(cause))
                })?,
            }
        }
        Ok(())
    }

    fn command(&mut self, words: &[&'a str], line: usize, at: Option<f64>) -> Result<(), String> {
        match *words {
            ["$god_" | "$god" | "puts", ..] | ["set", "god_" | "god", _] => Ok(()),
            [_, verb, ..] if COSMETIC.contains(&verb) => Ok(()),
            [keyword, ..] if PROGRAMMING.contains(&keyword) => Err(format!(
                "`{keyword}` makes this a Tcl program, and files are read, never run: write out its commands one by one"
            )),
            ["set", name, value] if !value.starts_with('[') && at.is_none() => {
                self.constants.insert(name, value);
                self.within_limits()
            }
            [node, "attach", agent, ..] => {
                self.agents.command(&["$ns_", "attach-agent", node, agent], line, at)
            }
            [subject, ref rest @ ..] => match node_id(subject) {
                Some(id) => self.node_command(id, rest, line, at),
                None => self.agents.command(words, line, at),
            },
            [] => Ok(()),
        }
    }

    fn node_command(
        &mut self,
        id: u32,
        words: &[&str],
        line: usize,
        at: Option<f64>,
    ) -> Result<(), String> {
        let time = at.unwrap_or(0.0);
        let order = match *words {
            ["setdest", x, y, speed] => Order::Head {
                goal: Point { x: coordinate(x)?, y: coordinate(y)? },
                speed: units::speed(speed)?,
            },
            ["setdest", ..] => return Err("setdest takes x, y and a speed".into()),
            ["set", "X_", x] => Order::JumpX(coordinate(x)?),
            ["set", "Y_", y] => Order::JumpY(coordinate(y)?),
            ["set", "Z_", z] => {
                self.nodes.entry(id).or_default();
                return coordinate(z).and_then(|_| self.within_limits());
            }
            [verb @ ("startup" | "shutdown" | "on" | "off")] => {
                self.switches.push(Switch { time, node: id, on: matches!(verb, "startup" | "on") });
                return self.within_limits();
            }
            ["join" | "leave" | "join-group" | "leave-group", ..] => {
                self.agents.note_multicast(line);
                return Ok(());
            }
            ["reset" | "start"] => return Ok(()),
            _ => return Err(format!("a node has no command {} here", quoted(&words.join(" ")))),
        };
        let node = self.nodes.entry(id).or_default();
        match (order, at) {
            (Order::JumpX(x), None) => node.start.x = x,
            (Order::JumpY(y), None) => node.start.y = y,
            (order, _) => node.orders.push((time, order)),
        }
        self.orders += 1;
        self.within_limits()
    }

    fn within_limits(&self) -> Result<(), String> {
        if self.nodes.len() > limits::NODES {
            return Err(format!("there are more than the limit of {} nodes", limits::NODES));
        }
        if self.orders + self.switches.len() + self.constants.len() > limits::WAYPOINTS {
            return Err(format!("there are more than the limit of {} events", limits::WAYPOINTS));
        }
        Ok(())
    }

    pub fn movement(self) -> Movement {
        let ids = self.nodes.keys().copied().collect();
        Movement { ids, tracks: self.nodes.into_values().map(Node::track).collect() }
    }

    /// The traffic, and the flows that cannot be simulated.
    pub fn traffic(mut self) -> Result<(Traffic, Vec<Problem>), Problem> {
        let (flows, unsupported) = self.agents.flows()?;
        self.switches.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok((Traffic { flows, switches: self.switches }, unsupported))
    }
}

impl Node {
    fn track(mut self) -> Track {
        // Stable, because ns-2 runs simultaneous orders in the order of the file.
        self.orders.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut track = Track::at_rest(self.start);
        for (time, order) in self.orders {
            let here = track.stop_at(time);
            match order {
                Order::Head { goal, speed } => track.head_for(time, goal, speed),
                Order::JumpX(x) => track.reach(time, Point { x, ..here }),
                Order::JumpY(y) => track.reach(time, Point { y, ..here }),
            }
        }
        track
    }
}

fn computed(word: &str) -> Option<String> {
    word.starts_with("[expr").then(|| {
        format!("{} is a computation, and files are read, never run: write its value", quoted(word))
    })
}
