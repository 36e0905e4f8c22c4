//! vDisk's attributes, requests and buffers.

use ldoms_vdisk::wire::{self, Capacity, Descriptor, DiskAttributes, EfiHeader, Operation, Status};
use ldoms_vio::wire::Attributes;

use super::{Description, Value, bytes, cookies, flags, hex, list, named, scsi, string, text};
use crate::trace::protocol::disk::Request;
use crate::trace::protocol::{Context, Fields};

const DEVID_TYPES: &[(u64, &str)] = &[
    (1, "SCSI3_WWN"),
    (2, "SCSI_SERIAL"),
    (3, "FAB"),
    (4, "ENCAP"),
    (5, "ATA_SERIAL"),
    (6, "VPD_T10"),
    (7, "VPD_EUI"),
    (8, "VPD_NAA"),
];

/// Only the server's ACK says what the disk is.
pub(super) fn attributes(out: &mut Description, context: &Context, raw: &Attributes, is_ack: bool) {
    let disk = DiskAttributes::parse(raw);
    out.brief("mode", named(disk.mode, &[(1, "packet"), (2, "in-band"), (3, "ring")]));
    out.field(is_ack, "type", named(disk.kind, &[(1, "slice"), (2, "disk")]));
    if context.may_have(1) {
        out.field(is_ack, "media", named(disk.media, &[(1, "fixed"), (2, "cd"), (3, "dvd")]));
    }
    out.brief("block_size", disk.block_size);
    if context.may_have(2) {
        out.field(is_ack, "physical_block_size", disk.physical_block_size);
    }
    out.field(is_ack, "blocks", blocks(disk.blocks));
    out.brief("max_transfer", disk.max_transfer);
    out.field(is_ack, "operation_mask", hex(disk.operations.0));
    out.detail("operations", list(disk.operations.iter(), ","));
}

fn blocks(count: u64) -> Value {
    if count == u64::MAX { text("unknown") } else { count.into() }
}

pub(super) fn request(out: &mut Description, raw: &[u8], is_request: bool) {
    let Request { head, cookies: list } = Request::new(raw);
    let is_transfer = [Operation::BREAD, Operation::BWRITE].contains(&head.operation);
    out.brief("op", text(head.operation));
    let has_slice = is_transfer && head.slice != Descriptor::ABSOLUTE;
    out.field(has_slice, "slice", named(head.slice, &[(Descriptor::ABSOLUTE.into(), "absolute")]));
    out.field(is_transfer, "block", head.offset);
    out.field(head.size > 0, "size", head.size);
    out.field(!is_request, "status", head.status.0);
    if !is_request && head.status != Status::OK {
        out.brief("error", text(head.status.to_string().split(" (").next().unwrap_or("")));
        out.is_trouble = true;
    }
    out.detail("request_id", head.id);
    out.detail("cookie_count", head.cookie_count);
    out.detail("cookies", cookies(list));
}

pub(super) fn buffer(
    out: &mut Description,
    context: &Context,
    request: &[u8],
    is_request: bool,
    payload: &[u8],
) {
    if payload.is_empty() {
        return;
    }
    match Request::new(request).head.operation {
        Operation::GET_WCE | Operation::SET_WCE => {
            out.brief("write_cache", named(payload.u32_at(0), &[(0, "off"), (1, "on")]));
        }
        Operation::GET_VTOC | Operation::SET_VTOC => vtoc(out, payload),
        Operation::GET_DISKGEOM | Operation::SET_DISKGEOM => geometry(out, payload),
        Operation::SCSICMD => scsi::command(out, payload, is_request, context.sense_room),
        Operation::GET_DEVID => device_id(out, payload),
        Operation::GET_EFI | Operation::SET_EFI => efi(out, payload),
        Operation::GET_ACCESS => {
            out.brief("access", named(payload.u64_at(0), &[(0, "denied"), (1, "allowed")]));
        }
        Operation::SET_ACCESS => {
            out.brief(
                "access",
                flags(payload.u64_at(0), &[(1, "exclusive"), (2, "preempt"), (4, "preserve")]),
            );
        }
        Operation::GET_CAPACITY => capacity(out, payload),
        _ => {}
    }
    out.detail("buffer", bytes(payload));
}

fn vtoc(out: &mut Description, payload: &[u8]) {
    out.detail("partition_count", payload.u16_at(10));
    let Some((vtoc, sector_size)) = wire::vtoc_from(payload) else { return };
    out.brief("label", string(&vtoc.text));
    out.detail("volume", string(&vtoc.volume));
    out.detail("sector_size", sector_size);
    let used = vtoc.partitions.iter().enumerate().filter(|(_, slice)| slice.blocks > 0);
    let slices = used.map(|(index, slice)| {
        format!(
            "{index}: tag {} flags {:#x} at {}+{}",
            slice.tag, slice.flags, slice.start, slice.blocks
        )
    });
    out.detail("partitions", list(slices, ", "));
}

fn geometry(out: &mut Description, payload: &[u8]) {
    let Some(geometry) = wire::geometry_from(payload) else { return };
    for (name, value) in [
        ("ncyl", geometry.ncyl),
        ("acyl", geometry.acyl),
        ("nhead", geometry.nhead),
        ("nsect", geometry.nsect),
    ] {
        out.brief(name, value);
    }
    for (name, value) in [
        ("bcyl", geometry.bcyl),
        ("pcyl", geometry.pcyl),
        ("intrlv", geometry.intrlv),
        ("apc", geometry.apc),
        ("rpm", geometry.rpm),
        ("write_reinstruct", geometry.write_reinstruct),
        ("read_reinstruct", geometry.read_reinstruct),
    ] {
        out.detail(name, value);
    }
}

fn device_id(out: &mut Description, payload: &[u8]) {
    let Some(id) = wire::device_id_from(payload) else { return };
    out.brief("id_type", named(id.kind, DEVID_TYPES));
    out.brief("id", bytes(&id.bytes));
}

fn efi(out: &mut Description, payload: &[u8]) {
    let Some(header) = EfiHeader::parse(payload) else { return };
    out.brief("lba", header.block);
    out.brief("length", header.len);
    if payload.tail(EfiHeader::LEN).starts_with(b"EFI PART") {
        out.brief("holds", text("GPT header"));
    }
}

fn capacity(out: &mut Description, payload: &[u8]) {
    let Some(capacity) = Capacity::parse(payload) else { return };
    out.brief("block_size", capacity.block_size);
    out.brief("blocks", blocks(capacity.blocks));
}
