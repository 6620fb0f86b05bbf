//! The daemon's settings: flags, over a TOML file, over the defaults.

mod file;
mod flags;
pub(crate) mod join;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
pub(crate) use flags::Flags;
use ipnet::{IpNet, Ipv4Net};
use join::JoinOptions;

use super::key_file::{self, Secrets};
use super::position::Source;
use crate::linux::hostname;
use crate::node::host::{DEFAULT_PREFIX, MAIN_TABLE, Placement};
use crate::node::multicast::{self, Groups};
use crate::node::name::Name;
use crate::node::networks::DEFAULT_METRIC;
use crate::node::plan::Scope;
use crate::node::pool::Pool;
use crate::node::services::announcements::MAX_PREFIXES;
use crate::node::services::sessions::Keys;
use crate::node::settings::{Relay, Settings};
use crate::protocols::{Choice, Forwarding};
use crate::routing::{Addr, Profile};

/// Unassigned in rtnetlink.h and in iproute2's list.
const DEFAULT_ROUTE_PROTOCOL: u8 = 77;
const MAX_INTERFACES: usize = 64;

// Each field is a flag, a key of the file, and an entry of `--help` and the manual page.
/// What was said, by flags or by a file.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub(crate) struct Options {
    /// The interfaces to route on. They need not exist yet
    #[arg(value_name = "IFACE", value_parser = interface)]
    pub interfaces: Vec<String>,
    /// Read settings from a TOML file; flags override it
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Close the mesh: encrypt and authenticate everything with the secrets in this file
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Only authenticate with the key: for links that are encrypted already, and for amateur radio
    #[arg(long)]
    pub plaintext: bool,
    /// Let --join run without a key, so that anyone in range can read the mesh and use it
    #[arg(long)]
    pub open: bool,
    /// Where this node is: fixed:LAT,LON, file:PATH, nmea:PATH or gpsd[:HOST:PORT]
    #[arg(long, value_name = "SOURCE")]
    pub position: Option<Source>,
    #[command(flatten)]
    pub choice: Choice,
    #[command(flatten)]
    pub join: JoinOptions,
    /// With --join, the node's address, in place of one that it chooses
    #[arg(long, value_name = "ADDRESS", value_parser = node_address, help_heading = "Radio")]
    pub address: Option<Ipv4Addr>,

    /// Addresses of the mesh besides each interface's subnet; needed with a /32 address
    ///
    /// It cannot narrow a subnet, and the node's address must lie within it.
    #[arg(long, value_name = "CIDR", value_parser = mesh_prefix, help_heading = "Routes")]
    pub prefix: Vec<Ipv4Net>,
    /// Share this host's uplink whenever it has one: announce 0.0.0.0/0, masquerade and clamp the MSS
    #[arg(long, help_heading = "Routes")]
    pub gateway: bool,
    /// From 0 to 255; nodes prefer a sound gateway of higher priority to a nearer one [default: 0]
    #[arg(long, value_name = "N", value_parser = priority, help_heading = "Routes")]
    pub gateway_priority: Option<u8>,
    /// Ping this address every second, to see whether the uplink is poor or lost
    #[arg(long, value_name = "ADDRESS", value_parser = probe_address, help_heading = "Routes")]
    pub uplink_probe: Option<Ipv4Addr>,
    /// Offer a network behind this node; 0.0.0.0/0 makes it a gateway without NAT
    #[arg(long, value_name = "CIDR", value_parser = prefix, help_heading = "Routes")]
    pub announce: Vec<IpNet>,
    /// Give phones and laptops on this access point or cable an address, a router and DNS
    ///
    /// The interface need not exist.
    #[arg(long, value_name = "IFACE", value_parser = interface, help_heading = "Routes")]
    pub clients: Vec<String>,
    /// Install routes to offered networks that lie within this one
    #[arg(long, value_name = "CIDR", value_parser = prefix, help_heading = "Routes")]
    pub accept: Vec<IpNet>,
    /// When to carry other nodes' packets [default: always]
    #[arg(long, value_name = "WHEN", help_heading = "Routes")]
    pub relay: Option<Relay>,
    /// The groups to carry across the mesh, or none [default: the usual ones and UDP broadcasts, which the word default names]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',', value_parser = multicast::Choice::parse, help_heading = "Routes")]
    pub multicast: Vec<multicast::Choice>,
    /// Route those groups into the mesh even if the host has a default route, for programs that name no interface
    #[arg(long, help_heading = "Routes")]
    pub multicast_route: bool,
    /// The kernel table for our routes [default: 254, the main one]
    ///
    /// Another needs an `ip rule` of yours, with a priority above 3200.
    #[arg(long, value_name = "N", value_parser = table, help_heading = "Routes")]
    pub table: Option<u32>,
    /// Their metric; below the host's own default route's, the mesh's wins [default: 30000]
    ///
    /// 0 counts as 1.
    #[arg(long, value_name = "N", value_parser = metric, help_heading = "Routes")]
    pub metric: Option<u32>,
    /// The protocol number that marks them as ours [default: 77]
    #[arg(long, value_name = "N", value_parser = route_protocol, help_heading = "Routes")]
    pub route_protocol: Option<u8>,

    /// The name to tell other nodes, or '' for none [default: the host's]
    #[arg(long, value_name = "NAME", value_parser = str::parse::<Name>, help_heading = "Monitoring")]
    pub hostname: Option<Name>,
    /// Serve a live map of the whole mesh at http://ADDRESS:PORT/
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = web_listener, help_heading = "Monitoring")]
    #[arg(hide = cfg!(not(feature = "web")))]
    pub web: Option<SocketAddr>,
    /// Serve Prometheus metrics at http://ADDRESS:PORT/metrics
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = listener, help_heading = "Monitoring")]
    pub metrics: Option<SocketAddr>,
    /// The least severe messages to log; debug shows every change of a route, and why [default: info]
    #[arg(long, value_name = "LEVEL", help_heading = "Monitoring")]
    pub log_level: Option<LogLevel>,
    /// How to log; json gives one object a line, with timestamp, level and message [default: text]
    #[arg(long, value_name = "FORMAT", help_heading = "Monitoring")]
    pub log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Settings that have been merged and checked.
