//! The VIO handshake's rules: order, session ids, versions, classes and lengths.

use ldoms_vdisk::wire::DiskAttributes;
use ldoms_vio::wire::{Body, DeviceClass, Message, Subtype, Version};

use super::{Debt, Report, Rule};
use crate::trace::capture::{PerSide, Side};
use crate::trace::protocol::{Context, Device, Fields, Step, message_name, net, subtype_name};

/// Most messages fill one packet.
const FULL_LENGTH: usize = 56;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Version,
    Attributes,
    Ring,
    Rdx,
}

impl Phase {
    const ALL: [Self; 4] = [Self::Version, Self::Attributes, Self::Ring, Self::Rdx];

    fn of(body: &Body<'_>) -> Option<Self> {
        match body {
            Body::Version(..) => Some(Self::Version),
            Body::Attributes(_) => Some(Self::Attributes),
            Body::Register(..) => Some(Self::Ring),
            Body::Rdx => Some(Self::Rdx),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        ["VER_INFO", "ATTR_INFO", "DRING_REG", "RDX"][self as usize]
    }
}

/// One side's requests in one phase.
#[derive(Debug, Default, Clone, Copy)]
struct Exchange {
    waiting: u32,
    is_acked: bool,
}

#[derive(Default)]
struct End {
    /// Its latest VER_INFO, with the session id.
    offer: Option<(Version, DeviceClass, u32)>,
    exchanges: [Exchange; 4],
    /// The other end has started over, and this one may not know yet.
    is_behind: bool,
}

#[derive(Default)]
pub(super) struct Handshake {
    /// Whether the capture shows it from its start. If not, order is not checked.
    is_whole: bool,
    is_symmetric: bool,
    has_rings: bool,
    is_refused: bool,
    /// Data has flowed, so no one waits for the handshake any more.
    is_over: bool,
    ends: PerSide<End>,
}

impl Handshake {
    /// The link has just come up.
    pub(super) fn awaited() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// Checks any message, and says whether it belongs to the present session.
    pub(super) fn check(
        &mut self,
        step: &Step<'_>,
        message: &Message<'_>,
        report: &mut Report<'_>,
    ) -> bool {
        let (from, phase) = (report.from, Phase::of(&message.body));
        if let (Subtype::Info, &Body::Version(version, class)) = (message.subtype, &message.body) {
            self.offer(step, (version, class, message.sid), report);
        }
        self.ends[from].is_behind &= phase != Some(Phase::Version);
        if self.ends[from].is_behind {
            return false;
        }
        self.has_rings = has_rings(step.context);
        if !step.record.channel.is_dump {
            check_length(message, step.message.map_or(0, <[u8]>::len), report);
        }
        self.check_session_id(message, report);
        let is_one_sided = step.record.channel.is_one_sided;
        match (phase, message.subtype) {
            (Some(phase), Subtype::Info) => self.ask(phase, is_one_sided, report),
            (Some(phase), _) if !is_one_sided => self.answer(phase, message, report),
            (None, Subtype::Info) => self.check_data_may_flow(message_name(&message.body), report),
            (None, Subtype::Nack) => {
                report.add(Rule::REFUSED, format_args!("refused {}", message_name(&message.body)))
            }
            _ => {}
        }
        true
    }

    pub(super) fn debts(&self, is_stalled: bool) -> Vec<Debt> {
        if !self.is_whole || self.is_refused || self.is_over {
            return Vec::new();
        } else if Side::BOTH.iter().all(|side| self.ends[*side].offer.is_none()) {
            return is_stalled.then(|| Debt::new(Side::Client, "VER_INFO")).into_iter().collect();
        }
        let debts_in = |phase: Phase| -> Vec<_> {
            let askers = &Side::BOTH[..if self.is_symmetric { 2 } else { 1 }];
            let debt = |&asker: &Side| match self.ends[asker].exchanges[phase as usize] {
                Exchange { waiting: 1.., .. } => {
                    Some(Debt::new(!asker, format_args!("an ACK or NACK to {}", phase.name())))
                }
                Exchange { is_acked: false, .. } if phase != Phase::Ring || self.has_rings => {
                    Some(Debt::new(asker, format_args!("its own {}", phase.name())))
                }
                _ => None,
            };
            askers.iter().filter_map(debt).collect()
        };
        Phase::ALL.into_iter().map(debts_in).find(|debts| !debts.is_empty()).unwrap_or_default()
    }

