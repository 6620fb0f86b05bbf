//! The real driver: one thread that joins a node to the kernel.

mod clock;
mod closures;
pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod doctor;
mod driver;
mod forwarding;
mod gateway;
pub(crate) mod http;
pub(crate) mod join;
mod journal;
pub(crate) mod key_file;
mod listeners;
mod logging;
pub(crate) mod position;
mod radio_mtu;
mod resolved;
mod servers;
mod supervisor;
mod systemd;
#[cfg(feature = "web")]
pub(crate) mod web;
mod widths;

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::IsTerminal;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use anyhow::{Context, Result, bail};
use config::{Config, Flags, Options};
use key_file::Secrets;
use position::Locator;
use sd_notify::NotifyState;
use servers::Servers;
use servers::dns::NameServer;
use supervisor::{Shared, Supervisor};
use systemd::notify;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{error, info};

use crate::linux::privileges;
use crate::linux::terminal::Terminal;
use crate::linux::timer::Timer;

/// Runs until SIGTERM or SIGINT, or until its terminal closes. It leaves the host as that would be without it.
pub(crate) fn run(flags: &Flags) -> Result<()> {
    let (options, mut typed) = (flags.over_file()?, None);
    if options.needs_passphrase() && std::io::stdin().is_terminal() {
        // Nobody should type a passphrase only to hear of another mistake.
        check(&options.clone().resolve_with(None)?)?;
        typed = options.join.name.as_deref().map(key_file::ask).transpose()?;
    }
    let config = configure(options.read_key_file()?, options, &typed)?;
    privileges::drop_the_rest().context("cannot give up privileges")?;
    let _log = logging::start(&config.options);
    join::await_restorers(&config.options.interfaces);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_io_events_per_tick(64)
        .build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, serve(flags, config, typed));
    runtime.shutdown_background();
    outcome
}

/// The passphrase that was `typed` at the start counts for as long as one is needed.
fn configure(read: Option<Secrets>, options: Options, typed: &Option<Secrets>) -> Result<Config> {
    let secrets = if options.needs_passphrase() { typed.clone() } else { read };
    let config = options.resolve_with(secrets)?;
    check(&config)?;
    config.check_key()?;
    Ok(config)
}

fn check(config: &Config) -> Result<()> {
    if config.options.interfaces.is_empty() {
        match &config.options.join.name {
            Some(name) => bail!(
                "{name:?} is the mesh's name; name an interface too, as in `manetd --join mymesh wlan0`"
            ),
            None => bail!("name an interface to route on, as in `manetd wlan0`"),
        }
    }
    privileges::check(config.node.protocol.descriptor.port)
}

async fn serve(flags: &Flags, config: Config, typed: Option<Secrets>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let terminal = Rc::new(Terminal::of_this_process().context("cannot watch the terminal")?);
    let watched = terminal.clone();
    tokio::task::spawn_local(async move { watched.watch().await });
    let mut locator = Locator::new();
    let options = config.options.clone();
    let supervisor: Shared = Rc::new(RefCell::new(Supervisor::new(config)?));
    // First, so that an early client waits for its answer and is not refused.
    let mut servers = Servers::default();
    servers.follow(&options, &supervisor).await;
    supervisor.borrow_mut().start()?;
    tokio::task::spawn_local(servers::control::serve(
        servers::control::bind()?,
        supervisor.clone(),
    ));
    locator.follow(options.position);
    notify(&[NotifyState::Ready]);

    let (flags, obeying) = (flags.clone(), supervisor.clone());
    // A task of its own, so that the main loop need not look at these each time that it wakes.
    let orders = tokio::task::spawn_local(async move {
        let mut reading = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => match terminal.has_just_closed() {
                    true => break,
                    false => reading = read_again(&flags),
                },
                Some(Ok(read)) = reading.join_next() => {
                    let config = read.and_then(|(read, options)| configure(read, options, &typed));
                    reload(config, &obeying, &mut servers, &mut locator).await
                }
                position = locator.next() => obeying.borrow_mut().set_position(position),
            }
            obeying.borrow().asked.notify_one();
        }
    });
    tokio::select! {
        biased;
        ended = orders => ended?,
        Err(error) = main_loop(&supervisor) => return Err(error),
    }
    notify(&[NotifyState::Stopping]);
    supervisor.borrow_mut().stop();
    info!("stopped");
    Ok(())
}

async fn main_loop(supervisor: &Shared) -> Result<Infallible> {
    let mut timer = Timer::new().context("cannot make a timer")?;
    let asked = supervisor.borrow().asked.clone();
    let (mut notified, mut name_server) = (pin!(asked.notified()), NameServer::default());
    loop {
        name_server.follow(supervisor);
        timer.set(supervisor.borrow().deadline()).context("cannot set the timer")?;
        poll_fn(|cx| {
            if supervisor.borrow().is_ready(cx) || timer.has_expired(cx) {
                return Poll::Ready(());
            }
            notified.as_mut().poll(cx).map(|()| notified.set(asked.notified()))
        })
        .await;
        supervisor.borrow_mut().work();
        if poll_fn(|cx| Poll::Ready(supervisor.borrow().is_ready(cx))).await {
            // More is waiting, but the runtime must first look at the other descriptors and tasks.
            tokio::task::yield_now().await;
        }
    }
}

/// On another thread, since routing cannot wait while a passphrase is stretched.
fn read_again(flags: &Flags) -> JoinSet<Result<(Option<Secrets>, Options)>> {
    notify(&Vec::from_iter(
        [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
    ));
    let (options, mut reading) = (flags.over_file(), JoinSet::new());
    reading.spawn_blocking(move || options.and_then(|it| Ok((it.read_key_file()?, it))));
    reading
}

async fn reload(
    config: Result<Config>,
    supervisor: &Shared,
    servers: &mut Servers,
    locator: &mut Locator,
) {
    match config {
        Ok(config) => {
            servers.follow(&config.options, supervisor).await;
            logging::follow(&config.options);
            info!("reloaded the settings");
            locator.follow(config.options.position.clone());
            supervisor.borrow_mut().reconfigure(config);
        }
        Err(error) => error!("keeping the old settings: {error:#}"),
    }
    notify(&[NotifyState::Ready]);
}
