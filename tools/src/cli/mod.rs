//! What all programs share: start-up, exit codes, signals, and reading what users type.

pub(crate) mod channel_option;
pub(crate) mod config;
pub(crate) mod machine;
pub(crate) mod store;
pub(crate) mod values;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use ldoms_vio::reactor::Stop;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format;
use tracing_subscriber::prelude::*;

/// Parses the command line and runs `body`. Exits with 0, with 1 and one line, or with 2 on wrong usage.
pub(crate) fn run<A: clap::Parser>(body: impl FnOnce(A) -> anyhow::Result<()>) -> ExitCode {
    let arguments = A::parse();
    start_logging();
    let Err(error) = body(arguments) else {
        return ExitCode::SUCCESS;
    };
    let line = printable(&format!("{error:#}"));
    let _ = writeln!(io::stderr(), "{}: {line}", A::command().get_name());
    ExitCode::FAILURE
}

/// Logs go to stderr. `RUST_LOG` selects them; by default the libraries only warn.
fn start_logging() {
    let chosen = std::env::var("RUST_LOG").ok().and_then(|text| text.parse().ok());
    let filter: Targets = chosen.unwrap_or_else(|| {
        Targets::new().with_default(Level::WARN).with_target(env!("CARGO_CRATE_NAME"), Level::INFO)
    });
    let fields = format::debug_fn(|line, field, value| {
        let text = printable(&format!("{value:?}"));
        match field.name() {
            "message" => write!(line, "{text}"),
            name => write!(line, " {name}={text}"),
        }
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .fmt_fields(fields);
    tracing_subscriber::registry().with(lines).with(filter).init();
}

/// `text` with everything that could steer a terminal or forge a log line written as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Prints one line of results. Unlike `println!`, it does not panic when stdout is closed.
pub(crate) fn print_line(line: impl std::fmt::Display) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{line}").context("cannot write to stdout")
}

/// A [`Stop`] that SIGTERM and SIGINT request; a second signal ends the process at once.
///
/// Call it before starting any thread, so that all of them inherit the signal mask.
pub(crate) fn stop_on_signal() -> anyhow::Result<Stop> {
    let signals = Signal::SIGTERM | Signal::SIGINT;
    SigSet::thread_block(&signals).context("cannot block signals")?;
    let stop = Stop::new()?;
    let requester = stop.clone();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let _ = signals.wait();
        requester.request();
        let _ = signals.wait();
        std::process::exit(1);
    })?;
    Ok(stop)
}

/// Allows as many descriptors as the hard limit does: each channel takes a few.
pub(crate) fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_stay_text() {
        assert_eq!(super::printable("dísk\n\x1b[2J\u{202e}"), "dísk\\n\\u{1b}[2J\\u{202e}");
    }
}
