//! What `tools/fuzz` needs: the commands without a process, and a capture of given records.

use clap::Parser;

use super::capture::{LINK_TYPE, pcapng};
use super::{Arguments, Command, view};

/// A command line that reads a capture, parsed once.
pub struct Reader(Command);

impl Reader {
    /// Parses the words after `ldc-trace`.
    pub fn new(words: &[&str]) -> Self {
        Self(Arguments::parse_from(["ldc-trace"].iter().chain(words)).command)
    }

    /// Runs the command, and gives what it printed before it ended or failed.
    pub fn output(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let _ = match &self.0 {
            Command::Record(_) => panic!("`record` reads no capture"),
            Command::Show(arguments) => view::show::run(arguments, &mut out),
            Command::Check(arguments) => view::findings::run(arguments, &mut out),
            Command::Stats(arguments) => view::stats::run(arguments, &mut out),
            Command::Export(arguments) => view::export::run(arguments),
        };
        out
    }
}

/// A capture of one channel, with a millisecond between its `records`.
pub fn capture<'a>(records: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    pcapng::write_section(&mut out);
    pcapng::write_interface(&mut out, LINK_TYPE, "channel");
    for (number, record) in (0..).zip(records) {
        pcapng::write_packet(&mut out, 0, number * 1_000_000, false, |out| out.extend(record));
    }
    out
}
