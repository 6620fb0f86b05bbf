//! ns-2 scenario files: the commands that generators write, recognised and not run.

use std::collections::BTreeMap;

use super::agents::Agents;
use super::notes::Then;
use super::options::ZeroSpeed;
use super::problem::Problem;
use super::tcl::{Commands, node_id, unwrap_list, variable};
use super::{Notes, Options, bonnmotion};
use crate::routing::Map;
use crate::scenario::units::{self, coordinate, quoted};
use crate::scenario::{Movement, Point, Switch, Track, Traffic, limits};

/// Generators pause a node with a speed of 0, and round its place by less than so many metres.
const STRANDED: f64 = 5.0;
/// A script that moves so many nodes is taken for a generator's.
const CROWD: usize = 10;
const DISASTER_AREA: &str = "this is the ns-2 form of BonnMotion's DisasterArea, whose setdest ends in a status; give its .movements.gz instead";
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
    /// The line of the first of them.
    first_order: Option<usize>,
    /// The time of the last command to a node, and of the last to the oracle that only setdest feeds.
    last_command: f64,
    last_of_god: Option<f64>,
    switches: Vec<Switch>,
    /// SUMO's `$g(7) start` and `stop`.
    activity: Vec<Switch>,
    /// The time and the line of each `halt`.
    halts: Vec<(f64, usize)>,
    agents: Agents<'a>,
    constants: Map<&'a str, &'a str>,
}

#[derive(Default)]
struct Node {
    start: Point,
    orders: Vec<(f64, Order)>,
}

enum Order {
    /// Without a height, the node keeps its own.
    Head {
        x: f64,
        y: f64,
        z: Option<f64>,
        speed: f64,
        line: usize,
    },
    JumpX(f64),
    JumpY(f64),
    JumpZ(f64),
}

pub(super) fn parse(text: &str) -> Result<Script<'_>, Problem> {
    let mut script = Script::default();
    script.read(text, 1, None)?;
    Ok(script)
}

/// The 7 of `$g(7)`.
fn vehicle_id(word: &str) -> Option<u32> {
    variable(word)?.strip_prefix("g(")?.strip_suffix(')')?.parse().ok()
}

