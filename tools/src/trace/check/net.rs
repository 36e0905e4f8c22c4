//! vNet's rules: attributes, control messages and frames.

use ldoms_vio::ring::State;
use ldoms_vio::wire::{Body, Message, RingRegistration, Subtype};
use ldoms_vnet::MacAddress;
use ldoms_vnet::wire::{self, Attributes, Multicast, physical_link, ring_option};

use super::data::check_cookies;
use super::{Report, Rule};
use crate::trace::capture::{Descriptor, Side};
use crate::trace::protocol::net::{self, FrameDescriptor};
use crate::trace::protocol::{Context, Fields};

const MIN_FRAME: u64 = 60;
/// In-band frames are not padded.
const ETHERNET_HEADER: u64 = 14;
const STANDARD_FRAME: u64 = 1514;
const VLAN_TAG: u64 = 4;

pub(super) fn check_message(context: &Context, message: &Message<'_>, report: &mut Report<'_>) {
    match (message.subtype, &message.body) {
        (Subtype::Info, Body::Attributes(raw)) => check_attributes(context, &raw.view(), report),
        (Subtype::Ack, Body::Attributes(raw)) => check_agreement(context, &raw.view(), report),
        (Subtype::Info, Body::Register(_, ring)) => check_ring(context, ring, report),
        (Subtype::Info, Body::InBand { descriptor, .. }) => {
            check_frame(context, &FrameDescriptor::in_band(descriptor), ETHERNET_HEADER, report);
        }
        (Subtype::Info, Body::Packet { data, .. }) => {
            check_length(context, data.len() as u64, MIN_FRAME, report)
        }
        (Subtype::Info, Body::Control { envelope: wire::MCAST_INFO, payload }) => {
            check_groups(payload, report)
        }
        (Subtype::Info, Body::Control { envelope: wire::PHYSLINK_INFO, .. }) => {
            let is_granted =
                |ack: Attributes| ack.physical_link & physical_link::MASK == physical_link::GRANTED;
            if !context.may_have(5)
                || context.answered[report.from].is_some_and(|ack| !is_granted(ack.view()))
            {
                report.add(Rule::NET_NOT_AGREED, "sent PHYSLINK_INFO; expected that only from version 1.5, once granted in ATTR_INFO");
            }
        }
        (Subtype::Info, Body::Dds(_)) if !context.may_have(3) => {
            report.add(Rule::NET_NOT_AGREED, "sent DDS_INFO; expected that only from version 1.3");
        }
        _ => {}
    }
}

pub(super) fn check_descriptor(
    context: &Context,
    descriptor: Descriptor<'_>,
    report: &mut Report<'_>,
) {
    if State(descriptor.bytes.u8_at(0)) == State::READY {
        check_frame(context, &FrameDescriptor::in_ring(descriptor.bytes), MIN_FRAME, report);
    }
}

fn check_attributes(context: &Context, attributes: &Attributes, report: &mut Report<'_>) {
    let mut refuse = |what: String| report.add(Rule::NET_ATTRIBUTES, what);
    let (mode, mtu) = (attributes.transfer_mode, attributes.mtu.get());
    if !(1..=if context.may_have(2) { 7 } else { 3 }).contains(&mode) {
        refuse(format!(
            "asked for transfer mode {mode}; a ring is 3 up to version 1.1, and 4 from 1.2"
        ));
    }
    if attributes.address_type != 1 {
        refuse(format!("gave address type {}; expected 1, Ethernet", attributes.address_type));
    }
    let address = MacAddress::new(attributes.address.to_bytes()[2..].view());
    if !address.is_station() || attributes.address.get() >> 48 != 0 {
        refuse(format!(
            "gave address {:#018x}; expected a unicast MAC address in the low 48 bits",
            attributes.address
        ));
    }
    let exact = STANDARD_FRAME + if context.may_have(3) { VLAN_TAG } else { 0 };
    if !context.may_have(4) && mtu != exact {
        refuse(format!("gave MTU {mtu}; this version needs exactly {exact}, headers included"));
    } else if mtu < STANDARD_FRAME {
        refuse(format!("gave MTU {mtu}; expected at least {STANDARD_FRAME}, headers included"));
    }
}

