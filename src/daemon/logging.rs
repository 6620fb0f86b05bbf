//! The log, on standard error. Its level and format follow a reload.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use super::config::{LogFormat, Options};

/// In the order of `LogLevel`.
const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];
static LEVEL: AtomicU8 = AtomicU8::new(0);
static JSON: AtomicBool = AtomicBool::new(false);

pub(super) fn start(options: &Options) {
    follow(options);
    let only = |json| {
        dynamic_filter_fn(move |event, _| {
            JSON.load(Relaxed) == json && *event.level() <= LEVELS[usize::from(LEVEL.load(Relaxed))]
        })
    };
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // Reporting a failure to log would panic if standard error is closed.
    let plain =
        || fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layers = [
        plain().with_ansi(colour).with_filter(only(false)).boxed(),
        plain().json().flatten_event(true).with_filter(only(true)).boxed(),
    ];
    tracing_subscriber::registry().with(Vec::from(layers)).init();
}

pub(super) fn follow(options: &Options) {
    LEVEL.store(options.log_level.unwrap_or_default() as u8, Relaxed);
    JSON.store(options.log_format == Some(LogFormat::Json), Relaxed);
}

pub(super) fn is_debugging() -> bool {
    LEVELS[usize::from(LEVEL.load(Relaxed))] == Level::DEBUG
}
