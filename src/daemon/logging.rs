//! The log, on standard error. Its level and format follow a reload.
//!
//! A thread of its own writes it, so that a terminal or a pipe that is held up cannot stop routing.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use tracing::Level;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use super::config::{LogFormat, Options};
use crate::routing::secs;

/// Further lines are dropped while so many wait.
const WAITING_LINES: usize = 512;
/// At exit, the last lines get this long.
const LAST_WAIT: Duration = secs(1);

/// In the order of `LogLevel`.
const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];
static LEVEL: AtomicU8 = AtomicU8::new(0);
static JSON: AtomicBool = AtomicBool::new(false);
static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

/// Writes the last lines when dropped.
pub(super) struct Writer(Option<WorkerGuard>);

impl Drop for Writer {
    fn drop(&mut self) {
        // A guard that gives up says so on standard output, which may be held up too.
        let (guard, (done, ended)) = (self.0.take(), mpsc::channel::<()>());
        let _ = std::thread::Builder::new().spawn(move || drop((guard, done)));
        let _ = ended.recv_timeout(LAST_WAIT);
    }
}

pub(super) fn start(options: &Options) -> Writer {
    follow(options);
    let builder = NonBlockingBuilder::default().buffered_lines_limit(WAITING_LINES);
    let (writer, guard) = builder.thread_name("log").finish(std::io::stderr());
    DROPPED.get_or_init(|| writer.error_counter());
    let only = |json| {
        dynamic_filter_fn(move |event, _| {
            JSON.load(Relaxed) == json && *event.level() <= LEVELS[usize::from(LEVEL.load(Relaxed))]
        })
    };
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // A failure to log would be reported on standard error itself.
    let plain =
        || fmt::layer().with_writer(writer.clone()).with_target(false).log_internal_errors(false);
    let layers = [
        plain().with_ansi(colour).with_filter(only(false)).boxed(),
        plain().json().flatten_event(true).with_filter(only(true)).boxed(),
    ];
    tracing_subscriber::registry().with(Vec::from(layers)).init();
    Writer(Some(guard))
}

pub(super) fn dropped_lines() -> u64 {
    DROPPED.get().map_or(0, |counter| counter.dropped_lines() as u64)
}

pub(super) fn follow(options: &Options) {
    LEVEL.store(options.log_level.unwrap_or_default() as u8, Relaxed);
    JSON.store(options.log_format == Some(LogFormat::Json), Relaxed);
}

pub(super) fn is_debugging() -> bool {
    LEVELS[usize::from(LEVEL.load(Relaxed))] == Level::DEBUG
}
