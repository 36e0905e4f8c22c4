//! Holding both ends of a channel to the protocol.
//!
//! A rule is applied only where the capture shows enough to be sure. So one that begins in
//! mid-connection, loses records or holds one side alone draws no false charge.

mod data;
mod disk;
mod handshake;
mod link;
mod net;
mod rule;

use std::fmt::Display;
use std::time::Duration;

use ldoms_vio::wire::{Message, ParseError};
pub(super) use rule::{Rule, Severity};

use super::capture::{Content, Side};
use super::protocol::{Device, Step};

/// OpenBoot and OpenBSD wait no longer for a step of the handshake.
const PATIENCE: Duration = Duration::from_secs(1);

/// Something to tell the user about one record.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) record: u64,
    pub(super) rule: Rule,
    /// What happened, and what was expected.
    pub(super) text: String,
}

/// The findings about the record at hand.
struct Report<'a> {
    record: u64,
    from: Side,
    findings: &'a mut Vec<Finding>,
}

impl Report<'_> {
    /// `what` continues the sentence "the client ..." or "the server ...".
    fn add(&mut self, rule: Rule, what: impl Display) {
        let text = format!("the {} {what}", self.from);
        self.findings.push(Finding { record: self.record, rule, text });
    }
}

/// A message that a handshake waits for.
struct Debt {
    debtor: Side,
    message: String,
}

impl Debt {
    fn new(debtor: Side, message: impl Display) -> Self {
        Self { debtor, message: message.to_string() }
    }
}

/// The number and time of a record.
type Moment = (u64, Option<u64>);

/// The judge of one channel.
#[derive(Default)]
pub(super) struct Checker {
    link: link::Link,
    handshake: handshake::Handshake,
    data: data::Data,
    /// The latest opening, packet or message.
    progress: Moment,
    latest: Moment,
    is_dump: bool,
    is_one_sided: bool,
}

impl Checker {
    pub(super) fn check(&mut self, step: &Step<'_>, findings: &mut Vec<Finding>) {
        let (channel, now) = (step.record.channel, (step.record.number, step.record.time));
        (self.latest, self.is_dump, self.is_one_sided) =
            (now, channel.is_dump, channel.is_one_sided);
        let report = &mut Report { record: now.0, from: step.from(), findings };
        match step.content() {
            Content::Packet(_) | Content::Message(_) => {
                self.progress = now;
                self.check_traffic(step, report);
            }
            Content::Ring(descriptor) if step.context.device == Some(Device::Disk) => {
                disk::check_descriptor(step.context, descriptor, report);
            }
            Content::Ring(descriptor) => net::check_descriptor(step.context, descriptor, report),
            Content::InBand(descriptor)
                if step.context.device == Some(Device::Disk) && descriptor.owner == step.from() =>
            {
                disk::check_buffer(descriptor.bytes, descriptor.payload, report);
            }
            Content::Opened => {
                *self = Self { link: link::Link::opened(), progress: now, ..Self::default() }
            }
            Content::Joined => *self = Self { progress: now, ..Self::default() },
            Content::Failure(why) => {
                if !step.content().is_hangup() {
                    report.add(
                        Rule::GAVE_UP,
                        format_args!("gave up: {}", String::from_utf8_lossy(why)),
                    );
                }
                self.finish(report.findings);
            }
            Content::Reset => {
                self.finish(report.findings);
                self.link = link::Link::after_reset();
            }
            Content::Closed | Content::End => self.finish(report.findings),
            Content::Lost(count) => {
                report.add(
                    Rule::LOST_RECORDS,
                    format_args!("lost {count} records here; checking starts afresh"),
                );
                *self = Self::default();
            }
            Content::Unknown(bytes) => {
                let text = format!("{} bytes are no packet or message", bytes.len());
                report.findings.push(Finding { record: now.0, rule: Rule::NOT_DECODED, text });
            }
            Content::InBand(_) => {}
        }
    }

    /// The connection or the capture is over: says what was still owed, and forgets the rest.
    pub(super) fn finish(&mut self, findings: &mut Vec<Finding>) {
        let ended = std::mem::take(self);
        if ended.is_one_sided {
            return;
        }
        let since =
            |(_, time): Moment| Some(Duration::from_nanos(ended.latest.1?.saturating_sub(time?)));
        // A dump has no end of its own, so its author is taken to have waited.
        let waited = since(ended.progress).filter(|_| !ended.is_dump);
        let is_stalled = waited.is_none_or(|waited| waited >= PATIENCE);
        let rule = if is_stalled { Rule::HANDSHAKE_STALLED } else { Rule::HANDSHAKE_UNFINISHED };
        let wait = waited
            .filter(|waited| !waited.is_zero())
            .map_or(String::new(), |waited| format!(", and sent nothing for {waited:.3?}"));
        let debts = Some(ended.link.debts(is_stalled)).filter(|debts| !debts.is_empty());
        for Debt { debtor, message } in debts.unwrap_or_else(|| ended.handshake.debts(is_stalled)) {
            let text = format!("the {debtor} owes {message}{wait}");
            findings.push(Finding { record: ended.progress.0, rule, text });
        }
        if let Some((request, count)) = ended.data.unanswered()
            && let Some(waited) = since(request).filter(|waited| *waited >= PATIENCE)
        {
            let text = format!(
                "the server owes an ACK to this request after {waited:.3?}; {count} are unanswered"
            );
            findings.push(Finding { record: request.0, rule: Rule::UNANSWERED, text });
        }
    }

    fn check_traffic(&mut self, step: &Step<'_>, report: &mut Report<'_>) {
        if let Some(packet) = step.packet() {
            match self.link.check(packet, self.is_one_sided, report) {
                link::Outcome::Stale => return,
                link::Outcome::Opening => (self.handshake, self.data) = Default::default(),
                link::Outcome::CameUp => self.handshake = handshake::Handshake::awaited(),
                link::Outcome::Passed => {}
            }
        }
        match step.message.map(Message::parse) {
            None => {}
            Some(Err(error @ ParseError::Truncated(_))) if self.is_dump => {
                report
                    .add(Rule::NOT_DECODED, format_args!("sent more than the dump shows: {error}"));
            }
            Some(Err(error)) => {
                report.add(Rule::MALFORMED, format_args!("sent no valid message: {error}"))
            }
            Some(Ok(message)) => self.check_message(step, &message, report),
        }
    }

    fn check_message(&mut self, step: &Step<'_>, message: &Message<'_>, report: &mut Report<'_>) {
        self.link.message_passed();
        if !self.handshake.check(step, message, report) {
            return;
        }
        self.data.check(step, message, report);
        match step.context.device {
            Some(Device::Disk) => disk::check_message(step.context, message, report),
            Some(Device::Network) => net::check_message(step.context, message, report),
            None => {}
        }
    }
}
