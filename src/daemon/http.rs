//! The least HTTP that serves a scraper and a browser: one GET for each connection.
//!
//! Each client has a task of its own and a time limit, so a slow one delays nobody.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::routing::secs;

const BACKLOG: i32 = 128;
const MAX_CLIENTS: usize = 16;
/// A browser opens up to six connections.
const MAX_CLIENTS_PER_ADDRESS: usize = 8;
const MAX_REQUEST_BYTES: u64 = 8192;
const REQUEST_TIME: Duration = secs(5);
const RESPONSE_TIME: Duration = secs(20);
const HEADERS: &str = "Connection: close\r\nAllow: GET\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
    Content-Security-Policy: default-src 'self'; img-src data:; frame-ancestors 'none'\r\n";

#[derive(Default)]
#[cfg_attr(not(feature = "web"), allow(dead_code))]
pub(crate) struct Request {
    pub path: String,
    pub query: String,
    pub host: String,
}

pub(crate) struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: Rc<str>,
}

impl Response {
    pub fn ok(content_type: &'static str, body: impl Into<Rc<str>>) -> Self {
        Self { status: "200 OK", content_type, body: body.into() }
    }

    pub fn refusal(status: &'static str, why: &str) -> Self {
        Self { status, content_type: "text/plain", body: format!("{why}\n").into() }
    }
}

pub(crate) type Handler = Rc<dyn Fn(&Request) -> Response>;

/// With `is_awaited`, the host need not have this IPv4 address yet.
pub(crate) fn bind(address: SocketAddr, is_awaited: bool) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(is_awaited)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Needs a `LocalSet`, and does not return. `admits` is given both ends of a connection: ours, then
/// the client's.
pub(crate) async fn serve(
    listener: TcpListener,
    handler: Handler,
    admits: impl Fn(SocketAddr, SocketAddr) -> bool,
) {
    let clients = Rc::new(RefCell::new(Vec::<(SocketAddr, bool)>::new()));
    // Those who are refused have seats of their own, and so cannot crowd out the others.
    let has_room = |(newcomer, is_admitted): (SocketAddr, bool)| {
        let clients = clients.borrow();
        let alike = || clients.iter().filter(|client| client.1 == is_admitted);
        let from_there = alike().filter(|client| client.0.ip() == newcomer.ip()).count();
        alike().count() < MAX_CLIENTS && from_there < MAX_CLIENTS_PER_ADDRESS
    };
    let refusal: Handler = Rc::new(|_| {
        Response::refusal(
            "403 Forbidden",
            "This is not served to your network. The host's log says why.",
        )
    });
    loop {
        let accepted = listener.accept().await.map(|(stream, from)| {
            let is_admitted = stream.local_addr().is_ok_and(|own| admits(own, from));
            (stream, (from, is_admitted))
        });
        match accepted {
            Ok((stream, client)) if has_room(client) => {
                clients.borrow_mut().push(client);
                let (clients, handler) =
                    (clients.clone(), if client.1 { &handler } else { &refusal }.clone());
                tokio::task::spawn_local(async move {
                    let _ = answer(stream, handler).await;
                    let mut clients = clients.borrow_mut();
                    let seat = clients.iter().position(|each| *each == client);
                    seat.map(|seat| clients.swap_remove(seat))
                });
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(secs(1)).await,
        }
    }
}

async fn answer(mut stream: TcpStream, handler: Handler) -> io::Result<()> {
    let Response { status, content_type, body } = timeout(REQUEST_TIME, read(&mut stream))
        .await??
        .map_or_else(|refusal| refusal, |request| handler(&request));
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\n{HEADERS}\r\n",
        body.len()
    );
    let write = async {
        stream.write_all(head.as_bytes()).await?;
        stream.write_all(body.as_bytes()).await?;
        // Closing with part of a refused request unread would reset the connection, and lose the answer.
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(8 * MAX_REQUEST_BYTES), &mut tokio::io::sink()).await
    };
    timeout(RESPONSE_TIME, write).await?.map(drop)
}

async fn read(stream: &mut TcpStream) -> io::Result<Result<Request, Response>> {
    let (mut source, mut head) = (BufReader::new(stream.take(MAX_REQUEST_BYTES)), Vec::new());
    while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n"))
        && source.read_until(b'\n', &mut head).await? > 0
    {}
    Ok(parse(&String::from_utf8_lossy(&head)))
}

fn parse(head: &str) -> Result<Request, Response> {
    if head.len() as u64 >= MAX_REQUEST_BYTES {
        return Err(Response::refusal(
            "431 Request Header Fields Too Large",
            "The limit is 8 KiB.",
        ));
    }
    let mut lines = head.lines();
    let Some(rest) = lines.next().and_then(|line| line.strip_prefix("GET ")) else {
        return Err(Response::refusal("405 Method Not Allowed", "Only GET is served."));
    };
    let target = rest.split_once(' ').map_or(rest, |(target, _version)| target);
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut headers = lines.filter_map(|line| line.split_once(':'));
    let host = headers.find(|(name, _)| name.eq_ignore_ascii_case("host")).map_or("", |it| it.1);
    Ok(Request { path: path.into(), query: query.into(), host: host.trim().into() })
}
