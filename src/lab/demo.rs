//! The steps of `manetd demo`: a stream across a ring of six, and a cut in the path that it takes.

use std::time::Duration;

use anyhow::{Result, bail};

use super::links::Rule;
use super::traffic::Endpoints;
use super::{Folder, Lab, Quality, Software};
use crate::daemon::control::report::RouteRow;
use crate::daemon::control::{Request, client};
use crate::routing::{millis, secs};
use crate::scenario::topology::Topology;

pub(crate) const SOURCE: usize = 0;
pub(crate) const SINK: usize = 3;
const PATHS: [[usize; 4]; 2] = [[SOURCE, 1, 2, SINK], [SOURCE, 5, 4, SINK]];
pub(crate) const GAP: Duration = millis(10);
/// So many datagrams in a row must arrive for the stream to count as flowing.
const STEADY: usize = 30;
/// By when on the lab's clock the stream must flow, and flow again; the whole ends within 30 s.
const CONNECTED_BY: Duration = secs(12);
const RECOVERED_BY: Duration = secs(26);

pub(crate) struct Demo {
    lab: Lab,
    endpoints: Endpoints,
}

/// What a cut did to the stream.
pub(crate) struct Outage {
    pub longest_gap: Duration,
    pub lost: usize,
}

impl Demo {
    pub fn start(software: &Software) -> Result<Self> {
        let mut lab = Lab::build(
            || Folder::unnamed("demo"),
            Topology::named("ring:6", 250.0, 1, &Default::default())?,
            software,
            Quality::default(),
            None,
        )?;
        let endpoints = Endpoints::open(&lab, [SOURCE, SINK])?;
        lab.start_all()?;
        Ok(Self { lab, endpoints })
    }

    /// Returns when the first datagram arrived.
    pub fn connect(&mut self) -> Result<Duration> {
        self.stream_until_steady(CONNECTED_BY, "no traffic got through")?;
        let first = self.arrivals(0).min().unwrap_or_default();
        self.stream(secs(1))?;
        Ok(first)
    }

    pub fn routes(&self) -> Result<Vec<RouteRow>> {
        self.lab.nodes[SOURCE].namespace.visit(|| client::find(None)?.ask(Request::Routes))
    }

    /// The side of the ring whose relays send more of the stream on, as the radio sees it.
    pub fn path(&mut self) -> Result<[usize; 4]> {
        let before = self.lab.radio.sent();
        self.stream(millis(1500))?;
        let after = self.lab.radio.sent();
        let relayed = |path: [usize; 4]| after[path[2]].data - before[path[2]].data;
        Ok(PATHS[usize::from(relayed(PATHS[1]) > relayed(PATHS[0]))])
    }

    pub fn cut(&mut self, a: usize, b: usize) -> Result<Outage> {
        let (first, cut_at) = (self.endpoints.datagrams.len(), self.lab.elapsed());
        self.lab.change_links(|links| links.set_both((a, b), Rule::Cut));
        self.stream_until_steady(RECOVERED_BY, "the traffic did not come back")?;
        let mut times: Vec<_> = self.arrivals(first).chain([cut_at]).collect();
        times.sort();
        let sent = &self.endpoints.datagrams[first..self.endpoints.datagrams.len() - 1];
        Ok(Outage {
            longest_gap: times
                .array_windows()
                .map(|[earlier, later]| *later - *earlier)
                .max()
                .unwrap_or_default(),
            lost: sent.iter().filter(|datagram| datagram.arrival.is_none()).count(),
        })
    }

    fn arrivals(&self, first: usize) -> impl Iterator<Item = Duration> {
        self.endpoints.datagrams[first..].iter().filter_map(|datagram| Some(datagram.arrival?.0))
    }

    fn stream(&mut self, span: Duration) -> Result<()> {
        let start = self.lab.elapsed();
        for count in 1..=(span.as_millis() / GAP.as_millis()) as u32 {
            self.endpoints.send(&self.lab, SOURCE, SINK, 64);
            self.endpoints.listen(&mut self.lab, start + GAP * count, |_, _, _| Ok(()))?;
        }
        self.lab.check_daemons()
    }

    fn stream_until_steady(&mut self, limit: Duration, failure: &str) -> Result<()> {
        while self.lab.elapsed() < limit {
            self.stream(GAP * (STEADY as u32 + 5))?;
            if self
                .endpoints
                .datagrams
                .iter()
                .rev()
                .skip(5)
                .take(STEADY)
                .all(|datagram| datagram.arrival.is_some())
            {
                return Ok(());
            }
        }
        bail!("{failure} within {} s", limit.as_secs())
    }
}
