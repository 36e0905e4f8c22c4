//! Hex dumps, as people paste them from a log or a debugger.
//!
//! A dump says neither where a message ends, nor whether it shows link packets or whole messages,
//! nor who sent what. All three are worked out from the bytes, with help from offsets and labels.

mod line;

use anyhow::ensure;
use ldoms_hv::PACKET_SIZE;
use line::Line;

use super::{Channel, Content, Entry, Record, Side};
use crate::trace::protocol::{Fields, Packet, UNRELIABLE};

/// The most that one `*` of `hexdump` is believed to stand for.
const MAX_REPEAT: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Packet,
    Message,
    Unknown,
}

/// Bytes that belong together.
#[derive(Debug, Default, Clone)]
struct Run {
    time: Option<u64>,
    /// Whether a label says that they were sent, or received.
    was_sent: Option<bool>,
    bytes: Vec<u8>,
}

pub(super) fn read(
    text: &str,
    mut each: impl FnMut(Record<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let units: Vec<_> = runs(text).iter().flat_map(cut).collect();
    ensure!(
        units.iter().any(|(kind, _)| *kind != Kind::Unknown),
        "it is neither a pcapng capture nor a hex dump of LDC packets or VIO messages"
    );
    let mut senders = Senders::default();
    let sides: Vec<_> = units.iter().map(|(kind, unit)| senders.of(*kind, unit)).collect();
    let is_one_sided = sides.iter().all(|side| *side == sides[0]);
    let channel = Channel {
        index: 0,
        path: "dump".into(),
        label: "dump".into(),
        is_dump: true,
        is_one_sided,
    };
    for (((kind, unit), from), number) in units.iter().zip(sides).zip(1..) {
        let content = match kind {
            Kind::Packet => Content::Packet(&unit.bytes),
            Kind::Message => Content::Message(&unit.bytes),
            Kind::Unknown => Content::Unknown(&unit.bytes),
        };
        let entry = Entry { from, seen_at: from, mode: UNRELIABLE, blanked: false, content };
        each(Record { number, time: unit.time, channel: &channel, entry })?;
    }
    Ok(())
}

/// Joins the lines that continue each other.
fn runs(text: &str) -> Vec<Run> {
    let (mut runs, mut previous) = (Vec::<Run>::new(), Line::default());
    let (mut repeats, mut heading) = (false, None);
    for text in text.split('\n') {
        if text.trim() == "*" {
            repeats = true;
            continue;
        }
        let line = Line::parse(text, &previous);
        let end = previous.offset.map(|offset| offset.wrapping_add(previous.bytes.len() as u64));
        let gap = line.offset.zip(end).map(|(offset, end)| offset.wrapping_sub(end));
        let continues = |run: &Run| match gap {
            _ if previous.bytes.is_empty() => false,
            Some(gap) => gap == 0 || (repeats && gap <= MAX_REPEAT),
            None => {
                (line.label.is_empty() || line.label == previous.label)
                    && !begins_another(&run.bytes, &line.bytes)
            }
        };
        match runs.last_mut() {
            Some(run) if continues(run) => {
                run.bytes.extend(previous.bytes.iter().cycle().take(gap.unwrap_or(0) as usize));
                run.bytes.extend(&line.bytes);
            }
            _ if line.bytes.is_empty() => {}
            _ => {
                let was_sent = direction(&line.label).or(heading);
                runs.push(Run { time: line.time, was_sent, bytes: line.bytes.clone() });
            }
        }
        heading = direction(&line.label).filter(|_| line.bytes.is_empty());
        (previous, repeats) = (line, false);
    }
    runs
}

fn direction(label: &[String]) -> Option<bool> {
    label.iter().find_map(|word| match word.as_str() {
        "tx" | "send" | "sent" | "out" => Some(true),
        "rx" | "recv" | "received" | "got" | "in" => Some(false),
        _ => None,
    })
}

fn begins_another(run: &[u8], line: &[u8]) -> bool {
    // The second word of a packet is the tag of the message in it.
    let is_inside_packet = run.len() % PACKET_SIZE == 8 && is_packet(run);
    !is_inside_packet && (is_packet(line) || is_message(line))
}

fn is_packet(bytes: &[u8]) -> bool {
    match *bytes {
        // VERS looks like MCAST_INFO and PHYSLINK_INFO, but has no session id.
        [1, 1 | 2 | 4, 1, _, ..] => bytes.u32_at(4) == 0 && bytes.u8_at(10) == 0,
        [1, 1 | 2 | 4, 2..=4, ..] => true,
        // Only the last fragment is not full.
        [2, 1, 0..=4, env, ..] => env & 0x80 != 0 || matches!(env & 0x3f, 48 | 56),
        [2, 2 | 4, 0, 0 | 3, ..] => true,
        _ => false,
    }
}

fn is_message(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [1, 1 | 2 | 4, 0, 1..=6, ..]
            | [1, 1 | 2 | 4, 1, 1 | 3, ..]
            | [2, 1 | 2 | 4, 0, 0x40..=0x42, ..]
    )
}