pub(crate) struct Config {
    pub options: Options,
    /// Those that concern the node.
    pub node: Rc<Settings>,
    /// About the key.
    pub warnings: Vec<String>,
}

impl Config {
    /// Fails if a key is needed, and there is none.
    pub fn check_key(&self) -> Result<()> {
        let (options, has_key) = (&self.options, self.node.keys.is_some());
        ensure!(
            has_key || !options.needs_passphrase(),
            "--join needs a key, or anyone in range could read the mesh and use it\n\
             Add --key-file FILE (`manetd keygen FILE` makes one), run it at a terminal to type a passphrase, or add --open."
        );
        ensure!(has_key || !options.plaintext, "--plaintext does nothing without a key");
        Ok(())
    }
}

impl Options {
    /// Checks the settings against each other, and reads the key file.
    pub fn resolve(self) -> Result<Config> {
        let secrets = self.read_key_file()?;
        self.resolve_with(secrets)
    }

    /// It takes a while if the file holds a passphrase.
    pub fn read_key_file(&self) -> Result<Option<Secrets>> {
        self.key_file.as_deref().map(key_file::load).transpose()
    }

    pub fn needs_passphrase(&self) -> bool {
        self.join.name.is_some() && self.key_file.is_none() && !self.open
    }

    pub fn resolve_with(self, secrets: Option<Secrets>) -> Result<Config> {
        let mut options = self;
        options.join.check()?;
        options.check_address()?;
        if let Some(name) = options.clients.iter().find(|it| options.interfaces.contains(it)) {
            bail!(
                "{name} cannot both be in the mesh and serve --clients; those need an interface of their own"
            );
        }
        ensure!(
            !options.open || options.key_file.is_none(),
            "--open is for a mesh without a key; leave out it or --key-file"
        );
        let encrypts = secrets.is_some() && !options.plaintext;
        let (keys, warnings) =
            secrets.map(|it| (Keys { secrets: it.all, encrypts }, it.warnings)).unzip();
        let mut warnings = warnings.unwrap_or_default();
        if encrypts
            && options.choice.forwarding.replace(Forwarding::Tunnel) == Some(Forwarding::Kernel)
        {
            let why = "a key encrypts data in the tunnel, so --forwarding kernel counts only with --plaintext";
            warnings.push(why.into());
        }
        let default_route = IpNet::default();
        if options.gateway && !options.announce.contains(&default_route) {
            options.announce.insert(0, default_route);
        }
        for (is_given, flag) in [
            (options.uplink_probe.is_some(), "--uplink-probe"),
            (options.gateway_priority.is_some(), "--gateway-priority"),
        ] {
            ensure!(
                !is_given || options.announce.contains(&default_route),
                "{flag} is for a gateway; add --gateway or --announce 0.0.0.0/0"
            );
        }
        let protocol = options.choice.select(Profile::Field)?;
        let relay = options.relay.unwrap_or_default();
        ensure!(
            relay == Relay::Always || !protocol.descriptor.chooses_by_position(),
            "{} chooses relays by their position alone, so --relay needs another protocol",
            protocol.descriptor.name
        );
        if protocol.descriptor.needs_position && options.position.is_none() {
            let name = protocol.descriptor.name;
            bail!(
                "{name} routes by position, and has no source of one\nGive it --position fixed:LAT,LON, file:PATH, nmea:PATH or gpsd."
            );
        }
        ensure!(
            options.interfaces.len() + options.clients.len() <= MAX_INTERFACES,
            "there are more than the limit of {MAX_INTERFACES} interfaces"
        );
        ensure!(
            options.announce.len() <= MAX_PREFIXES,
            "a node can announce at most {MAX_PREFIXES} prefixes"
        );
        let placement = Placement {
            table: options.table.unwrap_or(MAIN_TABLE),
            metric: options.metric.unwrap_or(DEFAULT_METRIC),
            protocol: options.route_protocol.unwrap_or(DEFAULT_ROUTE_PROTOCOL),
        };
        let node = Rc::new(Settings {
            protocol,
            choice: options.choice.clone(),
            scope: options.scope(),
            groups: Groups::new(&options.multicast, options.multicast_route)?,
            keys,
            relay,
            gateway: options.gateway,
            gateway_priority: options.gateway_priority.unwrap_or(0),
            announce: options.announce.clone(),
            accept: options.accept.clone(),
            placement,
            has_own_metric: options.metric.is_some(),
        });
        Ok(Config { options, node, warnings })
    }

