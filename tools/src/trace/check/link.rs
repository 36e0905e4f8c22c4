//! The link's rules: its handshake, sequence ids and fragments.

use ldoms_hv::PACKET_SIZE;
use ldoms_vio::wire::Subtype;

use super::{Debt, Report, Rule};
use crate::trace::capture::{PerSide, Side};
use crate::trace::protocol::{Control, Fields, Packet, RAW, RELIABLE, UNRELIABLE};

pub(super) enum Outcome {
    /// The packet may have been sent before a reset, so it means nothing.
    Stale,
    Opening,
    CameUp,
    Passed,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The capture began later than the link.
    #[default]
    Unknown,
    New,
    AfterReset,
    Opening,
    Up,
}

/// How far the opening that one side leads has come. Both may lead one at once.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Opening {
    #[default]
    No,
    Offered,
    Agreed,
    /// With the mode.
    Requested(u8),
    Granted,
    Done,
}

#[derive(Default)]
pub(super) struct Link {
    phase: Phase,
    openings: PerSide<Opening>,
    next_seqid: PerSide<Option<u32>>,
    /// `None` until the end of some message has been seen.
    is_mid_message: PerSide<Option<bool>>,
}

impl Link {
    pub(super) fn opened() -> Self {
        Self { phase: Phase::New, ..Self::default() }
    }

    pub(super) fn after_reset() -> Self {
        Self { phase: Phase::AfterReset, ..Self::default() }
    }

    /// A dump may show messages and leave out the link's handshake, or the end of it.
    pub(super) fn message_passed(&mut self) {
        self.phase = Phase::Up;
    }

    pub(super) fn check(
        &mut self,
        packet: Packet<'_>,
        is_one_sided: bool,
        report: &mut Report<'_>,
    ) -> Outcome {
        match (packet.control(), packet.subtype()) {
            _ if packet.mode == RAW => self.phase = Phase::Up,
            (Some(Control::Vers), Some(Subtype::Info)) => {
                return self.offer(is_one_sided, report.from);
            }
            _ if self.phase == Phase::AfterReset => return Outcome::Stale,
            (control, Some(Subtype::Nack)) if control.is_some() || packet.is_data() => {
                report.add(Rule::REFUSED, format_args!("refused the link's {}", packet.name()));
                self.openings = PerSide::default();
                self.next_seqid[report.from] = None;
            }
            (Some(control), Some(subtype))
                if (subtype == Subtype::Ack) == (control == Control::Vers) =>
            {
                return self.shake_hands(control, packet, is_one_sided, report);
            }
            (None, Some(_)) if packet.is_data() => self.check_data(packet, report),
            _ => report.add(
                Rule::LINK_TYPE,
                format_args!(
                    "sent a packet that begins {:06x}; expected VERS, RTS, RTR, RDX or DATA",
                    packet.bytes.number_at(0, 3)
                ),
            ),
        }
        Outcome::Passed
    }

    pub(super) fn debts(&self, is_stalled: bool) -> Vec<Debt> {
        let debt = |opener: Side| match self.openings[opener] {
            Opening::Offered => Some(Debt::new(!opener, "an ACK or NACK to the link's VERS")),
            Opening::Agreed => Some(Debt::new(opener, "the link's RTS")),
            Opening::Requested(_) => Some(Debt::new(!opener, "the link's RTR")),
            Opening::Granted => Some(Debt::new(opener, "the link's RDX")),
            Opening::No | Opening::Done => None,
        };
        match self.phase {
            Phase::New if is_stalled => {
                vec![Debt::new(Side::Client, "the link's VERS (unless the server's end is down)")]
            }
            Phase::Opening => Side::BOTH.into_iter().filter_map(debt).collect(),
            _ => Vec::new(),
        }
    }

    fn offer(&mut self, is_one_sided: bool, from: Side) -> Outcome {
        if self.phase != Phase::Opening {
            *self = Self { phase: Phase::Opening, ..Self::default() };
        }
        self.openings[from] = if is_one_sided { Opening::Agreed } else { Opening::Offered };
        (self.is_mid_message[from], self.is_mid_message[!from]) = (Some(false), Some(false));
        Outcome::Opening
    }