/// Cuts a run into packets and messages. Words of zeros between them are padding.
fn cut(run: &Run) -> Vec<(Kind, Run)> {
    let (mut units, mut rest) = (Vec::new(), &run.bytes[..]);
    while !rest.is_empty() {
        let (kind, len) = match rest {
            _ if rest.head(8).iter().all(|byte| *byte == 0) => {
                rest = rest.tail(8);
                continue;
            }
            _ if is_packet(rest) => (Kind::Packet, PACKET_SIZE),
            [1 | 2 | 4, ..] if rest.len() >= 8 => (Kind::Message, message_len(rest)),
            _ => (Kind::Unknown, rest.len()),
        };
        let mut bytes = rest.head(len).to_vec();
        // People leave out spare cookies.
        if kind == Kind::Message && bytes.u16_at(2) == 0x41 && bytes.len() >= 48 && len <= 1024 {
            bytes.resize(len, 0);
        }
        units.push((kind, Run { bytes, ..*run }));
        rest = rest.tail(len);
    }
    units
}

fn message_len(bytes: &[u8]) -> usize {
    let after_cookies = |start: usize, count_at| {
        start.saturating_add(16 * (bytes.u32_at(count_at) as usize).min(1 << 16))
    };
    match (bytes.u8_at(0), bytes.u16_at(2)) {
        (1, 0x03) => match after_cookies(32, 28) {
            end if bytes.u16_at(24) & 4 != 0 => after_cookies(end + 8, end),
            end => end,
        },
        (2, 0x40) => bytes.len(),
        // Where a frame has its length, a disk request has the high half of a counter.
        (2, 0x41) if bytes.u32_at(24) > 0 && bytes.u32_at(28) <= 2 => after_cookies(32, 28),
        (2, 0x41) => after_cookies(64, 56),
        _ => 56,
    }
}

/// Works out who sent each packet or message.
#[derive(Default)]
struct Senders {
    /// Whose log this is.
    logger: Option<Side>,
    previous: Option<Side>,
    /// On a network channel, the session id of the end that spoke first.
    network_client: Option<u32>,
}

impl Senders {
    fn of(&mut self, kind: Kind, unit: &Run) -> Side {
        let guess = match kind {
            Kind::Packet => self.of_packet(&unit.bytes),
            Kind::Message => Some(self.of_message(&unit.bytes)),
            Kind::Unknown => None,
        };
        let guess = guess.or(self.previous).unwrap_or(Side::Client);
        let side = unit.was_sent.map_or(guess, |was_sent| {
            let logger = *self.logger.get_or_insert(if was_sent { guess } else { !guess });
            if was_sent { logger } else { !logger }
        });
        *self.previous.insert(side)
    }

    fn of_packet(&mut self, bytes: &[u8]) -> Option<Side> {
        match (Packet::new(bytes, UNRELIABLE).fragment(), bytes) {
            (Some(fragment), _) => fragment.first.then(|| self.of_message(fragment.data)),
            // All but RTR, and replies, come from the end that opens.
            (None, [1, 1, ctrl, ..]) => Some(Side::server_if(*ctrl == 3)),
            (None, [1, ..]) => Some(Side::Server),
            _ => self.previous.map(|side| !side),
        }
    }

    fn of_message(&mut self, bytes: &[u8]) -> Side {
        let (is_request, sid) = (bytes.u8_at(1) == 1, bytes.u32_at(4));
        if is_request && bytes.u16_at(2) == 1 && matches!(bytes.u8_at(12), 1 | 2) {
            self.network_client.get_or_insert(sid);
        }
        Side::server_if(self.network_client.map_or(!is_request, |client| sid != client))
    }
}
