//! `vioctl md`: shows a machine description.

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Context;
use ldoms_hv::md::{Description, Node, Port, Value};
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::cli::machine::{self, MachineFile};
use crate::cli::printable;

/// Deeper nodes are indented no further, so that a long chain cannot square the output.
const MAX_DEPTH: usize = 32;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A binary machine description.
    #[arg(default_value = machine::RUNNING)]
    file: PathBuf,
    /// Print the ports and the nodes as JSON.
    #[arg(long)]
    json: bool,
    /// Print only the disk and network ports: device, channel, and a served disk's path.
    #[arg(long, conflicts_with = "json")]
    ports: bool,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let file = MachineFile::read(&arguments.file)?;
    let description = file.parse()?;
    let mut out = BufWriter::new(io::stdout().lock());
    let written = match (arguments.json, arguments.ports) {
        (true, _) => write_json(&mut out, description),
        (_, true) => write_ports(&mut out, description),
        _ => write_tree(&mut out, description),
    };
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

fn ports(description: Description<'_>) -> impl Iterator<Item = Port<'_>> {
    description.devices().flat_map(|device| device.ports())
}

fn write_ports(out: &mut impl Write, description: Description<'_>) -> io::Result<()> {
    ports(description).try_for_each(|port| {
        let store = port.node.string("vds-block-device").map(|path| format!("  {}", quoted(path)));
        let device = machine::device_of(&port);
        writeln!(out, "{}  channel {}{}", device.display(), port.channel, store.unwrap_or_default())
    })
}

/// Follows `fwd` arcs from the root, then from each node that they did not reach.
fn write_tree(out: &mut impl Write, description: Description<'_>) -> io::Result<()> {
    let mut shown = HashSet::new();
    for top in description.nodes() {
        let mut pending = if shown.contains(&top.index()) { vec![] } else { vec![(top, 0)] };
        while let Some((node, depth)) = pending.pop() {
            let indent = "  ".repeat(MAX_DEPTH.min(depth));
            if !shown.insert(node.index()) {
                writeln!(out, "{indent}{} (see above)", title(node))?;
                continue;
            }
            writeln!(out, "{indent}{}", title(node))?;
            for (name, value) in node.properties() {
                if !matches!((name, value), ("fwd" | "back", Value::Arc(_))) {
                    writeln!(out, "{indent}  {} = {}", printable(name), show(value))?;
                }
            }
            let first_child = pending.len();
            pending.extend(node.children().map(|child| (child, depth + 1)));
            pending[first_child..].reverse();
        }
    }
    Ok(())
}

fn title(node: Node<'_>) -> String {
    format!("{} #{}", printable(node.name()), node.index())
}

fn show(value: Value<'_>) -> String {
    let list = |items: Vec<String>| format!("[{}]", items.join(", "));
    match value {
        Value::Arc(node) => title(node),
        Value::Integer(number) => format!("{number:#x}"),
        Value::String(text) => quoted(text),
        // The format does not say what the bytes mean, so this is a guess.
        Value::Data(bytes) => match (as_strings(bytes), bytes.as_chunks()) {
            (Some(strings), _) => list(strings.map(quoted).collect()),
            (None, (words, [])) => {
                list(words.iter().map(|word| format!("{:#x}", u64::from_be_bytes(*word))).collect())
            }
            _ => format!("<{}>", hex(bytes)),
        },
    }
}

fn as_strings(bytes: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let strings = bytes.strip_suffix(b"\0")?.split(|byte| *byte == 0);
    let is_text =
        |text: &[u8]| !text.is_empty() && text.iter().all(|byte| (32..127).contains(byte));
    strings.clone().all(is_text).then_some(strings)
}

fn quoted(text: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(text))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A JSON array that is made as it is written: properties can share their data, so the whole may
/// be far larger than the file.
struct Each<F>(F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for Each<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((self.0)())
    }
}

#[derive(Serialize)]
struct JsonDescription<P, N> {
    ports: P,
    nodes: N,
}

#[derive(Serialize)]
struct JsonNode<'a, P> {
    index: usize,
    name: &'a str,
    properties: P,
}

fn write_json(out: &mut impl Write, description: Description<'_>) -> io::Result<()> {
    let nodes = || {
        description.nodes().map(|node| JsonNode {
            index: node.index(),
            name: node.name(),
            properties: Each(move || node.properties().map(property_json)),
        })
    };
    let ports = || ports(description).map(port_json);
    serde_json::to_writer(&mut *out, &JsonDescription { ports: Each(ports), nodes: Each(nodes) })?;
    writeln!(out)
}

fn port_json(port: Port<'_>) -> serde_json::Value {
    json!({
        "device": machine::device_of(&port),
        "kind": port.device.kind.to_string(),
        "instance": port.device.instance,
        "id": port.id,
        "channel": port.channel,
        "node": port.node.index(),
    })
}

fn property_json((name, value): (&str, Value<'_>)) -> serde_json::Value {
    match value {
        Value::Arc(node) => json!({"name": name, "arc": node.index()}),
        Value::Integer(number) => json!({"name": name, "integer": number}),
        Value::String(text) => json!({"name": name, "string": String::from_utf8_lossy(text)}),
        Value::Data(bytes) => json!({"name": name, "data": hex(bytes)}),
    }
}
