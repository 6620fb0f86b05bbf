//! The name server. It answers for the mesh's names, and passes other queries on to a gateway, which
//! asks the servers that its host uses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{sleep, timeout};

use super::{RETRY, note_binding};
use crate::daemon::resolved::{Link, Resolved, own_servers};
use crate::daemon::supervisor::Shared;
use crate::node::dns::{Query, Subject};
use crate::node::router::Resolvers;
use crate::routing::{Addr, millis, secs, wire};

const CLIENT_PORT: u16 = 53;
/// At the node's own address, for the host and other nodes. Its owner may run a server on port 53.
const NODE_PORT: u16 = wire::PORT + 2;
/// Queries and connections at once, for each socket.
const MAX_AT_ONCE: usize = 64;
const MAX_DATAGRAM: usize = 4096;
/// For one server's answer. A gateway may have to try two.
const PATIENCE: Duration = secs(2);
const LONGEST_CONNECTION: Duration = secs(15);
const SEARCH_STEP: Duration = millis(100);
const WHAT: [&str; 2] = ["names to nodes", "names to clients"];

#[derive(Default)]
pub(crate) struct NameServer {
    /// The node's own, and the clients' router. Dropping a set ends its task.
    sockets: [Option<(Addr, JoinSet<()>)>; 2],
    resolved: Resolved,
}

impl NameServer {
    /// Does next to nothing unless something has changed.
    pub fn follow(&mut self, supervisor: &Shared) {
        let borrowed = supervisor.borrow();
        let node = borrowed.node().filter(|node| node.is_started());
        let serving = node.map(|node| node.plan()).filter(|plan| !plan.clients.is_empty());
        let wanted =
            [node.map(|node| node.address()), serving.and_then(|it| Some(it.pool()?.router()))];
        self.resolved.follow(node.and_then(|node| Link::of(node, NODE_PORT)));
        drop(borrowed);
        for (which, port) in [NODE_PORT, CLIENT_PORT].into_iter().enumerate() {
            if self.sockets[which].as_ref().map(|it| it.0) != wanted[which] {
                supervisor.borrow_mut().unbound_servers.remove(WHAT[which]);
                self.sockets[which] = wanted[which].map(|address| {
                    let (mut task, at) = (JoinSet::new(), (Ipv4Addr::from(address), port).into());
                    task.spawn_local(serve(WHAT[which], at, supervisor.clone()));
                    (address, task)
                });
            }
        }
    }
}

fn bind(at: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    socket.bind(&at.into())?;
    Ok(socket)
}

async fn serve(what: &'static str, at: SocketAddr, supervisor: Shared) {
    let datagrams = async {
        loop {
            let socket = bind(at, Type::DGRAM).and_then(|it| UdpSocket::from_std(it.into()));
            match note_binding(what, at, socket, &supervisor) {
                Some(socket) => serve_datagrams(Rc::new(socket), at, &supervisor).await,
                None => sleep(RETRY).await,
            }
        }
    };
    // Only long answers need TCP, so it is no problem if another server has all addresses.
    let connections = async {
        let socket = bind(at, Type::STREAM)?;
        socket.listen(MAX_AT_ONCE as i32)?;
        serve_connections(TcpListener::from_std(socket.into())?, at, &supervisor).await;
        io::Result::Ok(())
    };
    let _ = tokio::join!(datagrams, connections);
}

async fn serve_datagrams(socket: Rc<UdpSocket>, at: SocketAddr, supervisor: &Shared) {
    let (places, mut buffer) = (Arc::new(Semaphore::new(MAX_AT_ONCE)), vec![0; MAX_DATAGRAM]);
    loop {
        let Ok((length, asker)) = socket.recv_from(&mut buffer).await else { continue };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let (query, socket, supervisor) =
            (buffer[..length].to_vec(), socket.clone(), supervisor.clone());
        spawn_local(async move {
            if let Some(answer) = answer(&query, (asker.ip(), at), false, &supervisor).await {
                let _ = socket.send_to(&answer, asker).await;
            }
            drop(place);
        });
    }
}

async fn serve_connections(listener: TcpListener, at: SocketAddr, supervisor: &Shared) {
    let places = Arc::new(Semaphore::new(MAX_AT_ONCE));
    loop {
        let Ok((mut stream, asker)) = listener.accept().await else {
            sleep(RETRY).await;
            continue;
        };
        let (Ok(place), supervisor) = (places.clone().try_acquire_owned(), supervisor.clone())
        else {
            continue;
        };
        spawn_local(timeout(LONGEST_CONNECTION, async move {
            while let Ok(query) = read_message(&mut stream).await
                && let Some(answer) = answer(&query, (asker.ip(), at), true, &supervisor).await
                && write_message(&mut stream, &answer).await.is_ok()
            {}
            drop(place);
        }));
    }
}

async fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

async fn write_message(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}

/// `None` for what is no query, and for an asker outside the mesh and its shared LANs.
async fn answer(
    bytes: &[u8],
    (asker, at): (IpAddr, SocketAddr),
    over_tcp: bool,
    supervisor: &Shared,
) -> Option<Vec<u8>> {
    supervisor.borrow().node().filter(|node| node.is_shared(asker))?;
    let query = Query::parse(bytes)?;
    let subject = query.subject();
    if let Subject::Node(name) = &subject {
        return Some(query.answer_address(find(name, supervisor).await));
    }
    let Resolvers { gateway, own } = {
        let supervisor = supervisor.borrow();
        let (node, now) = (supervisor.node()?, supervisor.clock.now());
        match subject {
            Subject::Domain => return Some(query.answer_nothing()),
            Subject::Address(it) if node.plan().is_in_mesh(it) => {
                return Some(query.answer_name(node.name_of(now, it)));
            }
            _ if at.port() == CLIENT_PORT || asker == at.ip() => node.resolvers_for(asker),
            _ => node.resolvers_for_others(),
        }
    };
    let gateway =
        gateway.map(|it| (SocketAddr::from((Ipv4Addr::from(it), NODE_PORT)), 2 * PATIENCE));
    let own =
        own.then(own_servers).into_iter().flatten().map(|it| SocketAddr::from((it, CLIENT_PORT)));
    for (server, patience) in
        gateway.into_iter().chain(own.filter(|it| *it != at).map(|it| (it, PATIENCE)))
    {
        if let Ok(Ok(answer)) = timeout(patience, ask(server, bytes, over_tcp)).await {
            return Some(answer);
        }
    }
    Some(query.failure())
}

async fn find(name: &str, supervisor: &Shared) -> Option<Addr> {
    loop {
        {
            let mut supervisor = supervisor.borrow_mut();
            let (now, asked) = (supervisor.clock.now(), supervisor.asked.clone());
            let node = supervisor.node_mut()?;
            let address = node.address_of(now, name);
            if address.is_some() || !node.search_names(now) {
                return address;
            }
            asked.notify_one();
        }
        sleep(SEARCH_STEP).await;
    }
}

/// Each query has a socket of its own, and so a port that a forger must guess.
async fn ask(server: SocketAddr, query: &[u8], over_tcp: bool) -> io::Result<Vec<u8>> {
    if over_tcp {
        let mut stream = TcpStream::connect(server).await?;
        write_message(&mut stream, query).await?;
        return read_message(&mut stream).await;
    }
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut answer) =
        (UdpSocket::bind(SocketAddr::new(any, 0)).await?, vec![0; MAX_DATAGRAM]);
    socket.connect(server).await?;
    socket.send(query).await?;
    let length = socket.recv(&mut answer).await?;
    answer.truncate(length);
    Ok(answer)
}
