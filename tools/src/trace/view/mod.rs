//! The commands that read a capture.

mod diagram;
pub(super) mod export;
pub(super) mod findings;
mod histogram;
pub(super) mod show;
pub(super) mod stats;

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::ops::RangeInclusive;

use super::capture::{Record, Side};
use super::describe::{Description, Layer};
use super::protocol::Step;

#[derive(clap::Args)]
struct Filter {
    /// Only what this end did
    #[arg(long, value_name = "END")]
    from: Option<Side>,
    /// Only these layers
    #[arg(long, value_delimiter = ',')]
    layer: Vec<Layer>,
    /// Only lines that hold this text, such as BWRITE or ATTR_INFO; case does not matter
    #[arg(long = "match", value_name = "TEXT")]
    text: Option<String>,
    /// Only refusals, failed requests, resets and losses
    #[arg(long)]
    errors: bool,
    /// Only these records: N, N-M or N-
    #[arg(long, value_name = "RANGE", value_parser = record_range)]
    records: Option<RangeInclusive<u64>>,
    /// Every record, with each fragment of a long message
    #[arg(long, short)]
    all: bool,
}

fn record_range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), if last.is_empty() { Ok(u64::MAX) } else { last.parse() }) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("expected record numbers, such as 12, 12-40 or 12-".into()),
    }
}

impl Filter {
    /// The record in words, if it is wanted.
    fn apply(&self, step: &Step<'_>) -> Option<Description> {
        let in_range =
            self.records.as_ref().is_none_or(|range| range.contains(&step.record.number));
        let description = (in_range && self.from.is_none_or(|side| side == step.from()))
            .then(|| Description::of(step))?;
        let has_text =
            |text: &String| description.line().to_lowercase().contains(&text.to_lowercase());
        let is_named = self.records.as_ref().is_some_and(|range| range.start() == range.end());
        let is_wanted = (self.all || is_named || !description.is_noise)
            && (self.layer.is_empty() || self.layer.contains(&description.layer))
            && (!self.errors || description.is_trouble)
            && self.text.as_ref().is_none_or(has_text);
        is_wanted.then_some(description)
    }
}

/// Gives each record's time in seconds from the first.
#[derive(Default)]
struct Clock(Option<u64>);

impl Clock {
    fn seconds(&mut self, record: &Record<'_>) -> Option<f64> {
        let time = record.time?;
        Some(time.saturating_sub(*self.0.get_or_insert(time)) as f64 / 1e9)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum When {
    Auto,
    Always,
    Never,
}

#[derive(clap::Args)]
struct Style {
    /// One JSON object for each line
    #[arg(long)]
    json: bool,
    /// When to use colour; auto means on a terminal, unless NO_COLOR is set
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    color: When,
}

/// The codes of a terminal's colours.
#[derive(Clone, Copy)]
enum Ink {
    Dim = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

#[derive(Clone, Copy)]
struct Painter(bool);

impl Style {
    fn painter(&self) -> Painter {
        Painter(match self.color {
            When::Auto => {
                io::stdout().is_terminal()
                    && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty())
            }
            When::Always => true,
            When::Never => false,
        })
    }
}

impl Painter {
    fn paint(self, ink: Ink, text: impl Display) -> String {
        if self.0 { format!("\x1b[{}m{text}\x1b[0m", ink as u8) } else { text.to_string() }
    }
}
