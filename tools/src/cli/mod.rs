//! What all programs share: start-up, exit codes, signals, and reading what users type.

pub(crate) mod channel_option;
pub(crate) mod config;
mod logging;
pub(crate) mod machine;
mod manuals;
mod output;
pub(crate) mod store;
pub(crate) mod values;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread::JoinHandle;

use anyhow::Context;
use clap::error::ErrorKind;
use clap::{Args, Command, FromArgMatches};
use ldoms_vio::reactor::Stop;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
pub(crate) use output::{json, printable, table};

use crate::trace::{Recorder, Selection, create_file};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Diagnosis")]
struct Diagnosis {
    /// Record every channel from the start, for ldc-trace and Wireshark
    #[arg(long, global = true, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// With --trace: record disk data and Ethernet frames too
    #[arg(long, global = true)]
    trace_payloads: bool,
    /// How logs are written; RUST_LOG selects them
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "LDOMS_LOG_FORMAT",
        default_value = "text"
    )]
    log_format: logging::Format,
}

/// Parses the command line and runs `body`. Exits with 0, with 1 and one line, or with 2 on wrong usage.
pub(crate) fn run<A: clap::Parser>(body: impl FnOnce(A) -> anyhow::Result<()>) -> ExitCode {
    let mut command = A::command().args(Diagnosis::augment_args(Command::new("")).get_arguments());
    let (format, outcome) = if let Some(folder) = manuals::requested() {
        (logging::Format::Text, manuals::write(command.clone(), &folder))
    } else {
        let (arguments, diagnosis) =
            parse(&mut command).unwrap_or_else(|error| error.format(&mut command).exit());
        logging::start(diagnosis.log_format);
        (diagnosis.log_format, diagnosis.around(|| body(arguments)))
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    logging::last_words(format, command.get_name(), &format!("{error:#}"));
    ExitCode::FAILURE
}

fn parse<A: clap::Parser>(command: &mut Command) -> Result<(A, Diagnosis), clap::Error> {
    let matches = command.get_matches_mut();
    let diagnosis = Diagnosis::from_arg_matches(&matches)?;
    if diagnosis.trace_payloads && diagnosis.trace.is_none() {
        return Err(clap::Error::raw(
            ErrorKind::MissingRequiredArgument,
            "--trace-payloads needs --trace FILE",
        ));
    }
    Ok((A::from_arg_matches(&matches)?, diagnosis))
}

impl Diagnosis {
    fn around(&self, body: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let Some(path) = &self.trace else { return body() };
        let mut recorder =
            Recorder::attach(Selection { channel: None, payloads: self.trace_payloads });
        recorder.write_to(create_file(path)?)?;
        let outcome = body();
        // The program's own work is done, and its exit status tells of that alone.
        match recorder.finish() {
            Ok(0) => {}
            Ok(lost) => tracing::warn!("{}: {lost} records were lost", path.display()),
            Err(error) => tracing::error!("{}: the trace is cut short: {error}", path.display()),
        }
        outcome
    }
}

/// Starts a thread that takes no signal, so that signals reach the thread that waits for them.
pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let ours = (Signal::SIGTERM | Signal::SIGINT | Signal::SIGHUP)
        .thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    ours.thread_set_mask()?;
    thread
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
