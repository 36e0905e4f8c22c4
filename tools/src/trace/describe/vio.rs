//! The messages that all devices share.

use ldoms_vio::wire::{Body, Message, RingData, RingRegistration, Subtype};

use super::{Description, Layer, Value, bytes, cookies, disk, flags, hex, named, net, text};
use crate::trace::protocol::{Device, Step, message_name, subtype_name};

pub(super) const RING_OPTIONS: &[(u64, &str)] =
    &[(1, "TX_DRING"), (2, "RX_DRING"), (4, "RX_DRING_DATA")];

pub(super) fn message(step: &Step<'_>, raw: &[u8]) -> Description {
    let Message { subtype, sid, body } = match Message::parse(raw) {
        Ok(message) => message,
        Err(error) => {
            let out = Description::new(Layer::Vio, "MALFORMED").in_trouble();
            return out.with("because", text(error)).with("bytes", bytes(raw));
        }
    };
    let name = format!("{} {}", message_name(&body), subtype_name(subtype));
    let mut out = Description::new(Layer::Vio, name);
    out.is_trouble = subtype == Subtype::Nack;
    fields(&mut out, step, subtype, &body);
    out.field(matches!(body, Body::Version(..)), "sid", hex(sid));
    out.detail("message_length", raw.len());
    out
}

fn fields(out: &mut Description, step: &Step<'_>, subtype: Subtype, body: &Body<'_>) {
    let (context, is_request) = (step.context, subtype == Subtype::Info);
    let is_disk = context.device == Some(Device::Disk);
    match body {
        Body::Version(version, class) => {
            out.brief("version", text(version));
            out.brief("class", text(class));
        }
        Body::Attributes(raw) if is_disk => {
            disk::attributes(out, context, raw, subtype == Subtype::Ack)
        }
        Body::Attributes(raw) => net::attributes(out, context, raw),
        Body::Register(ident, ring) => {
            out.field(!is_request, "ident", *ident);
            registration(out, ring, is_request);
        }
        Body::Unregister(ident) => out.brief("ident", *ident),
        Body::Dds(dds) => net::dds(out, dds, is_request),
        Body::Ring(data) => ring_data(out, data, is_request),
        Body::InBand { sequence, handle, descriptor } => {
            out.brief("seq", *sequence);
            out.brief("handle", *handle);
            if is_disk {
                disk::request(out, descriptor, is_request)
            } else {
                net::in_band(out, descriptor)
            }
        }
        Body::Packet { sequence, data } => {
            out.brief("seq", *sequence);
            out.brief("length", data.len());
            net::frame(out, if step.record.entry.blanked { &[] } else { data });
        }
        Body::Control { envelope, payload } => net::control(out, *envelope, payload),
        Body::Unknown { kind, envelope } => {
            out.brief("type", hex(*kind));
            out.brief("envelope", hex(*envelope));
        }
        _ => {}
    }
}

fn registration(out: &mut Description, ring: &RingRegistration, is_request: bool) {
    out.field(is_request, "descriptors", ring.count);
    out.field(is_request, "descriptor_size", ring.descriptor_size);
    out.field(is_request, "options", flags(ring.options.bits(), RING_OPTIONS));
    out.field(is_request, "cookies", cookies(&ring.cookies));
    if let Some(area) = &ring.data_area {
        out.field(is_request, "data_size", area.size);
        out.detail("data_cookies", cookies(&area.cookies));
    }
}

fn ring_data(out: &mut Description, data: &RingData, is_request: bool) {
    let index = |index: Option<u32>| {
        index.filter(|index| *index != u32::MAX).map_or(text("-1"), Value::from)
    };
    out.brief("seq", data.sequence);
    out.brief("ident", data.ident);
    out.brief("start", index(Some(data.start)));
    out.brief("end", index(data.end));
    let state = named(data.state.0, &[(1, "ACTIVE"), (2, "STOPPED")]);
    out.field(!is_request && data.state.0 != 0, "state", state);
}
