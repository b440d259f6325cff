//! Logs, on standard error.
//!
//! Writing there can block for as long as its reader or its disk does, so a thread of its own does it. A line is waited
//! for only a moment, and is dropped if too many are waiting already.

use std::io::{self, IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Once};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::terminal;

const BACKLOG_LINES: usize = 4096;
const LINE_PATIENCE: Duration = Duration::from_millis(20);
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

/// Each line comes with a sender that is dropped when it has been written.
static LINES: LazyLock<Sender<(Vec<u8>, Sender<()>)>> = LazyLock::new(|| {
    let (lines, queue) = bounded::<(Vec<u8>, Sender<()>)>(BACKLOG_LINES);
    let write = move || {
        for (line, _written) in queue {
            let _ = stderr().write_all(&line);
            if let dropped @ 1.. = DROPPED.swap(0, Ordering::Relaxed) {
                terminal::note(format_args!("{dropped} lines of the log were dropped, because it was not being read"));
            }
            UNWRITTEN.fetch_sub(1, Ordering::Relaxed);
        }
    };
    // With no thread, nothing is logged.
    let _ = std::thread::Builder::new().name("log".into()).spawn(write);
    lines
});
static UNWRITTEN: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

/// Waits up to `alone` if no other line is waiting, and otherwise up to `behind`.
fn send(line: Vec<u8>, alone: Duration, behind: Duration) {
    let ((written, outcome), waiting) = (bounded(0), UNWRITTEN.fetch_add(1, Ordering::Relaxed));
    if LINES.try_send((line, written)).is_err() {
        UNWRITTEN.fetch_sub(1, Ordering::Relaxed);
        DROPPED.fetch_add(1, Ordering::Relaxed);
    }
    let _ = outcome.recv_timeout(if waiting == 0 { alone } else { behind });
}

struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        send(line.to_vec(), LINE_PATIENCE, Duration::ZERO);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `HOLDFAST_LOG`, or else `RUST_LOG`, overrides the command's own level.
pub fn start(level: LevelFilter) {
    let asked = ["HOLDFAST_LOG", "RUST_LOG"].into_iter().find_map(|name| {
        let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
        text.parse::<Targets>().inspect_err(|error| terminal::note(format_args!("ignoring {name}: {error}"))).ok()
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| Queue)
        .with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(asked.is_some())
        .log_internal_errors(false);
    let filter = asked.unwrap_or_else(|| Targets::new().with_default(level));
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    queue_engine_panics();
}

/// The engine goes on after an actor's panic, so printing that must not block it either.
fn queue_engine_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if std::thread::current().name() != Some(crate::node::ENGINE_THREAD) {
                return usual(panic);
            }
            let trace = std::backtrace::Backtrace::capture();
            let is_captured = trace.status() == std::backtrace::BacktraceStatus::Captured;
            let trace = if is_captured { trace.to_string() } else { String::new() };
            let _ = Queue.write(format!("the engine {panic}\n{trace}").as_bytes());
        }));
    });
}

/// Waits for the lines so far, before the process ends.
pub fn flush() {
    if UNWRITTEN.load(Ordering::Relaxed) > 0 {
        send(Vec::new(), EXIT_PATIENCE, EXIT_PATIENCE);
    }
}
