//! Putting a record into words: a name, and fields with their values.

mod disk;
mod net;
mod scsi;
mod vio;

use std::fmt::{self, Write};

use ldoms_ldc::Cookie;
use ldoms_vio::ring::{HEADER_SIZE, State};
use ldoms_vio::wire::Subtype;

use super::capture::{Content, Descriptor};
use super::protocol::{
    Control, Device, Fields, Packet, RAW, RELIABLE, Step, UNRELIABLE, lookup, subtype_name,
};
use crate::cli::printable;

/// How much of a buffer is spelled out.
const MAX_SHOWN: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Layer {
    /// Opening, resets, failures and closing
    Channel,
    /// Link packets that complete no VIO message
    Link,
    /// VIO messages
    Vio,
    /// Descriptors and their buffers
    Memory,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Value {
    Number(u64),
    Hex(u64),
    Text(String),
}

macro_rules! number_values {
    ($($number:ty),*) => {$(
        impl From<$number> for Value {
            fn from(number: $number) -> Self {
                Self::Number(number as u64)
            }
        }
    )*};
}
number_values!(u8, u16, u32, u64, usize);

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(out, "{number}"),
            Self::Hex(number) => write!(out, "{number:#x}"),
            Self::Text(text) if text.is_empty() || text.contains([' ', '"']) => {
                write!(out, "\"{}\"", printable(text).replace('"', "\\\""))
            }
            Self::Text(text) => out.write_str(&printable(text)),
        }
    }
}

fn text(value: impl fmt::Display) -> Value {
    Value::Text(value.to_string())
}

fn hex(number: impl Into<u64>) -> Value {
    Value::Hex(number.into())
}

