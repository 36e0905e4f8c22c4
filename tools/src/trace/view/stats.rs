//! `ldc-trace stats`: counts, rates and latencies, by channel and operation.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::time::Duration;

use ldoms_vdisk::wire::Status;
use ldoms_vio::ring::{HEADER_SIZE, State};
use ldoms_vio::wire::{Body, Message, Subtype};
use serde_json::json;

use super::histogram::Histogram;
use crate::cli;
use crate::trace::capture::{Content, Descriptor, Side};
use crate::trace::input::Input;
use crate::trace::protocol::disk::Request;
use crate::trace::protocol::net::FrameDescriptor;
use crate::trace::protocol::{Device, Fields, Step, message_name, per_channel};

/// Requests beyond this many in flight on one channel are counted but not timed.
const MAX_PENDING: usize = 1 << 14;
const PERCENTILES: [(u64, &str); 4] = [(50, "p50"), (90, "p90"), (99, "p99"), (100, "max")];

#[derive(clap::Args)]
pub(in crate::trace) struct Arguments {
    #[command(flatten)]
    input: Input,
    /// One JSON object for each channel
    #[arg(long)]
    json: bool,
}

/// What a reply has in common with its request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Descriptor(Side, u64, u32),
    /// The asker, the kind of message, and its handle if it has one.
    Message(Side, &'static str, u64),
}

#[derive(Default)]
struct Operation {
    count: u64,
    errors: u64,
    bytes: u64,
    latency: Histogram,
}

#[derive(Default)]
struct Channel {
    path: String,
    label: String,
    /// The times of the first and the latest request or reply.
    span: Option<(u64, u64)>,
    resets: u64,
    lost: u64,
    operations: BTreeMap<String, Operation>,
    pending: HashMap<Key, (String, Option<u64>)>,
}

pub(in crate::trace) fn run(arguments: &Arguments, out: &mut dyn Write) -> anyhow::Result<()> {
    let mut channels = Vec::<Channel>::new();
    let read = arguments.input.follow(|step| {
        per_channel(&mut channels, &step.record).take(step);
        Ok(())
    });
    for channel in channels.iter().filter(|channel| !channel.label.is_empty()) {
        writeln!(out, "{}", if arguments.json { channel.json() } else { channel.table() })?;
    }
    out.flush()?;
    read
}

impl Channel {
    fn take(&mut self, step: &Step<'_>) {
        if self.label.is_empty() {
            (self.path, self.label) =
                (step.record.channel.path.clone(), step.record.channel.label.clone());
        }
        match (step.content(), step.parsed()) {
            (Content::Message(_), _) if !step.record.channel.is_dump => {}
            (_, Some(message)) => self.take_message(step, &message),
            (Content::Ring(descriptor), _) => self.take_descriptor(step, descriptor),
            (Content::Reset, _) => self.resets += 1,
            (Content::Lost(count), _) => self.lost = self.lost.saturating_add(count),
            _ => {}
        }
        if let Content::Reset | Content::Lost(_) | Content::Closed = step.content() {
            self.pending.clear();
        }
    }

    fn take_message(&mut self, step: &Step<'_>, message: &Message<'_>) {
        let (is_request, kind) = (message.subtype == Subtype::Info, message_name(&message.body));
        let (mut failed, mut handle) = (message.subtype == Subtype::Nack, 0);
        let (name, bytes) = match message.body {
            Body::InBand { handle: theirs, descriptor, .. } => {
                handle = theirs;
                failed |= has_failed(step, descriptor);
                work(step, descriptor, FrameDescriptor::in_band(descriptor).len)
            }
            Body::Packet { data, .. } => work(step, &[], data.len() as u64),
            // A network's replies do not repeat the number.
            Body::Ring(data) if step.context.device == Some(Device::Disk) => {
                handle = data.sequence;
                (kind.into(), 0)
            }
            _ => (kind.into(), 0),
        };
        let key = Key::Message(if is_request { step.from() } else { !step.from() }, kind, handle);
        if is_request { self.begin(step, key, name, bytes) } else { self.end(step, key, failed) }
    }

