//! An animation of one run, as a page that needs nothing else.

use serde_json::json;

use super::text::escape;
use crate::scenario::Scenario;
use crate::sim::Journey;

const PAGE: &str = include_str!("page.html");
const SCRIPT: &str = include_str!("player.js");

pub(crate) fn is_ours(head: &[u8]) -> bool {
    let style = "</title>\n<style>\n  body { font: 15px/1.4 system-ui";
    crate::outputs::has_parts(head, &["<!doctype html>\n", " s, seed ", style])
}

pub(crate) fn render(title: &str, scenario: &Scenario, range: f64, journeys: &[Journey]) -> String {
    let round = |value: f64| (value * 100.0).round() / 100.0;
    let movement = &scenario.movement;
    let tracks = movement.tracks.iter().map(|track| {
        let shown =
            track.waypoints().partition_point(|waypoint| waypoint.0 <= scenario.duration) + 1;
        track
            .waypoints()
            .iter()
            .take(shown)
            .map(|(time, place)| [*time, place.x, place.y, place.z].map(round))
            .collect::<Vec<_>>()
    });
    let mut flows: Vec<_> = scenario
        .traffic
        .flows
        .iter()
        .map(|flow| ([flow.source, flow.destination].map(|id| movement.index_of(id)), Vec::new()))
        .collect();
    for journey in journeys {
        let hops: Vec<_> = journey.hops.iter().flat_map(|&(from, to)| [from, to]).collect();
        flows[journey.flow].1.push(json!([
            round(journey.sent_at),
            u8::from(journey.delivered),
            hops
        ]));
    }
    let flows: Vec<_> = flows
        .into_iter()
        .map(|(ends, packets)| json!({"ends": ends, "packets": packets}))
        .collect();
    let changes = movement.presence.iter().filter(|switch| switch.time < scenario.duration);
    let presence = Vec::from_iter(
        changes.map(|it| json!([round(it.time), movement.index_of(it.node), it.on])),
    );
    let dropping = Vec::from_iter(scenario.dropping.0.iter().map(|&id| movement.index_of(id)));
    // Numbers only, so nothing in it can end the script.
    let run = json!({"duration": scenario.duration, "range": range, "ids": movement.ids, "tracks": tracks.collect::<Vec<_>>(), "flows": flows, "presence": presence, "dropping": dropping});
    PAGE.replace("{title}", &escape(title))
        .replace("{script}", SCRIPT)
        .replace("{run}", &run.to_string())
}
