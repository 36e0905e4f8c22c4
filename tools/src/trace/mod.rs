//! `ldc-trace`: records channels, and decodes, checks and draws what was recorded.
//!
//! Records (`capture`) pass through a follower for each channel (`protocol`), and from there to
//! `describe` and `check`, whose results the commands in `view` present.

mod capture;
mod check;
mod describe;
#[cfg(fuzzing)]
pub mod fuzzing;
mod input;
mod protocol;

mod view;

use std::io;
use std::process::ExitCode;

pub(crate) use capture::{Recorder, Selection, create_file};

use crate::cli;

/// Record, decode and check what passes through Logical Domain Channels.
#[derive(clap::Parser)]
#[command(name = "ldc-trace", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Record the channels of a running daemon, until interrupted
    Record(input::RecordArguments),
    /// Decode a capture, a hex dump or a running daemon's channels
    Show(view::show::Arguments),
    /// Name each violation of the protocol, and exit with 1 if there is one
    Check(view::findings::Arguments),
    /// Count requests and errors, and measure rates and latencies
    Stats(view::stats::Arguments),
    /// Draw a sequence diagram, extract the Ethernet frames, or convert a hex dump
    Export(view::export::Arguments),
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command }| {
        let stdout = &mut io::BufWriter::new(io::stdout().lock());
        match command {
            Command::Record(arguments) => input::record(&arguments),
            Command::Show(arguments) => view::show::run(&arguments, stdout).or_else(|error| {
                // `show | head` has had all that it wanted.
                let kind = error.downcast_ref().map(io::Error::kind);
                if kind == Some(io::ErrorKind::BrokenPipe) { Ok(()) } else { Err(error) }
            }),
            Command::Check(arguments) => view::findings::run(&arguments, stdout),
            Command::Stats(arguments) => view::stats::run(&arguments, stdout),
            Command::Export(arguments) => view::export::run(&arguments),
        }
    })
}