    fn check_address(&self) -> Result<()> {
        let Some(address) = self.address else { return Ok(()) };
        let prefix = self.join_prefix();
        ensure!(
            self.join.name.is_some(),
            "--address does nothing without --join NAME; give the interface its address with `ip address add`"
        );
        ensure!(
            prefix.contains(&address),
            "--address {address} is outside the mesh's {prefix}; choose another, or name the mesh's with --prefix"
        );
        ensure!(
            prefix.prefix_len() == 31 || ![prefix.network(), prefix.broadcast()].contains(&address),
            "--address {address} is no host's in {prefix}"
        );
        ensure!(
            Pool::of(&[prefix], address.into()).is_none_or(|pool| pool.router() != address.into()),
            "--address {address} is kept for the clients' router; choose another"
        );
        Ok(())
    }

    /// Where `--join` puts the node.
    pub fn join_prefix(&self) -> Ipv4Net {
        self.prefix.first().copied().unwrap_or(DEFAULT_PREFIX)
    }

    pub fn scope(&self) -> Scope {
        Scope {
            interfaces: self.interfaces.clone(),
            prefix: self.prefix.clone(),
            clients: self.clients.clone(),
        }
    }

    /// What this node is called now.
    pub fn name(&self) -> Name {
        self.hostname.clone().unwrap_or_else(hostname)
    }
}

fn interface(name: &str) -> Result<String, String> {
    let odd =
        |letter: char| letter.is_whitespace() || letter.is_control() || matches!(letter, '/' | ':');
    if (1..16).contains(&name.len())
        && !name.contains(odd)
        && !matches!(name, "." | ".." | "all" | "default")
    {
        return Ok(name.to_owned());
    }
    Err("no interface can have this name; `ip link` lists them".into())
}

fn prefix(text: &str) -> Result<IpNet, String> {
    let host = || text.parse::<std::net::IpAddr>().map(IpNet::from);
    let prefix = text
        .parse()
        .or_else(|_| host())
        .map_err(|_| "expected a prefix such as 192.168.1.0/24 or fd00::/8")?;
    if prefix == IpNet::trunc(&prefix) {
        Ok(prefix)
    } else {
        Err(format!("it has host bits set; did you mean {}?", prefix.trunc()))
    }
}

fn mesh_prefix(text: &str) -> Result<Ipv4Net, String> {
    match prefix(text)? {
        IpNet::V4(prefix) if (1..32).contains(&prefix.prefix_len()) => Ok(prefix),
        _ => Err("the mesh needs an IPv4 prefix from /1 to /31, such as 10.77.0.0/16".into()),
    }
}

fn probe_address(text: &str) -> Result<Ipv4Addr, String> {
    node_address(text).map_err(|_| "expected the IPv4 address of a host beyond the uplink".into())
}

fn node_address(text: &str) -> Result<Ipv4Addr, String> {
    let address = text.parse().ok().filter(|&address: &Ipv4Addr| Addr::from(address).is_host());
    address.ok_or("expected an IPv4 address without a length, such as 10.77.0.5".into())
}

fn priority(text: &str) -> Result<u8, String> {
    text.parse().map_err(|_| "expected a number from 0 to 255".into())
}

fn table(text: &str) -> Result<u32, String> {
    text.parse()
        .ok()
        .filter(|table| ![0, 255].contains(table))
        .ok_or("expected a table number other than 0 and 255".into())
}

/// IPv6 would turn a metric of 0 into 1024.
fn metric(text: &str) -> Result<u32, String> {
    text.parse::<u32>().map(|metric| metric.max(1)).map_err(|_| "expected a whole number".into())
}

fn route_protocol(text: &str) -> Result<u8, String> {
    text.parse()
        .ok()
        .filter(|&number| number > 4)
        .ok_or("expected a number from 5 to 255; lower ones are the kernel's".into())
}

fn web_listener(text: &str) -> Result<SocketAddr, String> {
    match cfg!(feature = "web") {
        true => listener(text),
        false => Err("this manetd was built without the map; add the Cargo feature `web`".into()),
    }
}

fn listener(text: &str) -> Result<SocketAddr, String> {
    text.parse().map_err(|_| "expected an address and a port, such as 127.0.0.1:9669".into())
}
