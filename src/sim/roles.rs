//! Which services a run asks for, and which nodes are gateways or have a LAN or clients.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};
use ipnet::{IpNet, Ipv4Net};

use crate::node::services::clients::{MAX_ATTACHED, MAX_CLIENTS};
use crate::routing::stack::DataPath;
use crate::routing::{Addr, Rng};
use crate::scenario::Scenario;

/// A node knows no more origins than this.
const MOST: i64 = 1024;
/// The LANs are the /24s from here on.
const FIRST_LAN: Ipv4Addr = Ipv4Addr::new(172, 16, 0, 0);
/// Stands for the internet (RFC 5737).
pub(super) const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Services")]
pub(crate) struct ServiceFlags {
    /// How many nodes announce a default route; a flow to one goes to the gateway that its source chooses
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(0..=MOST))]
    gateways: u32,
    /// How many nodes announce a LAN; their flows begin and end at a host on it
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(0..=MOST))]
    lans: u32,
    /// How many clients the nodes serve, in equal shares; a node's flows begin and end at one of its own
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(0..=MAX_CLIENTS as i64))]
    clients: u32,
    /// Seal every datagram and tunnel the data, as --key-file does; with --forwarding kernel, as --plaintext does
    #[arg(long)]
    pub(in crate::sim) keyed: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Role {
    pub is_gateway: bool,
    lan: Option<Ipv4Net>,
    pub clients: usize,
    /// The address of one of them, once it has one.
    pub client: Option<Addr>,
}

impl Role {
    pub fn announced(self) -> Vec<IpNet> {
        self.is_gateway.then(IpNet::default).into_iter().chain(self.lan.map(Into::into)).collect()
    }

    /// Where the flows of the node with this role begin and end.
    pub fn host(self, node: usize) -> IpAddr {
        self.lan
            .and_then(|lan| lan.hosts().next())
            .unwrap_or(self.client.unwrap_or(Addr::of_node(node)).into())
            .into()
    }
}

impl ServiceFlags {
    pub(super) fn are_given(&self) -> bool {
        self.gateways > 0 || self.lans > 0 || self.clients > 0 || self.keyed
    }

    pub(in crate::sim) fn check(&self, path: DataPath) -> Result<()> {
        ensure!(
            !self.are_given() || path != DataPath::Direct,
            "--gateways, --lans, --clients and --keyed need nodes that forward as the daemon does: add --profile field, \
             with a protocol that the daemon can run"
        );
        Ok(())
    }

    /// The gateways are the nodes that most flows go to. All else is by chance.
    pub(super) fn roles(&self, scenario: &Scenario) -> Result<Vec<Role>> {
        let count = scenario.movement.len();
        for (flag, asked) in [("gateways", self.gateways), ("lans", self.lans)] {
            ensure!(asked as usize <= count, "--{flag} cannot be more than the {count} nodes");
        }
        let (mut roles, mut flows) = (vec![Role::default(); count], vec![0; count]);
        scenario.traffic.flows.iter().for_each(|flow| flows[scenario.index(flow.destination)] += 1);
        let first = |purpose, how_many: u32, rank: &dyn Fn(usize) -> usize| {
            let (mut rng, mut nodes) =
                (Rng::stream(scenario.seed, purpose, 0), Vec::from_iter(0..count));
            nodes.sort_by_cached_key(|&node| (Reverse(rank(node)), rng.bits()));
            nodes.into_iter().take(how_many as usize)
        };
        first("gateways", self.gateways, &|it| flows[it])
            .for_each(|it| roles[it].is_gateway = true);
        for (number, node) in (0..).zip(first("lans", self.lans, &|_| 0)) {
            roles[node].lan = Ipv4Net::new((FIRST_LAN.to_bits() + (number << 8)).into(), 24).ok();
        }
        let clients = self.clients as usize;
        ensure!(clients <= MAX_ATTACHED * count, "a node serves at most {MAX_ATTACHED} --clients");
        for (node, role) in roles.iter_mut().enumerate() {
            role.clients = clients / count + usize::from(node < clients % count);
        }
        Ok(roles)
    }
}
