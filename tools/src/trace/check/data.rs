//! The rules for rings and data messages that all devices share.

use std::collections::VecDeque;

use ldoms_ldc::Cookie;
use ldoms_vio::wire::{Body, Message, RingData, RingRegistration, Subtype, Version};

use super::{Moment, Report, Rule};
use crate::trace::capture::{PerSide, Side};
use crate::trace::protocol::{Context, Device, Step};

/// More than any real ring holds. Beyond it, replies are no longer matched with requests.
const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Data {
    last_sequence: PerSide<Option<u64>>,
    /// Whether the capture shows the registration of every ring.
    knows_rings: bool,
    /// A disk's requests that have no reply yet, while it is sure that this is all of them.
    waiting: Option<VecDeque<(RingData, Moment)>>,
}

impl Data {
    pub(super) fn check(
        &mut self,
        step: &Step<'_>,
        message: &Message<'_>,
        report: &mut Report<'_>,
    ) {
        let (context, is_one_sided) = (step.context, step.record.channel.is_one_sided);
        match (message.subtype, &message.body) {
            (Subtype::Info, Body::Version(..)) => {
                // Requests may have passed between an earlier handshake and the recording.
                let is_live = step.packet().is_some() || step.record.channel.is_dump;
                let is_matched = context.device == Some(Device::Disk) && is_live && !is_one_sided;
                *self = Self {
                    knows_rings: !is_one_sided,
                    waiting: is_matched.then(VecDeque::new),
                    ..Self::default()
                };
            }
            (Subtype::Info, Body::Register(_, ring)) => check_shape(ring, report),
            (Subtype::Info, Body::Ring(data)) => {
                self.check_sequence(context, data.sequence, false, report);
                self.check_target(context, data, report);
                self.requested(*data, (step.record.number, step.record.time));
            }
            (Subtype::Info, Body::Packet { sequence, .. }) => {
                self.check_sequence(context, *sequence, false, report)
            }
            (Subtype::Info, Body::InBand { sequence, .. }) => {
                self.check_sequence(context, *sequence, true, report)
            }
            (_, Body::Ring(data)) => self.answered(context, data, report),
            _ => {}
        }
    }

    /// The oldest request that has no reply, and how many have none.
    pub(super) fn unanswered(&self) -> Option<(Moment, usize)> {
        let waiting = self.waiting.as_ref()?;
        Some((waiting.front()?.1, waiting.len()))
    }

    fn check_sequence(
        &mut self,
        context: &Context,
        got: u64,
        is_in_band: bool,
        report: &mut Report<'_>,
    ) {
        let Some(last) = self.last_sequence[report.from].replace(got) else { return };
        let expected = last.wrapping_add(1);
        // In RX_DRING_DATA mode Solaris numbers its ACKs from the same counter.
        if got == expected || context.rings.iter().any(|ring| ring.shape.data_area.is_some()) {
            return;
        }
        let (rule, excuse) = match context.device {
            _ if is_in_band => (Rule::ODD_SEQUENCE, ", but OpenBoot leaves such gaps"),
            Some(Device::Network) if got == 1 => {
                (Rule::ODD_SEQUENCE, ", but Linux starts again at each RDX")
            }
            _ => (Rule::DATA_SEQUENCE, ""),
        };
        report.add(rule, format_args!("sent sequence number {got}; expected {expected}{excuse}"));
    }

    fn check_target(&self, context: &Context, data: &RingData, report: &mut Report<'_>) {
        let own = || context.rings.iter().filter(|ring| ring.owner == report.from);
        let Some(ring) = own().find(|ring| ring.ident == Some(data.ident)) else {
            let idents: Vec<_> = own().filter_map(|ring| ring.ident).collect();
            if self.knows_rings {
                report.add(
                    Rule::RING_IDENT,
                    format_args!(
                        "named ring {}; expected one of {idents:?}, from the ACKs to its DRING_REG",
                        data.ident
                    ),
                );
            }
            return;
        };
        // In RX_DRING_DATA mode the frames are in the other end's ring.
        let other = context
            .rings
            .iter()
            .find(|other| other.owner != ring.owner && other.shape.data_area.is_some());
        let (count, furthest) =
            (other.unwrap_or(ring).shape.count, data.start.max(data.end.unwrap_or(0)));
        if furthest >= count {
            report.add(
                Rule::RING_INDEX,
                format_args!("named descriptor {furthest}; the ring has {count}"),
            );
        }
    }

    fn requested(&mut self, data: RingData, moment: Moment) {
        // A range may get any number of replies.
        self.waiting
            .take_if(|waiting| data.end != Some(data.start) || waiting.len() == MAX_WAITING);
        if let Some(waiting) = &mut self.waiting {
            waiting.push_back((data, moment));
        }
    }

    fn answered(&mut self, context: &Context, reply: &RingData, report: &mut Report<'_>) {
        let Some(waiting) = self.waiting.as_mut().filter(|_| report.from == Side::Server) else {
            return;
        };
        let position = waiting
            .iter()
            .position(|(request, _)| (request.ident, request.start) == (reply.ident, reply.start));
        let Some((position, (request, _))) =
            position.and_then(|at| Some((at, waiting.remove(at)?)))
        else {
            let what = format_args!(
                "answered for descriptor {} of ring {}, but no such request was waiting",
                reply.start, reply.ident
            );
            return report.add(Rule::UNASKED_REPLY, what);
        };
        if position > 0 && context.version < Some(Version::new(1, 3)) {
            let what = format_args!(
                "answered for descriptor {}; expected {} first, since replies keep their order below version 1.3",
                reply.start, waiting[0].0.start
            );
            report.add(Rule::DISK_ACK_ORDER, what);
        } else if reply.sequence != request.sequence {
            let what = format_args!(
                "answered sequence number {} with {}, as OpenBSD does; Solaris needs it echoed",
                request.sequence, reply.sequence
            );
            report.add(Rule::ODD_SEQUENCE, what);
        }
    }
}

fn check_shape(ring: &RingRegistration, report: &mut Report<'_>) {
    let (count, size) = (ring.count, ring.descriptor_size);
    if count == 0 || size == 0 || !size.is_multiple_of(8) {
        report.add(Rule::RING_SHAPE, format_args!("registered {count} descriptors of {size} bytes; expected at least one, of a multiple of 8"));
    }
    check_cookies(&ring.cookies, u64::from(count) * u64::from(size), report);
    if let Some(area) = &ring.data_area {
        check_cookies(&area.cookies, area.size.into(), report);
    }
}

/// Checks that `cookies` can be copied through, and hold `needed` bytes.
pub(super) fn check_cookies(cookies: &[Cookie], needed: u64, report: &mut Report<'_>) {
    let total = Cookie::total_size(cookies);
    if total < needed {
        report.add(
            Rule::COOKIES,
            format_args!("gave cookies for {total} bytes; expected at least {needed}"),
        );
    } else if let Some(odd) =
        cookies.iter().find(|cookie| cookie.size() > 0 && !cookie.address().is_multiple_of(8))
    {
        report.add(
            Rule::COOKIES,
            format_args!("gave a cookie at {:#x}; expected a multiple of 8", odd.address()),
        );
    } else if cookies.iter().any(|cookie| cookie.size() == 0) {
        report.add(Rule::SPARE_COOKIES, "counted cookies that are empty, as OpenBoot does");
    }
}