impl<'a> Script<'a> {
    fn read(&mut self, text: &'a str, first_line: usize, at: Option<f64>) -> Result<(), Problem> {
        let (mut commands, mut words) = (Commands::new(text, first_line), Vec::new());
        while let Some(line) = commands.next(&mut words)? {
            for word in &mut words[1..] {
                *word = variable(word).and_then(|name| self.constants.get(name)).unwrap_or(word);
            }
            if matches!(variable(words[0]), Some("ns_" | "ns" | "sim" | "sim_")) {
                words[0] = "$ns_";
            }
            match (words.as_slice(), at) {
                (["$ns_", "at", time, script @ ..], None) if !script.is_empty() => {
                    let time = units::seconds(time)
                        .map_err(|cause| Problem::at(line, computed(time).unwrap_or(cause)))?;
                    match script {
                        [script] => self.read(unwrap_list(script), line, Some(time))?,
                        words => self
                            .command(words, line, Some(time))
                            .map_err(|cause| Problem::at(line, cause))?,
                    }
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
            ["puts", ..] | ["set", "god_" | "god", _] | ["$ns_", "run"] => Ok(()),
            [god, ..] if matches!(variable(god), Some("god_" | "god")) => {
                self.last_of_god = at.into_iter().chain(self.last_of_god).reduce(f64::max);
                Ok(())
            }
            // By custom, scripts end the run in a procedure of one of these names.
            ["$ns_", "halt"] | ["finish" | "stop" | "exit", ..] => {
                self.halts.extend(at.map(|time| (time, line)));
                self.within_limits()
            }
            [subject, verb @ ("start" | "stop")]
                if !self.agents.knows(subject)
                    && let Some(node) = vehicle_id(subject) =>
            {
                self.last_command = self.last_command.max(at.unwrap_or(0.0));
                self.activity.push(Switch { time: at.unwrap_or(0.0), node, on: verb == "start" });
                self.within_limits()
            }
            ["set", "RoutingAgent", _] => Err(DISASTER_AREA.into()),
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
        self.last_command = self.last_command.max(time);
        let order = match *words {
            ["setdest" | "setdest3d", x, y, ref height @ .., speed] if height.len() < 2 => {
                Order::Head {
                    x: coordinate(x)?,
                    y: coordinate(y)?,
                    z: height.first().map(|z| coordinate(z)).transpose()?,
                    speed: units::speed(speed)?,
                    line,
                }
            }
            ["setdest" | "setdest3d", ..] => {
                return Err("setdest takes x, y, perhaps z, and a speed".into());
            }
            ["set", "X_", x] => Order::JumpX(coordinate(x)?),
            ["set", "Y_", y] => Order::JumpY(coordinate(y)?),
            ["set", "Z_", z] => Order::JumpZ(coordinate(z)?),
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
            (Order::JumpZ(z), None) => node.start.z = z,
            (order, _) => node.orders.push((time, order)),
        }
        self.first_order.get_or_insert(line);
        self.orders += 1;
        self.within_limits()
    }

    fn within_limits(&self) -> Result<(), String> {
        if self.nodes.len() > limits::NODES {
            return Err(format!("there are more than the limit of {} nodes", limits::NODES));
        }
        if self.orders
            + self.switches.len()
            + self.activity.len()
            + self.halts.len()
            + self.constants.len()
            > limits::WAYPOINTS
        {
            return Err(format!("there are more than the limit of {} events", limits::WAYPOINTS));
        }
        Ok(())
    }

    pub fn movement(mut self, options: &Options, notes: &mut Notes) -> Result<Movement, Problem> {
        self.halts.iter().for_each(|&(time, line)| notes.halt_at(time, line));
        if let Some(line) = self.agents.first_start().filter(|_| !options.has_traffic) {
            notes.warn(Problem::at(line, "its flows are not used; give it as --traffic too"));
        }
        if let Some(stray) = self.switches.iter().find(|it| !self.nodes.contains_key(&it.node)) {
            return Err(Problem::overall(format!(
                "it switches node {}, which it never places",
                stray.node
            )));
        }
        if options.zero_speed.is_none() && self.has_statuses() {
            return Err(Problem::overall(DISASTER_AREA));
        }
        notes.switches = std::mem::take(&mut self.switches);
        let (ids, mut stranded) = (self.nodes.keys().copied().collect(), None);
        let jumps = options.zero_speed == Some(ZeroSpeed::Jump);
        let tracks = std::mem::take(&mut self.nodes)
            .into_values()
            .map(|node| node.track(jumps, &mut stranded));
        let mut movement = Movement { ids, tracks: tracks.collect(), ..Movement::default() };
        if let Some(line) = stranded.filter(|_| options.zero_speed.is_none()) {
            notes.warn(Problem::at(line, "a setdest with a speed of 0 stops the node, as in ns-2; for CORE's files, add --zero-speed jump"));
        }
        notes.covers(0.0, self.end(&movement), Then::Unsaid, true);
        self.apply_activity(&mut movement)?;
        Ok(movement)
    }

    /// Whether every setdest has a fourth number, and it is mostly the 0 of a status and no speed.
    fn has_statuses(&self) -> bool {
        let orders = self.nodes.values().flat_map(|node| &node.orders);
        let lasts = orders.filter_map(|(_, order)| match *order {
            Order::Head { z, speed, .. } => Some(z.map(|_| speed)),
            _ => None,
        });
        lasts.clone().all(|last| last.is_some_and(bonnmotion::is_status))
            && 2 * lasts.clone().filter(|last| *last == Some(0.0)).count() > lasts.count()
    }

    /// A script that was written by hand ends when its last trip does. A generator stops writing at
    /// the end of its scenario, and lets the last trips run on, some of them for hours.
    fn end(&self, movement: &Movement) -> f64 {
        let arrivals = movement.tracks.iter().map(|track| track.end().0);
        let movers = arrivals.clone().filter(|&time| time > 0.0).count();
        let mut later = Vec::from_iter(arrivals.filter(|&time| time > self.last_command));
        later.sort_by(f64::total_cmp);
        match self.last_of_god {
            Some(time) => time.max(self.last_command),
            None if movers >= CROWD && !later.is_empty() => later[later.len() / 2],
            None => later.pop().unwrap_or(self.last_command),
        }
    }

    /// For a file that should say nothing else.
    pub fn apply_activity_alone(self, movement: &mut Movement) -> Result<(), Problem> {
        let has_more =
            !self.nodes.is_empty() || !self.switches.is_empty() || !self.halts.is_empty();
        if self.activity.is_empty() || has_more || self.agents.first_start().is_some() {
            return Err(Problem::overall(
                "expected only lines such as `$ns_ at 5.0 \"$g(0) start\"`",
            ));
        }
        self.apply_activity(movement)
    }

    fn apply_activity(mut self, movement: &mut Movement) -> Result<(), Problem> {
        self.activity.sort_by(|a, b| a.time.total_cmp(&b.time));
        // For each node, since when it has been absent.
        let (mut gone, mut absences) = (Map::<u32, Option<f64>>::default(), Vec::new());
        for Switch { time, node, on } in self.activity {
            if movement.index_of(node).is_none() {
                return Err(Problem::overall(format!(
                    "it names node {node}, which the movement lacks"
                )));
            }
            let since = gone.entry(node).or_insert(on.then_some(0.0));
            match on {
                true => absences.extend(since.take().map(|since| (node, since..time))),
                false => *since = since.or(Some(time)),
            }
        }
        absences.extend(
            gone.into_iter().filter_map(|(node, since)| Some((node, since?..f64::INFINITY))),
        );
        movement.add_absences(absences);
        Ok(())
    }

    /// The traffic, and the flows that cannot be simulated.
    pub fn traffic(
        mut self,
        has_movement: bool,
        notes: &mut Notes,
    ) -> Result<(Traffic, Vec<Problem>), Problem> {
        self.halts.iter().for_each(|&(time, line)| notes.halt_at(time, line));
        if let Some(line) = self.first_order.filter(|_| !has_movement) {
            notes.warn(Problem::at(line, "its positions and setdest commands are ignored; they belong in the --movement file"));
        }
        if !self.activity.is_empty() && !has_movement {
            notes.warn(Problem::overall(
                "its `$g(…) start` and `stop` are ignored; they belong in the --activity file",
            ));
        }
        let (flows, unsupported) = self.agents.flows(notes)?;
        self.switches.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok((Traffic { flows, switches: self.switches }, unsupported))
    }
}

impl Node {
    /// `stranded` gets the line of a setdest whose speed of 0 leaves the node far from its goal.
    fn track(mut self, jumps: bool, stranded: &mut Option<usize>) -> Track {
        // Stable, because ns-2 runs simultaneous orders in the order of the file.
        self.orders.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut track = Track::at_rest(self.start);
        for (time, order) in self.orders {
            let here = track.stop_at(time);
            match order {
                Order::Head { x, y, z, speed, line } => {
                    let goal = Point { x, y, z: z.unwrap_or(here.z) };
                    if speed > 0.0 {
                        track.head_for(time, goal, speed);
                    } else if jumps {
                        track.reach(time, goal);
                    } else if here.distance_to(goal) > STRANDED {
                        stranded.get_or_insert(line);
                    }
                }
                Order::JumpX(x) => track.reach(time, Point { x, ..here }),
                Order::JumpY(y) => track.reach(time, Point { y, ..here }),
                Order::JumpZ(z) => track.reach(time, Point { z, ..here }),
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