    fn shake_hands(
        &mut self,
        control: Control,
        packet: Packet<'_>,
        is_one_sided: bool,
        report: &mut Report<'_>,
    ) -> Outcome {
        let (from, mode) = (report.from, packet.env());
        let opener = if matches!(control, Control::Vers | Control::Rtr) { !from } else { from };
        let before = self.openings[opener];
        let (in_turn, after, due) = match control {
            Control::Vers => {
                (before == Opening::Offered, Opening::Agreed, "a VERS from the other end")
            }
            // Solaris and Linux take RTS once either end's version has been acknowledged.
            Control::Rts => (
                [before, self.openings[!opener]].contains(&Opening::Agreed),
                Opening::Requested(mode),
                "an ACK to its VERS",
            ),
            Control::Rtr => (matches!(before, Opening::Requested(_)), Opening::Granted, "RTS"),
            Control::Rdx => (before == Opening::Granted, Opening::Done, "RTR"),
        };
        if !in_turn && !is_one_sided && self.phase != Phase::Unknown {
            report.add(
                Rule::LINK_ORDER,
                format_args!("sent the link's {} out of turn; it must follow {due}", packet.name()),
            );
        }
        self.openings[opener] = after;
        match (control, before) {
            (Control::Rtr, Opening::Requested(wanted)) if mode != wanted => {
                report.add(
                    Rule::LINK_MODE,
                    format_args!("answered with mode {mode}; expected {wanted}, as in RTS"),
                );
            }
            (Control::Rts, _) if mode != packet.mode => {
                report.add(
                    Rule::LINK_MODE,
                    format_args!("asked for mode {mode}; this channel uses {}", packet.mode),
                );
            }
            _ => {}
        }
        self.count(control, packet, report)
    }

    fn count(&mut self, control: Control, packet: Packet<'_>, report: &mut Report<'_>) -> Outcome {
        match control {
            Control::Vers => {}
            Control::Rts | Control::Rtr => {
                _ = self.next_seqid[report.from].get_or_insert(packet.seqid().wrapping_add(1))
            }
            Control::Rdx => {
                self.check_seqid(packet, report);
                if std::mem::replace(&mut self.phase, Phase::Up) != Phase::Up
                    && packet.mode == UNRELIABLE
                {
                    return Outcome::CameUp;
                }
            }
        }
        Outcome::Passed
    }

    fn check_seqid(&mut self, packet: Packet<'_>, report: &mut Report<'_>) {
        let got = packet.seqid();
        if let Some(expected) =
            self.next_seqid[report.from].replace(got.wrapping_add(1)).filter(|due| *due != got)
        {
            report.add(
                Rule::LINK_SEQUENCE,
                format_args!("sent a packet with id {got}; expected {expected}"),
            );
        }
    }

    fn check_data(&mut self, packet: Packet<'_>, report: &mut Report<'_>) {
        if matches!(self.phase, Phase::New | Phase::Opening) {
            report.add(Rule::LINK_ORDER, "sent data before the link's RDX");
            self.phase = Phase::Up;
        }
        self.check_seqid(packet, report);
        let Some(fragment) = packet.fragment() else {
            if packet.mode != RELIABLE {
                report.add(
                    Rule::LINK_TYPE,
                    "acknowledged a packet; only the reliable mode does that",
                );
            }
            return;
        };
        let capacity = PACKET_SIZE - packet.header_size();
        if fragment.len > capacity {
            report.add(
                Rule::LINK_LENGTH,
                format_args!(
                    "sent a packet that claims {} bytes; one holds {capacity}",
                    fragment.len
                ),
            );
        }
        match (self.is_mid_message[report.from].replace(!fragment.last), fragment.first) {
            (Some(true), true) => report.add(
                Rule::LINK_FRAGMENT,
                "began a message; expected the last fragment of the one before",
            ),
            (Some(false), false) => report
                .add(Rule::LINK_FRAGMENT, "began a message without the first-fragment bit, 0x40"),
            _ => {}
        }
    }
}
