//! vNet's attributes, control messages and descriptors.

use ldoms_vio::wire::Dds;
use ldoms_vnet::MacAddress;
use ldoms_vnet::wire::{self, Attributes, LinkState, Multicast, Share, dds};

use super::vio::RING_OPTIONS;
use super::{Description, Value, bytes, cookies, flags, hex, list, named, text};
use crate::trace::protocol::net::FrameDescriptor;
use crate::trace::protocol::{Context, Fields, lookup};

const VLAN_TAG: u16 = 0x8100;
const ETHERTYPES: &[(u16, &str)] =
    &[(0x0800, "IPv4"), (0x0806, "ARP"), (0x8035, "RARP"), (0x86dd, "IPv6")];
const FRAME_FLAGS: &[(u64, &str)] = &[
    (0x01, "hash"),
    (0x02, "needs_ip_checksum"),
    (0x04, "needs_checksum"),
    (0x08, "lso"),
    (0x10, "ip_checksum_good"),
    (0x20, "checksum_good"),
];
const DDS_OPERATIONS: &[(u64, &str)] = &[
    (dds::ADD_SHARE as u64, "ADD_SHARE"),
    (dds::DEL_SHARE as u64, "DEL_SHARE"),
    (dds::REL_SHARE as u64, "REL_SHARE"),
    (dds::MOD_SHARE as u64, "MOD_SHARE"),
];

fn mac(octets: &[u8]) -> Value {
    text(MacAddress::new(octets.view()))
}

/// A field that the version lacks is reserved, and may hold anything.
pub(super) fn attributes(out: &mut Description, context: &Context, raw: &[u8]) {
    let attributes: Attributes = raw.view();
    let mode =
        if context.may_have(2) && (context.version.is_some() || attributes.transfer_mode != 3) {
            flags(attributes.transfer_mode, &[(4, "ring"), (2, "in-band"), (1, "packet")])
        } else {
            named(attributes.transfer_mode, &[(1, "packet"), (2, "in-band"), (3, "ring")])
        };
    out.brief("mode", mode);
    out.brief("mac", mac(&attributes.address.to_bytes()[2..]));
    out.brief("mtu", attributes.mtu.get());
    out.detail("address_type", named(attributes.address_type, &[(1, "ethernet")]));
    out.detail("ack_frequency", attributes.ack_frequency.get());
    if context.may_have(5) {
        let wish = attributes.physical_link & wire::physical_link::MASK;
        out.field(
            wish != 0,
            "physlink",
            named(wish, &[(0, "none"), (1, "wanted"), (2, "granted"), (3, "refused")]),
        );
    }
    if context.may_have(6) {
        out.brief("options", flags(attributes.ring_options, RING_OPTIONS));
    }
    if let Some(limit) = attributes.large_send().filter(|_| context.may_have(7)) {
        out.brief("lso", limit);
    }
}

pub(super) fn control(out: &mut Description, envelope: u16, payload: &[u8]) {
    match envelope {
        wire::MCAST_INFO => {
            let request: Multicast = payload.view();
            out.brief("action", text(if request.is_join() { "join" } else { "leave" }));
            out.field(request.groups().is_none(), "count", payload.u8_at(1));
            out.brief("groups", list(request.groups().into_iter().flatten(), ","));
        }
        wire::PHYSLINK_INFO => {
            let state = payload.view::<LinkState>().is_up();
            out.brief("link", text(state.map_or("unknown", |up| if up { "up" } else { "down" })));
        }
        _ => {
            out.brief("envelope", hex(envelope));
            out.detail("bytes", bytes(payload));
        }
    }
}

pub(super) fn dds(out: &mut Description, message: &Dds, is_request: bool) {
    let (is_share, share) = (message.class == dds::NIU, message.payload.view::<Share>());
    out.brief("class", named(message.class, &[(dds::NIU.into(), "NIU")]));
    out.brief("op", named(message.subclass, if is_share { DDS_OPERATIONS } else { &[] }));
    out.brief("request_id", message.request_id);
    if !is_request {
        out.brief("status", share.address.get());
    } else if is_share {
        out.brief("mac", mac(&share.address.to_bytes()[2..]));
        out.brief("cookie", hex(share.cookie.get()));
        if message.subclass == dds::MOD_SHARE {
            out.brief("rx_map", hex(share.receive_map.get()));
            out.brief("tx_map", hex(share.transmit_map.get()));
        }
    } else {
        out.detail("bytes", bytes(&message.payload));
    }
}

pub(super) fn ring_descriptor(out: &mut Description, raw: &[u8], is_request: bool) {
    let descriptor = FrameDescriptor::in_ring(raw);
    // An importer marks a whole RX_DRING_DATA ring DONE before the first frame.
    out.is_noise = !is_request && descriptor.len == 0;
    place(out, &descriptor);
}

pub(super) fn in_band(out: &mut Description, raw: &[u8]) {
    place(out, &FrameDescriptor::in_band(raw));
}

fn place(out: &mut Description, descriptor: &FrameDescriptor) {
    out.brief("length", descriptor.len);
    match descriptor.cookie_count {
        Some(count) => {
            out.detail("cookie_count", count);
            out.detail("cookies", cookies(&descriptor.cookies));
        }
        None => out.detail("data_offset", descriptor.offset),
    }
    if let Some(extension) = descriptor.extension {
        out.field(extension.flags != 0, "flags", flags(extension.flags, FRAME_FLAGS));
        out.field(extension.flags & wire::frame_flag::LARGE_SEND != 0, "mss", extension.mss.get());
    }
}

/// The Ethernet header. Wireshark knows the rest.
pub(super) fn frame(out: &mut Description, frame: &[u8]) {
    if frame.len() < 14 {
        return;
    }
    out.brief("source", mac(&frame[6..]));
    out.brief("destination", mac(frame));
    let is_tagged = frame.u16_at(12) == VLAN_TAG;
    if is_tagged {
        out.brief("vlan", frame.u16_at(14) & 0xfff);
    }
    let ethertype = frame.u16_at(if is_tagged { 16 } else { 12 });
    out.brief("ethertype", lookup(ethertype, ETHERTYPES).map_or(hex(ethertype), text));
    out.detail("frame", bytes(frame));
}