    fn is_acked(&self, asker: Side, phase: Phase) -> bool {
        self.ends[asker].exchanges[phase as usize].is_acked
    }

    fn offer(
        &mut self,
        step: &Step<'_>,
        offer: (Version, DeviceClass, u32),
        report: &mut Report<'_>,
    ) {
        let (from, class, device) = (report.from, offer.1, Device::of_class(offer.1));
        if self.is_acked(from, Phase::Version)
            || self.is_refused && self.is_acked(!from, Phase::Version)
        {
            *self = Self::awaited();
            self.ends[!from].is_behind = true;
        } else if self.ends[!from].offer.is_some() {
            self.is_whole = true;
        } else if !self.is_whole {
            // On a network, the other end's offer may have come before the capture.
            let is_whole = device != Some(Device::Network) || step.record.channel.is_dump;
            *self = Self { is_whole, ..Self::default() };
        }
        if device.is_none() {
            report
                .add(Rule::DEVICE_CLASS, format_args!("claims class {}; expected 1 to 4", class.0));
        }
        (self.is_symmetric, self.is_refused) = (device == Some(Device::Network), false);
        self.ends[from].offer = Some(offer);
    }

    /// A disk's ends share the client's id. A network's each use their own, or echo the other's.
    fn check_session_id(&self, message: &Message<'_>, report: &mut Report<'_>) {
        let sid = |side: Side| self.ends[side].offer.map(|(_, _, sid)| sid);
        let (own, other) = (sid(report.from), sid(!report.from));
        let expected = if self.is_symmetric { own } else { own.or(other) };
        let is_echo = message.subtype != Subtype::Info && Some(message.sid) == other;
        if let Some(expected) = expected.filter(|expected| *expected != message.sid && !is_echo) {
            let name = message_name(&message.body);
            report.add(
                Rule::SESSION_ID,
                format_args!(
                    "sent {name} with session id {:#x}; expected {expected:#x}",
                    message.sid
                ),
            );
        }
    }

    fn ask(&mut self, phase: Phase, is_one_sided: bool, report: &mut Report<'_>) {
        if self.is_whole && !self.is_symmetric && report.from == Side::Server {
            let what = format!(
                "sent its own {}; the specification allows that, but Solaris's disk client fails on it",
                phase.name()
            );
            report.add(Rule::SERVER_ASKS, what);
        } else if self.is_whole {
            self.check_order(phase, is_one_sided, report);
        }
        let exchange = &mut self.ends[report.from].exchanges[phase as usize];
        exchange.is_acked |= is_one_sided;
        exchange.waiting = exchange.waiting.saturating_add(u32::from(!is_one_sided));
    }

    fn check_order(&mut self, phase: Phase, is_one_sided: bool, report: &mut Report<'_>) {
        let previous = match phase {
            Phase::Version => return,
            Phase::Attributes => Phase::Version,
            Phase::Rdx if self.has_rings => Phase::Ring,
            Phase::Ring | Phase::Rdx => Phase::Attributes,
        };
        let (from, name, due) = (report.from, phase.name(), previous.name());
        let is_early_after = |theirs: Phase| {
            let Exchange { waiting, is_acked } = self.ends[!from].exchanges[theirs as usize];
            self.is_symmetric && (waiting > 0 || is_acked) && !self.is_acked(from, previous)
        };
        if phase == Phase::Attributes && is_early_after(phase) {
            // It only keeps pace with the other end, which has been told off already.
        } else if phase == Phase::Ring && is_early_after(previous) {
            report.add(
                Rule::EARLY_STEP,
                format_args!("sent {name} before its {due} was acknowledged, as Linux does"),
            );
        } else if !self.is_acked(from, previous) {
            report.add(
                Rule::HANDSHAKE_ORDER,
                format_args!("sent {name}; expected that only after an ACK to its {due}"),
            );
        } else if self.is_symmetric && !is_one_sided && !self.is_acked(!from, previous) {
            let what = format_args!(
                "sent {name} before it had acknowledged the {}'s {due}, as OpenBoot, Linux and Solaris may",
                !from
            );
            report.add(Rule::EARLY_STEP, what);
            // OpenBoot never acknowledges attributes.
            self.ends[!from].exchanges[previous as usize].is_acked |=
                phase == Phase::Rdx && !self.has_rings;
        }
    }

