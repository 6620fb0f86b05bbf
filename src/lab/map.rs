//! The map of a lab, as its first node sees it.

use std::net::TcpListener;

use anyhow::{Context, Result};

use super::Lab;
use crate::daemon::control::{Request, client};
use crate::daemon::{http, web};
use crate::node::name::Name;

impl Lab {
    /// Serves the map from a thread of its own, until the process ends. `socket` is the host's.
    pub fn serve_map(&self, socket: TcpListener) -> Result<()> {
        let first = self.nodes[0].namespace.try_clone()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let socket = runtime.block_on(async { tokio::net::TcpListener::from_std(socket) })?;
        std::thread::spawn(move || {
            let look = move |to| {
                let graph = first.visit(|| client::find(None)?.ask(Request::Topology(to)));
                graph.context("the lab's first node does not answer")
            };
            let server = http::serve(socket, web::handler(Name::default, look), |_, _| true);
            tokio::task::LocalSet::new().block_on(&runtime, server);
        });
        Ok(())
    }
}