    fn take_descriptor(&mut self, step: &Step<'_>, descriptor: Descriptor<'_>) {
        let key = Key::Descriptor(descriptor.owner, descriptor.ring, descriptor.index);
        let request = descriptor.bytes.tail(HEADER_SIZE);
        if State(descriptor.bytes.u8_at(0)) == State::READY {
            let (name, bytes) = work(step, request, FrameDescriptor::in_ring(descriptor.bytes).len);
            self.begin(step, key, name, bytes);
        } else if step.context.device == Some(Device::Disk)
            || step.from() == step.record.entry.seen_at
        {
            self.end(step, key, has_failed(step, request));
        } else {
            // The sender of a frame sees DONE only when it needs the descriptor again.
            self.pending.remove(&key);
        }
    }

    fn begin(&mut self, step: &Step<'_>, key: Key, name: String, bytes: u64) {
        let operation = self.operations.entry(name.clone()).or_default();
        (operation.count, operation.bytes) =
            (operation.count + 1, operation.bytes.saturating_add(bytes));
        if self.pending.len() < MAX_PENDING {
            self.pending.insert(key, (name, step.record.time));
        }
        self.extend_span(step);
    }

    fn end(&mut self, step: &Step<'_>, key: Key, failed: bool) {
        let Some((name, start)) = self.pending.remove(&key) else { return };
        let operation = self.operations.entry(name).or_default();
        operation.errors += u64::from(failed);
        if let Some((start, end)) = start.zip(step.record.time) {
            operation.latency.add(end.saturating_sub(start));
        }
        self.extend_span(step);
    }

    fn extend_span(&mut self, step: &Step<'_>) {
        if let Some(time) = step.record.time {
            self.span.get_or_insert((time, time)).1 = time;
        }
    }

    fn seconds(&self) -> f64 {
        self.span.map_or(0.0, |(first, last)| last.saturating_sub(first) as f64 / 1e9)
    }

    fn rate(&self, amount: u64) -> Option<f64> {
        (self.seconds() > 0.0).then(|| amount as f64 / self.seconds())
    }

    fn table(&self) -> String {
        let cell = |value: Option<String>| value.unwrap_or("-".into());
        let rows = self.operations.iter().map(|(name, operation)| {
            let totals =
                [operation.count, operation.errors, operation.bytes].map(|total| total.to_string());
            let rates = [
                cell(self.rate(operation.count).map(|rate| format!("{rate:.1}"))),
                cell(self.rate(operation.bytes).map(|rate| format!("{:.2}", rate / 1e6))),
            ];
            let latency = |percent| {
                Some(format!(
                    "{:.1?}",
                    Duration::from_nanos(operation.latency.percentile(percent)?)
                ))
            };
            [
                std::slice::from_ref(name),
                &totals,
                &rates,
                &PERCENTILES.map(|(percent, _)| cell(latency(percent))),
            ]
            .concat()
        });
        let heads = [
            "OPERATION",
            "COUNT",
            "ERRORS",
            "BYTES",
            "PER SECOND",
            "MB/S",
            "P50",
            "P90",
            "P99",
            "MAX",
        ];
        let (label, table) = (cli::printable(&self.label), cli::table(&heads, rows));
        format!(
            "{label}: {:.3} s, resets: {}, records lost: {}\n{table}\n",
            self.seconds(),
            self.resets,
            self.lost
        )
    }

    fn json(&self) -> String {
        let operations = self.operations.iter().map(|(name, operation)| {
            let latency = PERCENTILES.map(|(percent, name)| {
                (name.to_owned(), json!(operation.latency.percentile(percent)))
            });
            let figures = json!({
                "count": operation.count,
                "errors": operation.errors,
                "bytes": operation.bytes,
                "per_second": self.rate(operation.count),
                "bytes_per_second": self.rate(operation.bytes),
                "latency_ns": serde_json::Map::from_iter(latency),
            });
            (name.clone(), figures)
        });
        cli::json(&json!({
            "channel": self.path,
            "seconds": self.seconds(),
            "resets": self.resets,
            "records_lost": self.lost,
            "operations": serde_json::Map::from_iter(operations),
        }))
    }
}

/// The name and size of a disk's `request`, or of a frame.
fn work(step: &Step<'_>, request: &[u8], frame_len: u64) -> (String, u64) {
    match (step.context.device, Request::new(request).head) {
        (Some(Device::Disk), head) => (head.operation.to_string(), head.size),
        _ => (format!("frames from the {}", step.from()), frame_len),
    }
}

fn has_failed(step: &Step<'_>, reply: &[u8]) -> bool {
    step.context.device == Some(Device::Disk) && Request::new(reply).head.status != Status::OK
}