/// The name of `code`, or the number if it has none.
fn named(code: impl Into<u64>, names: &[(u64, &'static str)]) -> Value {
    let code = code.into();
    lookup(code, names).map_or(Value::Number(code), text)
}

/// The names of the bits that are set, and the rest as a number.
fn flags(bits: impl Into<u64>, names: &[(u64, &str)]) -> Value {
    let bits = bits.into();
    let rest = names.iter().fold(bits, |rest, (bit, _)| rest & !bit);
    let set = names.iter().filter(|(bit, _)| bits & bit != 0).map(|(_, name)| (*name).to_owned());
    list(set.chain((rest != 0).then(|| format!("{rest:#x}"))), "|")
}

fn list(items: impl IntoIterator<Item: fmt::Display>, separator: &str) -> Value {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    Value::Text(if items.is_empty() { "none".into() } else { items.join(separator) })
}

fn cookies(cookies: &[Cookie]) -> Value {
    list(cookies.iter().map(|cookie| format!("{:#x}+{}", cookie.address(), cookie.size())), ",")
}

fn bytes(bytes: &[u8]) -> Value {
    let digits: String = bytes.head(MAX_SHOWN).iter().map(|byte| format!("{byte:02x}")).collect();
    Value::Text(if bytes.len() > MAX_SHOWN { digits + "..." } else { digits })
}

/// Text in a field of fixed size.
fn string(bytes: &[u8]) -> Value {
    let mut words = bytes.split(|byte| *byte == 0).filter(|word| !word.is_empty());
    text(String::from_utf8_lossy(words.next().unwrap_or(b"")).trim_end())
}

#[derive(Debug)]
pub(super) struct Field {
    pub(super) name: &'static str,
    pub(super) value: Value,
    /// Whether it belongs in the one-line form.
    pub(super) is_brief: bool,
}

#[derive(Debug)]
pub(super) struct Description {
    pub(super) layer: Layer,
    /// Never the peer's text.
    pub(super) name: String,
    pub(super) fields: Vec<Field>,
    /// A refusal, a failure or a loss.
    pub(super) is_trouble: bool,
    /// Shown only on request: a message's earlier fragments, and idle descriptors.
    pub(super) is_noise: bool,
}

impl Description {
    pub(super) fn of(step: &Step<'_>) -> Self {
        let event = |name| Self::new(Layer::Channel, name);
        let mut description = match (step.content(), step.message, step.packet()) {
            (_, Some(message), _) => vio::message(step, message),
            (_, _, Some(packet)) => link_packet(packet),
            (Content::Ring(descriptor), ..) => ring_descriptor(step, descriptor),
            (Content::InBand(descriptor), ..) => in_band_buffer(step, descriptor),
            (Content::Opened, ..) => event("OPENED").with("path", text(&step.record.channel.path)),
            (Content::Joined, ..) => {
                event("ALREADY OPEN").with("path", text(&step.record.channel.path))
            }
            (Content::Reset, ..) => event("RESET").in_trouble(),
            (content, ..) if content.is_hangup() => event("PEER HAS LEFT"),
            (Content::Failure(why), ..) => {
                event("GIVES UP").with("because", string(why)).in_trouble()
            }
            (Content::Closed, ..) => event("CLOSED"),
            (Content::End, ..) => event("END OF RECORDING"),
            (Content::Lost(count), ..) => event("LOST").with("records", count).in_trouble(),
            (Content::Unknown(raw) | Content::Packet(raw) | Content::Message(raw), ..) => {
                event("UNKNOWN").with("length", raw.len()).with("bytes", bytes(raw))
            }
        };
        if let Some(packet) = step.packet() {
            description.detail("link_seqid", packet.seqid());
            description.detail("packet", bytes(packet.bytes));
        } else if step.message.is_some() && !step.record.channel.is_dump {
            description.brief("when", text("earlier"));
        }
        description
    }

    /// The name and the main fields.
    pub(super) fn line(&self) -> String {
        let mut line = self.name.clone();
        for field in self.fields.iter().filter(|field| field.is_brief) {
            let _ = write!(line, " {}={}", field.name, field.value);
        }
        line
    }

    fn new(layer: Layer, name: impl Into<String>) -> Self {
        Self { layer, name: name.into(), fields: Vec::new(), is_trouble: false, is_noise: false }
    }

    fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.brief(name, value);
        self
    }

    fn in_trouble(self) -> Self {
        Self { is_trouble: true, ..self }
    }

    fn brief(&mut self, name: &'static str, value: impl Into<Value>) {
        self.field(true, name, value);
    }

    fn detail(&mut self, name: &'static str, value: impl Into<Value>) {
        self.field(false, name, value);
    }

    fn field(&mut self, is_brief: bool, name: &'static str, value: impl Into<Value>) {
        self.fields.push(Field { name, value: value.into(), is_brief });
    }
}

fn link_packet(packet: Packet<'_>) -> Description {
    const MODES: &[(u64, &str)] =
        &[(RAW as u64, "raw"), (UNRELIABLE as u64, "unreliable"), (RELIABLE as u64, "reliable")];
    let mut out = Description::new(Layer::Link, format!("LDC {}", packet.name()));
    let subtype = packet.subtype().filter(|_| packet.mode != RAW);
    if let Some(reply @ (Subtype::Ack | Subtype::Nack)) = subtype {
        out.name = format!("{} {}", out.name, subtype_name(reply));
    }
    out.is_trouble = subtype == Some(Subtype::Nack);
    match (packet.control(), packet.fragment()) {
        (Some(Control::Vers), _) => out.brief("version", text(packet.version())),
        (Some(Control::Rts | Control::Rtr), _) => out.brief("mode", named(packet.env(), MODES)),
        (Some(Control::Rdx), _) => {}
        (_, Some(fragment)) => {
            out.brief("length", fragment.len);
            out.brief("fragment", flags(packet.env() & 0xc0, &[(0x40, "first"), (0x80, "last")]));
            out.is_noise = packet.mode == UNRELIABLE && !fragment.last;
        }
        _ if packet.is_data() && subtype.is_some() => out.brief("ackid", packet.ackid()),
        _ => out.brief("bytes", bytes(packet.bytes)),
    }
    out
}

fn ring_descriptor(step: &Step<'_>, descriptor: Descriptor<'_>) -> Description {
    let Descriptor { bytes, payload, .. } = descriptor;
    let is_request = State(bytes.u8_at(0)) == State::READY;
    let mut out = Description::new(Layer::Memory, if is_request { "READY" } else { "DONE" });
    out.brief("index", descriptor.index);
    if step.context.device == Some(Device::Disk) {
        disk::request(&mut out, bytes.tail(HEADER_SIZE), is_request);
        disk::buffer(&mut out, step.context, bytes.tail(HEADER_SIZE), is_request, payload);
    } else {
        net::ring_descriptor(&mut out, bytes, is_request);
        net::frame(&mut out, payload);
    }
    out.detail("ring_owner", text(descriptor.owner));
    out.detail("ring_address", hex(descriptor.ring));
    out.detail("ack_request", hex(bytes.u8_at(1)));
    out
}

fn in_band_buffer(step: &Step<'_>, descriptor: Descriptor<'_>) -> Description {
    let mut out = Description::new(Layer::Memory, "BUFFER");
    if step.context.device == Some(Device::Disk) {
        out.brief("op", text(super::protocol::disk::Request::new(descriptor.bytes).head.operation));
        let is_request = descriptor.owner == step.from();
        disk::buffer(&mut out, step.context, descriptor.bytes, is_request, descriptor.payload);
    } else {
        net::frame(&mut out, descriptor.payload);
    }
    out
}