fn check_agreement(context: &Context, ack: &Attributes, report: &mut Report<'_>) {
    let Some(asked) = context.asked[!report.from].map(|raw| raw.view::<Attributes>()) else {
        return;
    };
    let knows = |minor| context.version.is_some() && context.may_have(minor);
    if knows(4) && ack.mtu > asked.mtu {
        report.add(
            Rule::NET_ATTRIBUTES,
            format_args!(
                "answered with MTU {}; expected at most the {} asked for",
                ack.mtu, asked.mtu
            ),
        );
    }
    let has_rings = Side::BOTH
        .iter()
        .all(|side| context.asked[*side].is_some_and(|raw| net::wants_ring(&raw.view(), context)));
    if knows(6)
        && has_rings
        && ![ring_option::TX_DRING, ring_option::RX_DRING_DATA].contains(&ack.ring_options)
    {
        report.add(
            Rule::NET_ATTRIBUTES,
            format_args!(
                "answered with ring options {:#x}; expected exactly one mode, 0x1 or 0x4",
                ack.ring_options
            ),
        );
    }
}

fn check_ring(context: &Context, ring: &RingRegistration, report: &mut Report<'_>) {
    let expected = match context.version {
        _ if ring.data_area.is_some() => net::RX_DESCRIPTOR_SIZE,
        None => return,
        Some(_) if context.may_have(7) => net::EXTENDED_DESCRIPTOR_SIZE,
        Some(_) => net::TX_DESCRIPTOR_SIZE,
    };
    if ring.descriptor_size as usize != expected {
        report.add(
            Rule::RING_SHAPE,
            format_args!(
                "registered descriptors of {} bytes; expected {expected} at this version",
                ring.descriptor_size
            ),
        );
    }
}

fn check_groups(payload: &[u8], report: &mut Report<'_>) {
    match payload
        .view::<Multicast>()
        .groups()
        .map(|mut groups| groups.find(|group| group.octets()[0] & 1 == 0))
    {
        None => report.add(
            Rule::NET_MULTICAST,
            format_args!("counted {} groups; a message holds 7", payload.u8_at(1)),
        ),
        Some(Some(group)) => report
            .add(Rule::NET_MULTICAST, format_args!("named {group}; expected a multicast address")),
        Some(None) => {}
    }
}

fn check_frame(context: &Context, frame: &FrameDescriptor, shortest: u64, report: &mut Report<'_>) {
    check_length(context, frame.len, shortest, report);
    match frame.cookie_count {
        Some(1 | 2) => {
            check_cookies(&frame.cookies, (frame.offset + frame.len).next_multiple_of(8), report)
        }
        Some(count) => report.add(
            Rule::COOKIES,
            format_args!("counted {count} cookies for a frame; expected 1 or 2"),
        ),
        None => {}
    }
}

fn check_length(context: &Context, len: u64, shortest: u64, report: &mut Report<'_>) {
    let limit = |raw: [u8; 48]| {
        let ack: Attributes = raw.view();
        ack.mtu.get().max(ack.large_send().filter(|_| context.may_have(7)).map_or(0, u64::from))
    };
    let longest = Side::BOTH.into_iter().filter_map(|side| context.answered[side]).map(limit).max();
    if len < shortest {
        report.add(
            Rule::NET_FRAME_LENGTH,
            format_args!("sent a frame of {len} bytes; expected it padded to {shortest}"),
        );
    } else if let Some(longest) = longest.filter(|longest| len > *longest) {
        report.add(
            Rule::NET_FRAME_LENGTH,
            format_args!("sent a frame of {len} bytes; the agreed limit is {longest}"),
        );
    }
}
