use crate::routing::Rng;

/// Constant-bit-rate UDP from one node to another, named by their ids.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flow {
    pub source: u32,
    pub destination: u32,
    pub start: f64,
    pub stop: f64,
    pub interval: f64,
    /// Bytes of payload per interval.
    pub size: u32,
    /// The most in one packet: ns-2's UDP agent cuts up anything larger.
    pub segment: u32,
    /// Spread each gap over ±50%.
    pub jitter: bool,
    pub max_packets: u64,
}

/// A node's radio is switched on or off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Switch {
    pub time: f64,
    pub node: u32,
    pub on: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Traffic {
    pub flows: Vec<Flow>,
    /// In order of time.
    pub switches: Vec<Switch>,
}

impl Flow {
    /// The sizes of the packets sent each time.
    pub fn segments(&self) -> impl Iterator<Item = u32> + use<> {
        let (size, segment) = (self.size, self.segment);
        (0..size.div_ceil(segment)).map(move |index| segment.min(size - index * segment))
    }

    pub fn expected_packets(&self, duration: f64) -> f64 {
        let sendings = ((self.stop.min(duration) - self.start) / self.interval)
            .clamp(0.0, self.max_packets as f64);
        sendings * f64::from(self.size.div_ceil(self.segment))
    }
}

/// The times at which one flow sends. They depend on nothing but the seed and the flow's number.
pub(crate) struct Schedule {
    flow: Flow,
    rng: Rng,
    next: f64,
    sent: u64,
}

impl Schedule {
    pub fn new(flow: &Flow, seed: u64, number: usize) -> Self {
        Self {
            flow: flow.clone(),
            rng: Rng::stream(seed, "gaps", number as u64),
            next: flow.start,
            sent: 0,
        }
    }
}

impl Iterator for Schedule {
    type Item = f64;

    fn next(&mut self) -> Option<f64> {
        let time = self.next;
        self.sent += 1;
        self.next = match self.flow.jitter {
            true => time + self.flow.interval * self.rng.uniform(0.5, 1.5),
            false => self.flow.start + self.flow.interval * self.sent as f64,
        };
        (time < self.flow.stop && self.sent <= self.flow.max_packets).then_some(time)
    }
}
