//! Checks a provider against the answers of Sun's own hypervisor.
//!
//! `answers.txt` holds what hypervisor 1.5.6 answered, under QEMU's Niagara machine, to the calls
//! in `script.rs`. The suite makes the same calls, and words each result the same way. It needs
//! no allocator, so it also runs on bare metal.

mod script;

use core::fmt::{self, Write};
use core::str::Lines;

use crate::{Hypercalls, Region};

/// The memory that the suite needs on each side, aligned to 4 MiB and above real address 1 MiB.
pub const MEMORY_SIZE: usize = 6 << 20;

/// One end of the channel under test.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// Sends and exports.
    A,
    /// Receives and imports.
    B,
}

/// A channel whose two ends are both in reach and have never been used. They may share a domain.
pub trait Subject {
    /// The calls of one side, and its id for the channel.
    fn calls(&mut self, side: Side) -> (&mut dyn Hypercalls, u64);

    /// The real address of [`MEMORY_SIZE`] zeroed bytes of one side, and those bytes.
    fn memory(&self, side: Side) -> (u64, &Region);

    /// Called when side A has stored new entries in its map table.
    fn map_table_changed(&mut self, _entries: core::ops::Range<u64>) {}
}

/// One result, beside the recorded one.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Answer<'a> {
    /// What the provider answered, such as `A tx_state: EOK 0 40 0`.
    pub got: &'a str,
    /// What Sun's hypervisor answered.
    pub expected: &'a str,
}

/// Runs the suite, gives `report` each answer, and returns how many differ from the record.
pub fn run(subject: &mut dyn Subject, report: &mut dyn FnMut(Answer<'_>)) -> usize {
    let mut judge = Judge { record: include_str!("answers.txt").lines(), report, differences: 0 };
    script::run(subject, &mut judge);
    judge.differences + judge.record.count()
}

struct Judge<'a> {
    record: Lines<'static>,
    report: &'a mut dyn FnMut(Answer<'_>),
    differences: usize,
}

impl Judge<'_> {
    fn answer(&mut self, text: fmt::Arguments<'_>) {
        let mut line = Line { bytes: [0; 128], len: 0 };
        // A line that is too long is cut, and so differs.
        let _ = line.write_fmt(text);
        let got = core::str::from_utf8(&line.bytes[..line.len]).unwrap_or("");
        let expected = self.record.next().unwrap_or("");
        self.differences += usize::from(got != expected);
        (self.report)(Answer { got, expected });
    }
}

struct Line {
    bytes: [u8; 128],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        self.bytes.get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}
