//! The interfaces that serve clients: the router's address on each, and a socket.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::task::Context;

use ipnet::Ipv4Net;
use socket2::{Domain, Socket, Type};

use crate::linux::access::AccessSocket;
use crate::linux::bpf::Filter;
use crate::linux::links::{add_address, remove_address};
use crate::linux::netlink::Netlink;
use crate::node::dhcp;
use crate::node::host::Interface;
use crate::node::plan::Plan;

#[derive(Default)]
pub(super) struct ClientPorts {
    pub all: Vec<ClientPort>,
    pub problems: Vec<String>,
}

/// Takes the address away when dropped.
pub(super) struct ClientPort {
    pub link: Interface,
    pub socket: AccessSocket,
    router: Ipv4Net,
    /// Keeps the kernel from telling a client that nobody has the DHCP port.
    _port: Option<Socket>,
    netlink: Rc<Netlink>,
}

impl ClientPorts {
    /// A failure leaves routing alone.
    pub fn follow(&mut self, netlink: &Rc<Netlink>, plan: &Plan) {
        let router = plan.pool().map(|pool| Ipv4Net::from(Ipv4Addr::from(pool.router())));
        self.all.retain(|port| {
            Some(port.router) == router && plan.clients.iter().any(|it| it.index == port.link.index)
        });
        let refusal = |(name, why)| format!("not serving clients on {name}: {why}");
        self.problems = plan.not_serving.iter().map(refusal).collect();
        for (link, router) in plan.clients.iter().zip(router.into_iter().cycle()) {
            if let Err(error) = self.serve(netlink, link, router) {
                self.problems.push(format!("cannot serve clients on {}: {error}", link.name));
            }
        }
    }

    fn serve(
        &mut self,
        netlink: &Rc<Netlink>,
        link: &Interface,
        router: Ipv4Net,
    ) -> io::Result<()> {
        if self.all.iter().all(|port| port.link.index != link.index) {
            let (socket, netlink) = (AccessSocket::open(link.index)?, netlink.clone());
            let _port = hold_port(link, router.addr()).ok();
            self.all.push(ClientPort { link: link.clone(), socket, router, _port, netlink });
        }
        if link.addresses.contains(&router) { Ok(()) } else { add_address(netlink, link, router) }
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.all.iter().any(|port| port.socket.is_ready(cx))
    }
}

/// It fails if another DHCP server has the port, which then has the same effect.
fn hold_port(link: &Interface, router: Ipv4Addr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    Filter::reject().attach(&socket)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    socket.bind_device(Some(link.name.as_bytes()))?;
    socket.bind(&SocketAddrV4::new(router, dhcp::SERVER_PORT).into())?;
    Ok(socket)
}

impl Drop for ClientPort {
    fn drop(&mut self) {
        let _ = remove_address(&self.netlink, &self.link, self.router);
    }
}
