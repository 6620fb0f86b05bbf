//! Answers each client in a task of its own, so that a slow one delays nobody.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::time::timeout;

use crate::daemon::control::report::MonitorEvent;
use crate::daemon::control::{NAME_PREFIX, Request};
use crate::daemon::supervisor::Shared;
use crate::linux::random;
use crate::routing::{millis, secs};

/// For root, and as many again for all other users, who thus cannot lock root out.
const MAX_CLIENTS: usize = 64;
/// Answers that clients have yet to read may take this much memory, and one answer more.
const MAX_UNREAD_BYTES: usize = 4 << 20;
const PATIENCE: Duration = secs(5);
const MAX_REQUEST_BYTES: u64 = 64;

pub(crate) fn bind() -> Result<UnixListener> {
    let listen = || {
        let listener = std::os::unix::net::UnixListener::bind_addr(
            &SocketAddr::from_abstract_name(format!("{NAME_PREFIX}{:016x}", random()))?,
        )?;
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener)
    };
    listen().context("cannot open the control socket")
}

pub(crate) async fn serve(listener: UnixListener, supervisor: Shared) {
    let groups = [(); 2].map(|()| Rc::new(tokio::sync::Semaphore::new(MAX_UNREAD_BYTES)));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(millis(100)).await;
            continue;
        };
        let group = &groups[usize::from(stream.peer_cred().is_ok_and(|peer| peer.uid() == 0))];
        if Rc::strong_count(group) <= MAX_CLIENTS {
            let (memory, supervisor) = (group.clone(), supervisor.clone());
            tokio::task::spawn_local(async move { answer(stream, &supervisor, &memory).await });
        }
    }
}

async fn answer(
    mut stream: UnixStream,
    supervisor: &Shared,
    memory: &tokio::sync::Semaphore,
) -> Result<()> {
    let mut line = Vec::new();
    timeout(
        PATIENCE,
        BufReader::with_capacity(64, (&mut stream).take(MAX_REQUEST_BYTES))
            .read_until(b'\n', &mut line),
    )
    .await??;
    let reply = match Request::parse(&line) {
        Some(Request::Status) => json_line(&supervisor.borrow_mut().status()),
        Some(Request::Nodes) => json_line(&supervisor.borrow_mut().nodes()),
        Some(Request::Events) => json_line(&supervisor.borrow_mut().events()),
        Some(Request::Routes) => json_list(supervisor.borrow_mut().for_reader().routes()),
        Some(Request::Neighbours) => json_line(&supervisor.borrow_mut().for_reader().neighbours()),
        Some(Request::Topology(target)) => json_line(&supervisor.borrow_mut().look(target)),
        Some(Request::Trace(target)) => json_line(&supervisor.borrow_mut().trace(target)),
        Some(Request::Monitor) => return monitor(stream, supervisor).await,
        None => json_line(
            &serde_json::json!({"error": "expected status, routes, neighbours, nodes, events, topology, trace or monitor"}),
        ),
    }?;
    let _held = memory.try_acquire_many(reply.len().min(MAX_UNREAD_BYTES) as u32)?;
    Ok(timeout(PATIENCE, stream.write_all(&reply)).await??)
}

async fn monitor(mut stream: UnixStream, supervisor: &Shared) -> Result<()> {
    let clock = supervisor.borrow().clock;
    let (mut entries, mut unwanted) = (supervisor.borrow().journal.subscribe(), [0; 64]);
    let mut entry = MonitorEvent::new(clock.now(), "monitor", "started", "");
    loop {
        stream.write_all(&json_line(&entry)?).await?;
        entry = tokio::select! {
            next = entries.recv() => match next {
                Err(RecvError::Lagged(count)) => MonitorEvent::new(clock.now(), "monitor", "missed", format_args!("{count} events")),
                next => next?,
            },
            _ = stream.read(&mut unwanted) => return Ok(()),
        };
    }
}

/// The same as [`json_line`] of a list, without holding the list.
fn json_list(rows: impl Iterator<Item = impl Serialize>) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    serde::Serializer::collect_seq(&mut serde_json::Serializer::new(&mut line), rows)?;
    line.push(b'\n');
    Ok(line)
}

fn json_line(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}
