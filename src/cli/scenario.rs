use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;

use super::output;
use crate::outputs::{self, Outputs, Prepared};
use crate::scenario::given::Ignored;
use crate::scenario::read::Notes;
use crate::scenario::{Movement, Spec, Traffic, export, units};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print where the nodes are, and the flows
    Show {
        /// The moment for which positions are given
        #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = units::seconds)]
        at: f64,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        spec: Spec,
    },
    /// Write movement.ns and traffic.ns, which ns-2 can source
    Export {
        /// The folder to write them in
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Replace files that are there
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        spec: Spec,
    },
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Show { at, json, spec } => show(spec, *at, *json),
        Command::Export { out, force, spec } => export(spec, out, *force),
    }
}

/// A file given alone is shown alone, and not beside an invented other half.
fn show(spec: &Spec, at: f64, json: bool) -> Result<()> {
    Ignored::refuse_mistakes(spec.ignored(None, false))?;
    let (mut notes, has_file) = (Notes::default(), !spec.movement.is_empty());
    let movement = match spec.traffic {
        Some(_) if !has_file => Movement::default(),
        _ => Spec { duration: spec.duration.max(at), ..spec.clone() }.movement(&mut notes)?,
    };
    notes.warnings.extend(Ignored::refuse_mistakes(spec.ignored(notes.format(), false))?);
    notes.check_reaches(at);
    let traffic = match (&spec.traffic, spec.flows) {
        (None, None) if has_file => Traffic::default(),
        _ => spec.traffic(spec.traffic_file()?, &movement, &mut notes)?.1,
    };
    if has_file {
        spec.check_ends(&movement, &traffic)?;
    }
    notes.print();
    let (places, present) = (movement.places_at(at), movement.present_at(at));
    let nodes = movement.ids.iter().zip(places).enumerate();
    let stop = |stop: f64| stop.is_finite().then_some(stop);
    if json {
        let nodes: Vec<_> =
            nodes.map(|(node, (id, place))| {
 json!({"id": id, "x": place.x, "y": place.y, "z": place.z, "name": movement.names.get(node),
                "present": present[node]}) }).collect();
        let format = notes.format();
        let flows = traffic.flows.iter().map(|flow| {
            json!({"src": flow.source, "dst": flow.destination, "start_s": flow.start, "stop_s": stop(flow.stop),
                "interval_s": flow.interval, "size": flow.size, "tcp": flow.tcp.map(|it| it.variant.class())})
        });
        return output::json(
            &json!({"nodes": nodes, "flows": flows.collect::<Vec<_>>(), "movement_format": format}),
        );
    }
    if movement.len() > 0 {
        let rows = nodes.map(|(node, (id, place))| {
            let [x, y, z] = [place.x, place.y, place.z].map(|metres| format!("{metres:.2}"));
            let remarks = [
                movement.names.get(node).map(String::as_str),
                (!present[node]).then_some("(absent)"),
            ];
            [
                id.to_string(),
                x,
                y,
                z,
                output::printable(&Vec::from_iter(remarks.into_iter().flatten()).join(" ")),
            ]
        });
        output::table(["NODE", "X (m)", "Y (m)", "Z (m)", ""], rows)?;
    }
    if traffic.flows.is_empty() {
        return Ok(());
    }
    if movement.len() > 0 {
        output::line("")?;
    }
    let rows = traffic.flows.iter().map(|flow| {
        let (start, stop) = (format!("{:.3}", flow.start), output::or_dash(stop(flow.stop), 3));
        [
            flow.source.to_string(),
            flow.destination.to_string(),
            start,
            stop,
            flow.tcp
                .map_or_else(|| format!("{:.6}", flow.interval), |it| it.variant.class().into()),
            flow.size.to_string(),
        ]
    });
    output::table(["FROM", "TO", "START (s)", "STOP (s)", "INTERVAL (s)", "BYTES"], rows)
}

fn export(spec: &Spec, out: &Path, force: bool) -> Result<()> {
    let scenario = spec.build_as_asked(|format| spec.ignored(format, false))?;
    scenario.notes.print();
    let (movement, traffic) = (out.join("movement.ns"), out.join("traffic.ns"));
    let activity = (!scenario.movement.presence.is_empty()).then(|| out.join("activity.ns"));
    outputs::make_folder(out)?;
    let (mut outputs, mut files) = (Outputs::new(spec.clone().files()), Vec::new());
    // These are often edited by hand, so their content cannot tell whether they may go.
    let mut add = |path: &Path| {
        let output = outputs.add(path, |_| true)?;
        ensure!(force || !path.exists(), "{} exists; --force replaces it", path.display());
        Ok(output)
    };
    files.push(add(&movement)?.prepare(|file| export::movement(&scenario.movement, file))?);
    files.push(add(&traffic)?.prepare(|file| export::traffic(&scenario.traffic, file))?);
    if let Some(path) = &activity {
        files.push(add(path)?.prepare(|file| export::activity(&scenario.movement, file))?);
    }
    files.into_iter().try_for_each(Prepared::keep)?;
    if let Some(path) = &activity {
        eprintln!("warning: ns-2's nodes cannot come and go; {} is for --activity", path.display());
    }
    if !scenario.movement.is_flat() {
        eprintln!("warning: ns-2 itself has no setdest with a height");
    }
    if !scenario.dropping.0.is_empty() {
        eprintln!("warning: the files cannot say which nodes drop data");
    }
    output::line(format_args!("Wrote {} and {}", movement.display(), traffic.display()))
}
