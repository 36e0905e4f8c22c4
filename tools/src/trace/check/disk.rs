//! vDisk's rules: attributes and requests.

use ldoms_vdisk::wire::{Descriptor, DiskAttributes, Operation, Status};
use ldoms_vio::ring::{HEADER_SIZE, State};
use ldoms_vio::wire::{Body, Message, Subtype, Version};

use super::data::check_cookies;
use super::{Report, Rule};
use crate::trace::capture::{self, Side};
use crate::trace::protocol::disk::{self, Request};
use crate::trace::protocol::scsi::Command;
use crate::trace::protocol::{Context, Fields};

/// OpenBSD sends this much whatever the server has said.
const ALWAYS_SERVED: u64 = 64 << 10;
const SLICES: u8 = 8;

pub(super) fn check_message(context: &Context, message: &Message<'_>, report: &mut Report<'_>) {
    match (message.subtype, &message.body) {
        (Subtype::Info, Body::Attributes(raw)) => check_wishes(DiskAttributes::parse(raw), report),
        (Subtype::Ack, Body::Attributes(raw)) => {
            check_disk(context, DiskAttributes::parse(raw), report)
        }
        (Subtype::Info, Body::Register(_, ring)) if ring.descriptor_size < 64 => {
            let what = format_args!(
                "registered descriptors of {} bytes; a request with one cookie takes 64",
                ring.descriptor_size
            );
            report.add(Rule::RING_SHAPE, what);
        }
        (Subtype::Info, Body::InBand { descriptor, .. }) => {
            check_request(context, &Request::new(descriptor), report)
        }
        _ => {}
    }
}

pub(super) fn check_descriptor(
    context: &Context,
    descriptor: capture::Descriptor<'_>,
    report: &mut Report<'_>,
) {
    let raw = descriptor.bytes.tail(HEADER_SIZE);
    if State(descriptor.bytes.u8_at(0)) == State::READY {
        check_request(context, &Request::new(raw), report);
        check_buffer(raw, descriptor.payload, report);
    } else if Request::new(raw).head.status == Status::PENDING {
        report.add(
            Rule::DISK_STATUS,
            format_args!(
                "marked descriptor {} DONE; expected a status in it first",
                descriptor.index
            ),
        );
    }
}

/// Checks the buffer of a request.
pub(super) fn check_buffer(request: &[u8], payload: &[u8], report: &mut Report<'_>) {
    let (head, needed) = (Request::new(request).head, Command::new(payload).needed_size());
    if head.operation == Operation::SCSICMD
        && !payload.is_empty()
        && head.size.saturating_add(7) < needed as u64
    {
        report.add(
            Rule::DISK_SIZE,
            format_args!("sent SCSICMD with size {}; its lengths add up to {needed}", head.size),
        );
    }
}

fn check_wishes(wishes: DiskAttributes, report: &mut Report<'_>) {
    if ![DiskAttributes::IN_BAND, DiskAttributes::RING].contains(&wishes.mode) {
        let what = format_args!(
            "asked for transfer mode {}; expected 3 (ring) or 2 (in-band) at every version",
            wishes.mode
        );
        report.add(Rule::DISK_ATTRIBUTES, what);
    } else if wishes.max_transfer == 0 {
        report.add(Rule::DISK_ATTRIBUTES, "asked for transfers of at most 0 blocks");
    }
}

fn check_disk(context: &Context, disk: DiskAttributes, report: &mut Report<'_>) {
    let mode =
        context.asked[Side::Client].map_or(disk.mode, |wishes| DiskAttributes::parse(&wishes).mode);
    let mut require = |holds: bool, name: &str, value: u64, expected: &str| {
        if !holds {
            report.add(
                Rule::DISK_ATTRIBUTES,
                format_args!("answered with {name} {value}; expected {expected}"),
            );
        }
    };
    require(disk.mode == mode, "transfer mode", disk.mode.into(), "the client's");
    let is_known_kind = [DiskAttributes::SLICE, DiskAttributes::DISK].contains(&disk.kind);
    require(is_known_kind, "disk type", disk.kind.into(), "1 (slice) or 2 (disk)");
    // Solaris says 0 while another host has the disk reserved.
    let is_block_size =
        disk.block_size == 0 || disk.block_size >= 512 && disk.block_size.is_power_of_two();
    require(is_block_size, "block size", disk.block_size.into(), "a power of 2, from 512");
    require(disk.max_transfer > 0, "a longest transfer of", 0, "at least one block");
    require(disk.operations.0 != 0, "operation mask", 0, "a bit for each operation served");
    let has_physical = context.version >= Some(Version::new(1, 2));
    require(
        !has_physical || disk.physical_block_size > 0,
        "physical block size",
        0,
        "one from version 1.2, or Linux drops the disk",
    );
}

fn check_request(context: &Context, request: &Request<'_>, report: &mut Report<'_>) {
    let (Descriptor { operation, size, cookie_count, .. }, disk) =
        (request.head, disk::attributes(context));
    // Solaris leaves the count stale when there is no buffer.
    if size > 0 && request.cookies.len() < cookie_count as usize {
        let what = format_args!(
            "counted {cookie_count} cookies; the descriptor has room for {}",
            request.cookies.len()
        );
        report.add(Rule::COOKIES, what);
    } else if size > 0 {
        check_cookies(request.cookies, size, report);
    }
    if disk.is_some_and(|disk| !disk.operations.contains(operation)) {
        let what = format_args!(
            "sent {operation}, which the server did not offer; Solaris does so with GET_DEVID, and Linux with BWRITE"
        );
        report.add(Rule::NOT_OFFERED, what);
    }
    if [Operation::BREAD, Operation::BWRITE].contains(&operation) {
        check_transfer(request.head, disk, report);
    } else if let Some(expected) = fixed_size(operation).filter(|expected| *expected != size) {
        report.add(
            Rule::DISK_SIZE,
            format_args!(
                "sent {operation} with size {size}; expected {expected}, or Solaris resets"
            ),
        );
    }
}

fn check_transfer(request: Descriptor, disk: Option<DiskAttributes>, report: &mut Report<'_>) {
    let Descriptor { operation, size, slice, .. } = request;
    let block_size = disk.map_or(0, |disk| u64::from(disk.block_size)).max(512);
    let limit = disk.map_or(u64::MAX, |disk| disk.max_transfer_bytes());
    if size == 0 || !size.is_multiple_of(block_size) {
        report.add(
            Rule::DISK_SIZE,
            format_args!(
                "sent {operation} with size {size}; expected bytes, a multiple of {block_size}"
            ),
        );
    } else if size > limit.max(ALWAYS_SERVED) {
        report.add(
            Rule::DISK_SIZE,
            format_args!("sent {operation} with size {size}; the server's limit is {limit}"),
        );
    }
    if (SLICES..Descriptor::ABSOLUTE).contains(&slice) {
        report.add(
            Rule::DISK_SLICE,
            format_args!("named slice {slice}; expected 0 to 7, or 255 for the whole disk"),
        );
    }
}

fn fixed_size(operation: Operation) -> Option<u64> {
    Some(match operation {
        Operation::FLUSH | Operation::RESET => 0,
        Operation::GET_WCE | Operation::SET_WCE | Operation::GET_ACCESS | Operation::SET_ACCESS => {
            8
        }
        Operation::GET_CAPACITY => 16,
        Operation::GET_DISKGEOM | Operation::SET_DISKGEOM => 24,
        Operation::GET_VTOC | Operation::SET_VTOC => 336,
        _ => return None,
    })
}
