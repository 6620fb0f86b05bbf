//! The process that owns a running lab, and serves the requests of other commands.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::links::{Links, Rule};
use super::requests::{
    ClientStatus, Ends, LabStatus, LinkStatus, NodeAccess, NodeStatus, Request, read_line,
    with_socket,
};
use super::{Interrupted, Lab, Quality, launch};
use crate::routing::{Addr, secs};

const MAX_REQUEST_BYTES: u64 = 1 << 16;

/// Returns the lab's socket, once every daemon answers.
pub(crate) fn start(lab: &mut Lab) -> Result<UnixListener> {
    let listener = with_socket(&lab.folder.path, UnixListener::bind)
        .context("cannot open the lab's socket")?;
    lab.start_all()?;
    lab.await_daemons(0..lab.nodes.len())?;
    Ok(listener)
}

/// Serves requests until `Down` or a signal.
pub(crate) fn serve(mut lab: Lab, listener: &UnixListener) -> Result<()> {
    loop {
        match lab.wait(Duration::MAX, Some(listener.as_fd())) {
            Err(error) if error.is::<Interrupted>() => return lab.close(),
            outcome => outcome?,
        }
        let Ok((stream, _)) = listener.accept() else { continue };
        let request = stream
            .set_read_timeout(Some(secs(2)))
            .map_err(Into::into)
            .and_then(|()| read_line(&stream, MAX_REQUEST_BYTES));
        match request {
            Ok(Request::Down) => {
                reply(&stream, lab.close().map(|()| Value::Null));
                return Ok(());
            }
            request => match request.and_then(|request| handle(&mut lab, request)) {
                Err(error) if error.is::<Interrupted>() => return lab.close(),
                outcome => reply(&stream, outcome),
            },
        }
    }
}

/// A client that has gone needs no answer.
fn reply(mut stream: &UnixStream, outcome: Result<Value>) {
    let line = serde_json::json!(outcome.map_err(|error| format!("{error:#}"))).to_string() + "\n";
    let _ =
        stream.set_write_timeout(Some(secs(2))).and_then(|()| stream.write_all(line.as_bytes()));
}

fn handle(lab: &mut Lab, request: Request) -> Result<Value> {
    match request {
        Request::Status => return Ok(serde_json::to_value(status(lab))?),
        Request::Enter(name) => return Ok(serde_json::to_value(access(lab, &name)?)?),
        Request::Uplink { node, is_in } => lab.set_uplink(lab.node(&node)?, is_in)?,
        Request::Client { name, node } => {
            return Ok(serde_json::to_value(lab.place_client(&name, lab.node(&node)?)?)?);
        }
        Request::Cut(ends) => {
            let direction = (lab.node(&ends.from)?, lab.node(&ends.to)?);
            ensure!(
                lab.topology.moves() || lab.links.joins(direction),
                "there is no link between {} and {}",
                ends.from,
                ends.to
            );
            apply(lab, &ends, |_| Ok(Rule::Cut))?;
        }
        Request::Link(ends, change) => {
            apply(lab, &ends, |old| change.applied_to(old).map(Rule::Forced))?
        }
        Request::Heal(Some(ends)) => apply(lab, &ends, |_| Ok(Rule::Natural))?,
        Request::Heal(None) => lab.change_links(Links::heal_all),
        Request::Stop { node, kill } => {
            lab.stop(lab.node(&node)?, if kill { Signal::SIGKILL } else { Signal::SIGTERM })
        }
        Request::Start(name) => {
            let node = lab.node(&name)?;
            lab.start(node)?;
            lab.await_daemons(node..node + 1)?;
        }
        Request::Down => {}
    }
    Ok(Value::Null)
}

fn access(lab: &Lab, name: &str) -> Result<NodeAccess> {
    let (owner, programs, folder) = (std::process::id(), lab.folder.programs(), &lab.folder);
    if let Some(edge) = lab.edge(name).filter(|_| lab.node(name).is_err()) {
        let address = edge.address.map(|it| ("MANETD_LAB_ADDRESS".into(), it.to_string()));
        let mark = (folder.mark().0.into(), folder.mark().1.into());
        let (netns, environment) =
            (edge.namespace.path(), address.into_iter().chain([mark]).collect());
        return Ok(NodeAccess {
            owner,
            netns,
            environment,
            programs,
            resolver: edge.resolver,
            log: None,
        });
    }
    let node = lab.node(name)?;
    let (netns, log) = (lab.nodes[node].namespace.path(), Some(folder.log(node)));
    let environment = launch::environment(node, &lab.topology.names[node], folder)?;
    Ok(NodeAccess { owner, netns, environment, programs, resolver: None, log })
}

/// `rule` gets each direction's present quality.
fn apply(lab: &mut Lab, ends: &Ends, rule: impl Fn(Quality) -> Result<Rule>) -> Result<()> {
    let (from, to) = (lab.node(&ends.from)?, lab.node(&ends.to)?);
    ensure!(from != to, "a link joins two different nodes");
    let directions = [(from, to)].into_iter().chain((!ends.one_way).then_some((to, from)));
    let rules = directions.map(|way| Ok((way, rule(lab.links.quality(way))?)));
    let rules = rules.collect::<Result<Vec<_>>>()?;
    lab.change_links(|links| rules.into_iter().for_each(|(way, rule)| links.set(way, rule)));
    Ok(())
}

fn status(lab: &mut Lab) -> LabStatus {
    let (directions, uptime_s) = (lab.links.open(), lab.elapsed().as_secs_f64());
    let name = |node: usize| lab.topology.names[node].clone();
    let nodes =
        lab.nodes.iter_mut().zip(lab.radio.sent()).enumerate().map(|(index, (node, sent))| {
            let (daemon, pid) =
                match node.daemon.as_mut().map(|daemon| (daemon.exit(), daemon.id())) {
                    None => ("stopped".into(), None),
                    Some((None, pid)) => ("running".into(), Some(pid)),
                    Some((Some(status), _)) => (format!("ended ({status})"), None),
                };
            let (address, netns, log) =
                (Addr::of_node(index), node.namespace.path(), lab.folder.log(index));
            NodeStatus {
                id: name(index),
                name: launch::hostname(&lab.topology, index),
                uplink: lab.edges.uplinks.get(&index).copied(),
                address,
                daemon,
                pid,
                netns,
                log,
                frames: sent.all.packets,
                bytes: sent.all.bytes,
            }
        });
    LabStatus {
        pid: std::process::id(),
        uptime_s,
        nodes: nodes.collect(),
        links: directions
            .into_iter()
            .map(|((from, to), quality)| LinkStatus { from: name(from), to: name(to), quality })
            .collect(),
        clients: Vec::from_iter(lab.edges.clients.iter().map(|(own, client)| ClientStatus {
            name: own.clone(),
            node: name(client.node),
            address: client.address,
        })),
        cuts: lab.links.cuts().map(|(from, to)| (name(from), name(to))).collect(),
    }
}
