//! Optional records of a run: a trace in JSON Lines, a capture, and the journeys for a replay.

mod ethernet;

use std::io::{BufWriter, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::accounting::{Content, Journey, Payload, number_of};
use super::events::Nanos;
use super::frame::Frame;
use crate::outputs::{self, Draft, Output, Sink};
use crate::routing::{Addr, DropReason, LinkEvent, Packet};
use crate::scenario::capture::Capture;

/// A replay of more packets would not open in a browser; later ones are left out.
const MAX_JOURNEYS: usize = 500_000;

#[derive(Default)]
pub(crate) struct Recorder {
    trace: Option<(BufWriter<Sink>, Draft)>,
    capture: Option<Capture>,
    /// By packet number. Set it to `Some` to have it filled.
    pub journeys: Option<Vec<Journey>>,
    pub(super) node_ids: Vec<u32>,
    /// Of each flow.
    pub(super) segment_sizes: Vec<u32>,
    pub(super) control_port: u16,
    /// The first failure to write, kept for the end of the run.
    failure: Option<anyhow::Error>,
}

impl Recorder {
    pub fn new(trace: Option<&Output>, capture: Option<&Output>) -> Result<Self> {
        let trace = trace.map(Output::begin).transpose()?;
        let trace = trace.map(|draft| anyhow::Ok((draft.writer()?, draft))).transpose()?;
        Ok(Self { trace, capture: capture.map(Capture::begin).transpose()?, ..Self::default() })
    }

    pub fn is_trace(head: &[u8]) -> bool {
        let line = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
        outputs::has_parts(line, &[r#"{"t":"#, r#","node":"#, r#","event":""#])
    }

    /// Keeps each file that could be written, whatever became of the other.
    pub fn finish(&mut self) -> Result<()> {
        let trace = self.trace.take().map_or(Ok(()), |(mut trace, mut draft)| {
            trace.flush().with_context(|| draft.failure())?;
            draft.keep()
        });
        let capture = self.capture.take().as_mut().map_or(Ok(()), Capture::flush);
        self.failure.take().map_or(trace.and(capture), Err)
    }

    #[inline]
    fn log(&mut self, now: Nanos, node: usize, event: &str, details: impl FnOnce(&Self) -> Value) {
        if self.trace.is_some() {
            let details = details(self).to_string();
            let line = format!(
                r#"{{"t":{},"node":{},"event":"{event}",{}"#,
                now as f64 / 1e9,
                self.node_ids[node],
                &details[1..]
            );
            if let Some((trace, draft)) = &mut self.trace
                && let Err(error) = writeln!(trace, "{line}").with_context(|| draft.failure())
            {
                (self.trace, self.failure) = (None, Some(error));
            }
        }
    }

    fn id(&self, address: Addr) -> Option<u32> {
        self.node_ids.get(address.node_index()).copied()
    }

    fn journey(&mut self, packet: &Packet) -> Option<&mut Journey> {
        self.journeys.as_mut()?.get_mut(number_of(packet) as usize)
    }

    pub(super) fn sent(&mut self, now: Nanos, payload: Payload, packet: &Packet) {
        let flow = payload.flow;
        if let Some(journeys) =
            self.journeys.as_mut().filter(|journeys| journeys.len() < MAX_JOURNEYS)
        {
            journeys.push(Journey {
                flow,
                is_data: payload.is_data(),
                sent_at: now as f64 / 1e9,
                hops: Vec::new(),
                delivered: false,
            });
        }
        self.log(now, packet.source.node_index(), "send", |this| {
            let mut fields = json!({"packet": number_of(packet), "flow": flow, "dst": this.id(packet.destination), "bytes": packet.size()});
 match payload.content { Content::Datagram => {} Content::Segment(number) => fields["segment"] = number.into(), Content::Ack(number) => fields["ack"] = number.into(), }
 fields
        });
    }

    pub(super) fn transmitted(
        &mut self,
        now: Nanos,
        node: usize,
        frame: &Frame,
        payload: Option<Payload>,
    ) {
        self.log(now, node, "transmit", |this| {
            let (to, packet) = (frame.to.and_then(|to| this.id(to)), frame.packet().map(number_of));
            json!({"kind": frame.kind(), "to": to, "bytes": frame.bytes, "packet": packet})
        });
        if let Some(capture) = &mut self.capture
            && let Err(error) = capture.record(
                Duration::from_nanos(now),
                &ethernet::render(
                    node,
                    frame,
                    payload.map(|it| (it, self.segment_sizes[it.flow])),
                    self.control_port,
                ),
            )
        {
            (self.capture, self.failure) = (None, Some(error));
        }
    }

    pub(super) fn relayed(&mut self, from: usize, to: usize, packet: &Packet) {
        if let Some(journey) = self.journey(packet).filter(|journey| !journey.delivered)
            && journey.hops.iter().all(|hop| hop.1 as usize != to)
        {
            journey.hops.push((from as u32, to as u32));
        }
    }

    pub(super) fn delivered(&mut self, now: Nanos, node: usize, packet: &Packet, hops: u32) {
        if let Some(journey) = self.journey(packet) {
            journey.delivered = true;
        }
        self.log(now, node, "deliver", |_| json!({"packet": number_of(packet), "hops": hops}));
    }

    pub(super) fn dropped(&mut self, now: Nanos, node: usize, packet: u64, reason: DropReason) {
        self.log(now, node, "drop", |_| json!({"packet": packet, "reason": reason.name()}));
    }

    pub(super) fn route(
        &mut self,
        now: Nanos,
        node: usize,
        destination: Addr,
        next_hop: Option<Addr>,
    ) {
        self.log(now, node, "route", |this| json!({"dst": this.id(destination), "via": next_hop.and_then(|via| this.id(via))}));
    }

    pub(super) fn presence(&mut self, now: Nanos, node: usize, present: bool) {
        self.log(now, node, "presence", |_| json!({"present": present}));
    }

    #[inline]
    pub(super) fn is_recording(&self) -> bool {
        self.trace.is_some() || self.capture.is_some()
    }

    pub(super) fn is_tracing(&self) -> bool {
        self.trace.is_some()
    }

    pub(super) fn why(&mut self, now: Nanos, node: usize, destination: Addr, why: &str) {
        self.log(now, node, "why", |this| json!({"dst": this.id(destination), "why": why}));
    }

    pub(super) fn link(&mut self, now: Nanos, node: usize, neighbour: Addr, event: LinkEvent) {
        self.log(
            now,
            node,
            "link",
            |this| json!({"to": this.id(neighbour), "state": event.to_string()}),
        );
    }
}
