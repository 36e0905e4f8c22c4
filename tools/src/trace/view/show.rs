//! `ldc-trace show`: a line for each record.

use std::io::{self, Write};

use serde_json::json;

use super::{Clock, Filter, Ink, Painter, Style};
use crate::cli::{self, printable};
use crate::trace::capture::{Record, Side};
use crate::trace::describe::{Description, Layer, Value};
use crate::trace::input::Input;

#[derive(clap::Args)]
pub(in crate::trace) struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Every field, one to a line
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    style: Style,
}

pub(in crate::trace) fn run(arguments: &Arguments, out: &mut dyn Write) -> anyhow::Result<()> {
    let (mut clock, painter, is_live) =
        (Clock::default(), arguments.style.painter(), arguments.input.is_live());
    let read = arguments.input.follow(|step| {
        let seconds = clock.seconds(&step.record);
        let Some(description) = arguments.filter.apply(step) else { return Ok(()) };
        let line = Line { record: &step.record, seconds, description };
        if arguments.style.json {
            writeln!(out, "{}", line.json())?;
        } else {
            line.write(out, painter, arguments.verbose)?;
        }
        if is_live {
            out.flush()?;
        }
        Ok(())
    });
    out.flush()?;
    read
}

struct Line<'a> {
    record: &'a Record<'a>,
    seconds: Option<f64>,
    description: Description,
}

impl Line<'_> {
    fn write(&self, out: &mut dyn Write, painter: Painter, verbose: bool) -> io::Result<()> {
        let Self { record, description, .. } = self;
        let time = self.seconds.map_or(String::new(), |seconds| format!(" {seconds:10.6}"));
        let place = format!("{:6}{time} {}", record.number, printable(&record.channel.label));
        let side_ink = if record.entry.from == Side::Client { Ink::Cyan } else { Ink::Green };
        let line = match description.layer {
            _ if description.is_trouble => painter.paint(Ink::Red, description.line()),
            Layer::Vio => description.line(),
            Layer::Memory => painter.paint(Ink::Yellow, description.line()),
            Layer::Link | Layer::Channel => painter.paint(Ink::Dim, description.line()),
        };
        writeln!(
            out,
            "{} {} {line}",
            painter.paint(Ink::Dim, place),
            painter.paint(side_ink, record.entry.from)
        )?;
        let fields = if verbose { &description.fields[..] } else { &[] };
        fields.iter().try_for_each(|field| writeln!(out, "{:8}{}: {}", "", field.name, field.value))
    }

    fn json(&self) -> String {
        let fields = self.description.fields.iter().map(|field| {
            let value = match &field.value {
                Value::Number(number) | Value::Hex(number) => json!(number),
                Value::Text(text) => json!(text),
            };
            (field.name.to_owned(), value)
        });
        cli::json(&json!({
            "record": self.record.number,
            "seconds": self.seconds,
            "channel": self.record.channel.path,
            "seen_at": self.record.entry.seen_at.to_string(),
            "from": self.record.entry.from.to_string(),
            "layer": self.description.layer,
            "name": self.description.name,
            "error": self.description.is_trouble,
            "fields": fields.collect::<serde_json::Map<_, _>>(),
        }))
    }
}