    fn answer(&mut self, phase: Phase, message: &Message<'_>, report: &mut Report<'_>) {
        let asker = &mut self.ends[!report.from];
        let exchange = &mut asker.exchanges[phase as usize];
        if exchange.waiting == 0 && self.is_whole {
            let what = format_args!(
                "sent {} {}, but no such request was waiting",
                phase.name(),
                subtype_name(message.subtype)
            );
            return report.add(Rule::UNASKED_REPLY, what);
        }
        exchange.waiting = exchange.waiting.saturating_sub(1);
        exchange.is_acked |= message.subtype == Subtype::Ack;
        self.is_refused |= message.subtype == Subtype::Nack;
        match (message.subtype, &message.body, asker.offer) {
            (Subtype::Ack, &Body::Version(version, class), Some(offer)) => {
                check_version_ack(offer, version, class, report)
            }
            (Subtype::Nack, &Body::Version(version, _), Some((offered, class, _))) => {
                report.add(
                    Rule::REFUSED,
                    format_args!("refused a {class} at version {offered}, and named {version}"),
                );
            }
            (Subtype::Nack, ..) => {
                report.add(Rule::REFUSED, format_args!("refused {}", phase.name()))
            }
            _ => {}
        }
    }

    fn check_data_may_flow(&mut self, name: &str, report: &mut Report<'_>) {
        let acked = Side::BOTH.map(|side| self.is_acked(side, Phase::Rdx));
        if self.is_whole && !self.is_over && !acked.contains(&true) {
            report.add(
                Rule::HANDSHAKE_ORDER,
                format_args!("sent {name}; expected that only after an ACK to RDX"),
            );
        }
        self.is_over = true;
    }
}

/// Whether the ends' attributes call for rings.
fn has_rings(context: &Context) -> bool {
    let mut asked = Side::BOTH.into_iter().filter_map(|side| context.asked[side]).peekable();
    asked.peek().is_some()
        && asked.all(|attributes| match context.device {
            Some(Device::Disk) => DiskAttributes::parse(&attributes).mode == DiskAttributes::RING,
            _ => net::wants_ring(&attributes.view(), context),
        })
}

fn check_version_ack(
    (offered, asker, _): (Version, DeviceClass, u32),
    version: Version,
    class: DeviceClass,
    report: &mut Report<'_>,
) {
    if version.major != offered.major || version > offered {
        report.add(
            Rule::VERSION,
            format_args!("acknowledged version {version}; expected {offered} or a lower minor"),
        );
    }
    if Device::of_class(class) != Device::of_class(asker) {
        report.add(
            Rule::DEVICE_CLASS,
            format_args!("is a {class} and accepted a {asker}; expected a NACK"),
        );
    } else if (class, asker) == (DeviceClass::DISK, DeviceClass::DISK) {
        report.add(
            Rule::CLASS_ECHOED,
            "left class 3 in its ACK, as older Linux does; Solaris needs 4",
        );
    }
}

fn check_length(message: &Message<'_>, len: usize, report: &mut Report<'_>) {
    let expected = match &message.body {
        Body::Rdx if len == 8 => {
            return report
                .add(Rule::SHORT_RDX, "sent an RDX of 8 bytes, as OpenBSD does; Solaris needs 56");
        }
        Body::Register(..) if message.subtype == Subtype::Info => message.to_vec().len(),
        Body::Register(..) | Body::InBand { .. } | Body::Packet { .. } => return,
        body if message_name(body) == "UNKNOWN" => {
            return report.add(
                Rule::MALFORMED,
                "sent a message whose type or envelope no peer knows; Linux disconnects on it",
            );
        }
        _ => FULL_LENGTH,
    };
    if len != expected {
        report.add(
            Rule::MESSAGE_LENGTH,
            format_args!(
                "sent {} with {len} bytes; expected {expected}",
                message_name(&message.body)
            ),
        );
    }
}
