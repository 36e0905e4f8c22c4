//! Logs go to stderr. `RUST_LOG` selects them; by default the libraries only warn.

use std::io::{self, Write};

use serde_json::{Map, Value};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

use super::{json, printable};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    Json,
}

pub(super) fn start(format: Format) {
    let chosen = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let filter: Targets = chosen.and_then(|text| text.parse().ok()).unwrap_or_else(|| {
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
    let (lines, objects) =
        if format == Format::Text { (Some(lines), None) } else { (None, Some(JsonLines)) };
    tracing_subscriber::registry().with(lines).with(objects).with(filter).init();
}

/// Writes one line whatever the filter says: the reason why the program ends.
pub(super) fn last_words(format: Format, program: &str, reason: &str) {
    match format {
        Format::Text => _ = writeln!(io::stderr(), "{program}: {}", printable(reason)),
        Format::Json => {
            write_object(Level::ERROR, program, Map::from_iter([("message".into(), reason.into())]))
        }
    }
}

struct JsonLines;

impl<S: Subscriber> Layer<S> for JsonLines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Map::new();
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            fields.insert(field.name().into(), format!("{value:?}").into());
        });
        write_object(*event.metadata().level(), event.metadata().target(), fields);
    }
}

fn write_object(level: Level, target: &str, fields: Map<String, Value>) {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    let head = [("time", time.as_str()), ("level", level.as_str()), ("target", target)];
    let object = head.into_iter().map(|(name, text)| (name.to_owned(), text.into())).chain(fields);
    let _ = io::stderr().write_all((json(&Value::Object(object.collect())) + "\n").as_bytes());
}
