//! A scenario's TCP flows, through real sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use socket2::{Domain, Socket, Type};

use super::Lab;
use crate::routing::Addr;
use crate::scenario::Scenario;
use crate::scenario::metrics::Tally;

/// Marks an epoll event as a transfer's. The rest is the flow's number.
const TAG: u64 = 1 << 63;
/// The MSS that Linux allows.
const MSS: (u32, u32) = (88, 32_767);
const CHUNK: usize = 64 << 10;

pub(super) struct Transfers<'a> {
    scenario: &'a Scenario,
    open: BTreeMap<usize, Transfer>,
    senders: BTreeSet<usize>,
}

struct Transfer {
    listener: Socket,
    /// Closed once it has written all, or has failed.
    sender: Option<Socket>,
    receiver: Option<Socket>,
    unwritten: u64,
}

fn watch(epoll: &Epoll, socket: &Socket, flags: EpollFlags, flow: usize) -> Result<()> {
    socket.set_nonblocking(true)?;
    Ok(epoll.add(socket, EpollEvent::new(flags, TAG | flow as u64))?)
}

impl<'a> Transfers<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self { scenario, open: BTreeMap::new(), senders: BTreeSet::new() }
    }

    /// Does nothing while the flow has a connection, or once it has had one.
    pub fn connect(&mut self, lab: &Lab, number: usize, epoll: &Epoll) -> Result<()> {
        let flow = &self.scenario.traffic.flows[number];
        if self
            .open
            .get(&number)
            .is_some_and(|it| it.sender.is_some() || it.receiver.is_some() || it.unwritten == 0)
        {
            return Ok(());
        }
        let [from, to] = [flow.source, flow.destination].map(|id| self.scenario.index(id));
        let socket = |node: usize| {
            lab.nodes[node].namespace.visit(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))
        };
        let (listener, sender) = (socket(to)?, socket(from)?);
        listener.bind(&SocketAddr::from((Ipv4Addr::from(Addr::of_node(to)), 0)).into())?;
        listener.listen(1)?;
        watch(epoll, &listener, EpollFlags::EPOLLIN, number)?;
        sender.set_tcp_mss(flow.size.clamp(MSS.0, MSS.1))?;
        // What is not acknowledged stays in this buffer, which so stands for the window.
        let window = flow.tcp.map_or(1, |tcp| tcp.window as usize);
        sender.set_send_buffer_size(window * flow.size as usize)?;
        watch(epoll, &sender, EpollFlags::EPOLLOUT, number)?;
        // It is in progress, or its failure shows at the first write.
        let _ = sender.connect(&listener.local_addr()?);
        let unwritten = flow.max_packets.saturating_mul(flow.size.into());
        self.open
            .insert(number, Transfer { listener, sender: Some(sender), receiver: None, unwritten });
        self.senders.insert(from);
        Ok(())
    }

    /// Moves what it can for the transfer that this epoll event names.
    pub fn serve(
        &mut self,
        event: u64,
        now_s: f64,
        epoll: &Epoll,
        tally: &mut Tally,
    ) -> Result<()> {
        let number = (event & !TAG) as usize;
        let Some(transfer) = self.open.get_mut(&number) else {
            return Ok(());
        };
        let mut buffer = [0; CHUNK];
        if now_s >= self.scenario.traffic.flows[number].stop {
            transfer.unwritten = 0;
        }
        if let Some(sender) = &mut transfer.sender {
            match sender.write(&buffer[..transfer.unwritten.min(CHUNK as u64) as usize]) {
                Ok(written @ 1..) => transfer.unwritten -= written as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => transfer.sender = None,
            }
        }
        if let Ok((receiver, _)) = transfer.listener.accept() {
            watch(epoll, &receiver, EpollFlags::EPOLLIN, number)?;
            transfer.receiver = Some(receiver);
        }
        match transfer.receiver.as_mut().map(|receiver| receiver.read(&mut buffer)) {
            Some(Ok(read @ 1..)) if now_s < self.scenario.duration => {
                tally.breakdown.deliver_in_order(number, now_s, read as u64)
            }
            Some(Ok(1..)) | None => {}
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            Some(_) => transfer.receiver = None,
        }
        Ok(())
    }

    /// As the senders' kernels count them.
    pub fn retransmissions(&self, lab: &Lab) -> Result<u64> {
        let count = |&node: &usize| {
            let table = lab.nodes[node]
                .namespace
                .visit(|| Ok(std::fs::read_to_string("/proc/thread-self/net/snmp")?))?;
            let mut rows =
                table.lines().filter(|line| line.starts_with("Tcp:")).map(str::split_whitespace);
            let mut columns =
                rows.next().into_iter().flatten().zip(rows.next().into_iter().flatten());
            let (_, value) = columns
                .find(|column| column.0 == "RetransSegs")
                .context("the kernel counts no RetransSegs")?;
            Ok(value.parse::<u64>()?)
        };
        self.senders.iter().map(count).sum()
    }
}
