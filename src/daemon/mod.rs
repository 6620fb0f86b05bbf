//! The real driver: one thread that joins a protocol to the kernel.

pub(crate) mod auth;
pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod directory;
pub(crate) mod doctor;
mod journal;
pub(crate) mod kernel;
mod logging;
mod metrics;
mod plan;
pub(crate) mod position;
pub(crate) mod router;
mod supervisor;
mod tuning;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use anyhow::{Context, Result, ensure};
use config::{Config, Options};
use kernel::alarm::Alarm;
use sd_notify::NotifyState;
use supervisor::Supervisor;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

/// Shared by the main loop and the tasks that answer questions, and never borrowed across a wait.
type Shared = Rc<RefCell<Supervisor>>;

/// Runs until SIGTERM or SIGINT, and leaves the host as it found it.
pub(crate) fn run(flags: &Options) -> Result<()> {
    let config = load(flags)?;
    kernel::privileges::drop_the_rest().context("cannot give up privileges")?;
    logging::start(&config.options);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_io_events_per_tick(64)
        .build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, serve(flags, config));
    runtime.shutdown_background();
    outcome
}

fn load(flags: &Options) -> Result<Config> {
    let config = flags.resolve()?;
    ensure!(
        !config.options.interfaces.is_empty(),
        "name an interface to route on, as in `manetd wlan0`"
    );
    kernel::privileges::check(config.protocol.descriptor.port)?;
    Ok(config)
}

/// From the kernel's generator.
pub(crate) fn random() -> u64 {
    getrandom::u64().expect("the kernel supplies random numbers")
}

async fn serve(flags: &Options, config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut helpers = Helpers::new();
    let exporter = metrics::bind(config.options.metrics)?;
    let options = config.options.clone();
    let supervisor: Shared = Rc::new(RefCell::new(Supervisor::start(config)?));
    tokio::task::spawn_local(control::server::serve(control::server::bind()?, supervisor.clone()));
    helpers.follow(&options, exporter, &supervisor);
    notify(&[NotifyState::Ready]);

    let mut alarm = Alarm::new().context("cannot make a timer")?;
    loop {
        alarm.set(supervisor.borrow().deadline()).context("cannot set the timer")?;
        let work = poll_fn(|cx| match supervisor.borrow().is_ready(cx) || alarm.has_rung(cx) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        });
        tokio::select! {
            biased;
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => reload(flags, &supervisor, &mut helpers),
            Ok(()) = helpers.readings.changed() => supervisor.borrow_mut().set_position(helpers.readings.borrow().clone()),
            () = work => {}
        }
        supervisor.borrow_mut().work();
        if poll_fn(|cx| Poll::Ready(supervisor.borrow().is_ready(cx))).await {
            // More is waiting, but the runtime must first look at the other descriptors and tasks.
            tokio::task::yield_now().await;
        }
    }
    notify(&[NotifyState::Stopping]);
    supervisor.borrow_mut().stop();
    info!("stopped");
    Ok(())
}

fn reload(flags: &Options, supervisor: &Shared, helpers: &mut Helpers) {
    notify(&Vec::from_iter(
        [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
    ));
    let moved = |config: &Config| {
        config.options.metrics.filter(|&address| Some(address) != helpers.options.metrics)
    };
    match load(flags).and_then(|config| Ok((metrics::bind(moved(&config))?, config))) {
        Ok((exporter, config)) => {
            logging::follow(&config.options);
            info!("reloaded the settings");
            helpers.follow(&config.options, exporter, supervisor);
            supervisor.borrow_mut().reconfigure(config);
        }
        Err(error) => error!("keeping the old settings: {error:#}"),
    }
    notify(&[NotifyState::Ready]);
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}

/// The tasks that run only if the settings ask for them.
struct Helpers {
    options: Options,
    publisher: tokio::sync::watch::Sender<position::Reading>,
    readings: tokio::sync::watch::Receiver<position::Reading>,
    locator: Option<tokio::task::JoinHandle<()>>,
    exporter: Option<tokio::task::JoinHandle<()>>,
}

impl Helpers {
    fn new() -> Self {
        let (publisher, readings) = tokio::sync::watch::channel(position::Reading::default());
        Self { options: Options::default(), publisher, readings, locator: None, exporter: None }
    }

    fn follow(
        &mut self,
        options: &Options,
        listener: Option<tokio::net::TcpListener>,
        supervisor: &Shared,
    ) {
        if options.position != self.options.position {
            self.locator.take().inspect(|task| task.abort());
            self.publisher.send_replace(position::Reading::default());
            let follow =
                |source| tokio::task::spawn_local(position::follow(source, self.publisher.clone()));
            self.locator = options.position.clone().map(follow);
        }
        if options.metrics != self.options.metrics {
            self.exporter.take().inspect(|task| task.abort());
            self.exporter = listener.map(|listener| {
                tokio::task::spawn_local(metrics::serve(listener, supervisor.clone()))
            });
        }
        self.options = options.clone();
    }
}
